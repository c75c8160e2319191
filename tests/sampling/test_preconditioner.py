import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from torch_fbgvi.sampling.preconditioner import learn

NONE = torch.zeros(0, dtype=torch.long)


def test_a_correlated_gaussian_is_whitened_from_draws_that_have_not_spread_out():
    covariance = 0.05 * torch.eye(4) + 0.95
    precision = torch.linalg.inv(covariance)
    draws = 0.5 * torch.randn(2000, 4).exp()
    learned = learn(draws, draws @ precision, NONE, torch.Generator().manual_seed(0))
    root = torch.autograd.functional.jacobian(lambda u: learned.forward(u[None]).points[0], torch.zeros(4))
    assert_close(root.mT @ precision @ root, torch.eye(4), rtol=0, atol=0.1)


def test_the_bend_has_the_determinant_and_the_gradient_that_autograd_gives():
    draws = torch.rand(2000, 3).log().neg().log()
    learned = learn(draws, draws.exp() - 1, NONE, torch.Generator().manual_seed(0))
    white, step = torch.randn(3), 1e-6 * torch.eye(3)
    ahead, here, behind = (learned.forward(points) for points in (white + step, white[None], white - step))
    jacobian = (ahead.points - behind.points) / 2e-6
    by_determinant = (ahead.log_determinant - behind.log_determinant) / 2e-6
    assert by_determinant.abs().max() > 0.01
    assert_close(here.log_determinant[0], torch.linalg.slogdet(jacobian)[1])
    assert_close(here.pull(torch.ones(1, 3))[0], jacobian.sum(1) - by_determinant)
    assert_close(learned.inverse(here.points)[0], white)
    unit_normal = fbgvi.GaussianPotential(torch.zeros(3))
    assert_close(learned.gradients(unit_normal, white[None])[0], jacobian @ here.points[0] - by_determinant)
