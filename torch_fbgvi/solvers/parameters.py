"""The model's own parameters, learned beside the Gaussian by raising the same ELBO."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..draws import normal
from ..geometry import color, is_diagonal, symmetrize, times
from ..potentials.base import Potential
from ..step import Spectrum
from ..tensors import make_generator

# Up to this many parameters get a full Hessian, at one evaluation each. More get a scale apiece.
MAX_DENSE_PARAMETERS = 32
# Random directions that estimate those scales.
NUM_PROBES = 4
# Length of a finite difference, in units of the metric: short against the curvature, long against float32 noise.
PROBE_LENGTH = 0.1
# The most that the metric may grow in one update, as for the Gaussian.
MAX_GROWTH = 8.0


def flatten(potential: Potential, like: Tensor) -> Tensor:
    """The current parameter values as one vector."""
    return torch.cat([like.new_zeros(0), *(v.reshape(-1).to(like) for v in potential.parameter_values().values())])


def unflatten(potential: Potential, flat: Tensor) -> dict[str, Tensor]:
    """`flat` by name, in each parameter's shape and dtype. An empty vector stands for the current values."""
    if not len(flat):
        return potential.parameter_values()
    parts = flat.split([leaf.numel() for leaf in potential.parameters.values()])
    return {
        name: p.reshape(leaf.shape).to(leaf.dtype)
        for (name, leaf), p in zip(potential.parameters.items(), parts, strict=True)
    }


def initial_metric(parameters: Tensor) -> Tensor:
    """A factor P such that θ + P u, for a unit u, is a small change."""
    scales = 0.01 * parameters.abs().clamp(min=1.0)
    return scales.diag() if 0 < len(scales) <= MAX_DENSE_PARAMETERS else scales


def update_metric(
    metric: Tensor, parameters: Tensor, gradient: Tensor, gradient_at: Callable[[Tensor], Tensor]
) -> tuple[Tensor, bool]:
    """Rescale P so that the objective has unit curvature in u, and say whether P had that roughly right."""
    if is_diagonal(metric):
        directions = normal(NUM_PROBES, len(metric), make_generator(metric.device, "probes"), metric.dtype).sign()
    else:
        directions = torch.eye(len(metric), dtype=metric.dtype, device=metric.device)
    changes = [gradient_at(parameters + PROBE_LENGTH * color(u, metric)) - gradient for u in directions]
    products = times(torch.stack(changes), metric) / PROBE_LENGTH
    if not products.isfinite().all():
        return metric / MAX_GROWTH, False
    if is_diagonal(metric):
        # Row norms of the Hessian. A network has idle weights, whose scale must not run away.
        growth = products.square().mean(0).pow(-0.25).clamp(max=MAX_GROWTH)
        updated = torch.minimum(metric * growth, parameters.abs().clamp(min=1.0))
        return updated, bool((updated / metric).log().abs().median() < 0.5)
    spectrum = Spectrum.of(symmetrize(products))
    growth = spectrum.values.abs().rsqrt().clamp(max=MAX_GROWTH)
    # A direction with neither curvature nor slope is redundant, and keeps its scale.
    assert spectrum.axes is not None
    slopes = (times(gradient, metric) @ spectrum.axes).abs()
    noise = 1e-6 * torch.maximum(slopes.max(), spectrum.values.abs().max())
    growth = torch.where((slopes <= noise) & (spectrum.values.abs() <= noise), 1.0, growth)
    return metric @ spectrum.matrix(growth), bool(growth.log().abs().max() < 1.0)
