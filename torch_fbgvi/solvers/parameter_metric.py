"""The model's own parameters, learned beside the Gaussian by raising the same ELBO."""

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
class _Probing:
    most_dense: int = 32
    """Up to this many parameters get a full Hessian, at one evaluation each. More get a scale apiece."""
    num_directions: int = 4
    """Random directions that estimate those scales."""
    length: float = 0.1
    """Of a finite difference, in units of the metric: short against the curvature, long against float32 noise."""


_PROBING = _Probing()

_MAX_GROWTH = MAX_STEP_SIZE**0.5


def initial_metric(parameters: Tensor) -> Matrix:
    """A factor P such that θ + P u, for a unit u, is a small change."""
    scales = 0.01 * parameters.abs().clamp(min=1.0)
    return Dense(scales.diag()) if 0 < len(scales) <= _PROBING.most_dense else Diagonal(scales)


def update_metric(
    metric: Matrix, parameters: Tensor, gradient: Tensor, gradient_at: Callable[[Tensor], Tensor]
) -> tuple[Matrix, bool]:
    """Rescale P so that the objective has unit curvature in u, and say whether P had that roughly right."""
    count = len(parameters)
    many = len(parameters) > _PROBING.most_dense
    generator = make_generator(parameters.device, "probes")
    directions = (
        normal(_PROBING.num_directions, count, generator, parameters.dtype).sign() if many else metric.identity()
    )
    changes = [gradient_at(parameters + _PROBING.length * metric.color(u)) - gradient for u in directions]
    products = metric.pull(torch.stack(changes)) / _PROBING.length
    if not products.isfinite().all():
        return metric.like(metric.tensor / _MAX_GROWTH), False
    if many:
        # Row norms of the Hessian. A network has idle weights, whose scale must not run away.
        growth = products.square().mean(0).pow(-0.25).clamp(max=_MAX_GROWTH)
        updated = torch.minimum(metric.tensor * growth, parameters.abs().clamp(min=1.0))
        return metric.like(updated), bool((updated / metric.tensor).log().abs().median() < 0.5)
    spectrum = metric.spectrum(metric.restrict(products))
    growth = spectrum.values.abs().rsqrt().clamp(max=_MAX_GROWTH)
    # A direction with neither curvature nor slope is redundant, and keeps its scale.
    slopes = spectrum.axes.pull(metric.pull(gradient)).abs()
    noise = 1e-6 * torch.maximum(slopes.max(), spectrum.values.abs().max())
    growth = torch.where((slopes <= noise) & (spectrum.values.abs() <= noise), 1.0, growth)
    return metric.like(metric.tensor @ spectrum.matrix(growth)), bool(growth.log().abs().max() < 1.0)
