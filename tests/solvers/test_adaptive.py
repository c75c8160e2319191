import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("log_prob", [exact.skewed, exact.banana])
def test_it_reaches_the_best_gaussian(log_prob, seed):
    posterior = fit(fbgvi.from_log_prob(log_prob, 2), seed=seed)
    assert posterior.converged
    exact.assert_gaussian(posterior.gaussian, exact.best_gaussian(log_prob, 2, order=40))


def test_a_density_with_a_kink():
    posterior = fit(fbgvi.from_log_prob(lambda x: -(x - 1).abs().sum(), 2))
    assert posterior.converged
    exact.assert_moments(posterior.gaussian.mean, posterior.gaussian.stddev, 1.0, (torch.pi / 2) ** 0.5, 0.05)


def test_a_long_curved_valley_is_followed_to_its_end():
    def log_prob(x):
        return -((x[..., 0] - 6) ** 2) / 8 - 50 * (x[..., 1] - x[..., 0] ** 2 / 4) ** 2

    posterior = fit(fbgvi.from_log_prob(log_prob, 2))
    assert posterior.converged
    exact.assert_gaussian(posterior.gaussian, exact.best_gaussian(log_prob, 2), 0.1)


def test_a_target_with_no_mode():
    posterior = exact.fit_pyro(exact.funnel)
    # By symmetry the best Gaussian is centred and diagonal. Setting the KL's derivatives to zero gives these.
    variance = 1 / (1 / 9 + 9 / 2)
    sds = torch.tensor([variance, *[torch.tensor(-variance / 2).exp()] * 9]).sqrt()
    assert posterior.converged
    exact.assert_moments(posterior.gaussian.mean, posterior.gaussian.stddev, torch.zeros(10), sds, 0.1)


@pytest.mark.parametrize(("centre", "sd"), [(1e6, 1e-3), (-1e8, 1e7), (0.0, 1e-9)])
def test_any_location_and_scale(centre, sd):
    target = Normal(torch.full((3,), centre), sd)
    posterior = fit(fbgvi.from_log_prob(lambda x: target.log_prob(x).sum(), 3))
    assert posterior.converged
    exact.assert_gaussian(posterior.gaussian, target, 0.01)


def test_a_hundred_dimensions():
    target = exact.gaussian_target(100, 1e6)
    assert exact.kl_to(fit(fbgvi.from_log_prob(target.log_prob, 100, batched=True)).gaussian, target) < 1e-3


def test_it_leaves_a_saddle():
    modes = MultivariateNormal(torch.tensor([[-4.0], [4.0]]), torch.eye(1))
    q = fit(fbgvi.from_log_prob(lambda x: modes.log_prob(x).logsumexp(0), 1)).gaussian
    exact.assert_moments(q.mean.abs(), q.stddev, 4.0, 1.0, 0.05)


def test_it_survives_non_finite_trial_points():
    visited = []

    def log_prob(x):
        visited.append(bool((x > 22).any()))
        return torch.where(x > 22, torch.nan, -(1 + 100 * (x - 20) ** 2).sqrt() * 10).sum(-1)

    posterior = fit(fbgvi.from_log_prob(log_prob, 1, batched=True))
    assert any(visited)
    assert posterior.converged
    assert posterior.gaussian.mean.item() == pytest.approx(20, abs=1e-3)


def test_a_warm_start_beyond_a_wall_comes_back():
    potential = fbgvi.from_log_prob(lambda x: torch.where(x > 22, torch.nan, -((x - 1) ** 2) / 2).sum(), 2)
    posterior = fit(potential, init=fbgvi.GaussianVariational(torch.full((2,), 30.0), scale_tril=0.1))
    assert posterior.converged
    exact.assert_moments(posterior.gaussian.mean, posterior.gaussian.stddev, 1.0, 1.0, 0.02)


def test_a_coefficient_that_only_the_last_rows_constrain():
    """Under a flat prior, the pilot on the first rows leaves it free, and runs off."""
    features = torch.randn(100_000, 2)
    features[:-200, 1] = 0
    counts = torch.poisson((0.3 * features.sum(1)).exp())

    def log_likelihood(weights, batch):
        log_rates = batch[0] @ weights
        return (batch[1] * log_rates - log_rates.exp()).sum()

    batches = list(zip(features.split(10_000), counts.split(10_000), strict=True))
    posterior = fit(fbgvi.from_data(lambda weights: 0 * weights.sum(), log_likelihood, batches, init=2))
    assert posterior.converged
    # So many rows make the posterior Gaussian, with the Fisher information at its mean as the precision.
    mean = posterior.gaussian.mean.detach()
    rates = (features @ mean).exp()
    covariance = (features.mT * rates @ features).inverse()
    mode = mean + covariance @ features.mT @ (counts - rates)
    exact.assert_moments(mean, posterior.gaussian.stddev, mode, covariance.diagonal().sqrt(), 0.1)


def test_the_diagonal_family_has_the_exact_mean_and_the_conditional_sds():
    target = exact.gaussian_target(8, 300, mean=10 * torch.randn(8))
    q = (posterior := fit(fbgvi.from_log_prob(target.log_prob, 8), family="diagonal")).gaussian
    assert posterior.converged
    exact.assert_moments(q.mean, q.stddev, target.mean, target.precision_matrix.diagonal().rsqrt(), 0.06)


def test_the_diagonal_family_in_many_dimensions():
    target = Normal(10 * torch.randn(20_000), torch.logspace(-2, 2, 20_000))
    posterior = fit(fbgvi.from_log_prob(lambda x: target.log_prob(x).sum(), 20_000), family="diagonal")
    assert posterior.converged
    exact.assert_gaussian(posterior.gaussian, target, 0.02)
