import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from tests.exact import gaussian_target, rotation
from torch_fbgvi import geometry
from torch_fbgvi.families import Dense
from torch_fbgvi.families.step import plain_step, whitened_step

seeds, dims = st.integers(0, 10**6), st.integers(2, 7)
step_sizes = st.floats(-6, 1).map(lambda power: 10.0**power)


def covariance(factor):
    return factor @ factor.T


def trace_formula(one, other):
    root = scipy.linalg.sqrtm(one).real
    return np.trace(one + other - 2 * scipy.linalg.sqrtm(root @ other @ root).real)


def symmetric(dim):
    matrix = torch.randn(dim, dim)
    return matrix + matrix.T


def test_jko_step_minimises_its_definition():
    start, lr = gaussian_target(3, 30).scale_tril, 0.7
    rows, columns = np.tril_indices(3)

    def unpack(entries):
        lower = np.zeros((3, 3))
        lower[rows, columns] = entries
        return lower @ lower.T

    def objective(entries):
        candidate = unpack(entries)
        return -np.linalg.slogdet(candidate)[1] / 2 + trace_formula(covariance(start).numpy(), candidate) / (2 * lr)

    best = scipy.optimize.minimize(objective, np.eye(3)[rows, columns], jac="3-point", options={"gtol": 1e-8})
    assert_close(covariance(geometry.jko_step(start, lr)), torch.tensor(unpack(best.x)), rtol=0, atol=1e-5)


@given(seeds, dims, st.floats(0, 12), step_sizes)
def test_a_step_stays_positive_definite(seed, dim, log_condition, lr):
    torch.manual_seed(seed)
    factor = gaussian_target(dim, 10**log_condition).scale_tril * 1e-6
    # At S = I/η the forward step collapses the Gaussian to a point.
    for hessian in (symmetric(dim), torch.eye(dim) / lr):
        _, new = plain_step(torch.zeros(dim), factor, torch.zeros(dim), factor.T @ hessian @ factor, lr)
        assert torch.linalg.svdvals(new).min() ** 2 >= lr * (1 - 1e-9)


@given(seeds, dims, st.floats(0, 12))
def test_jko_step_keeps_the_smallest_axis_accurate(seed, dim, log_condition):
    torch.manual_seed(seed)
    scales, lr = torch.logspace(-log_condition / 2, 0, dim), 1e-14
    found = torch.linalg.svdvals(geometry.jko_step(rotation(dim) * scales @ rotation(dim), lr)).flip(0)
    assert_close(found**2, (scales**2 + 2 * lr + (scales**2 * (scales**2 + 4 * lr)).sqrt()) / 2, rtol=1e-7, atol=0)


@given(seeds, dims, step_sizes)
def test_a_step_commutes_with_rotations(seed, dim, lr):
    torch.manual_seed(seed)
    q, gradient, hessian, turn = gaussian_target(dim, 100), torch.randn(dim), symmetric(dim), rotation(dim)
    mean, factor = plain_step(q.mean, q.scale_tril, gradient, hessian, lr)
    turned_mean, turned_factor = plain_step(turn @ q.mean, turn @ q.scale_tril, turn @ gradient, hessian, lr)
    assert_close(turned_mean, turn @ mean)
    assert_close(covariance(turned_factor), covariance(turn @ factor))


@given(seeds, dims, step_sizes)
def test_the_whitened_step_is_the_plain_step_on_a_whitened_target(seed, dim, lr):
    torch.manual_seed(seed)
    gradient, hessian, origin = torch.randn(dim), symmetric(dim), (torch.zeros(dim), torch.eye(dim))
    unit = Dense(origin[1])
    mean, factor = whitened_step(gradient, unit.spectrum(hessian), torch.full((dim,), lr)).apply(origin[0], unit)
    factor = factor.tensor
    plain_mean, plain_factor = plain_step(*origin, gradient, hessian, lr)
    assert_close(mean, plain_mean)
    if torch.linalg.eigvalsh(hessian).max() * lr < 1:
        assert_close(covariance(factor), covariance(plain_factor))


@given(seeds, dims)
def test_wasserstein_matches_the_trace_formula(seed, dim):
    torch.manual_seed(seed)
    one, other = gaussian_target(dim, 50), gaussian_target(dim, 500)
    bures = trace_formula(one.covariance_matrix.numpy(), other.covariance_matrix.numpy())
    found = geometry.wasserstein_squared(one.mean, one.scale_tril, other.mean, other.scale_tril @ rotation(dim))
    assert float(found) == pytest.approx(float((one.mean - other.mean).square().sum()) + bures, rel=1e-8)


def test_wasserstein_is_not_the_distance_of_square_roots():
    one, other = torch.tensor([[9.0, 0], [0, 0.1]]), torch.tensor([[5.0, 4.9], [4.9, 5]])
    naive = np.square(scipy.linalg.sqrtm(one.numpy()) - scipy.linalg.sqrtm(other.numpy())).sum()
    factors = torch.linalg.cholesky(one), torch.linalg.cholesky(other)
    assert geometry.wasserstein_squared(torch.zeros(2), factors[0], torch.zeros(2), factors[1]) < 0.8 * naive


@given(seeds, dims)
def test_kl_and_entropy_match_torch(seed, dim):
    torch.manual_seed(seed)
    one, other = gaussian_target(dim, 1e4), gaussian_target(dim, 1e3)
    factor = one.scale_tril @ rotation(dim)
    assert_close(geometry.kl_divergence(one.mean, factor, other.mean, other.scale_tril), kl_divergence(one, other))
    assert_close(geometry.entropy(factor), one.entropy())


def test_bw_gradient_is_twice_the_gradient_in_the_covariance():
    q, target = gaussian_target(4, 10), gaussian_target(4, 30)
    mean, sigma = q.mean.clone().requires_grad_(), q.covariance_matrix.clone().requires_grad_()
    by_mean, by_sigma = torch.autograd.grad(kl_divergence(MultivariateNormal(mean, sigma), target), [mean, sigma])
    factor, precision = q.scale_tril, target.precision_matrix
    arguments = factor, precision @ (q.mean - target.mean), factor.T @ precision @ factor
    assert_close(geometry.bw_gradient(*arguments), (by_mean, 2 * by_sigma))
    expected = by_mean @ by_mean + 4 * (by_sigma @ q.covariance_matrix @ by_sigma).trace()
    assert_close(geometry.bw_gradient_norm_squared(*arguments), expected)


@given(seeds, dims, step_sizes)
def test_the_diagonal_form_equals_a_diagonal_matrix(seed, dim, lr):
    torch.manual_seed(seed)
    (mean, gradient, hessian), (sds, other) = torch.randn(3, dim), torch.rand(2, dim) + 0.1
    short, full = (
        plain_step(mean, sds, gradient, hessian, lr),
        plain_step(mean, sds.diag(), gradient, hessian.diag(), lr),
    )
    assert_close(short[1].square().diag(), covariance(full[1]))
    for distance in (geometry.kl_divergence, geometry.wasserstein_squared):
        assert_close(distance(mean, sds, gradient, other), distance(mean, sds.diag(), gradient, other.diag()))
