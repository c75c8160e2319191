import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import assert_site, fit_pyro


def assert_regression(features, outcomes, prior_sd):
    target = exact.linear_posterior(features, outcomes, 1.0, prior_sd)
    posterior = fit_pyro(exact.regression, features, outcomes, prior_sd=prior_sd)
    assert_site(posterior, "w", target.mean, target.stddev)
    assert posterior.sample(1)["w"].dtype == features.dtype


def test_float32_with_a_calendar_year_as_predictor(float32, device):
    years = 1990 + 30 * torch.rand(500)
    features, outcomes = torch.stack([years**0, years], 1), 0.05 * years - 80 + torch.randn(500)
    assert_regression(features.to(device), outcomes.to(device), 100.0)


def test_predictors_over_eight_orders_of_magnitude():
    features = torch.randn(100, 4) * torch.tensor([0, 2e4, 10, 1e-4]) + torch.tensor([1, 5e4, 40, 0])
    assert_regression(features, features @ torch.tensor([300, 2e-3, -1.5, 4e3]) + torch.randn(100), 1e4)


def test_python_float_priors_beside_float64_data(float32):
    features, outcomes = (x.double() for x in exact.regression_data(50, 2))

    def model():
        weights = pyro.sample("w", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(features @ weights, 1.0).to_event(1), obs=outcomes)

    target = exact.linear_posterior(features, outcomes, 1.0, 5.0)
    assert_site(fit_pyro(model), "w", target.mean, target.stddev)


def test_a_cholesky_that_fails_far_from_the_mode():
    squared_gaps = (torch.linspace(0, 12, 40)[:, None] - torch.linspace(0, 12, 40)) ** 2

    def process(length, noise):
        kernel = (-squared_gaps / 2 / length[..., None, None] ** 2).exp() + noise[..., None, None] ** 2 * torch.eye(40)
        return dist.MultivariateNormal(torch.zeros(40), kernel)

    outcomes = process(torch.tensor(1.0), torch.tensor(0.1)).sample()
    priors = dist.LogNormal(0.0, 0.5), dist.LogNormal(-25.0, 15.0)

    def model():
        pyro.sample("y", process(pyro.sample("length", priors[0]), pyro.sample("noise", priors[1])), obs=outcomes)

    def log_density(length, noise):
        return process(length, noise).log_prob(outcomes) + priors[0].log_prob(length) + priors[1].log_prob(noise)

    means, sds = exact.grid_moments(log_density, torch.linspace(0.3, 2, 50), torch.linspace(0.03, 0.25, 50))
    assert_site(fit_pyro(model), "noise", means[1], sds[1])


def test_a_branch_on_a_latent_runs_in_a_loop_with_one_notice():
    def model():
        t = pyro.sample("t", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(t + t**2 if t > 0 else t, 0.25), obs=torch.tensor(0.0))

    with pytest.warns(fbgvi.FBGVIWarning, match="if t > 0") as caught:
        posterior = fit_pyro(model)
    assert len(caught) == 1
    mean, sd = exact.grid_moments(lambda t: -(t**2) / 2 - 8 * (t + t.relu() ** 2) ** 2, torch.linspace(-3, 3, 500))
    assert_site(posterior, "t", mean[0], sd[0])


@pytest.mark.parametrize(("bug", "kind"), [(lambda x: x @ torch.ones(3), RuntimeError), (lambda x: x[5], IndexError)])
def test_a_bug_in_the_model_keeps_its_traceback(bug, kind):
    with pytest.raises(kind) as caught:
        fit_pyro(lambda: bug(pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))))
    assert not isinstance(caught.value, fbgvi.FBGVIError)
    assert str(caught.traceback[-1].path) == __file__


def test_probabilities_that_saturate_near_the_start():
    features = torch.rand(500, 2) * torch.tensor([0, 5e4]) + torch.tensor([1, 0])
    labels = torch.bernoulli((features @ torch.tensor([-1, 4e-5])).sigmoid())

    def model():
        weights = pyro.sample("w", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        pyro.sample("y", dist.Bernoulli((features @ weights).sigmoid()).to_event(1), obs=labels)

    def log_density(*weights):
        return dist.Bernoulli(logits=torch.stack(weights, 1) @ features.T).log_prob(labels).sum(1)

    moments = exact.grid_moments(log_density, torch.linspace(-2.5, 0.5, 60), torch.linspace(0, 9e-5, 60))
    assert_site(fit_pyro(model), "w", *moments)


def test_a_random_initial_value_needs_no_loop():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(2), 2.0).to_event(1))
        pyro.factor("penalty", -(pyro.param("weights", torch.randn(3)) - 1).square().sum())

    assert_site(fit_pyro(model), "x", torch.zeros(2), 2.0)
    torch.testing.assert_close(pyro.param("weights").detach(), torch.ones(3), rtol=0, atol=0.01)


@pytest.mark.filterwarnings("ignore:vmap cannot")
def test_a_gaussian_hmm_equals_its_joint_normal():
    series = torch.randn(6, 1)

    def model():
        unit, noise = dist.Normal(torch.zeros(1), 1.0).to_event(1), pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        emission = dist.Normal(torch.zeros(1), noise).to_event(1)
        pyro.sample("y", dist.GaussianHMM(unit, torch.eye(1), unit, torch.eye(1), emission, duration=6), obs=series)

    times, point = torch.arange(2.0, 8.0), torch.tensor([0.3])
    joint = dist.MultivariateNormal(torch.zeros(6), times.minimum(times[:, None]) + (2 * point).exp() * torch.eye(6))
    expected = -joint.log_prob(series[:, 0]) - dist.Normal(0.0, 1.0).log_prob(point[0])
    torch.testing.assert_close(fbgvi.from_pyro(model)(point), expected)


@pytest.mark.parametrize("offset", [9.0, 1e4])
def test_a_bounded_scale_that_saturates_on_the_way(offset):
    outcomes = offset + torch.randn(2000)

    def model():
        mu, sigma = pyro.sample("mu", dist.Normal(0.0, 1e5)), pyro.sample("sigma", dist.Uniform(0.0, 50.0))
        pyro.sample("y", dist.Normal(mu, sigma).expand([2000]).to_event(1), obs=outcomes)

    posterior = exact.fit(fbgvi.from_pyro(model), max_steps=50)
    assert_site(posterior, "sigma", outcomes.std(), outcomes.std() / 4000**0.5)
    assert_site(posterior, "mu", outcomes.mean(), outcomes.std() / 2000**0.5)


@pytest.mark.parametrize("unit", [0.1, 1000.0])
@pytest.mark.parametrize("learns_noise", [False, True])
def test_a_spread_with_a_vague_prior_is_found_in_any_unit(unit, learns_noise):
    seen = unit * (torch.randn(30) + 0.3 * torch.randn(20, 30))

    def model():
        spread = pyro.sample("spread", dist.Uniform(0.0, 1e4))
        noise = pyro.sample("noise", dist.HalfNormal(1e4)) if learns_noise else 0.3 * unit
        effects = pyro.sample("effects", dist.Normal(0.0, spread).expand([30]).to_event(1))
        pyro.sample("y", dist.Normal(effects, noise).expand([20, 30]).to_event(2), obs=seen)

    potential = fbgvi.from_pyro(model)
    is_on_the_scale_of_the_priors = learns_noise and unit > 1
    start = potential.constrain(potential.start[None])["spread"].item()
    assert start == pytest.approx(5000.0 if is_on_the_scale_of_the_priors else 1.0)
    posterior = fbgvi.fit(potential, seed=0, progress=False)
    assert posterior.converged
    found = posterior.sample(2000, seed=0)["spread"].median()
    assert found.item() == pytest.approx(seen.mean(0).square().mean().sqrt().item(), rel=0.1)


def test_a_prior_that_favours_large_values_keeps_its_median_as_the_start():
    def model():
        size = pyro.sample("size", dist.LogNormal(3.0, 1.0))
        pyro.sample("y", dist.Normal(size, 1.0), obs=torch.tensor(1.0))

    assert fbgvi.from_pyro(model).start.item() == pytest.approx(3.0)
