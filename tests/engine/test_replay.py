"""A recording of the model must give what the model gives, or not be used."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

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
    with potential.shortcuts():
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


def test_a_matrix_of_latents_times_data_is_recorded():
    features, calls = torch.randn(10, 3), []

    def log_prob(weights):
        calls.append(1)
        return -(features @ weights).tanh().square().sum()

    assert_replayed(log_prob, (3, 2), calls)


def assert_replayed(log_prob, shape, calls):
    """Returns the largest number of elements that any operation of the replay made."""
    potential, points = fbgvi.from_log_prob(log_prob, torch.ones(shape)), torch.randn(3, *shape, requires_grad=True)
    expected = -torch.stack([log_prob(point) for point in points])
    with potential.shortcuts():
        potential.evaluate(torch.randn(4, potential.dim))
        calls.clear()
        with Largest() as largest:
            values, gradients, _ = potential.evaluate(points.detach().flatten(1))
        assert_close(potential.values(points.detach().flatten(1)), expected)
    assert not calls
    assert_close((values, gradients), (expected, torch.autograd.grad(expected.sum(), points)[0].flatten(1)))
    return largest.size


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


ROWS = 40_001
BY_ROW = {
    "regression": lambda w, x, group: -(x @ w - x[:, 0]).square().sum(),
    "groups": lambda w, x, group: -(w[group] * x[:, 1] - 1).cosh().sum(),
    "a second pass": lambda w, x, group: -(x @ w - (x @ w).square().sum().log()).square().sum(),
    "mixture": lambda w, x, group: (-(x[:, :1] - w).square()).logsumexp(-1).sum(),
    "classes": lambda w, x, group: (x * w).log_softmax(-1).gather(-1, group[:, None]).sum(),
}
KEPT_WHOLE = {
    "cumsum": lambda w, x, group: -(x @ w).cumsum(0).square().sum() / ROWS,
    "softmax": lambda w, x, group: ((x @ w).log_softmax(0) * x[:, 0]).sum(),
    "logsumexp": lambda w, x, group: (x @ w).logsumexp(0),
    "differences": lambda w, x, group: -(x @ w).diff().square().sum(),
    "lookups": lambda w, x, group: -((x @ w)[group] - x[:, 0]).square().sum(),
    "largest": lambda w, x, group: -(x @ w).amax(),
    "in place": lambda w, x, group: -(x @ w).sin().mul_(2).add_(x[:, 0]).square().sum(),
}


@pytest.mark.parametrize("name", [*BY_ROW, *KEPT_WHOLE])
def test_many_rows_are_taken_in_blocks_where_that_is_safe(name):
    data, calls = (torch.randn(ROWS, 3), torch.randint(3, (ROWS,))), []
    largest = assert_replayed(lambda w: (calls.append(1), (BY_ROW | KEPT_WHOLE)[name](w, *data))[1], (3,), calls)
    assert (largest < 2 * ROWS) == (name in BY_ROW)


def test_a_shared_scale_is_not_differentiated_row_by_row():
    outcomes = torch.randn(600)

    def model():
        pyro.sample("y", dist.Normal(0.0, pyro.sample("scale", dist.LogNormal(0.0, 1.0))).expand([600]), obs=outcomes)

    potential, points = fbgvi.from_pyro(model), torch.randn(3, 1)
    with potential.shortcuts():
        potential.evaluate(points)
        with Largest() as largest:
            gradients = potential.gradients(points)
    assert_close(gradients, points + 600 - outcomes.square().sum() * (-2 * points).exp())
    assert largest.size < 600
