import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests.exact import fit_pyro

SHARES = torch.tensor([0.3, 0.7], dtype=torch.float64)
MOVES = torch.tensor([[0.9, 0.1], [0.3, 0.7]], dtype=torch.float64)


def assert_shares(found, expected):
    """Of 4,000 draws, whose standard error is at most 0.008."""
    assert_close(found.double().mean(0), expected, rtol=0, atol=0.03)


def mixture(size, y=None, batch_size=None):
    gap = pyro.sample("gap", dist.Normal(2.0, 0.5))
    with pyro.plate("rows", size, subsample_size=batch_size) as rows:
        label = pyro.sample("label", dist.Categorical(SHARES))
        centre = pyro.deterministic("centre", gap * label, event_dim=0)
        pyro.sample("y", dist.Normal(centre, 1.0), obs=None if y is None else y[rows])


def memberships(gaps, outcomes):
    logs = dist.Normal(gaps[:, None, None] * torch.arange(2), 1.0).log_prob(outcomes[:, None]) + SHARES.log()
    return logs.softmax(-1)[..., 1].mean(0)


@pytest.mark.parametrize("batch_size", [None, 3])
def test_each_row_gets_its_cluster(batch_size):
    outcomes = torch.linspace(-1, 3, 7)
    posterior = fit_pyro(mixture, 7, outcomes, batch_size)
    draws = posterior.sample(4000, discrete=True, seed=0)
    assert_shares(draws["label"], memberships(draws["gap"], outcomes))
    if batch_size is None:
        assert_close(draws["centre"], draws["gap"][:, None] * draws["label"])
    for rows in (outcomes, outcomes.flip(0), outcomes[4:], torch.cat([outcomes, outcomes])):
        draws = posterior.predict(len(rows), rows, num_draws=4000, seed=0)
        assert_shares(draws["label"], memberships(draws["gap"], rows))


def test_new_rows_without_data_get_the_shares_of_the_clusters():
    posterior = fit_pyro(mixture, 3, torch.full((3,), -2.0))
    assert_shares(posterior.predict(2, num_draws=4000, seed=0, redraw="label")["label"], SHARES[1].expand(2))
    with pytest.warns(fbgvi.FBGVIWarning, match="'label' are drawn anew"):
        assert_shares(posterior.predict(2, num_draws=4000, seed=0)["label"], SHARES[1].expand(2))


def test_a_hidden_chain_is_drawn_jointly_and_forecast():
    def model(days, y=()):
        shift, state = pyro.sample("shift", dist.Normal(0.0, 1e-3)), 0
        for day in pyro.markov(range(days)):
            state = pyro.sample(f"state{day}", dist.Categorical(MOVES[state]))
            pyro.sample(f"y{day}", dist.Normal(shift + 2 * state, 1.0), obs=y[day] if day < len(y) else None)

    def assert_paths(draws, days, outcomes):
        paths = torch.tensor(list(itertools.product([0], *[[0, 1]] * days)))
        logs = MOVES[paths[:, :-1], paths[:, 1:]].log().sum(1)
        logs += dist.Normal(2.0 * paths[:, 1 : 1 + len(outcomes)], 1.0).log_prob(outcomes).sum(1)
        states = torch.stack([draws[f"state{day}"] for day in range(days)], 1)
        assert_shares((states[:, None] == paths[:, 1:]).all(-1), logs.softmax(0))

    outcomes, others = torch.tensor([1.5, 1.0, 2.0]), torch.tensor([-1.0, 0.5, 2.0, 1.5])
    posterior = fit_pyro(model, 3, outcomes)
    assert_paths(posterior.sample(4000, discrete=True, seed=0), 3, outcomes)
    assert_paths(posterior.predict(5, num_draws=4000, seed=0), 5, outcomes)
    assert_paths(posterior.predict(4, others, num_draws=4000, seed=0), 4, others)


@pytest.mark.parametrize("how", ["parallel", "sequential"])
def test_a_global_switch_and_the_classes_of_people_with_several_visits(how):
    def model(y=None):
        shift = pyro.sample("shift", dist.Normal(0.0, 1e-3))
        switch = pyro.sample("switch", dist.Bernoulli(0.4), infer={"enumerate": how})
        with pyro.plate("people", 2):
            kind = pyro.sample("kind", dist.Bernoulli(0.3 + 0.4 * switch))
            with pyro.plate("visits", 3):
                pyro.sample("y", dist.Normal(shift + kind + switch / 2, 1.0), obs=y)

    outcomes = torch.tensor([[0.0, 1.5], [0.5, 1.0], [0.3, 2.0]])
    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3)))
    switch, kinds = states[:, :1], states[:, 1:]
    logs = dist.Bernoulli(0.4).log_prob(switch[:, 0]) + dist.Bernoulli(0.3 + 0.4 * switch).log_prob(kinds).sum(1)
    logs += dist.Normal((kinds + switch / 2)[:, None], 1.0).log_prob(outcomes).sum((1, 2))
    draws = fit_pyro(model, outcomes).predict(num_draws=4000, seed=0)
    found = torch.cat([draws["switch"][:, None], draws["kind"]], 1)
    assert_shares((found[:, None] == states).all(-1), logs.softmax(0))


def test_a_change_point_without_a_plate():
    days, outcomes = torch.arange(6), torch.tensor([0.2, -0.3, 0.9, 1.4, 2.2, 1.8])

    def model():
        late = pyro.sample("late", dist.Normal(2.0, 1e-3))
        change = pyro.sample("change", dist.Categorical(torch.ones(6)))
        pyro.sample("y", dist.Normal(torch.where(days < change, 0.0, late), 1.0), obs=outcomes)

    logs = dist.Normal(2.0 * (days >= days[:, None]), 1.0).log_prob(outcomes).sum(1)
    change = torch.tensor(fit_pyro(model).to_arviz(4000).posterior["change"].values[0])
    assert_shares(change[:, None] == days, logs.softmax(0))


@pytest.mark.parametrize("how", ["parallel", "sequential"])
def test_a_shared_discrete_latent_keeps_its_posterior(how):
    def model(size, outcomes=None):
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.1))
        high = pyro.sample("high", dist.Bernoulli(0.1), infer={"enumerate": how})
        with pyro.plate("rows", size):
            pyro.sample("y", dist.Normal(10 * high, noise), obs=outcomes)

    draws = fit_pyro(model, 2, torch.tensor([9.0, 11.0])).predict(3, num_draws=20, seed=0)
    assert draws["high"].tolist() == [1.0] * 20
    assert draws["y"].mean() == pytest.approx(10, abs=0.5)


def test_the_log_likelihood_of_a_mixture_has_its_labels_summed_out():
    outcomes, shares = torch.tensor([-0.5, 0.3, 1.0, 60.0, 61.0]), torch.tensor([0.3, 0.7])

    def model():
        gap = pyro.sample("gap", dist.Normal(60.0, 1.0))
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Normal(gap * pyro.sample("label", dist.Categorical(shares)), 1.0), obs=outcomes)

    data = fit_pyro(model).to_arviz(50)
    centres = torch.tensor(data.posterior["gap"].values[0])[:, None, None] * torch.arange(2)
    expected = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centres, 1.0)).log_prob(outcomes)
    assert_close(torch.tensor(data.log_likelihood["y"].values[0]), expected)
    assert (torch.tensor(data.posterior_predictive["y"].values[0]) - outcomes).abs().max() < 7
    assert data.observed_data["y"].values.tolist() == outcomes.tolist()
