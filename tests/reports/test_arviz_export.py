import warnings

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact


def values(array):
    return torch.tensor(array.values)


def test_summary_and_loo():
    features, outcomes = exact.regression_data(40, 2)
    data = exact.fit_pyro(exact.regression, features, outcomes).to_arviz(4000)
    target, held_out = exact.linear_posterior(features, outcomes, 1.0, 5.0), 0.0
    for row in range(40):
        rest = exact.linear_posterior(*(x[torch.arange(40) != row] for x in (features, outcomes)), 1.0, 5.0)
        sd = (1 + (features[row] @ rest.scale_tril).square().sum()).sqrt()
        held_out += dist.Normal(features[row] @ rest.mean, sd).log_prob(outcomes[row]).item()
    loo = arviz.loo(data)
    assert float(loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd) == pytest.approx(held_out, abs=0.15)
    assert_close(
        values(arviz.summary(data, kind="stats", round_to=4)["mean"].astype(float)), target.mean, rtol=0, atol=0.02
    )
    replicates, sds = (
        values(data.posterior_predictive["y"])[0],
        (1 + (features @ target.scale_tril).square().sum(1)).sqrt(),
    )
    exact.assert_moments(replicates.mean(0), replicates.std(0), features @ target.mean, sds, 0.1)


def test_plates_name_the_dimensions():
    data = exact.fit_pyro(exact.eight_schools).to_arviz(10)
    for array in (
        data.posterior["z"],
        data.posterior["theta"],
        data.log_likelihood["y"],
        data.posterior_predictive["y"],
    ):
        assert array.dims == ("chain", "draw", "schools")
    assert data.observed_data["y"].dims == ("schools",)


@pytest.mark.parametrize("batch_size", [None, 4])
def test_masked_and_subsampled_vector_observations(batch_size):
    outcomes, seen = torch.randn(10, 2), torch.arange(10) % 3 != 0

    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", 10, subsample_size=batch_size) as rows, pyro.poutine.mask(mask=seen[rows]):
            pyro.sample("y", dist.Normal(mu, 1.0).to_event(1), obs=outcomes[rows])

    data = exact.fit_pyro(model).to_arviz(5)
    expected = dist.Normal(values(data.posterior["mu"])[:, :, None], 1.0).log_prob(outcomes[seen]).sum(-1)
    assert_close(values(data.log_likelihood["y"]), expected)
    assert_close(values(data.observed_data["y"]), outcomes[seen])


def test_a_bare_log_density_has_only_a_posterior():
    assert exact.fit(fbgvi.from_log_prob(exact.skewed, 2)).to_arviz(7).posterior["x"].shape == (1, 7, 2)


def test_a_slash_in_a_name_becomes_a_dot():
    posterior = exact.fit_pyro(lambda: pyro.sample("km/h", dist.Normal(50.0, 1.0)))
    with pytest.warns(fbgvi.FBGVIWarning, match="slash"):
        assert posterior.to_arviz(400).posterior["km.h"].mean().item() == pytest.approx(50, abs=0.2)


def towns(y):
    pyro.sample("slopes", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    with pyro.plate("town", 3):
        effects = pyro.sample("effects", dist.Normal(torch.ones(2), 2.0).to_event(1))
        pyro.sample("y", dist.NanMaskedNormal(effects.sum(-1), 1.0), obs=y)


@pytest.fixture(scope="module")
def answer():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "vmap cannot run this model")
        return exact.fit_pyro(towns, torch.tensor([9.0, torch.nan, 8.0]))


def test_coords_and_dims_label_every_group_and_the_gaps_are_left_out(answer):
    coords = {"town": ["Ayr", "Bath", "Cork"], "term": ["level", "trend"]}
    data = answer.to_arviz(10, coords=coords, dims={"slopes": ["term"], "effects": ["term"]}, prior=True)
    for group in (data.posterior, data.prior):
        assert group["effects"].dims == ("chain", "draw", "town", "term")
        assert group["slopes"].sel(term="trend").shape == (1, 10)
        assert group["town"].values.tolist() == coords["town"]
    for group in (data.log_likelihood, data.observed_data, data.posterior_predictive, data.prior_predictive):
        assert group["y_seen"].values.tolist() == ["Ayr", "Cork"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": {"towns": [1, 2, 3]}}, "coords names 'towns'.*'town'"),
        ({"coords": {"town": ["Ayr"]}}, "3 entries along 'town'"),
        ({"dims": {"slope": ["term"]}}, "dims names 'slope'"),
        ({"dims": {"slopes": ["a", "b"]}}, "'slopes' has 1 dimensions"),
        ({"dims": {"slopes": ["town"]}}, "entries along 'town'"),
    ],
)
def test_labels_that_do_not_fit_are_refused(answer, options, message):
    with pytest.raises(fbgvi.FBGVIError, match=message):
        answer.to_arviz(2, **options)


def test_the_prior_obeys_a_factor_and_ignores_the_data():
    def model():
        level = pyro.sample("level", dist.Normal(torch.ones(2), 1.0).to_event(1))
        pyro.factor("tie", -(level.diff() ** 2).sum())
        with pyro.plate("days", 2):
            pyro.sample("y", dist.Normal(level, 1.0), obs=torch.tensor([30.0, 20.0]))

    data = exact.fit_pyro(model).to_arviz(2000, prior=True)
    # The precision is [[3, -2], [-2, 3]].
    for array, variance in ((data.prior["level"], 0.6), (data.prior_predictive["y"], 1.6)):
        exact.assert_moments(values(array)[0].mean(0), values(array)[0].std(0), 1.0, variance**0.5, 0.1)


def test_the_prior_of_a_walk_whose_step_size_is_a_latent():
    def model():
        step = pyro.sample("step", dist.LogNormal(0.0, 0.5))
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), (6,)))
        pyro.factor("walk", dist.Normal(0.0, step).log_prob(level.diff(prepend=level.new_zeros(1))).sum())
        pyro.sample("y", dist.Normal(level, 0.1).to_event(1), obs=torch.arange(6.0))

    prior = exact.fit(fbgvi.from_pyro(model), tolerance=0.2).to_arviz(2000, prior=True).prior
    step, level = values(prior["step"])[0, :, None], values(prior["level"])[0]
    scores = torch.cat([step.log() / 0.5, level.diff() / step], 1)
    exact.assert_moments(scores.mean(0), scores.std(0), 0.0, 1.0, 0.15)


def test_compare_and_the_predictive_plots():
    features, outcomes = exact.regression_data(30, 1)
    exports = {
        name: exact.fit_pyro(exact.regression, features, outcomes, noise).to_arviz(400, prior=True)
        for name, noise in (("too wide", 5.0), ("right", 1.0))
    }
    assert list(arviz.compare(exports).index) == ["right", "too wide"]
    for group in ("prior", "posterior"):
        if arviz.__version__.startswith("0."):
            arviz.plot_ppc(exports["right"], group=group, num_pp_samples=10)
        else:
            arviz.plot_ppc_dist(exports["right"], group=f"{group}_predictive", num_samples=10, backend="matplotlib")
        assert len(pyplot.gcf().axes[0].lines) >= 10
        pyplot.close("all")
