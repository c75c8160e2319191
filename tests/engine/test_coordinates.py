import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from torch_fbgvi.engine.coordinates import Held, Transformed
from torch_fbgvi.families import Dense
from torch_fbgvi.sampling.preconditioner import Affine


def test_held_coordinates_leave_the_rest_and_count_their_gradients():
    whole = fbgvi.from_log_prob(lambda x: -((x[0] * x[1]) ** 2) - (x[2] - x[0]) ** 2, 3)
    held = Held(whole, torch.tensor([True, False, True]), torch.tensor([0.0, 2.0, 0.0]))
    values, gradients, _ = held.evaluate(torch.tensor([[1.0, 4.0]]))
    assert (values.tolist(), gradients.tolist()) == ([13.0], [[2.0, 6.0]])
    assert held.couplings(torch.ones(2), 10).tolist() == [[0], [1]]
    assert held.num_gradients == 1 <= whole.num_gradients


def test_a_gaussian_is_standard_in_its_own_coordinates():
    mean, root = torch.randn(3), torch.randn(3, 3).tril(-1) + 2 * torch.eye(3)
    target = Transformed(fbgvi.GaussianPotential(mean, scale_tril=root), Affine(mean, Dense(root)))
    white = torch.randn(5, 3)
    values, gradients, _ = target.evaluate(white)
    assert_close(values, -MultivariateNormal(torch.zeros(3), torch.eye(3)).log_prob(white))
    assert_close(gradients, white)
    assert target.num_gradients == 5


@pytest.mark.parametrize(
    "log_root",
    [lambda x: x.sqrt().sum(), lambda x: torch.linalg.cholesky(x.diag()).trace()],
    ids=["gives NaN", "raises"],
)
def test_a_point_where_the_model_fails_costs_no_other_its_gradient(log_root):
    potential = fbgvi.from_log_prob(log_root, torch.ones(2))
    gradients = potential.gradients_apart(torch.tensor([[1.0, 4.0], [-1.0, 1.0], [16.0, 0.25]]))
    assert_close(gradients, -torch.tensor([[0.5, 0.25], [0.0, 0.0], [0.125, 1.0]]))
