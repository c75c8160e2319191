import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import SVI, Predictive, Trace_ELBO
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit
from torch_fbgvi import families
from torch_fbgvi.basics.errors import TooLargeError
from torch_fbgvi.families.low_rank import family as low_rank_family


def wide_regression(rows=12, dim=320, dtype=torch.float64):
    """Prior sds over three orders of magnitude, and noise over two. The potential, and its exact Gaussian."""
    features = torch.randn(rows, dim)
    prior_sd, noise = torch.logspace(-2, 1, dim), torch.logspace(-1, 1, rows)
    outcomes = features @ (prior_sd * torch.randn(dim)) + noise * torch.randn(rows)
    target = exact.linear_posterior(features / noise[:, None], outcomes / noise, 1.0, prior_sd)
    return fbgvi.from_pyro(exact.regression, *(x.to(dtype) for x in (features, outcomes, noise, prior_sd))), target


def gaussian_of(log_prob, dim):
    """The exact Gaussian of a quadratic log density."""
    origin = torch.zeros(dim)
    precision = -torch.autograd.functional.hessian(log_prob, origin, vectorize=True)
    mean = torch.linalg.solve(precision, torch.func.grad(log_prob)(origin))
    return dist.MultivariateNormal(mean, precision_matrix=(precision + precision.mT) / 2)


def assert_same_gaussian(q, target, tolerance=0.02):
    """Along every direction, since the marginals alone hardly show a few rows of data."""
    whiten = torch.linalg.inv(target.scale_tril)
    assert (whiten @ (q.mean.detach().double() - target.mean)).abs().max() < tolerance
    assert torch.linalg.svdvals(whiten @ q.scale_tril.double()).log().abs().max() < tolerance


@pytest.fixture(scope="module")
def wide():
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    potential, target = wide_regression()
    return fit(potential), target


def test_the_default_chooses_it_for_more_predictors_than_rows(wide):
    posterior, target = wide
    assert (posterior.converged, posterior.gaussian.family) == (True, "low_rank")
    assert_same_gaussian(posterior.gaussian, target)
    assert posterior.gaussian._root.tensor.numel() < 4 * 320


def test_everything_works_without_a_square_matrix(wide, monkeypatch):
    posterior, target = wide
    monkeypatch.setattr(families.Dense, "fits", lambda *_: False)
    q, points = posterior.gaussian, target.sample((3,))
    with pytest.raises(TooLargeError):
        _ = q.covariance
    assert_close(q.stddev, target.stddev, rtol=0.01, atol=0)
    assert_close(q.log_prob(points), target.log_prob(points), rtol=0, atol=0.05)
    assert posterior.summary()["w[7]"]["sd"] == pytest.approx(target.stddev[7].item(), rel=0.02)
    assert posterior.diagnose().reliable
    assert posterior.refine(seed=0, progress=False).reliable
    assert len(fit(posterior.potential, init=posterior).history) < len(posterior.history)


@pytest.mark.parametrize("name", ["flat chain", "common mean", "mean taken off", "sum times a latent"])
def test_a_sum_leaves_the_rest_sparse(name):
    pulls = torch.arange(400).cos()

    def log_prob(x):
        centre, rest = x[0], x[1:]
        if name == "flat chain":  # Its sparse part is singular.
            return pulls @ x - x.diff().square().sum() - (10 * x.sum()) ** 2
        if name == "common mean":
            return pulls @ x - centre**2 - (rest - centre).square().sum() - rest.sum() ** 2
        if name == "mean taken off":
            return pulls @ x - 0.01 * x @ x - (x - x.mean()).square().sum() - x.diff().square().sum()
        return pulls @ x - x @ x + 0.09 * centre * rest.sum()

    posterior = fit(fbgvi.from_log_prob(log_prob, 400), family="low_rank" if name == "sum times a latent" else None)
    assert (posterior.converged, posterior.gaussian.family) == (True, "low_rank")
    assert_same_gaussian(posterior.gaussian, gaussian_of(log_prob, 400))


@given(st.integers(1, 2), st.integers(0, 3), st.booleans())
def test_the_factor_agrees_with_dense_algebra(seed, rank, has_global):
    torch.manual_seed(seed)
    rows = torch.randn(rank, 60)

    def log_prob(x):
        ties = (x[1:] - x[0]).square().sum() if has_global else x.diff().square().sum()
        return -x @ x - ties - (rows @ x).square().sum()

    family = families.choose("low_rank", fbgvi.from_log_prob(log_prob, 60), plain=True)
    start = family.independent(0.5 + torch.rand(60))
    factor, eye = start.like(start.tensor * (0.5 + torch.rand(start.tensor.shape))), torch.eye(60)
    root = factor.color(eye).mT
    assert_close(factor.whiten(root.mT), eye)
    assert_close(factor.pull(eye), root)
    assert_close(factor.push(root), eye)
    assert_close(factor.marginal_sds(), root.norm(dim=1))
    assert_close(factor.conditional_sds(), 1 / root.inverse().norm(dim=0))
    assert_close(factor.log_determinant(), torch.linalg.slogdet(root)[1])


@pytest.mark.parametrize("name", ["counts", "heavy-tailed prior", "unknown spread"])
def test_a_non_gaussian_model_matches_the_dense_fit(name):
    features = torch.randn(5, 60)
    features[0, 0] = 12.0
    outcomes = torch.tensor([40.0, 2, 0, 5, 1])

    def model():
        spread = pyro.sample("spread", dist.LogNormal(-1.5, 0.1)) if name == "unknown spread" else 0.2
        prior = dist.StudentT(4.0, 0.0, 0.1) if name == "heavy-tailed prior" else dist.Normal(0.0, spread)
        effect = features @ pyro.sample("w", prior.expand([60]).to_event(1))
        likelihood = dist.Poisson(effect.exp()) if name == "counts" else dist.Normal(4 * effect, 1.0)
        pyro.sample("y", likelihood.to_event(1), obs=outcomes)

    potential = fbgvi.from_pyro(model)
    dense, low_rank = (fit(potential, family=family) for family in ("dense", "low_rank"))
    assert low_rank.converged
    target = dist.MultivariateNormal(dense.gaussian.mean.detach(), scale_tril=dense.gaussian.scale_tril)
    exact.assert_gaussian(low_rank.gaussian, target, 0.05)
    assert_same_gaussian(low_rank.gaussian, target, 0.1)


def test_it_finds_a_rank_that_the_sums_do_not_tell():
    levels = (0.1 * torch.randn(600)).cumsum(0)

    def log_prob(x):
        return -50 * x @ x - (x.cumsum(0) - levels).square().sum() / 200

    posterior = fit(fbgvi.from_log_prob(log_prob, 600), family="low_rank")
    assert posterior.converged
    assert len(posterior.gaussian._root.family.directions) < 100
    assert_same_gaussian(posterior.gaussian, gaussian_of(log_prob, 600), 0.03)


def test_a_rank_that_is_too_small_is_reported(wide):
    potential = wide[0].potential
    with pytest.warns(fbgvi.FBGVIWarning, match="rank was capped"):
        capped = fit(potential, rank=9)
    assert (capped.status, capped.converged) == ("capped", False)
    assert ((capped.gaussian.mean - wide[1].mean) / wide[1].stddev).abs().max() < 0.2
    assert_same_gaussian(fit(potential, rank=14).gaussian, wide[1])


@pytest.mark.parametrize(("decay", "first_choice"), [(1.0, "dense"), (0.96, "low_rank")])
def test_the_default_gives_way_where_the_rank_is_not_low(monkeypatch, decay, first_choice):
    monkeypatch.setattr(families.choice, "SPEEDS", families.choice._Speeds(unknown_rank_from=100))
    features, outcomes = exact.regression_data(200, 160)
    features = features * decay ** torch.arange(160.0) @ exact.rotation(160)
    potential = fbgvi.from_pyro(exact.regression, features, outcomes)
    assert families.choose(None, potential).name == first_choice
    posterior = fit(potential)
    assert (posterior.converged, posterior.gaussian.family) == (True, "dense")
    assert_same_gaussian(posterior.gaussian, exact.linear_posterior(features, outcomes, 1.0, 5.0))


def test_a_direction_that_sleeps_at_the_start_is_found():
    """The second sum has no curvature until it passes -3, which the posterior does and the start does not."""
    signs = torch.tensor([1.0, -1.0]).repeat(50)

    def log_prob(x, hinge=torch.relu):
        return -(x + signs).square().sum() / 2 - (x.sum() - 1) ** 2 - hinge(-60 - signs @ x) ** 2 / 10

    start = fbgvi.GaussianVariational(torch.zeros(100), scale_tril=0.1, family="diagonal")
    posterior = fit(fbgvi.from_log_prob(log_prob, 100), family="low_rank", init=start)
    assert posterior.converged
    assert posterior.gaussian._root.pull(signs).norm() < 0.4 * signs.norm()


@pytest.mark.parametrize("seed", range(2))
def test_large_counts_converge_from_a_cold_start(seed):
    """The rates span orders of magnitude on the way, so the first directions fail before the first set is over."""
    torch.manual_seed(seed)
    features = torch.randn(6, 60)
    counts = (90 * features[:, 0] + 15 * torch.randn(6)).abs().round()

    def log_prob(x):
        log_rates = features @ x
        return -x @ x / 2 + (counts * log_rates - log_rates.exp()).sum()

    posterior = fit(fbgvi.from_log_prob(log_prob, 60), family="low_rank", seed=seed, max_steps=150, tolerance=0.05)
    assert posterior.converged
    # So many counts make the posterior of each log rate nearly that of its own row.
    draws = posterior.gaussian.sample(4000, seed=0) @ features.mT
    assert_close(draws.exp().mean(0), counts, rtol=0, atol=0.5)


@pytest.mark.parametrize(("options", "words"), [({"rank": 0}, "at least 1"), ({"rank": 2, "family": "dense"}, "needs")])
def test_a_bad_rank_is_refused(wide, options, words):
    with pytest.raises(fbgvi.FBGVIError, match=words):
        fit(wide[0].potential, **options)


def test_a_model_of_full_rank_is_refused_beyond_memory(monkeypatch):
    monkeypatch.setattr(low_rank_family, "available_bytes", lambda _: 2**24)
    monkeypatch.setattr(families.Dense, "fits", lambda *_: False)
    potential = fbgvi.from_log_prob(lambda x: -x @ x - x.cumsum(0).square().sum(), 2000)
    with pytest.raises(TooLargeError, match=r"limit is .* rank 52\b.*infer"):
        fit(potential)
    assert potential.num_gradients < 300


@pytest.mark.parametrize("steps_left", [1, 2, 4])
def test_a_resumed_run_equals_an_unbroken_one(wide, tmp_path, steps_left):
    posterior, path = wide[0], tmp_path / "fit.pt"
    with pytest.warns(fbgvi.FBGVIWarning, match="ran out of steps"):
        fit(posterior.potential, checkpoint=path, max_steps=len(posterior.history) - steps_left)
    resumed = fit(posterior.potential, checkpoint=path, resume=True)
    assert [step.elbo for step in resumed.history] == pytest.approx([step.elbo for step in posterior.history])
    with pytest.raises(fbgvi.FBGVIError, match="rank=None, not 5"):
        fit(posterior.potential, checkpoint=path, resume=True, rank=5)


def test_it_is_saved_and_copied(wide, tmp_path):
    posterior, path = wide[0], tmp_path / "fit.pt"
    posterior.save(path)
    fresh = fbgvi.GaussianVariational(320, family="diagonal")
    fresh.load_state_dict(posterior.gaussian.state_dict())
    for q in (fbgvi.load(path, posterior.potential).gaussian, pickle.loads(pickle.dumps(posterior.gaussian)), fresh):
        assert_close(q.sample(2, seed=0), posterior.gaussian.sample(2, seed=0), rtol=0, atol=0)


def test_the_optimizer_goes_on_training_it(wide):
    q, target = copy.deepcopy(wide[0].gaussian), wide[1]
    wider = dist.MultivariateNormal(target.mean + target.scale_tril[:, 0], scale_tril=2 * target.scale_tril)
    optimizer = fbgvi.FBGVIOptimizer(q, average_after=30)
    for _ in range(60):
        optimizer.zero_grad()
        (-wider.log_prob(q(64)).mean()).backward()
        optimizer.step()
    assert_same_gaussian(optimizer.averaged(), wider, 0.1)


def test_the_guide_takes_it_under_svi():
    features, outcomes = exact.regression_data(6, 320)
    guide = fbgvi.AutoFBGVI(exact.regression, seed=0, progress=False)
    svi = SVI(exact.regression, guide, pyro.optim.Adam({}), Trace_ELBO())
    for _ in range(100):
        svi.step(features, outcomes)
    assert guide.gaussian.family == "low_rank"
    assert_same_gaussian(guide.gaussian, exact.linear_posterior(features, outcomes, 1.0, 5.0))
    assert Predictive(exact.regression, guide=guide, num_samples=4)(features)["y"].shape == (4, 6)


def test_learned_parameters():
    features, outcomes = exact.regression_data(6, 100)

    def model():
        weights = pyro.sample("w", dist.Normal(0.0, 1.0).expand([100]).to_event(1))
        mean = pyro.param("offset", torch.tensor(0.0)) + features @ weights
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=outcomes)

    weighting = torch.linalg.solve(features @ features.mT + torch.eye(6), torch.ones(6))
    posterior = fit(fbgvi.from_pyro(model), family="low_rank")
    assert posterior.params["offset"].item() == pytest.approx((weighting @ outcomes / weighting.sum()).item(), abs=0.05)


def test_a_fixed_step_size(wide):
    assert_same_gaussian(fit(wide[0].potential, family="low_rank", lr=0.5, max_steps=60).gaussian, wide[1])


def test_infer_gives_the_exact_answer(wide):
    answer = fbgvi.infer(wide[0].potential, seed=0, progress=False)
    draws = answer.sample(4000, seed=0)["w"]
    assert answer.reliable
    exact.assert_moments(draws.mean(0), draws.std(0), wide[1].mean, wide[1].stddev, 0.15)


def test_a_float32_model():
    potential, target = wide_regression(dtype=torch.float32)
    posterior = fit(potential)
    assert (posterior.converged, posterior.gaussian.family) == (True, "low_rank")
    assert posterior.gaussian.stddev.dtype == torch.float32
    assert_same_gaussian(posterior.gaussian, target)
