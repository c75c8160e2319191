"""The guide learns from the loss that the script computes, whether or not that is the ELBO of its own model."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer.autoguide import init_to_value
from pyro.infer.reparam import LocScaleReparam
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact

READINGS = [1.0, 2.0, 3.0]


def level(readings):
    """For `READINGS`, its posterior is N(1.5, 0.5²)."""
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(readings)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=readings)


@pytest.fixture
def readings():
    return torch.tensor(READINGS)


def run_svi(model, guide, *args, steps, loss=None):
    svi = infer.SVI(model, guide, pyro.optim.Adam({}), loss or infer.Trace_ELBO())
    for _ in range(steps):
        svi.step(*args)
    return guide


def descend(parameters, backward, steps, kind=torch.optim.Adam):
    optimizer = kind(parameters, lr=0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        backward()
        optimizer.step()


def assert_normal(guide, mean, sd, tolerance):
    exact.assert_moments(guide.gaussian.mean, guide.gaussian.stddev, torch.tensor(mean), torch.tensor(sd), tolerance)


def test_a_wrapper_that_changes_the_units_keeps_the_fast_steps(readings):
    guide = fbgvi.AutoFBGVI(level)
    run_svi(lambda grams: level(grams / 1000), lambda grams: guide(grams / 1000), 1000 * readings, steps=25)
    assert guide.converged
    assert_normal(guide, 1.5, 0.5, 0.01)


def test_a_loss_for_another_model_decides(readings):
    guide = run_svi(lambda x: level(x + 4), fbgvi.AutoFBGVI(level), readings, steps=250)
    assert_normal(guide, 4.5, 0.5, 0.05)
    with pytest.raises(fbgvi.FBGVIError, match="not known to be the ELBO"):
        guide.diagnose()


def test_a_penalty_that_acts_on_few_draws_is_noticed(readings):
    def penalised(readings):
        mu = poutine.trace(level).get_trace(readings).nodes["mu"]["value"]
        pyro.factor("penalty", -20 * (mu - 2.2).relu() ** 2)

    guide = run_svi(penalised, fbgvi.AutoFBGVI(level), readings, steps=150)
    # Rare, large gradients keep the steps moving, so this judges their average.
    path = [run_svi(penalised, guide, readings, steps=10).get_posterior() for _ in range(45)]
    mean = torch.stack([each.mean for each in path]).mean(0)
    sd = torch.stack([each.stddev for each in path]).mean(0)
    best = exact.best_gaussian(lambda x: -2 * (x[..., 0] - 1.5) ** 2 - 20 * (x[..., 0] - 2.2).relu() ** 2, 1, order=80)
    exact.assert_moments(mean, sd, best.mean, best.stddev, 0.12)


def test_a_guide_that_reads_its_draws():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, 0.1)), 1.0), obs=torch.tensor(2.0))

    inner = fbgvi.AutoFBGVI(poutine.block(model, expose=["mu"]))
    run_svi(model, lambda: pyro.sample("z", dist.Normal((100 * inner()["mu"] + 2) / 101, 101**-0.5)), steps=200)
    assert_normal(inner, 2 / 2.01, (1.01 / 2.01) ** 0.5, 0.05)


def test_the_passes_of_one_step_add_up(readings):
    guide, elbo = fbgvi.AutoFBGVI(level), infer.Trace_ELBO()
    guide(readings)

    def backward():
        elbo.differentiable_loss(level, guide, readings).backward()
        (4 * guide.loc.square().sum() / 2).backward()

    descend(guide.parameters(), backward, 250)
    assert_normal(guide, 0.75, 0.5, 0.1)


def test_a_loss_on_the_gaussian_itself():
    target = exact.gaussian_target(2, 10)
    guide = fbgvi.AutoFBGVI(lambda: pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)))
    guide()
    descend(
        guide.parameters(), lambda: torch.distributions.kl_divergence(guide.get_posterior(), target).backward(), 300
    )
    exact.assert_gaussian(guide.gaussian, target)


def test_a_guide_that_no_optimizer_holds_stays_still(readings):
    guide = run_svi(level, fbgvi.AutoFBGVI(level), readings, steps=25)
    before, decision = copy.deepcopy(guide.gaussian.state_dict()), torch.zeros((), requires_grad=True)
    draw = poutine.trace(guide)
    descend([decision], lambda: (draw(readings)["mu"] - decision).square().backward(), 10)
    assert decision > 0
    assert_close(guide.gaussian.state_dict(), before, rtol=0, atol=0)


def test_a_change_of_optimizer(readings, float32):
    readings = readings.float()
    guide, elbo = run_svi(level, fbgvi.AutoFBGVI(level), readings, steps=25), infer.Trace_ELBO()
    descend(guide.parameters(), lambda: elbo.loss_and_grads(level, guide, -readings), 70, torch.optim.SGD)
    assert_normal(guide, -1.5, 0.5, 0.02)


def test_a_changed_global_ends_convergence(readings):
    shift = [0.0]
    guide = fbgvi.AutoFBGVI(lambda: level(readings + shift[0]))
    assert run_svi(guide.model, guide, steps=40).converged
    shift[0] = 4.0
    assert not run_svi(guide.model, guide, steps=1).converged
    assert_normal(run_svi(guide.model, guide, steps=30), 4.5, 0.5, 0.05)


def test_a_mean_field_loss_keeps_the_jacobian():
    def model():
        pyro.sample("x", dist.LogNormal(1.0, 2.0))

    guide = run_svi(model, fbgvi.AutoFBGVI(model), steps=25, loss=infer.TraceMeanField_ELBO())
    assert_normal(guide, 1.0, 2.0, 0.01)


def test_a_support_that_depends_on_a_latent_passes_gradients():
    def model():
        pyro.sample("level", dist.AffineBeta(40.0, 40.0, 0.0, pyro.sample("cap", dist.LogNormal(1.0, 0.5))))

    guide = run_svi(model, fbgvi.AutoFBGVI(model), steps=30, loss=infer.Trace_ELBO(3, vectorize_particles=True))
    assert guide.converged
    assert guide.median()["cap"].item() == pytest.approx(torch.e, rel=0.01)


@pytest.mark.filterwarnings("ignore:Found vars in model but not guide")
def test_a_discrete_latent_that_the_loss_draws_is_summed_out():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu + 20 * pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=torch.tensor(2.0))

    assert_normal(run_svi(model, fbgvi.AutoFBGVI(model), steps=30), 1.0, 0.5**0.5, 0.02)


def test_a_model_that_cannot_be_a_potential():
    def model():
        odds = pyro.sample("odds", dist.Normal(0.0, 1.0))
        pyro.sample("label", dist.Bernoulli(logits=odds), obs=torch.tensor(0.9))

    with pytest.raises(fbgvi.FBGVIError, match="label"):
        fbgvi.AutoFBGVI(model)()
    with pyro.validation_enabled(False):
        guide = run_svi(model, fbgvi.AutoFBGVI(model), steps=200)
    best = exact.best_gaussian(lambda x: (0.9 * x - x.exp().log1p() - x**2 / 2).sum(-1), 1)
    exact.assert_gaussian(guide.gaussian, best, 0.1)


def test_a_model_that_vmap_cannot_run_costs_a_few_runs_a_step():
    runs = []

    def model():
        runs.append(None)
        x = pyro.sample("x", dist.Normal(torch.full((5,), 3.0), 2.0).to_event(1))
        if x[0] > 100:
            pyro.factor("wall", -x[0])

    with pytest.warns(fbgvi.FBGVIWarning, match="vmap"):
        guide = run_svi(model, fbgvi.AutoFBGVI(model), steps=300)
    assert len(runs) < 4 * 300
    assert_normal(guide, [3.0] * 5, [2.0] * 5, 0.1)


def test_a_network_is_not_left_with_an_overfitted_gaussian():
    features = torch.randn(100, 3)
    outcomes = features[:, 0].sin() + 0.1 * torch.randn(100)

    def model():
        weights = pyro.sample("w", dist.Normal(torch.zeros(5, 10), 1.0).to_event(2))
        mean = (features @ weights[:3] + weights[3]).tanh() @ weights[4]
        pyro.sample("y", dist.Normal(mean, pyro.sample("sd", dist.LogNormal(0.0, 1.0))).to_event(1), obs=outcomes)

    guide = run_svi(model, fbgvi.AutoFBGVI(model), steps=300)
    loss_of_a_constant = -dist.Normal(outcomes.mean(), outcomes.std()).log_prob(outcomes).sum()
    assert infer.Trace_ELBO(50).loss(model, guide) < loss_of_a_constant


def test_create_plates_may_subsample_a_whole_plate():
    outcomes = torch.arange(6.0)

    def model():
        with pyro.plate("rows", 6) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=outcomes[rows])

    guide = fbgvi.AutoFBGVI(model, create_plates=lambda: pyro.plate("rows", 6, subsample_size=2))
    assert run_svi(model, guide, steps=30)()["z"].shape == (2,)
    assert_normal(guide, (outcomes / 2).tolist(), [0.5**0.5] * 6, 0.01)
    guide.create_plates = None
    assert guide()["z"].shape == (6,)


def test_the_start_reaches_a_reparameterised_site():
    model = poutine.reparam(lambda: pyro.sample("x", dist.Normal(1.0, 2.0)), {"x": LocScaleReparam(0.0)})
    guide = fbgvi.AutoFBGVI(model, init_to_value(values={"x": torch.tensor(7.0)}))
    guide()
    assert guide.loc.item() == pytest.approx(3.0)


def test_draws_with_a_gradient_still_convert_to_numpy(readings):
    guide = run_svi(level, fbgvi.AutoFBGVI(level), readings, steps=2)
    assert not guide(readings)["mu"].requires_grad
    infer.Trace_ELBO().differentiable_loss(level, guide, readings)
    draws = torch.stack([guide(readings)["mu"] for _ in range(3)])
    assert draws.requires_grad
    assert draws.numpy().tolist() == copy.deepcopy(draws).tolist()
    assert guide.get_posterior().mean.numpy() == guide.median()["mu"].item()
