"""A recording of the model must give what the model gives, or not be used."""

import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact

INDEX = torch.tensor([2, 0, 0, 1, 2] * 11)


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda x: -(x[INDEX] - INDEX).square().sum(),
        lambda x: -torch.linalg.cholesky(torch.eye(3) + x.outer(x)).sum(),
        lambda x: -x.sort().values.cumsum(0).logsumexp(0) - x.reshape(3, 1).expand(3, 13).abs().sum(),
        lambda x: torch.where(x > 0, -x, -x * x).sum(),
    ],
)
@pytest.mark.parametrize("count", [1, 11, 50])
def test_it_agrees_with_autograd_and_skips_the_model(log_prob, count):
    calls = []
    potential = fbgvi.from_log_prob(lambda x: (calls.append(1), log_prob(x))[1], torch.ones(3))
    points = torch.randn(count, 3, requires_grad=True)
    expected = -torch.stack([log_prob(point) for point in points])
    with potential.accelerated():
        potential.evaluate(torch.randn(4, 3))
        calls.clear()
        values, gradients, _ = potential.evaluate(points.detach())
    assert not calls
    assert_close((values, gradients), (expected, torch.autograd.grad(expected.sum(), points)[0]))


def test_a_closure_that_changes_between_fits_is_noticed():
    centre = [1.0]
    potential = fbgvi.from_log_prob(lambda x: -((x - centre[0]) ** 2).sum(), 2)
    exact.fit(potential)
    centre[0] = -4.0
    assert_close(exact.fit(potential).gaussian.mean.detach(), torch.full((2,), -4.0), rtol=0, atol=0.01)


def test_data_changed_in_place_are_noticed():
    features, outcomes = exact.regression_data(10, 2)
    potential = fbgvi.from_pyro(exact.regression, features, outcomes)
    exact.fit(potential)
    features.mul_(3)
    exact.assert_gaussian(exact.fit(potential).gaussian, exact.linear_posterior(features, outcomes, 1.0, 5.0))
