"""Bures-Wasserstein geometry, as pure functions of a mean and a square-root factor.

A Gaussian N(m, Σ) is a pair ``(mean, factor)`` with Σ = L Lᵀ. A dense factor L has shape (d, d) and
need not be triangular. A factor of shape (d,) stands for a diagonal matrix, and then every other
matrix argument and result is a diagonal of shape (d,) too. No function forms Σ, because that would
square the condition number.

For a potential V, ``gradient`` is b = E∇V and ``whitened_hessian`` is W = Lᵀ S L with S = E∇²V.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

__all__ = [
    "bw_gradient",
    "bw_gradient_norm_squared",
    "entropy",
    "forward_step",
    "jko_step",
    "kl_divergence",
    "wasserstein_squared",
]


def is_diagonal(factor: Tensor) -> bool:
    """Whether `factor` is the (d,) form of a diagonal matrix."""
    return factor.ndim == 1


def identity_like(factor: Tensor) -> Tensor:
    """The identity matrix, in the form of `factor`."""
    if is_diagonal(factor):
        return torch.ones_like(factor)
    return torch.eye(len(factor), dtype=factor.dtype, device=factor.device)


def as_matrix(factor: Tensor) -> Tensor:
    """`factor` with shape (d, d)."""
    return factor.diag() if is_diagonal(factor) else factor


def symmetrize(matrix: Tensor) -> Tensor:
    """The symmetric part of `matrix`."""
    return matrix if is_diagonal(matrix) else (matrix + matrix.mT) / 2


def times(rows: Tensor, factor: Tensor) -> Tensor:
    """``rows @ L``. It whitens gradients, since each row g becomes Lᵀg."""
    return rows * factor if is_diagonal(factor) else rows @ factor


def color(white: Tensor, factor: Tensor) -> Tensor:
    """L z for each z in `white`, of shape (..., d)."""
    return white * factor if is_diagonal(factor) else white @ factor.mT


def outer_sum(left: Tensor, right: Tensor, diagonal: bool) -> Tensor:
    """Σᵢ leftᵢ rightᵢᵀ over the rows of two (n, d) tensors, or its diagonal."""
    return (left * right).sum(0) if diagonal else left.mT @ right


def whiten_hessian(hessian: Tensor, factor: Tensor) -> Tensor:
    """Lᵀ S L for S of shape (d, d), or (d,) if diagonal."""
    if is_diagonal(factor):
        return (hessian if hessian.ndim == 1 else hessian.diagonal()) * factor**2
    return symmetrize(times(factor.mT, hessian) @ factor)


def inverse_transpose_times(factor: Tensor, matrix: Tensor) -> Tensor:
    """L⁻ᵀ `matrix`. It turns W into S L."""
    return matrix / factor if is_diagonal(factor) else torch.linalg.solve_ex(factor.mT, matrix)[0]


def marginal_sds(factor: Tensor) -> Tensor:
    """The sd of each coordinate."""
    return factor.abs() if is_diagonal(factor) else factor.norm(dim=-1)


def conditional_sds(factor: Tensor) -> Tensor:
    """The sd of each coordinate given all the others."""
    return factor.abs() if is_diagonal(factor) else 1 / torch.linalg.inv_ex(factor)[0].norm(dim=0)


def to_cholesky(factor: Tensor) -> Tensor:
    """The lower-triangular factor of the same covariance, with a positive diagonal."""
    if is_diagonal(factor):
        return factor.abs()
    lower = torch.linalg.qr(factor.mT, mode="r").R.mT
    return lower * lower.diagonal().sign()


def log_determinant(factor: Tensor) -> Tensor:
    """log |det L|, which is half of log det Σ."""
    return factor.abs().log().sum() if is_diagonal(factor) else torch.linalg.slogdet(factor)[1]


def entropy(factor: Tensor) -> Tensor:
    """The differential entropy -E log q."""
    return log_determinant(factor) + len(factor) * math.log(2 * math.pi * math.e) / 2


def forward_step(
    mean: Tensor, factor: Tensor, gradient: Tensor, whitened_hessian: Tensor, lr: float
) -> tuple[Tensor, Tensor]:
    """Push the Gaussian forward through x ↦ x - η(b + S(x - m)), giving m - ηb and (I - ηS) L."""
    return mean - lr * gradient, factor - lr * inverse_transpose_times(factor, whitened_hessian)


def jko_scales(scales: Tensor, lr: Tensor | float) -> Tensor:
    """The JKO step of the entropy on each principal sd: s ↦ (s + √(s² + 4η)) / 2."""
    root = (scales**2 + 4 * lr).sqrt()
    # The second form is the same number, without the cancellation at a negative s.
    return torch.where(scales >= 0, (scales + root) / 2, 2 * lr / (root - scales))


def jko_step(factor: Tensor, lr: float) -> Tensor:
    """A factor of ½(Σ + 2ηI + [Σ(Σ + 4ηI)]^½), which minimises -entropy + W2² / 2η."""
    if is_diagonal(factor):
        return jko_scales(factor.abs(), lr)
    axes, scales, _ = torch.linalg.svd(factor)
    return axes * jko_scales(scales, lr)


def bw_gradient(factor: Tensor, gradient: Tensor, whitened_hessian: Tensor) -> tuple[Tensor, Tensor]:
    """The BW gradient of KL(q ‖ exp(-V)), which is the map x ↦ b + (S - Σ⁻¹)(x - m), as (b, S - Σ⁻¹)."""
    half = inverse_transpose_times(factor, whitened_hessian - identity_like(factor))
    return gradient, symmetrize(inverse_transpose_times(factor, half.t()))


def bw_gradient_norm_squared(factor: Tensor, gradient: Tensor, whitened_hessian: Tensor) -> Tensor:
    """The squared L²(q) norm of `bw_gradient`: ‖b‖² + ‖(S - Σ⁻¹) L‖²."""
    half = inverse_transpose_times(factor, whitened_hessian - identity_like(factor))
    return gradient.square().sum() + half.square().sum()


def wasserstein_squared(mean: Tensor, factor: Tensor, other_mean: Tensor, other_factor: Tensor) -> Tensor:
    """The squared 2-Wasserstein distance. The covariances need not commute."""
    if is_diagonal(factor) and is_diagonal(other_factor):
        gap = factor.abs() - other_factor.abs()
    else:
        # min ‖L₀ - L₁Q‖² over orthogonal Q equals the trace formula, and does not cancel near zero.
        factor, other_factor = as_matrix(factor), as_matrix(other_factor)
        left, _, right = torch.linalg.svd(other_factor.mT @ factor)
        gap = factor - other_factor @ left @ right
    return (mean - other_mean).square().sum() + gap.square().sum()


def kl_divergence(mean: Tensor, factor: Tensor, other_mean: Tensor, other_factor: Tensor) -> Tensor:
    """KL(first ‖ other), in nats."""
    if is_diagonal(factor) and is_diagonal(other_factor):
        shift, ratio = (mean - other_mean) / other_factor, factor / other_factor
    else:
        both = torch.cat([(mean - other_mean)[:, None], as_matrix(factor)], 1)
        solved = torch.linalg.solve(as_matrix(other_factor), both)
        shift, ratio = solved[:, 0], solved[:, 1:]
    return (shift.square().sum() + ratio.square().sum() - len(mean)) / 2 - log_determinant(ratio)
