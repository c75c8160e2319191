import math

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit, fit_pyro
from torch_fbgvi.sampling.pareto import smooth


def unknown_variance(outcomes):
    variance = pyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    mu = pyro.sample("mu", dist.Normal(0.0, 2 * variance.sqrt()))
    pyro.sample("y", dist.Normal(mu, variance.sqrt()).expand(outcomes.shape).to_event(1), obs=outcomes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rows", [8, 60])
def test_the_log_evidence_of_a_conjugate_model(rows, seed):
    outcomes = 1 + 2 * torch.randn(rows)
    scale = torch.linalg.cholesky(2 / 3 * (torch.eye(rows) + 4))
    evidence = dist.MultivariateStudentT(6.0, torch.zeros(rows), scale).log_prob(outcomes).item()
    report = fit_pyro(unknown_variance, outcomes).diagnose(8192, seed=seed)
    assert abs(report.log_evidence - evidence) < min(0.02, 4 * report.log_evidence_se)
    assert report.elbo + 2 * report.elbo_se < evidence


@pytest.mark.parametrize("dim", [1, 150])
def test_an_exact_fit_is_reliable(dim):
    report = fit(fbgvi.GaussianPotential(torch.ones(dim), 2.0)).diagnose()
    assert report.reliable
    assert report.effective_sample_size == pytest.approx(report.num_draws, rel=1e-3)
    assert str(report).startswith("Reliable")


def test_a_high_k_hat_alone_raises_no_alarm():
    report = fit(fbgvi.LogisticPotential(*exact.logistic_data(1500, 2))).diagnose(8192)
    assert report.k_hat > 0.7
    assert report.reliable


@pytest.mark.parametrize("seed", range(5))
def test_the_funnel_is_unreliable_though_converged(seed):
    report = fit(fbgvi.from_pyro(exact.funnel), seed=seed).diagnose(seed=seed)
    assert (report.converged, report.reliable, next(iter(report.departures))) == (True, False, "v")
    assert "refine()" in report.remedy
    assert "reparameterise 'v'" in report.remedy


def test_heavy_tails_are_found_though_the_weights_look_even():
    report = fit_pyro(lambda: pyro.sample("x", dist.StudentT(3.0))).diagnose()
    assert report.log_weight_sd < 0.3
    assert not report.reliable


def test_a_diagonal_fit_of_a_correlated_target_is_unreliable():
    report = fit(fbgvi.GaussianPotential([0.0, 0.0], [[1, 0.8], [0.8, 1]]), family="diagonal").diagnose()
    assert not report.reliable
    assert 'family="dense"' in report.remedy


def test_a_fit_that_was_cut_off_is_unreliable_however_good():
    potential = fbgvi.GaussianPotential([0.0, 0.0])
    with pytest.warns(fbgvi.FBGVIWarning):
        report = fit(potential, init=fbgvi.GaussianVariational(2), max_steps=1).diagnose()
    assert (report.converged, report.gaussian_is_adequate, report.reliable) == (False, True, False)


@pytest.mark.skipif(not hasattr(arviz, "psislw"), reason="ArviZ 1.x has no psislw")
@pytest.mark.parametrize("spread", [0.5, 3.0])
def test_smoothing_matches_arviz(spread):
    log_weights = spread * torch.randn(4000)
    found = smooth(log_weights)
    expected, k_hat = arviz.psislw(log_weights.numpy().copy())
    assert found.k_hat == pytest.approx(float(k_hat), abs=0.02)
    torch.testing.assert_close(found.normalized.log(), torch.tensor(expected), rtol=0, atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_correction_repairs_eight_schools(seed):
    posterior, (means, sds) = fit_pyro(exact.eight_schools), exact.eight_schools_moments()
    assert "refine()" in posterior.diagnose(seed=seed).remedy

    def error(corrected):
        row = posterior.summary(corrected=corrected, seed=seed)["tau"]
        return max(abs(row["mean"] - means[1]) / sds[1], abs(math.log(row["sd"] / sds[1])))

    assert error(True) < error(False) / 2


def test_correction_warns_when_the_weights_collapse():
    with pytest.warns(fbgvi.FBGVIWarning, match="collapsed"):
        assert fit_pyro(exact.funnel).sample(100, corrected=True, seed=0)["x"].shape == (100, 9)


@pytest.mark.parametrize("form", ["sites", "one vector"])
def test_a_narrow_spread_among_many_effects_never_passes_as_noise(form):
    seen = math.hypot(1, 0.8) * torch.randn(1000)

    def log_density(log_spread, effects):
        prior = dist.Normal(0.0, log_spread.exp()).log_prob(effects).sum() - log_spread**2 / 2
        return prior + dist.Normal(effects, 0.8).log_prob(seen).sum()

    def log_marginal(log_spread):
        sds = ((2 * log_spread).exp() + 0.8**2).sqrt()
        return dist.Normal(0.0, sds[:, None]).log_prob(seen).sum(1) - log_spread**2 / 2

    if form == "sites":
        start = {"log_spread": torch.zeros(()), "effects": torch.zeros(1000)}
        potential = fbgvi.from_log_prob(lambda x: log_density(**x), start)
    else:
        potential = fbgvi.from_log_prob(lambda x: log_density(x[0], x[1:]), 1001)
    posterior = fit(potential)
    draws = posterior.sample(4000, seed=0)
    fitted_sd = (draws["log_spread"] if form == "sites" else draws[:, 0]).std()
    _, sd = exact.grid_moments(log_marginal, torch.linspace(-0.5, 0.5, 201))
    assert math.log(sd / fitted_sd) > 0.13
    assert not any(posterior.diagnose(seed=seed).reliable for seed in range(6))
