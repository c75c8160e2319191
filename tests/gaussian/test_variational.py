import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi import GaussianVariational


def test_it_agrees_with_torch(device):
    target, points = exact.gaussian_target(3, 20), torch.randn(2, 5, 3)
    q = GaussianVariational(target.mean.to(device), target.covariance_matrix.to(device))
    assert "mean" in dict(q.named_parameters())
    assert_close([buffer.cpu() for buffer in q.buffers()], [target.scale_tril])
    assert_close(q.log_prob(points.to(device)).cpu(), target.log_prob(points))
    assert_close(q.entropy().cpu(), target.entropy())
    assert_close(q.distribution().covariance_matrix.cpu(), target.covariance_matrix)
    assert_close(q.sample(200_000).T.cov().cpu(), target.covariance_matrix, rtol=0, atol=0.2)


@pytest.mark.parametrize("count", [6, 7, 64])
def test_training_draws_have_exact_moments(count):
    target = exact.gaussian_target(3, 20)
    draws = GaussianVariational(target.mean, scale_tril=target.scale_tril)(count).detach()
    assert draws.shape == (count, 3)
    assert_close((draws.mean(0), draws.T.cov(correction=0)), (target.mean, target.covariance_matrix))


def test_samples_are_independent():
    q = GaussianVariational(1)
    means = torch.stack([q.sample(4, seed=seed).mean() for seed in range(1000)])
    assert float(means.std()) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("mean", "dtype"),
    [
        ([1, 2], torch.float32),
        (np.array([1.0, 2.0]), torch.float64),
        (torch.tensor([1, 2]), torch.float32),
        (torch.tensor([1.0, 2.0], dtype=torch.float64), torch.float64),
    ],
)
def test_the_dtype_follows_the_input(float32, mean, dtype):
    q = GaussianVariational(mean, [[2, 1], [1, 2]])
    assert q.mean.tolist() == [1, 2]
    assert {q.mean.dtype, q.scale_tril.dtype, q(4).dtype, q.sample(1).dtype} == {dtype}


def test_the_diagonal_family_holds_no_matrix():
    q = GaussianVariational(100_000, 4.0, family="diagonal")
    assert max(tensor.numel() for tensor in q.state_dict().values()) < 300_000
    assert_close(q.log_prob(q.mean), torch.distributions.Normal(0.0, 2.0).log_prob(torch.tensor(0.0)) * 100_000)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0,), "dimension"),
        (([[1.0]],), "shape"),
        (([float("nan")],), "NaN"),
        ((2, [[1, 2], [2, 1]]), "positive definite"),
        ((2, [[1, 0.5], [0, 1]]), "symmetric"),
        ((2, torch.eye(3)), "shape"),
        ((2, -1.0), "positive definite"),
        ((2, None, [[1, 1], [0, 1]]), "lower triangular"),
        ((2, 1.0, 1.0), "not both"),
        ((10**6,), 'limit is d = .*family="diagonal"'),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause) as caught:
        GaussianVariational(*arguments)
    assert isinstance(caught.value, ValueError)
