"""Loops written for Pyro's own guides, with the class changed and nothing else."""

import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer.autoguide import AutoDelta, AutoGuideList
from pyro.nn import PyroModule, PyroSample
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


def train(model, batches, guide=None, loss=None, lr=0.01):
    guide = fbgvi.AutoFBGVI(model, seed=0) if guide is None else guide
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": lr}), loss or infer.Trace_ELBO())
    return guide, [svi.step(*batch) for batch in batches]


def line(features, outcomes, size=None, rows=None, subsample_size=None):
    weights = pyro.sample("w", dist.Normal(torch.zeros(2), 5.0).to_event(1))
    with pyro.plate("rows", size or len(outcomes), subsample=rows, subsample_size=subsample_size) as rows:
        pyro.sample("y", dist.Normal((features[rows] * weights).sum(-1), 1.0), obs=outcomes[rows])


@pytest.fixture
def data():
    features = torch.randn(200, 2) * torch.tensor([1.0, 300.0]) + torch.tensor([0.0, 1000.0])
    return features, features @ torch.tensor([2.0, -0.5]) + torch.randn(200)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (infer.Trace_ELBO, {"num_particles": 3}),
        (infer.Trace_ELBO, {"num_particles": 3, "vectorize_particles": True}),
        (infer.TraceGraph_ELBO, {}),
        (infer.TraceMeanField_ELBO, {}),
        (infer.TraceEnum_ELBO, {"strict_enumeration_warning": False}),
        (infer.JitTrace_ELBO, {"ignore_jit_warnings": True}),
        (infer.JitTraceGraph_ELBO, {"ignore_jit_warnings": True}),
        (infer.JitTraceEnum_ELBO, {"ignore_jit_warnings": True, "strict_enumeration_warning": False}),
    ],
)
@pytest.mark.filterwarnings("ignore:Failed to verify mean field")
def test_every_loss_trains_it_and_reports_the_evidence(data, kind, options):
    guide, losses = train(line, [data] * 40, loss=kind(**options), lr=1e-6)
    assert guide.converged
    exact.assert_gaussian(guide.gaussian, exact.linear_posterior(*data, 1.0, 5.0))
    evidence = dist.MultivariateNormal(torch.zeros(200), torch.eye(200) + 25 * data[0] @ data[0].mT).log_prob(data[1])
    assert losses[-1] == pytest.approx(-evidence.item(), abs=0.05)
    assert guide.diagnose().reliable


def test_its_refined_answer_predicts(data):
    answer = train(exact.regression, [data] * 30)[0].refine(0, False)
    one, other = (answer.predict(torch.zeros(3, 2), seed=seed)["y"] for seed in (0, 1))
    assert one.std() == pytest.approx(1, abs=0.15)
    assert not torch.equal(one, other)


def test_a_call_or_a_loss_changes_nothing(data):
    guide, _ = train(line, [data] * 2)
    before, svi = copy.deepcopy(guide.gaussian), infer.SVI(line, guide, pyro.optim.Adam({}), infer.Trace_ELBO())
    guide(*data), svi.evaluate_loss(*data), infer.Trace_ELBO().differentiable_loss(line, guide, *data)
    assert_close(guide.gaussian.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert not guide.converged


def by_argument(features, outcomes):
    return line, [(features, outcomes, 200, rows) for _ in range(60) for rows in torch.randperm(200).split(50)]


def by_scale(features, outcomes):
    def model(features, outcomes):
        weights = pyro.sample("w", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        with poutine.scale(scale=4.0), pyro.plate("rows", 50):
            pyro.sample("y", dist.Normal(features @ weights, 1.0), obs=outcomes)

    return model, [(features[rows], outcomes[rows]) for rows in outcomes.argsort().split(50)] * 120


def by_the_model(features, outcomes):
    return lambda: line(features, outcomes, 200, torch.randperm(200)[:100]), [()] * 300


def by_the_plate(features, outcomes):
    return line, [(features, outcomes, 200, None, 16)] * 40


@pytest.mark.parametrize("batching", [by_argument, by_scale, by_the_model, by_the_plate])
def test_minibatches_reach_the_posterior_of_all_the_rows(data, batching):
    guide, _ = train(*batching(*data))
    exact.assert_gaussian(guide.gaussian, exact.linear_posterior(*data, 1.0, 5.0), 0.2)


def test_a_jit_loss_follows_its_arguments(data):
    guide, _ = train(*by_scale(*data), loss=infer.JitTrace_ELBO(ignore_jit_warnings=True))
    exact.assert_gaussian(guide.gaussian, exact.linear_posterior(*data, 1.0, 5.0), 0.2)
    assert guide.summary()["w[0]"]["sd"] == pytest.approx(guide.gaussian.stddev[0].item(), rel=0.02)
    with pytest.raises(fbgvi.FBGVIError, match="all the data"):
        guide.refine()


def test_a_scale_on_both_model_and_guide_changes_nothing(data):
    guide = fbgvi.AutoFBGVI(line, seed=0)
    train(poutine.scale(line, 0.005), [data] * 40, poutine.scale(guide, 0.005))
    exact.assert_gaussian(guide.gaussian, exact.linear_posterior(*data, 1.0, 5.0))


def test_new_data_after_convergence(data):
    guide, _ = train(line, [data] * 30 + [(data[0], -data[1])] * 90)
    assert guide.converged
    exact.assert_gaussian(guide.gaussian, exact.linear_posterior(data[0], -data[1], 1.0, 5.0))


def test_more_rows_in_a_subsampled_plate_keep_the_fast_steps(data):
    half = [part[:100] for part in data]
    guide, _ = train(line, [(*half, None, None, 20)] * 10 + [(*data, None, None, 20)] * 250)
    assert guide.converged
    exact.assert_gaussian(guide.gaussian, exact.linear_posterior(*data, 1.0, 5.0))


def test_a_sparse_fit_that_the_budget_cannot_repeat_is_kept():
    def walk():
        levels = pyro.sample("levels", dist.Normal(torch.zeros(30_000), 10.0).to_event(1))
        pyro.factor("steps", -50 * levels.diff().square().sum())

    guide = fbgvi.AutoFBGVI(walk, seed=0, progress=False)
    fitted = guide.fit().gaussian
    train(walk, [()] * 10, guide)
    assert guide.gaussian.family == "sparse"
    assert_close(guide.gaussian.stddev, fitted.stddev, rtol=0.01, atol=0)


@pytest.mark.parametrize("handed", [False, True])
def test_latents_in_a_subsampled_plate(handed):
    outcomes = 3 * torch.randn(12)

    def plate(rows):
        return pyro.plate("rows", 12, subsample=rows, subsample_size=None if handed else 4)

    def model(rows):
        with plate(rows) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.LogNormal(0.0, 1.0)).log(), 1.0), obs=outcomes[rows])

    batches = [(rows,) for _ in range(100) for rows in torch.randperm(12).split(4)] if handed else [(None,)] * 30
    guide, _ = train(model, batches, fbgvi.AutoFBGVI(model, seed=0, create_plates=plate if handed else None))
    exact.assert_moments(guide.gaussian.mean, guide.gaussian.stddev, outcomes / 2, torch.full((12,), 0.5**0.5), 0.15)


def test_the_users_optimizer_learns_the_models_parameters():
    outcomes = 2 + torch.randn(20)

    def model():
        centre = pyro.param("centre", torch.tensor(0.0))
        with pyro.plate("rows", 20):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(centre, 1.0)), 1.0), obs=outcomes)

    guide, _ = train(model, [()] * 200, lr=0.05)
    assert pyro.param("centre").item() == pytest.approx(outcomes.mean().item(), abs=0.2)
    assert_close(guide.median()["z"], (outcomes + pyro.param("centre").detach()) / 2, rtol=0, atol=0.1)


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.w = PyroSample(dist.Normal(torch.zeros(2), 5.0).to_event(1))

    def forward(self, features, outcomes):
        mean = features @ self.w
        with pyro.plate("rows", len(outcomes)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=outcomes)


@pytest.mark.parametrize("local", [False, True])
def test_the_loss_as_a_module_with_a_torch_optimizer(data, local):
    with pyro.settings.context(module_local_params=local):
        both = PyroModule()
        both.model = Network()
        both.guide = fbgvi.AutoFBGVI(both.model, seed=0)
        loss = infer.Trace_ELBO()(both.model, both.guide)
        loss(*data)
        optimizer = torch.optim.AdamW(loss.parameters(), lr=0.5)
        for _ in range(40):
            optimizer.zero_grad()
            loss(*data).backward()
            optimizer.step()
    exact.assert_gaussian(both.guide.gaussian, exact.linear_posterior(*data, 1.0, 5.0))


def test_beside_another_guide_in_a_list():
    outcomes = 5 + 2 * torch.randn(100)

    def model():
        mu, sigma = pyro.sample("mu", dist.Normal(0.0, 100.0)), pyro.sample("sigma", dist.LogNormal(0.0, 10.0))
        with pyro.plate("rows", 100):
            pyro.sample("y", dist.Normal(mu, sigma), obs=outcomes)

    guides = AutoGuideList(model)
    guides.append(AutoDelta(poutine.block(model, expose=["sigma"]), lambda site: torch.tensor(1.0)))
    guides.append(fbgvi.AutoFBGVI(poutine.block(model, hide=["sigma"]), seed=0))
    train(model, [()] * 150, guides, lr=0.03)
    assert guides.median()["sigma"].item() == pytest.approx(outcomes.std().item(), rel=0.05)
    exact.assert_moments(guides[1].gaussian.mean, guides[1].gaussian.stddev, outcomes.mean(), outcomes.std() / 10, 0.1)


def test_training_goes_on_after_a_restore(data):
    guide, file = train(line, [data] * 3)[0], io.BytesIO()
    torch.save(guide, file)
    file.seek(0)
    restored, _ = train(line, [data] * 40, torch.load(file, weights_only=False))
    exact.assert_gaussian(restored.gaussian, exact.linear_posterior(*data, 1.0, 5.0))
    fresh = fbgvi.AutoFBGVI(line)
    fresh.load_state_dict(restored.state_dict())
    assert fresh.converged
