"""Whether a faster way to evaluate a term gives what a plainer way gives, up to rounding.

Each coordinate of the gradient is judged on its own scale, so that a predictor in raw units cannot hide a change in
another. Where the two differ, the plain way is run again a few units in the last place away, which measures its
rounding.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.errors import InputError
from .target import RANDOM_DENSITY

Results = Sequence[Tensor]
"""V of shape (n,), ∇V of shape (n, d), and any gradients in the parameters."""


@dataclass(frozen=True)
class _Tolerances:
    """How far two evaluations may differ. An ulp is a unit in the last place."""

    value_ulps: float = 100.0
    """Values may differ by this much, since a long sum may be added up in another order."""
    gradient_ulps: float = 4.0
    """Any coordinate of a gradient may differ by this much of the largest, since it may be zero but for rounding."""
    across_dtypes: float = 0.02
    """float64 may differ from float32 by this many nats, or this share of a gradient. A mean moves by as many sds."""
    probe_ulps: tuple[float, ...] = (8.0, -13.0)
    """The points are moved this far to measure rounding. Two unlike moves seldom both leave it as it was."""
    roundings: float = 4.0
    """This many times the measured rounding is allowed, since two moves understate it."""
    random_nats: float = 1e-3
    """Two calls at one point that differ by more than this, and than rounding, show a random density."""


_TOLERANCES = _Tolerances()


class Reference:
    """The `results` of `plain` at `points`. Its arithmetic has the relative error `epsilon`."""

    def __init__(self, plain: Callable[[Tensor], Results], points: Tensor, results: Results, epsilon: float) -> None:
        self.points = points
        self.results = results
        self._plain = plain
        self._epsilon = epsilon

    def agrees_with(self, found: Results, across_dtypes: bool = False) -> bool:
        """Whether `found` is the same but for rounding. With `across_dtypes` it has more digits than the reference.

        Raises:
            FBGVIError: If the reference disagrees with itself.
        """
        if [x.shape for x in found] != [x.shape for x in self.results]:
            return False
        errors = [torch.where(own.isfinite(), new - own, 0.0) for new, own in zip(found, self.results, strict=True)]
        if across_dtypes:
            errors[0] = errors[0] - errors[0].median()  # A constant has its own rounding, the same at every point.
        elif (found[0].isfinite() & self.results[0].isinf()).any():  # The shortcut has missed a wall.
            return False
        allowed = self._allowed(_TOLERANCES.across_dtypes if across_dtypes else 0.0)
        if _all_within(errors, allowed):
            return True
        pairs = zip(allowed, self._rounding, strict=True)
        return _all_within(errors, [limit + _TOLERANCES.roundings * rounding for limit, rounding in pairs])

    def _allowed(self, least: float) -> list[Tensor]:
        """The error that each of the results may have without a look at the rounding. `least` raises that floor."""
        values, gradients, *others = (x.nan_to_num(0.0, 0.0, 0.0).abs() for x in self.results)
        allowed = [least + _TOLERANCES.value_ulps * self._epsilon * (1 + values.max())]
        for scales in (gradients.amax(0), *others):
            floor = _TOLERANCES.gradient_ulps * self._epsilon * (1 + scales.max()) if scales.numel() else 0.0
            allowed.append(max(least, self._epsilon**0.5) * scales + floor)
        return allowed

    @functools.cached_property
    def _rounding(self) -> list[Tensor]:
        """The largest change in the value and in each coordinate of the gradient, over the points and the probes."""
        change = self._changes(self.points)[0]
        if change > self._allowed(_TOLERANCES.random_nats)[0]:
            raise InputError(RANDOM_DENSITY)
        signs = torch.arange(self.points.numel(), device=self.points.device).cos().sign().view_as(self.points)
        moves = [ulps * self._epsilon * signs * self.points for ulps in _TOLERANCES.probe_ulps]
        changes = [self._changes(self.points + move) for move in moves]
        return [torch.stack(each).amax(0) for each in zip(*changes, strict=True)]

    def _changes(self, points: Tensor) -> list[Tensor]:
        pairs = zip(self._plain(points), self.results, strict=True)
        values, gradients, *others = ((new - own).nan_to_num(0.0, 0.0, 0.0).abs() for new, own in pairs)
        return [values.max(), gradients.amax(0), *others]


def _all_within(errors: Results, limits: Results) -> bool:
    return all(bool((error.abs() <= limit).all()) for error, limit in zip(errors, limits, strict=True))
