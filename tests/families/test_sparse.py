import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import Predictive
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit


def springs(edges, dim, dtype=None):
    """A log density that ties the ends of each edge together, and its exact Gaussian."""
    (one, other), pulls, eye = edges, torch.arange(dim).cos(), torch.eye(dim)
    differences = eye[one] - 0.7 * eye[other]
    precision = 0.3 * eye + 4 * differences.mT @ differences
    target = dist.MultivariateNormal(torch.linalg.solve(precision, pulls), precision_matrix=precision)

    def log_prob(x):
        return (pulls.to(x) * x - 0.15 * x**2).sum() - 2 * (x[one] - 0.7 * x[other]).square().sum()

    return fbgvi.from_log_prob(log_prob, torch.zeros(dim, dtype=dtype)), target


def structure(name, dim=225):
    index = torch.arange(dim)
    chain, band = torch.stack([index[1:], index[:-1]]), torch.stack([index[15:], index[:-15]])
    return {
        "chain": chain,
        "stray edge": torch.cat([chain, torch.tensor([[3], [dim - 9]])], 1),
        "grid": torch.cat([chain[:, index[1:] % 15 > 0], band], 1),
        "nested": torch.stack([index[1:], (index[1:] - 1) // 6]),
        "hubs": torch.stack([index[2:].repeat(2), torch.arange(2).repeat_interleave(dim - 2)]),
        "crossed": torch.stack([20 + torch.randint(dim - 20, (600,)), torch.randint(20, (600,))]),
    }[name]


@pytest.fixture(scope="module")
def chain():
    torch.set_default_dtype(torch.float64)
    potential, target = springs(structure("chain"), 225)
    return fit(potential), target


@pytest.mark.parametrize("name", ["stray edge", "grid", "nested", "hubs", "crossed"])
def test_it_finds_the_full_covariance(name):
    potential, target = springs(structure(name), 225)
    posterior = fit(potential, family="sparse")
    assert (posterior.converged, posterior.gaussian.family) == (True, "sparse")
    exact.assert_gaussian(posterior.gaussian, target, 0.02)


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), min_size=1, max_size=30))
def test_the_factor_of_any_graph_agrees_with_dense_algebra(pairs):
    potential, target = springs(torch.tensor(pairs).mT, 12)
    family = fbgvi.families.choose("sparse", potential)
    factor, eye = family.adopt(fbgvi.families.Dense(target.scale_tril)), torch.eye(12)
    assert_close(factor.color(eye).mT @ factor.color(eye), target.covariance_matrix, rtol=0, atol=1e-5)
    assert_close(factor.marginal_sds(), target.stddev, rtol=1e-5, atol=0)
    assert_close(factor.whiten(factor.color(eye)), eye)
    assert_close(factor.pull(eye), factor.color(eye).mT)
    assert_close(factor.entropy(), target.entropy(), rtol=0, atol=1e-5)


def test_a_coupling_that_is_zero_at_the_start_is_found():
    def log_prob(x):
        tie = -2 * (x[0] - x[-1]) ** 2 if x[1] > 2 else 0.0
        return tie - (x - 10).square().sum() / 2

    with pytest.warns(fbgvi.FBGVIWarning, match="vmap"):
        potential = fbgvi.from_log_prob(log_prob, 6)
    assert fit(potential, family="sparse").gaussian.covariance[0, -1] == pytest.approx(4 / 9, abs=0.01)


def test_a_non_gaussian_hierarchy_matches_the_dense_fit():
    counts = dist.Poisson((1 + torch.randn(30)).exp()).sample((3,))

    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfNormal(2.0))
        with pyro.plate("groups", 30):
            rate = pyro.sample("effect", dist.Normal(mu, tau)).exp()
            with pyro.plate("rows", 3):
                pyro.sample("y", dist.Poisson(rate), obs=counts)

    dense = fit(fbgvi.from_pyro(model), family="dense").gaussian
    guide = fbgvi.AutoFBGVI(model, family="sparse", seed=0, progress=False)
    posterior = guide.fit()
    exact.assert_moments(guide.gaussian.mean, guide.gaussian.stddev, dense.mean, dense.stddev, 0.06)
    assert Predictive(model, guide=guide, num_samples=4)()["effect"].shape[-1] == 30
    assert posterior.to_arviz(10).log_likelihood["y"].shape == (1, 10, 3, 30)
    assert posterior.plot_intervals("tau").axes
    fresh = fbgvi.AutoFBGVI(model)
    fresh.load_state_dict(guide.state_dict())
    assert_close(fresh.median(), guide.median())


def test_the_default_chooses_it_and_everything_still_works(chain):
    posterior, target = chain
    q, points = posterior.gaussian, target.sample((3,))
    assert q.family == "sparse"
    assert_close(q.log_prob(points), target.log_prob(points), rtol=0, atol=0.05)
    assert_close(q.factor, target.scale_tril, rtol=0, atol=0.01)
    assert torch.distributions.kl_divergence(q.distribution(), target) < 1e-3
    assert posterior.summary()["x[7]"]["sd"] == pytest.approx(target.stddev[7].item(), rel=0.02)
    assert posterior.diagnose().reliable
    assert len(fit(posterior.potential, init=posterior).history) < len(posterior.history)


def test_it_is_saved_copied_and_resumed(chain, tmp_path):
    posterior, path = chain[0], tmp_path / "fit.pt"
    posterior.save(path)
    for q in (fbgvi.load(path, posterior.potential).gaussian, pickle.loads(pickle.dumps(posterior.gaussian))):
        assert_close(q.sample(2, seed=0), posterior.gaussian.sample(2, seed=0), rtol=0, atol=0)
    with pytest.warns(fbgvi.FBGVIWarning, match="ran out of steps"):
        fit(posterior.potential, checkpoint=path, max_steps=3)
    resumed = fit(posterior.potential, checkpoint=path, resume=True)
    assert_close(resumed.gaussian.stddev, posterior.gaussian.stddev, rtol=1e-9, atol=0)


def test_the_optimizer_goes_on_training_it(chain):
    q, target = copy.deepcopy(chain[0].gaussian), chain[1]
    wider = dist.MultivariateNormal(target.mean + 1, scale_tril=2 * target.scale_tril)
    optimizer = fbgvi.FBGVIOptimizer(q, average_after=30)
    for _ in range(60):
        optimizer.zero_grad()
        (-wider.log_prob(q(64)).mean()).backward()
        optimizer.step()
    exact.assert_gaussian(optimizer.averaged(), wider, 0.1)


def test_a_float32_model():
    potential, target = springs(structure("nested"), 225, torch.float32)
    q = fit(potential).gaussian
    assert (q.family, q.stddev.dtype) == ("sparse", torch.float32)
    exact.assert_moments(q.mean.double(), q.stddev.double(), target.mean, target.stddev, 0.02)


def test_learned_parameters():
    outcomes = 3 + torch.randn(150)

    def model():
        centre = pyro.param("centre", torch.tensor(0.0))
        with pyro.plate("rows", 150):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(centre, 1.0)), 1.0), obs=outcomes)

    assert fit(fbgvi.from_pyro(model), family="sparse").params["centre"].item() == pytest.approx(
        outcomes.mean().item(), abs=0.01
    )


def test_a_pattern_that_couples_everything_is_refused_beyond_memory():
    with pytest.raises(fbgvi.FBGVIError, match=r'limit is .*family="low_rank"'):
        fit(fbgvi.from_log_prob(lambda x: -x @ x - x.sum() ** 2, 300_000), family="sparse")


def test_a_start_on_a_steep_saddle():
    """At the start the rates are a thousand times too high, which couples each effect strongly with its scale."""
    counts = dist.Poisson((2 + 0.5 * torch.randn(120).cumsum(0) / 8).exp()).sample()

    def model():
        level, scale = pyro.sample("level", dist.Normal(0.0, 5.0)), pyro.sample("scale", dist.LogNormal(0.0, 0.3))
        own, smooth = (pyro.sample(name, dist.Normal(0.0, 3.0).expand([120]).to_event(1)) for name in "ab")
        pyro.factor("chain", -smooth.diff().square().sum() / 2 - own.square().sum() / 2)
        pyro.sample("y", dist.Poisson(7000 * (level + scale * (own + smooth) / 8).exp()).to_event(1), obs=counts)

    with pytest.warns(fbgvi.FBGVIWarning, match="ran out of steps"):
        posterior = fit(fbgvi.from_pyro(model), family="sparse", max_steps=15)
    assert posterior.elbo > -1500


def test_many_mild_departures_are_no_reason_for_distrust():
    def model():
        with pyro.plate("rates", 3000):
            pyro.sample("rate", dist.Gamma(25.0, 1.0))

    report = exact.fit_pyro(model).diagnose()
    assert report.log_weight_sd > 3
    assert report.reliable


def test_a_funnel_among_many_latents_is_not_missed():
    outcomes = 2.1 * torch.randn(600)

    def model():
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", 600):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, tau)), 2.0), obs=outcomes)

    assert not fit(fbgvi.from_pyro(model), tolerance=0.1).diagnose().gaussian_is_adequate
