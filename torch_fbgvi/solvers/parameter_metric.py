"""A preconditioner for the model's own parameters θ, which are learned beside the Gaussian by raising the same ELBO.

The metric is a factor P that whitens θ as L whitens the latents: the objective has unit curvature in u at θ + P u.
That curvature is measured by finite differences of the gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.tensors import make_generator
from ..families import Dense, Diagonal, Matrix
from ..families.base import MAX_STEP_SIZE
from ..families.normal_draws import normal


@dataclass(frozen=True)
class _Measuring:
    """How the curvature in the parameters is measured."""

    max_dense: int = 32
    """Up to this many parameters get a full Hessian, which costs one estimate for each. More get a scale apiece."""
    num_directions: int = 4
    """The scales are estimated along this many random directions. A preconditioner need only be roughly right."""
    difference_step: float = 0.1
    """The length of a finite difference in u. It is short against the curvature, and long against float32 noise."""
    max_growth: float = MAX_STEP_SIZE**0.5
    """One update multiplies a scale by at most this, which is also the most that a step multiplies an sd by."""


_MEASURING = _Measuring()


def initial_metric(parameters: Tensor) -> Matrix:
    """A factor P such that θ + P u, for a unit u, is a small change."""
    scales = 0.01 * parameters.abs().clamp(min=1.0)
    return Dense(scales.diag()) if 0 < len(scales) <= _MEASURING.max_dense else Diagonal(scales)


def update_metric(
    metric: Matrix, parameters: Tensor, gradient: Tensor, gradient_at: Callable[[Tensor], Tensor]
) -> tuple[Matrix, bool]:
    """Rescale P so that the objective has unit curvature in u, and say whether P had that roughly right."""
    is_dense = len(parameters) <= _MEASURING.max_dense
    if is_dense:
        directions = metric.identity()
    else:
        generator = make_generator(parameters.device, "probes")
        directions = normal(_MEASURING.num_directions, len(parameters), generator, parameters.dtype).sign()
    step = _MEASURING.difference_step
    changes = [gradient_at(parameters + step * metric.color(direction)) - gradient for direction in directions]
    hessian_products = metric.pull(torch.stack(changes)) / step
    if not hessian_products.isfinite().all():
        return metric.like(metric.tensor / _MEASURING.max_growth), False
    if is_dense:
        return _rescaled_dense(metric, hessian_products, gradient)
    return _rescaled_diagonal(metric, hessian_products, parameters)


def _rescaled_dense(metric: Matrix, hessian: Tensor, gradient: Tensor) -> tuple[Matrix, bool]:
    """Rescale each axis of the whitened Hessian by its eigenvalue."""
    spectrum = metric.spectrum(metric.restrict(hessian))
    curvatures = spectrum.values.abs()
    slopes = spectrum.axes.pull(metric.pull(gradient)).abs()
    rounding = 1e-6 * torch.maximum(slopes.max(), curvatures.max())
    # The model does not depend on an axis with neither curvature nor slope, so that axis keeps its scale.
    is_redundant = (slopes <= rounding) & (curvatures <= rounding)
    growth = torch.where(is_redundant, 1.0, curvatures.rsqrt().clamp(max=_MEASURING.max_growth))
    was_right = bool(growth.log().abs().max() < 1.0)
    return metric.like(metric.tensor @ spectrum.matrix(growth)), was_right


def _rescaled_diagonal(metric: Matrix, hessian_products: Tensor, parameters: Tensor) -> tuple[Matrix, bool]:
    """Rescale each parameter by the norm of its row of the whitened Hessian."""
    squared_row_norms = hessian_products.square().mean(0)
    growth = squared_row_norms.pow(-0.25).clamp(max=_MEASURING.max_growth)
    # A network has idle weights, whose scale would grow without end.
    scales = torch.minimum(metric.tensor * growth, parameters.abs().clamp(min=1.0))
    was_right = bool((scales / metric.tensor).log().abs().median() < 0.5)
    return metric.like(scales), was_right
