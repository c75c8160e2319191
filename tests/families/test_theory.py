"""The paper's results, as inequalities on runs of the library. F is the objective and W the 2-Wasserstein distance."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi import geometry
from torch_fbgvi.estimators import Cubature, Exact, Hessian
from torch_fbgvi.families.step import plain_step


class Problem:
    """A potential with its constants, and its best Gaussian from an independent optimiser."""

    def __init__(self, potential, alpha, beta, estimator):
        self.potential, self.alpha, self.beta, self.estimator, self.dim = (
            potential,
            alpha,
            beta,
            estimator,
            potential.dim,
        )
        best = exact.best_gaussian(lambda x: -potential(x), self.dim, order=40)
        self.best = best.mean, best.scale_tril
        self.widest = float(torch.linalg.eigvalsh(best.covariance_matrix).max())
        self.start = best.mean + 3, gaussian_factor(self.dim, 1.5 / math.sqrt(beta))

    def run(self, lr, steps, start=None, seed=None):
        """The iterates, from the first on. With a seed, those of Stochastic FB-GVI."""
        iterates, estimator = [start or self.start], self.estimator if seed is None else Hessian()
        for step in range(steps):
            _, gradient, hessian = estimator(self.potential, *iterates[-1], (seed or 0) * 10**6 + step)
            iterates.append(plain_step(*iterates[-1], gradient, hessian, lr))
        return iterates

    def objective(self, q):
        return float(self.estimator(self.potential, *q, 0).value - geometry.entropy(q[1]))

    def gap(self, q, other=None):
        return self.objective(q) - self.objective(other or self.best)

    def distance(self, q, other=None):
        return float(geometry.wasserstein_squared(*q, *(other or self.best)))

    def noise(self, q, seed):
        """One draw of the squared norm of the stochastic gradient's error."""
        (_, b, w), (_, true_b, true_w) = Hessian()(self.potential, *q, seed), self.estimator(self.potential, *q, 0)
        return float((b - true_b).square().sum() + torch.linalg.solve(q[1].T, w - true_w).square().sum())


def gaussian_factor(dim, least_sd):
    return exact.gaussian_target(dim, 4).scale_tril * least_sd


def logistic(prior_sd):
    features, labels = exact.logistic_data(30, 2)
    potential = fbgvi.LogisticPotential(features, labels, prior_sd)
    return Problem(potential, prior_sd**-2 if prior_sd else 0.0, potential.smoothness, Exact())


@pytest.fixture
def convex():
    return logistic(None)


@pytest.fixture
def strongly_convex():
    return logistic(0.25)


def mean_of(values):
    values = list(values)
    return sum(values) / len(values)


def test_one_step_inequality(strongly_convex):
    problem, lr = strongly_convex, 1 / strongly_convex.beta
    for _ in range(50):
        old, other = ((torch.randn(2), gaussian_factor(2, float(torch.rand(())) / 2)) for _ in range(2))
        new = problem.run(lr, 1, old)[1]
        bound = (1 - problem.alpha * lr) * problem.distance(old, other) - 2 * lr * problem.gap(new, other)
        assert problem.distance(new, other) <= bound + 1e-9


def test_one_step_inequality_fails_beyond_the_step_limit(strongly_convex):
    problem, lr = strongly_convex, 3 / strongly_convex.beta
    old, new = problem.run(lr, 1, (problem.best[0] + 0.3, problem.best[1]))
    assert problem.distance(new) > (1 - problem.alpha * lr) * problem.distance(old) - 2 * lr * problem.gap(new)


def test_stochastic_one_step_inequality(strongly_convex):
    problem, lr = strongly_convex, 0.5 / strongly_convex.beta
    old = problem.best[0] + 0.05, problem.best[1]
    news = [problem.run(lr, 1, old, seed)[1] for seed in range(300)]
    noiseless = (1 - problem.alpha * lr) * problem.distance(old) - 2 * lr * mean_of(map(problem.gap, news))
    noise = 2 * lr**2 * mean_of(problem.noise(old, seed) for seed in range(300))
    assert noiseless < mean_of(map(problem.distance, news)) <= noiseless + noise


def test_convex_rate(convex):
    lr = 1 / convex.beta
    iterates = convex.run(lr, 100)
    for steps, q in enumerate(iterates[1:], 1):
        assert -1e-8 <= convex.gap(q) <= convex.distance(iterates[0]) / (2 * steps * lr)


def test_strongly_convex_rate(strongly_convex):
    problem, lr = strongly_convex, 1 / strongly_convex.beta
    iterates = problem.run(lr, 25)
    for steps, q in enumerate(iterates):
        assert problem.distance(q) <= math.exp(-problem.alpha * steps * lr) * problem.distance(iterates[0])


def test_non_convex_rate():
    # The Hessian is 1 - 2 cos x in each coordinate, which runs from -1 to 3.
    potential = fbgvi.from_log_prob(lambda x: -(x**2 / 2 + 2 * x.cos()).sum(-1), 2, batched=True)
    problem, lr = Problem(potential, -1.0, 3.0, Cubature(order=30)), 1 / 3
    iterates = problem.run(lr, 3000)
    norms = [geometry.bw_gradient_norm_squared(q[1], *problem.estimator(potential, *q)[1:]) for q in iterates[:-1]]
    # The gap to the last iterate is at most the theorem's Δ, which makes this bound the stricter one.
    bounds = 150 * problem.gap(iterates[0], iterates[-1]) / (lr * torch.arange(1, 3001))
    assert (torch.stack(norms).cummin(0).values <= bounds).all()
    assert norms[0] > bounds[-1]


def test_variance_bound(convex):
    for q in (convex.best, convex.start, (convex.best[0], 3 * convex.best[1])):
        bound = 6 * convex.beta * convex.dim + 12 * convex.beta**3 * convex.widest * convex.distance(q)
        assert 0 < mean_of(convex.noise(q, seed) for seed in range(200)) <= bound


def test_stochastic_convex_rate():
    # The start and the step size are such that the bound is below the first gap, which standing still would keep.
    problem = Problem(fbgvi.GaussianPotential([0.0, 0.0], [1.0, 1.1]), 0.0, 1.0, Exact())
    constant, lr, steps = 24 * problem.beta**3 * problem.widest, 0.004, 2000
    start = torch.tensor([20.0, 0.0]), torch.eye(2)
    distance = problem.distance(start)
    bound = 2 * distance / (steps * lr) + 2 * constant * lr * distance + 12 * problem.beta * lr * problem.dim
    best = mean_of(min(map(problem.gap, problem.run(lr, steps, start, seed)[::100])) for seed in range(10))
    assert best <= bound < problem.gap(start)


def test_stochastic_strongly_convex_rate():
    problem = logistic(0.1)
    lr, steps = problem.alpha**2 / (48 * problem.beta**3), 300
    bound = math.exp(-problem.alpha * steps * lr / 2) * problem.distance(problem.start)
    bound += 24 * problem.beta * lr * problem.dim / problem.alpha
    found = mean_of(problem.distance(problem.run(lr, steps, seed=seed)[-1]) for seed in range(20))
    assert found <= bound < problem.distance(problem.start) / 5


@pytest.mark.parametrize("seed", [None, 1])
def test_eigenvalue_bounds(strongly_convex, seed):
    problem = strongly_convex
    start = problem.start[0], exact.rotation(2) * torch.tensor([problem.alpha, problem.beta]).rsqrt()
    for _, factor in problem.run(1 / problem.beta, 40, start, seed):
        variances = torch.linalg.svdvals(factor) ** 2
        assert 1 / problem.beta - 1e-12 <= variances.min() <= variances.max() <= 1 / problem.alpha + 1e-12


def test_stationarity_at_the_fit():
    q = exact.fit(fbgvi.from_log_prob(exact.skewed, 2), tolerance=0.002).gaussian
    white, weights = exact.hermite_grid(2, 30)
    points, factor = q.mean.detach() + white @ q.scale_tril.T, q.scale_tril
    gradient = -weights @ torch.vmap(torch.func.grad(exact.skewed))(points)
    hessian = -torch.tensordot(weights, torch.vmap(torch.func.jacrev(torch.func.grad(exact.skewed)))(points), 1)
    assert_close(gradient @ factor, torch.zeros(2), rtol=0, atol=0.01)
    assert_close(factor.T @ hessian @ factor, torch.eye(2), rtol=0, atol=0.01)
