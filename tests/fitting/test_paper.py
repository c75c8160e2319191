"""Algorithm 1 and its baselines, against literal transcriptions."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit
from torch_fbgvi.estimators import Cubature, Exact, Hessian, Stein

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


def algorithm_1(mean, sigma, gradient, hessian, eta):
    identity = np.eye(len(mean))
    forward = identity - eta * hessian
    half = forward @ sigma @ forward
    return mean - eta * gradient, (
        half + 2 * eta * identity + scipy.linalg.sqrtm(half @ (half + 4 * eta * identity))
    ) / 2


def literal_bwgd(mean, sigma, gradient, hessian, eta):
    forward = np.eye(len(mean)) - eta * (hessian - np.linalg.inv(sigma))
    return mean - eta * gradient, forward @ sigma @ forward


def iterate_literally(rule, target, eta, steps):
    centre, precision = target.mean.numpy(), target.precision_matrix.numpy()
    mean, sigma = np.zeros(len(centre)), np.eye(len(centre))
    for _ in range(steps):
        mean, sigma = rule(mean, sigma, precision @ (mean - centre), precision, eta)
    return torch.tensor(mean), torch.tensor(sigma.real)


def assert_iterate(q, expected):
    assert_close((q.mean.detach(), q.covariance), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("estimator", [Exact(), Cubature(), Cubature(order=2), Stein()])
def test_fit_matches_algorithm_1(estimator):
    target = exact.gaussian_target(5, 100)
    potential = fbgvi.GaussianPotential(target.mean, target.covariance_matrix)
    posterior = fit(potential, lr=0.8, precondition=False, max_steps=50, estimator=estimator)
    assert len(posterior.history) == 50
    assert posterior.status == "max_steps"
    assert_iterate(posterior.gaussian, iterate_literally(algorithm_1, target, 0.8, 50))


def test_the_optimizer_matches_algorithm_1():
    target, q = exact.gaussian_target(5, 100), fbgvi.GaussianVariational(5)
    optimizer = fbgvi.FBGVIOptimizer(q, lr=0.8, precondition=False)
    for _ in range(50):
        optimizer.zero_grad()
        (-target.log_prob(q(10)).mean()).backward()
        optimizer.step()
    assert_iterate(q, iterate_literally(algorithm_1, target, 0.8, 50))


@pytest.mark.parametrize("through", ["fit", "optimizer", "bwgd"])
def test_the_stochastic_step_uses_the_gradient_and_hessian_at_one_draw(through):
    seen = []

    class Spy(Hessian):
        def __call__(self, potential, mean, factor, seed):
            evaluate = potential.evaluate
            potential.evaluate = lambda points: seen.append(points[0]) or evaluate(points)
            found = super().__call__(potential, mean, factor, seed)
            potential.evaluate = evaluate
            return found

    potential, q = fbgvi.from_log_prob(exact.skewed, 2), fbgvi.GaussianVariational(2)
    if through == "fit":
        q = fit(potential, lr=0.02, precondition=False, max_steps=20, estimator=Spy()).gaussian
    elif through == "bwgd":
        q = fbgvi.bwgd(potential, lr=0.02, max_steps=20, estimator=Spy(), seed=0, progress=False).gaussian
    else:
        optimizer = fbgvi.FBGVIOptimizer(q, lr=0.02, precondition=False)
        for _ in range(20):
            optimizer.zero_grad()
            Spy().loss(potential, q).backward()
            optimizer.step()
    mean, sigma, rule = np.zeros(2), np.eye(2), literal_bwgd if through == "bwgd" else algorithm_1
    assert len(seen) == 20
    for draw in seen:
        gradient, hessian = -torch.func.grad(exact.skewed)(draw), -torch.autograd.functional.hessian(exact.skewed, draw)
        mean, sigma = rule(mean, sigma, gradient.numpy(), hessian.numpy(), 0.02)
    assert_iterate(q, (torch.tensor(mean), torch.tensor(sigma)))


@pytest.mark.parametrize("family", ["dense", "diagonal"])
@pytest.mark.parametrize(("steps", "sd"), [(10, 0.9043537997), (100, 0.4332434131)])
def test_the_scalar_recursion(steps, sd, family):
    potential = fbgvi.GaussianPotential(torch.full((5,), 5.0), 0.3**2)
    posterior = fit(potential, lr=1e-3, precondition=False, max_steps=steps, estimator=Exact(), family=family)
    assert_close(posterior.gaussian.stddev, torch.full((5,), sd), rtol=0, atol=1e-10)


def test_bwgd_matches_its_definition():
    target = exact.gaussian_target(4, 20)
    potential = fbgvi.GaussianPotential(target.mean, target.covariance_matrix)
    posterior = fbgvi.bwgd(potential, lr=0.3, max_steps=30, estimator=Exact(), progress=False)
    assert posterior.method == "BWGD"
    assert_iterate(posterior.gaussian, iterate_literally(literal_bwgd, target, 0.3, 30))


def test_a_long_run_is_confirmed_and_a_wild_one_diverges():
    potential = fbgvi.GaussianPotential([1.0, 2.0], [1.0, 0.5])
    assert fit(potential, lr=1 / potential.smoothness, precondition=False, max_steps=60, estimator=Exact()).converged
    wild = fit(potential, lr=50.0, precondition=False, max_steps=500, estimator=Exact())
    assert wild.status == "diverged"
    assert wild.gaussian.mean.isfinite().all()


def test_tiny_steps_are_not_mistaken_for_convergence():
    potential = fbgvi.GaussianPotential([3.0, 2.0], [1.0, 0.5])
    assert not fit(potential, lr=1e-9, precondition=False, max_steps=5, estimator=Exact()).converged


def test_recording_gives_the_objective_and_the_gradient_norm():
    target = exact.gaussian_target(3, 10)
    potential = fbgvi.GaussianPotential(target.mean, target.covariance_matrix)
    options = {"lr": 0.5, "precondition": False, "max_steps": 5, "estimator": Hessian()}
    recorded = fit(potential, record=True, **options)
    precision = target.precision_matrix
    norm = (precision @ target.mean).square().sum() + (precision - torch.eye(3)).square().sum()
    assert recorded.history[0].objective == pytest.approx(exact.kl_to(fbgvi.GaussianVariational(3), target))
    assert recorded.history[0].gradient_norm_squared == pytest.approx(float(norm))
    assert torch.equal(recorded.gaussian.mean, fit(potential, **options).gaussian.mean)


def test_laplace_finds_the_mode_and_its_curvature():
    posterior = fbgvi.laplace(fbgvi.from_log_prob(exact.skewed, 2))
    mode = torch.tensor([1.0, 0.5]) * (1 + np.log(3))
    assert (posterior.method, posterior.converged) == ("Laplace", True)
    assert_close(posterior.gaussian.mean.detach(), mode, rtol=0, atol=1e-4)
    curvature = -torch.autograd.functional.hessian(exact.skewed, mode)
    assert_close(posterior.gaussian.covariance, curvature.inverse(), rtol=2e-3, atol=0)


@pytest.mark.parametrize(
    ("log_prob", "cause"),
    [
        (lambda x: -(x[0] ** 2) / 2 + x[1], "no mode"),
        (lambda x: -(x[0] ** 2) * (-2 * x[1]).exp() - 5 * x[1] - (2 * x[1]).exp(), "no mode"),
        (lambda x: -((x[0] + x[1]) ** 2), "singular"),
        (lambda x: -(x[0] ** 2) - x[1] ** 4, "singular"),
    ],
)
def test_laplace_says_when_it_does_not_exist(log_prob, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        fbgvi.laplace(fbgvi.from_log_prob(log_prob, 2))
