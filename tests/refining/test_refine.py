import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit, fit_pyro
from torch_fbgvi.basics.clock import Clock
from torch_fbgvi.conditional.build import Builder
from torch_fbgvi.families import Dense
from torch_fbgvi.refining import ladder
from torch_fbgvi.solvers.modes import Mode, Modes


def refined(posterior, seed=0, **options):
    return posterior.refine(seed, False, **options)


def centred_schools():
    effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), errors), obs=effects)


def ring(x):
    return -((x.norm() - 3) ** 2) / 0.5 - (x[0] - 3) ** 2 / 8


def two_peaks(x):
    peaks = torch.stack([dist.Normal(-3.0, 0.1).log_prob(x), dist.Normal(2.0, 0.3).log_prob(x)]).sum(1)
    return (peaks + torch.tensor([0.2, 0.8]).log()).logsumexp(0)


@pytest.fixture(scope="module")
def chained():
    torch.set_default_dtype(torch.float64)
    return refined(fit(fbgvi.GaussianPotential(torch.zeros(12), 0.02 * torch.eye(12) + 0.98), family="diagonal"))


def test_an_adequate_gaussian_stands():
    posterior = fit_pyro(exact.regression, *exact.regression_data(20, 3))
    answer = refined(posterior)
    assert (answer.reliable, answer.method) == (True, "Gaussian")
    assert_close(answer.sample(5, seed=0), posterior.sample(5, seed=0))


def test_a_skewed_target_is_corrected_by_weights():
    answer = refined(fit_pyro(lambda: pyro.sample("x", dist.Gamma(0.7, 1.0))))
    assert (answer.reliable, answer.method) == (True, "importance sampling")
    exact.assert_site(answer, "x", torch.tensor(0.7), torch.tensor(0.7**0.5))


@pytest.mark.parametrize("seed", range(2))
def test_a_centred_hierarchy_is_followed_and_keeps_its_sites(seed):
    answer, (means, sds) = refined(fit_pyro(centred_schools), seed), exact.eight_schools_moments()
    assert answer.reliable
    assert answer.method == "conditional Gaussian and importance sampling"
    exact.assert_site(answer, "tau", means[1], sds[1])
    draws = answer.sample(4000, seed=0)
    assert ((draws["theta"] - draws["mu"][:, None]) / draws["tau"][:, None]).std() == pytest.approx(1, abs=0.1)


def test_a_curved_ridge():
    axis = torch.linspace(-6, 6, 301)
    mean, sd = exact.grid_moments(lambda a, b: -((a.hypot(b) - 3) ** 2) / 0.5 - (a - 3) ** 2 / 8, axis, axis)
    answer = refined(fit(fbgvi.from_log_prob(ring, torch.ones(2))))
    draws = answer.sample(10_000, seed=0)
    assert answer.reliable
    exact.assert_moments(draws.mean(0), draws.std(0), mean, sd, 0.1)


def test_chains_recover_what_a_diagonal_fit_lacks(chained):
    draws = chained.sample(8000, seed=0)
    assert (chained.reliable, chained.method, chained.num_divergences) == (True, "HMC", 0)
    assert chained.r_hat < 1.02
    assert_close(draws.mT.cov(), 0.02 * torch.eye(12) + 0.98, rtol=0, atol=0.1)
    assert "Nested R-hat" in str(chained)


def test_chains_are_exported_with_their_statistics(chained):
    data = chained.to_arviz()
    assert data.posterior["x"].shape[:2] == data.sample_stats["diverging"].shape
    assert data.posterior["x"].shape[0] >= 32


def test_a_refined_answer_is_saved_whole(chained, tmp_path):
    chained.save(tmp_path / "answer.pt")
    loaded = fbgvi.load(tmp_path / "answer.pt", chained.potential)
    assert str(loaded) == str(chained)
    assert_close(loaded.sample(9, seed=0), chained.sample(9, seed=0), rtol=0, atol=0)


def test_modes_are_reported_and_weighted():
    posterior = fit(fbgvi.from_log_prob(two_peaks, 2), init=fbgvi.GaussianVariational([-3.0, -3.0], 0.01))
    assert posterior.gaussian.mean[0].item() == pytest.approx(-3, abs=0.01)
    report, answer = posterior.diagnose(), refined(posterior)
    assert not report.reliable
    assert report.other_modes == pytest.approx((0.8,), abs=0.03)
    assert (answer.reliable, answer.method) == (True, "mixture")
    assert answer.mode_weights == pytest.approx((0.2, 0.8), abs=0.01)
    assert (answer.sample(4000, seed=0)[:, 0] > 0).double().mean() == pytest.approx(0.8, abs=0.02)


def test_a_fit_in_a_mode_without_mass_gets_no_weight():
    def log_density(x):
        empty = dist.Normal(-20.0, 1.0).log_prob(x) - 40
        return torch.logaddexp(empty, dist.Normal(1.0, 0.5).log_prob(x)).sum()

    start = fbgvi.GaussianVariational(torch.tensor([-20.0]))
    answer = refined(fit(fbgvi.from_log_prob(log_density, 1), init=start))
    assert (answer.reliable, answer.mode_weights) == (True, (0.0, 1.0))
    draws = answer.sample(4000, seed=0)
    exact.assert_moments(draws.mean(0), draws.std(0), torch.ones(1), torch.tensor([0.5]), 0.1)
    assert answer.log_evidence == pytest.approx(0.0, abs=0.05)


def test_a_narrow_mode_on_the_flank_of_a_wide_one():
    def log_prob(x):
        return torch.logaddexp(dist.Normal(0.0, 0.1).log_prob(x).sum(), dist.Normal(5.0, 2.0).log_prob(x).sum())

    answer = refined(fit(fbgvi.from_log_prob(log_prob, 2)))
    assert answer.reliable
    assert (answer.sample(4000, seed=0).norm(dim=1) < 0.5).double().mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_mixture_finds_its_best_optimum_and_ignores_relabellings(seed):
    clusters = torch.tensor([-12.0, -8.0, 3.0, 30.0])[:, None] + 0.7 * torch.randn(4, 25)

    def model():
        centres = pyro.sample("centres", dist.Normal(0.0, 30.0).expand([4]).to_event(1))
        pyro.factor("y", dist.Normal(centres, 0.7).log_prob(clusters.reshape(-1, 1)).logsumexp(-1).sum())

    posterior = fit(fbgvi.from_pyro(model), seed=seed)
    assert_close(posterior.gaussian.mean.detach().sort().values, clusters.mean(1), rtol=0, atol=0.05)
    report = posterior.diagnose()
    assert (report.reliable, report.relabelled, report.other_modes) == (True, True, ())


def test_a_funnel_in_a_flat_vector_is_followed():
    def funnel(x):
        return dist.Normal(0.0, 3.0).log_prob(x[0]) + dist.Normal(0.0, x[0].exp()).log_prob(x[1:]).sum()

    answer = refined(fit(fbgvi.from_log_prob(funnel, 10)))
    neck = answer.sample(4000, seed=0)[:, 0]
    assert answer.reliable
    exact.assert_moments(neck.mean(), neck.std(), torch.tensor(0.0), torch.tensor(3.0), 0.1)


def test_chains_that_spend_their_budget_are_flagged(monkeypatch):
    monkeypatch.setattr("torch_fbgvi.refining.following.correct_conditional", lambda pool: [])
    monkeypatch.setattr("torch_fbgvi.sampling.budget.most_calls", lambda target: 0)
    monkeypatch.setattr("torch_fbgvi.sampling.budget.num_chains", lambda target: 8)
    with pytest.warns(fbgvi.FBGVIWarning, match="not to be trusted"):
        answer = refined(fit_pyro(centred_schools))
    assert not answer.reliable
    assert "Unreliable" in answer.summary().note


def test_ctrl_c_leaves_what_there_is():
    calls, interrupt_at = [], None

    def log_prob(x):
        calls.append(1)
        if len(calls) == interrupt_at:
            raise KeyboardInterrupt
        return -x @ x / 2

    posterior = fit(fbgvi.from_log_prob(log_prob, 2))
    interrupt_at = len(calls) + 2  # The first call checks that the data is unchanged.
    with pytest.warns(fbgvi.FBGVIWarning, match="interrupted"):
        answer = refined(posterior)
    assert (answer.status, answer.reliable, answer.sample(3).shape) == ("interrupted", False, (3, 2))


def test_max_seconds_returns_the_current_answer():
    with pytest.warns(fbgvi.FBGVIWarning, match="time ran out"):
        posterior = fit(fbgvi.from_pyro(centred_schools), max_seconds=1e-9)
    assert (posterior.status, len(posterior.history)) == ("max_seconds", 1)
    with pytest.warns(fbgvi.FBGVIWarning, match="time ran out"):
        assert refined(posterior, max_seconds=1e-9).status == "max_seconds"
    with pytest.raises(fbgvi.FBGVIError, match="max_seconds"):
        refined(posterior, max_seconds=-math.inf)


def test_all_the_rows_of_a_loader_count():
    batches = [torch.tensor([0.0, 0.0]), torch.tensor([0.0]), torch.tensor([1.0, 0.0])]
    potential = fbgvi.from_data(
        lambda rate: -rate, lambda rate, y: y * rate.log() - rate, batches, 1.0, dist.constraints.positive
    )
    draws = refined(fit(potential)).sample(10_000, seed=0)
    exact.assert_moments(draws.mean(), draws.std(), torch.tensor(2 / 6), torch.tensor(2**0.5 / 6), 0.07)


def test_a_seed_repeats_and_leaves_the_generator_alone():
    posterior, state = fit_pyro(exact.eight_schools), torch.get_rng_state()
    assert_close(refined(posterior, 3).sample(5, seed=0), refined(posterior, 3).sample(5, seed=0), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_a_large_model_with_a_weak_spread_needs_no_map(monkeypatch):
    """The data decides the effects more than their spread does. Skewed nuisances rule out the Gaussian."""
    monkeypatch.setattr(Builder, "build", lambda *_: pytest.fail("plain chains were good enough"))
    count = 300
    y = 2 * torch.randn(count, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def log_prob(x):
        log_spread, effects, nuisance = x["log_spread"], x["effects"], x["nuisance"]
        prior = -(effects / log_spread.exp()).square().sum() / 2 - count * log_spread
        return prior - (y - effects).square().sum() / 2 + (2 * nuisance - nuisance.exp()).sum()

    start = {"log_spread": y.new_zeros(()), "effects": 0 * y, "nuisance": y.new_zeros(40)}
    potential = fbgvi.from_log_prob(log_prob, start)
    answer = fbgvi.infer(potential, seed=0, progress=False)
    assert (answer.method, answer.reliable) == ("HMC", True)

    grid = torch.linspace(-1, 2, 2000, dtype=torch.float64)
    marginal = dist.Normal(0.0, ((2 * grid).exp() + 1).sqrt()[:, None]).log_prob(y).sum(1).softmax(0)
    mean = marginal @ grid
    sd = (marginal @ (grid - mean).square()).sqrt()
    draws = answer.sample(4000, seed=0)["log_spread"]
    assert abs(draws.mean() - mean) < 0.1 * sd
    assert abs(draws.std() / sd - 1) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_chains_that_climb_far_above_the_fit_lead_to_a_new_one(seed, monkeypatch):
    """The fit lies on a slope, 72 nats below the peak, and the search for other modes is made to find none."""
    monkeypatch.setattr(ladder, "weigh_modes", lambda _, own, *__: Modes([own], [1.0], False, True))
    peak = torch.tensor([12.0, 0.0])
    potential = fbgvi.from_log_prob(lambda x: dist.Normal(peak, 1.0).log_prob(x).sum(), 2)
    on_the_slope = Mode(torch.zeros(2), Dense(torch.eye(2)), elbo=-72.0)
    answer, status = ladder.refine(potential, ladder.Start(on_the_slope, None, False), seed, Clock(None), False)
    assert (answer.method, status) == ("importance sampling", "converged")
    assert_close(answer.centre + answer.weights @ answer.offsets.double(), peak, atol=0.1, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_mild_funnel_keeps_the_neck_of_its_spread(seed):
    """The neck holds 1.5% of the mass. Without it, the sd of the log spread is a fifth too small."""
    y = torch.tensor([-1.9, -1.5, -0.9, -0.6, -0.3, -0.1, 0.0, 0.4, 0.7, 1.0, 1.6, 2.1])
    noise = 0.66

    def log_prob(x):
        log_spread, effects = x["log_spread"], x["effects"]
        prior = dist.Normal(0.0, 2.0).log_prob(log_spread) + dist.Normal(0.0, log_spread.exp()).log_prob(effects).sum()
        return prior + dist.Normal(effects, noise).log_prob(y).sum()

    grid = torch.linspace(-10, 3, 4000)
    likelihoods = dist.Normal(0.0, ((2 * grid).exp() + noise**2).sqrt()[:, None]).log_prob(y).sum(1)
    marginal = (likelihoods + dist.Normal(0.0, 2.0).log_prob(grid)).softmax(0)
    sd = (marginal @ (grid - marginal @ grid).square()).sqrt()

    potential = fbgvi.from_log_prob(log_prob, {"log_spread": 0.0, "effects": 0 * y})
    answer = fbgvi.infer(potential, seed=seed, progress=False)
    assert answer.reliable
    assert answer.sample(20_000, seed=0)["log_spread"].std() == pytest.approx(float(sd), rel=0.1)
