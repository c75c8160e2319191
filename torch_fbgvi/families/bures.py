"""The functions of `torch_fbgvi.geometry`, which take a factor as a plain tensor."""

from __future__ import annotations

import torch
from torch import Tensor

from . import from_plain
from .base import jko_scales

__all__ = [
    "bw_gradient",
    "bw_gradient_norm_squared",
    "entropy",
    "forward_step",
    "jko_step",
    "kl_divergence",
    "wasserstein_squared",
]


def entropy(factor: Tensor) -> Tensor:
    """The differential entropy -E log q."""
    return from_plain(factor).entropy()


def forward_step(
    mean: Tensor, factor: Tensor, gradient: Tensor, whitened_hessian: Tensor, lr: float
) -> tuple[Tensor, Tensor]:
    """Push the Gaussian forward through x ↦ x - η(b + S(x - m)), giving m - ηb and (I - ηS) L."""
    return mean - lr * gradient, factor - lr * from_plain(factor).unwhiten(whitened_hessian)


def jko_step(factor: Tensor, lr: float) -> Tensor:
    """A factor of ½(Σ + 2ηI + [Σ(Σ + 4ηI)]^½), which minimises -entropy + W2² / 2η."""
    if factor.ndim == 1:
        return jko_scales(factor.abs(), lr)
    axes, scales, _ = torch.linalg.svd(factor)
    return axes * jko_scales(scales, lr)


def bw_gradient(factor: Tensor, gradient: Tensor, whitened_hessian: Tensor) -> tuple[Tensor, Tensor]:
    """The BW gradient of KL(q ‖ exp(-V)), which is the map x ↦ b + (S - Σ⁻¹)(x - m), as (b, S - Σ⁻¹)."""
    own = from_plain(factor)
    return gradient, own.curvature(own.push(own.unwhiten(whitened_hessian - own.identity())))


def bw_gradient_norm_squared(factor: Tensor, gradient: Tensor, whitened_hessian: Tensor) -> Tensor:
    """The squared L²(q) norm of `bw_gradient`: ‖b‖² + ‖(S - Σ⁻¹) L‖²."""
    return from_plain(factor).gradient_norm_squared(gradient, whitened_hessian)


def wasserstein_squared(mean: Tensor, factor: Tensor, other_mean: Tensor, other_factor: Tensor) -> Tensor:
    """The squared 2-Wasserstein distance. The covariances need not commute."""
    if factor.ndim == other_factor.ndim == 1:
        gap = factor.abs() - other_factor.abs()
    else:
        # min ‖L₀ - L₁Q‖² over orthogonal Q equals the trace formula, and does not cancel near zero.
        factor, other_factor = from_plain(factor).scale_tril(), from_plain(other_factor).scale_tril()
        left, _, right = torch.linalg.svd(other_factor.mT @ factor)
        gap = factor - other_factor @ left @ right
    return (mean - other_mean).square().sum() + gap.square().sum()


def kl_divergence(mean: Tensor, factor: Tensor, other_mean: Tensor, other_factor: Tensor) -> Tensor:
    """KL(first ‖ other), in nats."""
    if factor.ndim != other_factor.ndim:
        factor, other_factor = from_plain(factor).scale_tril(), from_plain(other_factor).scale_tril()
    other = from_plain(other_factor)
    shift = other.whiten(mean - other_mean)
    ratio = other.like(other.whiten(factor.t()))
    return (shift.square().sum() + ratio.tensor.square().sum() - len(mean)) / 2 - ratio.log_determinant()
