import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import assert_site, fit_pyro


def counts(y, seen=None, validate=None):
    rate = pyro.sample("rate", dist.Gamma(40.0, 10.0))
    with pyro.plate("rows", len(y)):
        return pyro.sample("y", dist.Poisson(rate, validate_args=validate), obs=y, obs_mask=seen)


def assert_rate(posterior, seen):
    target = dist.Gamma(40 + seen.sum(), 10.0 + len(seen))
    assert_site(posterior, "rate", target.mean, target.stddev)


def test_a_site_without_validation_takes_what_its_density_takes():
    fractions = torch.tensor([2.5, 7.25, 4.5])
    assert_rate(fit_pyro(counts, fractions, validate=False), fractions)
    with pytest.raises(fbgvi.FBGVIError, match=r"'y' is outside the support.*validate_args=False"):
        fbgvi.from_pyro(counts, fractions)


def test_gaps_in_counts_are_left_out_unless_a_site_reads_them():
    y = torch.tensor([3.0, math.nan, 9.0])
    assert_rate(fit_pyro(counts, y, ~y.isnan()), y[~y.isnan()])

    def model():
        pyro.sample("total", dist.Normal(counts(y, ~y.isnan()).sum(), 1.0), obs=torch.tensor(15.0))

    with pytest.raises(fbgvi.FBGVIError, match=r"'y_unobserved'.*a later site reads them"):
        fbgvi.from_pyro(model)


def test_float32_data_whose_squares_overflow(float32):
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mass", dist.Normal(0.0, 1e25)), 1e23), obs=torch.tensor(6e24))

    draws = fit_pyro(model).sample(4000, seed=0)["mass"].double() / 1e23
    exact.assert_moments(draws.mean(), draws.std(), 60.0, 1.0, 0.1)


@pytest.mark.parametrize("family", ["dense", "sparse"])
def test_a_fitted_gaussian_is_the_next_prior(family):
    features, outcomes = exact.regression_data(20, 3)
    first = exact.fit(fbgvi.from_pyro(exact.regression, features[:10], outcomes[:10]), family=family)
    prior = first.gaussian.distribution()

    def model(features, outcomes=None):
        weights = pyro.sample("w", prior)
        with pyro.plate("rows", len(features)):
            pyro.sample("y", dist.Normal(features @ weights, 1.0), obs=outcomes)

    second = fit_pyro(model, features[10:], outcomes[10:])
    exact.assert_gaussian(second.gaussian, exact.linear_posterior(features, outcomes, 1.0, 5.0))
    assert_close(second.predict(features[:2], seed=0)["w"], second.sample(100, seed=0)["w"])
