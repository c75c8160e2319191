import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit_pyro


def log_mean(logs):
    return logs.logsumexp(0) - math.log(len(logs))


def test_a_held_out_log_likelihood_is_that_of_the_conjugate_predictive():
    features, outcomes = exact.regression_data(25, 2)
    posterior = fit_pyro(exact.regression, features[:20], outcomes[:20])
    target = exact.linear_posterior(features[:20], outcomes[:20], 1.0, 5.0)
    variances = 1 + (features[20:] @ target.scale_tril).square().sum(1)
    predictive = dist.Normal(features[20:] @ target.mean, variances.sqrt())
    found = posterior.log_likelihood(features[20:], outcomes=outcomes[20:].numpy(), num_draws=8000, seed=0)["y"]
    assert_close(log_mean(found), predictive.log_prob(outcomes[20:]), rtol=0, atol=0.03)

    weights = posterior.sample(7, seed=0)["w"]
    own = dist.Normal(weights @ features[:20].T, 1.0).log_prob(outcomes[:20])
    assert_close(posterior.log_likelihood(num_draws=7, seed=0), {"y": own})
    with pytest.raises(fbgvi.FBGVIError, match="no rows of data"):
        posterior.log_likelihood(features)
    with pytest.raises(fbgvi.FBGVIError, match="'y' has not the shape"):
        posterior.log_likelihood(features, outcomes[:3])


def test_a_new_group_is_scored_under_its_prior_and_a_known_one_under_its_posterior():
    def model(group, y):
        with pyro.plate("groups", int(group.max()) + 1):
            effect = pyro.sample("effect", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", len(y), subsample_size=2) as rows:
            pyro.sample("y", dist.Normal(effect[group[rows]], 1.0), obs=y[rows])

    posterior = fit_pyro(model, torch.tensor([0, 0, 1, 1]), torch.tensor([2.0, 2.5, -1.0, -3.5]))
    held_out = torch.tensor([1.0, -1.0, 1.0])
    found = posterior.log_likelihood(torch.tensor([0, 1, 2]), held_out, num_draws=8000, seed=0)["y"]
    predictive = dist.Normal(torch.tensor([2.0, -2.0, 0.0]), (1 + torch.tensor([4 / 9, 4 / 9, 4])).sqrt())
    assert_close(log_mean(found), predictive.log_prob(held_out), rtol=0, atol=0.04)


def test_the_classes_of_held_out_rows_are_summed_out():
    def model(y):
        gap = pyro.sample("gap", dist.Normal(2.0, 0.5))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(gap * pyro.sample("label", dist.Bernoulli(0.5)), 1.0), obs=y)

    outcomes = torch.randn(4)
    posterior = fit_pyro(model, outcomes)
    centres = posterior.sample(5, seed=0)["gap"][:, None] * torch.arange(2.0)[:, None, None]
    for rows in (outcomes, outcomes[:2], torch.randn(4), torch.randn(6)):
        expected = log_mean(dist.Normal(centres, 1.0).log_prob(rows))
        assert_close(posterior.log_likelihood(rows, num_draws=5, seed=0), {"y": expected})


def survival(times, censored, how):
    rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
    with pyro.plate("rows", len(times)):
        with poutine.mask(mask=~censored):
            pyro.sample("time", dist.Exponential(rate), obs=times)
        if how == "mask":
            with poutine.mask(mask=censored):
                pyro.factor("survivors", -rate * times)
        elif how == "where":
            pyro.factor("survivors", torch.where(censored, -rate * times, 0.0))
    if how == "sum":
        pyro.factor("survivors", -(rate * times[censored]).sum())


@pytest.mark.parametrize("how", ["mask", "where"])
def test_censored_rows_count_and_are_exported_with_the_others(how):
    times, censored = 0.1 + torch.rand(6), torch.arange(6) % 3 == 0
    posterior = fit_pyro(survival, times, censored, how)
    rate = posterior.sample(5, seed=0)["rate"][:, None]
    expected = ~censored * rate.log() - rate * times
    found = posterior.log_likelihood(num_draws=5, seed=0)
    assert_close(found, {"time": expected * ~censored, "survivors": expected * censored})
    exported = posterior.to_arviz(5).log_likelihood
    assert {name: array.dims for name, array in exported.items()} == {"time": ("chain", "draw", "rows")}
    assert_close(torch.tensor(exported["time"].values[0]), expected)


def test_a_factor_that_sums_its_data_is_named():
    posterior = fit_pyro(survival, 0.1 + torch.rand(6), torch.arange(6) % 3 == 0, "sum")
    with pytest.warns(fbgvi.FBGVIWarning, match="'survivors' seem to hold data"):
        assert list(posterior.log_likelihood(num_draws=2)) == ["time"]


def test_a_factor_that_ties_latents_in_the_plate_of_the_data_is_a_prior():
    def model():
        with pyro.plate("days", 4):
            level = pyro.sample("level", dist.Normal(0.0, 10.0))
            pyro.factor("ring", -((level - level.roll(1, -1)) ** 2))
            pyro.sample("y", dist.Normal(level, 1.0), obs=torch.arange(4.0).to(level))

    posterior = fit_pyro(model)
    expected = dist.Normal(posterior.sample(3, seed=0)["level"], 1.0).log_prob(torch.arange(4.0))
    assert_close(posterior.log_likelihood(num_draws=3, seed=0), {"y": expected})


@pytest.mark.parametrize("reduce", [torch.sum, torch.clone])
def test_the_steps_of_a_walk_between_uneven_times_are_a_prior(reduce):
    def model(times, y):
        with pyro.plate("days", len(times)):
            level = pyro.sample("level", dist.Normal(0.0, 10.0))
            pyro.sample("y", dist.Normal(level, 1.0), obs=y)
        pyro.factor("steps", reduce(dist.Normal(0.0, times.diff().sqrt()).log_prob(level.diff())))

    assert list(fit_pyro(model, torch.tensor([0.0, 1.0, 5.0]), torch.randn(3)).log_likelihood(num_draws=2)) == ["y"]


def test_a_log_density_has_no_rows():
    with pytest.raises(fbgvi.FBGVIError, match="log_likelihood needs a potential from from_pyro"):
        exact.fit(fbgvi.from_log_prob(lambda x: -x @ x, 1)).log_likelihood()
