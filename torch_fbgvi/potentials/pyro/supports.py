"""Where a distribution really has density, which is not always what it reports."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Distribution, Transform, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid

# The width, in radians, of the edges of `log_window`. Sharper ones would be walls to a Gaussian.
WINDOW_EDGE = 0.5


def unwrap(distribution: Any) -> Any:
    """The distribution inside any ``.to_event``, ``.expand`` and ``.mask``."""
    while isinstance(
        distribution, (torch.distributions.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
    ):
        distribution = distribution.base_dist
    return distribution


class Image(Constraint):
    """What a chain of transforms makes of a support."""

    def __init__(self, base: Constraint, transforms: list[Transform], event_dim: int) -> None:
        self.base = base
        self.transforms = transforms
        self.event_dim = event_dim
        self.is_discrete = base.is_discrete

    def check(self, value: Tensor) -> Tensor:
        inside = []
        for transform in reversed(self.transforms):
            inside.append(self._whole(transform.codomain).check(value))
            value = transform.inv(value)
        return torch.stack(torch.broadcast_tensors(self._whole(self.base).check(value), *inside)).all(0)

    def _whole(self, constraint: Constraint) -> Constraint:
        return constraints.independent(constraint, max(0, self.event_dim - constraint.event_dim))

    def __repr__(self) -> str:
        return f"the image of {self.base} under {', '.join(type(t).__name__ for t in self.transforms)}"


@torch.distributions.biject_to.register(Image)
@torch.distributions.transform_to.register(Image)
def _onto_image(image: Image) -> Transform:
    return ComposeTransform([torch.distributions.biject_to(image.base), *image.transforms])


def support_of(distribution: Any) -> Any:
    """The true support. A `TransformedDistribution` reports the codomain of its last transform, which may be larger."""
    base = unwrap(distribution)
    if getattr(type(base), "support", None) is not TransformedDistribution.support:
        return distribution.support
    inner = support_of(base.base_dist)
    steps = list(_steps(base.transforms))
    reached = [inner, *(step.codomain for step in steps)]
    fills_each_domain = all(
        _entrywise(support) is _entrywise(step.domain) for support, step in zip(reached, steps, strict=False)
    )
    if fills_each_domain or not all(step.bijective for step in steps):
        return distribution.support
    return Image(inner, steps, len(distribution.event_shape))


def _steps(transforms: list[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        yield from _steps(transform.parts) if isinstance(transform, ComposeTransform) else [transform]


def _entrywise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def within_bounds(constraint: Any, value: Tensor) -> Tensor | None:
    """Which entries keep to the bounds of `constraint`, or None if it has none. Rounding could break an equality."""
    constraint = _entrywise(constraint)
    if constraint is constraints.simplex:
        return value >= 0
    bounded = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    return constraint.check(value) if bounded and not constraint.is_discrete else None


def arguments(distribution: Any) -> Iterator[tuple[str, Constraint, Tensor]]:
    """The name, the constraint and the value of each argument, those of inner distributions included."""
    try:
        known = distribution.arg_constraints
    except (AttributeError, NotImplementedError):
        known = {}
    for name, given in vars(distribution).items():
        if isinstance(given, Distribution):
            yield from arguments(given)
        elif name in known and isinstance(given, Tensor) and not constraints.is_dependent(known[name]):
            yield name, known[name], given


def circle_centre(distribution: Any) -> Tensor | None:
    """The centre of a distribution of angles, whose density repeats along the line that it reports as its support."""
    base = unwrap(distribution)
    if isinstance(base, dist.SineSkewed):
        return circle_centre(base.base_dist)
    return base.mean if isinstance(base, (torch.distributions.VonMises, dist.SineBivariateVonMises)) else None


def log_window(offset: Tensor) -> Tensor:
    """The log of a smooth window on one turn. Its copies a turn apart add up to one, so no angle's density changes."""
    rising = logsigmoid((math.pi + offset) / WINDOW_EDGE)
    falling = logsigmoid((math.pi - offset) / WINDOW_EDGE)
    return rising + falling + math.log(-math.expm1(-2 * math.pi / WINDOW_EDGE))
