import numpy as np
import pytest
import torch
from torch.distributions import Dirichlet, Gamma, LogNormal, Normal, constraints
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit


def test_named_variables_with_constraints():
    rate, shares = Gamma(40.0, 10.0), Dirichlet(torch.tensor([30.0, 50.0, 20.0]))
    potential = fbgvi.from_log_prob(
        lambda x: rate.log_prob(x["rate"]) + shares.log_prob(x["shares"]) - (x["grid"] - 2).square().sum() / 2,
        {"rate": 1, "shares": [0.2, 0.3, 0.5], "grid": np.zeros((2, 2))},
        {"rate": constraints.positive, "shares": constraints.simplex},
    )
    assert potential.dim == 7
    posterior = fit(potential)
    exact.assert_site(posterior, "rate", rate.mean, rate.stddev)
    exact.assert_site(posterior, "shares", shares.mean, shares.stddev)
    exact.assert_site(posterior, "grid", torch.full((2, 2), 2.0), 1.0)


@pytest.mark.parametrize("batched", [False, True])
def test_the_potential_includes_the_jacobian_and_takes_any_batch(batched):
    potential = fbgvi.from_log_prob(lambda x: LogNormal(1.0, 2.0).log_prob(x).sum(-1), 3, constraints.positive, batched)
    points = torch.randn(4, 5, 3, requires_grad=True)
    assert_close(potential(points), -Normal(1.0, 2.0).log_prob(points).sum(-1))
    assert_close(torch.autograd.grad(potential(points).sum(), points)[0], (points - 1) / 4)
    assert potential(points[0, 0]).shape == ()


@pytest.mark.parametrize("init", [2, [0, 0], np.zeros(2), torch.zeros(2, dtype=torch.long)], ids=type)
def test_any_kind_of_start_follows_float64_data(float32, init):
    precision = torch.eye(2, dtype=torch.float64)
    draws = fit(fbgvi.from_log_prob(lambda x: -(x - 3) @ precision @ (x - 3) / 2, init)).sample(4000)
    assert draws.dtype == torch.float64
    exact.assert_moments(draws.mean(0), draws.std(0), 3.0, 1.0, 0.1)


def test_points_are_batched_in_bounded_chunks():
    sizes, data = [], torch.randn(50_000)

    def log_prob(x):
        sizes.append(len(x))
        return -(x - data).square().sum(-1)

    potential, points = fbgvi.from_log_prob(log_prob, 1, batched=True), torch.randn(300, 1)
    values, gradients, _ = potential.evaluate(points)
    assert 8 <= max(sizes) < 100
    assert_close((values, gradients[:, 0]), ((points - data).square().sum(1), 2 * (points - data).sum(1)))


def test_a_start_outside_the_density_is_repaired():
    posterior = fit(fbgvi.from_log_prob(lambda x: (399 * x.log() - 100 * x).sum(), 1))
    exact.assert_moments(posterior.gaussian.mean, posterior.gaussian.stddev, 4.0, 0.2, 0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((lambda x: -(x**2), 2), "scalar"),
        ((lambda x: -(x**2).sum(), 2, None, True), "each point"),
        ((lambda x: 1.0, 2), "scalar tensor"),
        ((lambda x: -x.detach().square().sum(), 2), "not differentiable"),
        ((lambda x: torch.tensor(x.numpy().sum()), 2), "not differentiable"),
        ((lambda x: x.sum() * torch.nan, 2), "no finite point"),
        ((lambda x: -(x + torch.randn(2)).square().sum(), 2), "random"),
        ((torch.sum, {}), "empty"),
        ((torch.sum, [torch.nan]), "NaN"),
        ((torch.sum, [-1.0], constraints.positive), "outside its constraint"),
        ((torch.sum, {"a": 1.0}, {"b": constraints.positive}), "'b'"),
        ((torch.sum, {"a": torch.zeros(1), "b": torch.zeros(1, device="meta")}), "devices"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        fbgvi.from_log_prob(*arguments)


def test_a_wrong_shape_is_refused():
    with pytest.raises(fbgvi.FBGVIError, match=r"\(\.\.\., 2\)"):
        fbgvi.from_log_prob(exact.skewed, 2)(torch.zeros(3))
