import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import assert_site, fit_pyro

SHARES = torch.tensor([0.4, 0.6], dtype=torch.float64)


def mixture(outcomes, batch_size=None):
    centres = pyro.sample("centres", dist.Normal(torch.tensor([-2.0, 2.0]), 0.7).to_event(1))
    with pyro.plate("rows", len(outcomes), subsample_size=batch_size) as rows:
        label = pyro.sample("label", dist.Categorical(SHARES))
        pyro.sample("y", dist.Normal(centres[label], 1.0), obs=outcomes[rows])


@pytest.mark.parametrize(("model", "batch_size"), [(mixture, None), (config_enumerate(mixture), None), (mixture, 30)])
def test_a_mixture(model, batch_size):
    outcomes = torch.where(torch.rand(100) < 0.4, -2.0, 2.0) + torch.randn(100)

    def log_density(*centres):
        centres = torch.stack(centres, 1)
        likelihood = (SHARES.log() - (outcomes[:, None, None] - centres) ** 2 / 2).logsumexp(-1).sum(0)
        return likelihood + dist.Normal(torch.tensor([-2.0, 2.0]), 0.7).log_prob(centres).sum(1)

    moments = exact.grid_moments(log_density, torch.linspace(-4, 0, 80), torch.linspace(0, 4, 80))
    assert_site(fit_pyro(model, outcomes, batch_size), "centres", *moments)


def test_a_hidden_markov_chain_equals_the_sum_over_paths():
    outcomes, moves = torch.randn(6), torch.tensor([[0.9, 0.1], [0.3, 0.7]])

    def model():
        levels, state = pyro.sample("levels", dist.Normal(torch.zeros(2), 2.0).to_event(1)), 0
        for t in pyro.markov(range(6)):
            state = pyro.sample(f"state{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y{t}", dist.Normal(levels[state], 1.0), obs=outcomes[t])

    points, paths = torch.randn(3, 2), torch.tensor(list(itertools.product([0], *[[0, 1]] * 6)))
    joint = moves[paths[:, :-1], paths[:, 1:]].log().sum(1) + dist.Normal(points[:, paths[:, 1:]], 1.0).log_prob(
        outcomes
    ).sum(2)
    assert_close(fbgvi.from_pyro(model)(points), -joint.logsumexp(1) - dist.Normal(0.0, 2.0).log_prob(points).sum(1))


@pytest.mark.parametrize("infer", [{}, {"enumerate": "sequential"}])
def test_a_python_branch_on_a_discrete_latent(infer):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        noise = 3.0 if pyro.sample("outlier", dist.Bernoulli(0.2), infer=infer) else 1.0
        pyro.sample("y", dist.Normal(mu, noise), obs=torch.tensor(1.0))

    def log_density(mu):
        parts = dist.Normal(mu[:, None], torch.tensor([3.0, 1.0])).log_prob(torch.tensor(1.0)).exp()
        return (parts @ torch.tensor([0.2, 0.8])).log() - mu**2 / 2

    mean, sd = exact.grid_moments(log_density, torch.linspace(-6, 6, 200))
    assert_site(fit_pyro(model), "mu", mean[0], sd[0])


@pytest.mark.parametrize("combine", [lambda mu, on: mu + on.sum(), lambda mu, on: (mu * on).sum()])
def test_a_model_that_reduces_over_enumerated_values_is_refused(combine):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("switches", 3):
            switches = pyro.sample("on", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(combine(mu, switches), 1.0), obs=torch.tensor(1.0))

    with pytest.raises(fbgvi.FBGVIError, match="summed out"):
        fit_pyro(model)
