"""L-BFGS memory: what past steps have shown of the objective's curvature.

Vectors live in whitened coordinates, scaled so that the objective's Hessian is the identity for a
Gaussian target. The memory holds the departure from that, such as the slow direction along a curved valley.
"""

from __future__ import annotations

import torch
from torch import Tensor

Secants = tuple[tuple[Tensor, Tensor], ...]
"""Pairs of a step and the change of gradient over it, oldest first."""

# The most secants that are kept. More bought no fewer steps on the benchmark posteriors.
MAX_SECANTS = 10
# A secant of the dense family holds 2d² numbers. Fewer are kept, though at least three, to stay within these bytes.
MAX_BYTES = 2**29


def remember(secants: Secants, step: Tensor, change: Tensor) -> Secants:
    """`secants` with one more pair, if that pair shows positive curvature."""
    is_curved = step @ change > 1e-8 * step.norm() * change.norm()
    if not is_curved:
        return secants
    bytes_each = 2 * step.numel() * step.element_size()
    num_kept = max(3, min(MAX_SECANTS, MAX_BYTES // bytes_each))
    return (*secants, (step, change))[-num_kept:]


def correct(secants: Secants, gradient: Tensor) -> Tensor:
    """The inverse Hessian times `gradient`, by the two-loop recursion."""
    result = gradient.clone()
    weights = []
    for step, change in reversed(secants):
        weights.append(step @ result / (step @ change))
        result.addcmul_(change, -weights[-1])
    for (step, change), weight in zip(secants, reversed(weights), strict=True):
        result.addcmul_(step, weight - change @ result / (step @ change))
    return result


def flatness(secants: Secants) -> Tensor | float:
    """One over the smallest curvature seen, and at least one: how far the optimum can lie, per unit of gradient."""
    ratios = [step @ step / (step @ change) for step, change in secants]
    return torch.stack(ratios).max().clamp(min=1.0) if ratios else 1.0
