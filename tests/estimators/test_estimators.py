import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi.estimators import Cubature, Exact, Hessian, Stein


def by_quadrature(potential, mean, factor):
    white, weights = exact.hermite_grid(len(mean), 40)
    points = (mean + white @ factor.T).requires_grad_()
    values = potential(points)
    (gradients,) = torch.autograd.grad(values.sum(), points, create_graph=True)
    rows = [torch.autograd.grad(column.sum(), points, retain_graph=True)[0] for column in gradients.T]
    hessian = torch.stack([weights @ row for row in rows])
    return (weights @ values).detach(), (weights @ gradients).detach(), factor.T @ hessian @ factor


@pytest.fixture
def logistic():
    return fbgvi.LogisticPotential(*exact.logistic_data(20, 2), prior_sd=2.0)


@pytest.mark.parametrize(
    ("estimator", "tolerance"),
    [
        (Exact(), 1e-7),
        (Cubature(order=30), 1e-6),
        (Stein(4096), 0.01),
        (Hessian(1000), 0.25),
        (Hessian(1000, control_variate=1.0), 0.25),
    ],
)
def test_estimates_match_quadrature(logistic, estimator, tolerance):
    mean, factor = torch.tensor([0.3, -0.5]), torch.tensor([[0.5, 0.0], [0.3, 0.4]])
    found = tuple(estimator(logistic, mean, factor, 0))
    assert_close(found, by_quadrature(logistic, mean, factor), rtol=0, atol=tolerance)


def test_the_logistic_potential_is_the_negative_log_joint(logistic):
    theta = torch.randn(2)
    likelihood = torch.distributions.Bernoulli(logits=logistic.features @ theta).log_prob(logistic.labels).sum()
    assert_close(logistic(theta), -likelihood - torch.distributions.Normal(0.0, 2.0).log_prob(theta).sum())


def test_the_control_variate_removes_the_noise_at_the_optimum():
    target = exact.gaussian_target(3, 10)
    arguments = fbgvi.GaussianPotential(target.mean, scale_tril=target.scale_tril), target.mean, target.scale_tril, 0
    assert Hessian(control_variate=1.0)(*arguments).gradient.norm() < 1e-12
    assert Hessian()(*arguments).gradient.norm() > 0.1


@pytest.mark.parametrize("estimator", [Exact(), Cubature(), Cubature(order=8), Stein(64), Hessian(8, 1.0)])
def test_each_estimator_works_with_preconditioning(estimator):
    features, labels = exact.logistic_data(200, 2)
    potential = fbgvi.LogisticPotential(features, labels)
    posterior = exact.fit(potential, estimator=estimator)
    assert posterior.converged
    exact.assert_gaussian(posterior.gaussian, exact.best_gaussian(lambda x: -potential(x), 2))


def test_a_biased_estimator_is_not_called_converged():
    with pytest.warns(fbgvi.FBGVIWarning, match="fixed point"):
        posterior = exact.fit(fbgvi.from_log_prob(lambda x: -(x**4).sum(), 1), estimator=Cubature())
    assert not posterior.converged


def test_the_users_own_closed_form():
    def expectations(mean, covariance):
        variances = covariance.diagonal()
        return mean**3 + 3 * mean * variances, torch.diag(3 * (mean**2 + variances))

    potential = fbgvi.from_log_prob(lambda x: -(x**4).sum() / 4, 2)
    posterior = exact.fit(potential, estimator=Exact(expectations), lr=0.1, precondition=False, max_steps=100)
    assert_close(posterior.gaussian.covariance, torch.eye(2) / 3**0.5)


@pytest.mark.parametrize("dim", [5, 210])
def test_smoothness_is_the_largest_curvature(dim):
    precisions = torch.cat([torch.rand(dim - 1), torch.tensor([7.0])])
    potential = fbgvi.from_log_prob(lambda x: -(precisions * x**2).sum() / 2, dim)
    assert fbgvi.smoothness(potential, num_points=2) == pytest.approx(7.0)


def test_smoothness_attains_the_logistic_bound(logistic):
    assert fbgvi.smoothness(logistic) == pytest.approx(logistic.smoothness)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Hessian(0), "num_draws"),
        (lambda: Hessian(control_variate=2), "control_variate"),
        (lambda: Cubature(1), "order"),
        (lambda: Cubature(100), "points"),
        (lambda: Stein(4), "2d"),
        (Exact, "closed-form"),
        (lambda: Exact(lambda mean, covariance: (mean, mean)), "shapes"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        exact.fit(fbgvi.from_log_prob(lambda x: -x @ x, 4), estimator=build())
