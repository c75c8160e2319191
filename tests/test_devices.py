"""A stand-in for CUDA: under the default device "meta", a tensor made without `device=` cannot meet CPU inputs."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi.estimators import Cubature, Exact, Hessian


@pytest.fixture
def data():
    return exact.logistic_data(200, 2)


def model(features, labels, batch_size):
    zero = features.new_zeros(())
    scale = pyro.sample("scale", dist.LogNormal(pyro.param("centre", zero.clone()), zero + 0.1))
    weights = pyro.sample("w", dist.Normal(zero, scale).expand([2]).to_event(1))
    with pyro.plate("rows", 200, subsample_size=batch_size, device=features.device) as rows:
        pyro.sample("y", dist.Bernoulli(logits=features[rows] @ weights), obs=labels[rows])


@pytest.mark.parametrize(
    ("family", "batch_size"), [("dense", None), ("sparse", None), ("low_rank", None), ("diagonal", 60)]
)
def test_a_pyro_fit_and_its_reports(data, tmp_path, family, batch_size):
    with torch.device("meta"):
        guide = fbgvi.AutoFBGVI(model, family=family, progress=False, checkpoint=tmp_path / "run.pt")
        posterior = guide.fit(*data, batch_size)
        assert posterior.diagnose(1000).converged
        assert "w[1]" in str(posterior.summary())
        loaded = fbgvi.load(tmp_path / "run.pt", posterior.potential)
        results = [loaded.sample(2), posterior.sample(2, corrected=True), guide.quantiles([0.1])]
    assert {value.device.type for result in results for value in result.values()} == {"cpu"}


@pytest.mark.parametrize("loss_scale", [1.0, 2.0])
@pytest.mark.parametrize("learns_centre", [False, True])
def test_a_guide_under_svi(data, loss_scale, learns_centre):
    """With the solver, with stochastic steps, and with a loss that is not the ELBO of the guide's model."""
    pyro.param("centre", torch.zeros(())).requires_grad_(learns_centre)
    guide = fbgvi.AutoFBGVI(model, seed=0)
    loss, scaled = pyro.infer.Trace_ELBO(), pyro.poutine.scale(model, loss_scale)
    guide(*data, None)
    optimizer = torch.optim.SGD([*guide.parameters(), pyro.param("centre")], 1e-4)
    for _ in range(4):
        value = loss.differentiable_loss(scaled, guide, *data, None)
        with torch.device("meta"):
            value.backward()
        optimizer.step()
    assert guide.gaussian.mean.isfinite().all()
    assert pyro.param("AutoFBGVI.scale_tril").device.type == "cpu"


def test_a_low_rank_fit_finds_its_directions():
    features, start = torch.randn(3, 70), torch.zeros(71)

    def log_prob(x):
        return -(x[1:] - x[0]).square().sum() - x[0] ** 2 - (features @ x[1:]).square().sum()

    with torch.device("meta"):
        posterior = exact.fit(fbgvi.from_log_prob(log_prob, start), family="low_rank")
        assert posterior.converged
        assert posterior.gaussian.log_prob(posterior.gaussian.sample(2)).device.type == "cpu"


def test_refinement_and_prediction():
    zero = torch.zeros(())

    def hierarchy():
        spread = pyro.sample("spread", dist.HalfCauchy(zero + 5))
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(zero, spread)), zero + 3), obs=zero + 1)

    def peaks(x):
        return -((x**2 - 4) ** 2).sum()

    with torch.device("meta"):
        potentials = fbgvi.from_pyro(hierarchy), fbgvi.from_log_prob(peaks, zero + 1)
        answers = [exact.fit(potential).refine(0, False) for potential in potentials]
        predicted = answers[0].predict(num_draws=3)["y"]
    assert all(answer.reliable for answer in answers)
    assert answers[0].method.endswith("importance sampling")
    assert answers[1].method == "mixture"
    assert {predicted.device.type, answers[1].sample(2).device.type} == {"cpu"}


def test_forecasts_classes_and_log_likelihoods():
    zero, outcomes = torch.zeros(()), torch.tensor([0.1, 0.4, 3.2])

    def model(days, y=None):
        with pyro.plate("days", days, device="cpu"):
            level = pyro.sample("level", dist.Normal(zero, zero + 1))
            jump = pyro.sample("jump", dist.Bernoulli(zero + 0.2))
            pyro.sample("y", dist.Normal(level + jump, zero + 1), obs=y)
        pyro.sample("walk", dist.Normal(zero, zero + 1), obs=level.diff())  # pyro.factor moves to the default device.

    with torch.device("meta"):
        posterior = exact.fit(fbgvi.from_pyro(model, 2, outcomes[:2]), tolerance=0.2)
        results = [
            posterior.sample(3, discrete=True),
            posterior.predict(3, outcomes, num_draws=3),
            posterior.log_likelihood(3, outcomes, num_draws=3),
        ]
        assert posterior.to_arviz(3, prior=True).prior["level"].shape == (1, 3, 2)
    assert {value.device.type for result in results for value in result.values()} == {"cpu"}


@pytest.mark.parametrize("weighted", [True, False])
def test_inference_under_the_conditional_gaussian(weighted, monkeypatch):
    zero, seen = torch.zeros(()), torch.randn(40)

    def hierarchy():
        spread = pyro.sample("spread", dist.HalfNormal(zero + 1))
        with pyro.plate("groups", 40, device="cpu"):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(zero, spread)), zero + 1), obs=seen)

    if not weighted:
        monkeypatch.setattr("torch_fbgvi.refining.following.correct_conditional", lambda pool: [])
    with torch.device("meta"):
        answer = fbgvi.infer(fbgvi.from_pyro(hierarchy), seed=0, progress=False)
        assert answer.sample(2)["effect"].device.type == "cpu"
    assert answer.method == f"conditional Gaussian and {'importance sampling' if weighted else 'HMC'}"


@pytest.mark.parametrize("estimator", [None, Exact(), Cubature(), Cubature(5), Hessian(4, 1.0)])
def test_each_estimator(data, estimator):
    with torch.device("meta"):
        posterior = fbgvi.fit(fbgvi.LogisticPotential(*data), estimator=estimator, seed=0, progress=False, record=True)
    assert posterior.converged


def test_the_other_adapters_and_baselines(data):
    start, layer = torch.zeros(2), torch.nn.Linear(2, 1)
    with torch.device("meta"):
        potentials = [
            fbgvi.from_log_prob(exact.skewed, start),
            fbgvi.from_module(layer, lambda net: -net(data[0]).square().sum()),
            fbgvi.from_data(exact.skewed, lambda x, rows: -(rows - x).square().sum(), data[0].split(70), start),
            fbgvi.GaussianPotential(start, 2.0),
        ]
        for potential in potentials:
            assert exact.fit(potential).converged
            assert fbgvi.laplace(potential).converged
            assert fbgvi.smoothness(potential) > 0


@pytest.mark.parametrize("family", ["dense", "diagonal"])
@pytest.mark.parametrize(("precondition", "num_draws"), [(True, 64), (True, 2), (False, 64)])
def test_the_optimizer(family, precondition, num_draws):
    start = torch.zeros(2)
    with torch.device("meta"):
        q = fbgvi.GaussianVariational(start, family=family)
        optimizer = fbgvi.FBGVIOptimizer(q, 0.1, precondition, average_after=0)
        for _ in range(2):
            (-exact.skewed(q(num_draws)).mean()).backward()
            optimizer.step()
        assert optimizer.averaged().mean.any()
        assert q.log_prob(q.sample(2)).device.type == "cpu"


def test_the_optimizer_of_a_network(data):
    network = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3))
    with torch.device("meta"):
        optimizer = fbgvi.FBGVIOptimizer(network, num_data=200, prior_sd={"0": 2.0})
        for _ in range(10):
            optimizer.zero_grad()
            with Reads() as reads:
                network(data[0]).square().mean().backward()
                optimizer.step()
            assert reads.count <= 4
        assert optimizer.predict(data[0], num_draws=2).device == optimizer.q.stddev.device == data[0].device


class Reads(TorchDispatchMode):
    """Counts the numbers that Python reads from tensors. On a GPU, each is a wait for the device."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function is torch.ops.aten._local_scalar_dense.default
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("dim", [2, 30])
def test_a_step_reads_few_numbers_whatever_the_size(dim):
    potential = fbgvi.from_log_prob(lambda x: -(x - 1).cosh().sum(), dim)
    optimizer = fbgvi.FBGVIOptimizer(fbgvi.GaussianVariational(dim, seed=0))
    with Reads() as reads:
        potential(optimizer.q(64)).mean().backward()
        optimizer.step()
    assert 0 < reads.count <= 4
    with Reads() as reads:
        steps = len(exact.fit(potential).history)
    assert reads.count <= 12 * steps
