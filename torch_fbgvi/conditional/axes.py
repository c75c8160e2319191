"""Where the knots go: a climb to the top of the ELBO, and then a walk down each axis from there."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .knots import ConditionalFits, Knot, log_sd_change


@dataclass(frozen=True)
class _Spacing:
    first_sds: float = 2.5
    """The first knot lies this many guessed sds from the centre. A joint fit understates a spread's sd."""
    largest_first: float = 0.5
    """Spreads are on a log scale, where a joint fit's sd can be far too large a step."""
    log_sd_change: float = 0.9
    """The spacing grows until some conditional log sd changes by this much from one knot to the next."""
    steep_nats: float = 3.0
    """It does not grow where the ELBO falls by more than this."""
    depth_nats: float = 6.0
    """The knots reach this far below the highest ELBO. Beyond them the map is extrapolated."""
    fewest_each_side: int = 2
    """The splines pass through four knots."""
    most_each_side: int = 14
    """Enough for the long tail of a spread that may be zero."""
    most_failures: int = 2
    """A fit that fails is tried again nearer by."""
    worth_moving: float = 2.5
    """The nats that a climb along one axis must gain to move the centre."""
    most_sweeps: int = 4
    """Over all the axes. What is left along a ridge is found from the map's draws."""
    most_mean_steps: float = 6.0
    """Of the fits next to the top. Where the rest is nearly Gaussian, they take two or three."""


SPACING = _Spacing()


class Axis(NamedTuple):
    """Knots along one line through the centre."""

    direction: Tensor
    """In the followed coordinates, of shape (k,)."""
    places: Tensor
    """The multiples of it at which the knots lie, in ascending order."""
    knots: list[Knot]


def first_steps(directions: Tensor, sds: Tensor) -> Tensor:
    """From the centre to the first knot, with a row for each of `directions`, along which `sds` are guessed."""
    return directions * (SPACING.first_sds * sds).clamp(max=SPACING.largest_first)[:, None]


def climb(fits: ConditionalFits, centre: Knot, steps: Tensor, enough: float = math.inf) -> Knot:
    """Coordinate ascent of the ELBO, to its top or until it exceeds `enough`.

    If `centre` is near the top, it stays, and the walks reuse these fits.
    """
    for _ in range(SPACING.most_sweeps):
        before = centre
        for step in steps:
            top = _ascend(fits, centre, step)
            if top is centre:
                top = _ascend(fits, centre, -step)
            if top.elbo > centre.elbo + SPACING.worth_moving:
                centre = top
            if centre.elbo > enough:
                return centre
        if centre is before:
            break
    return centre


def is_nearly_gaussian(fits: ConditionalFits, top: Knot, steps: Tensor) -> bool:
    """Whether the fits next to `top` are quick. If not, the walks would be slow and their map poor."""
    neighbours = [fits.moved(top, step) for step in torch.cat([steps, -steps])]
    counts = [knot.num_steps for knot in neighbours if knot is not None]
    return sum(counts) <= SPACING.most_mean_steps * len(counts)


def through(fits: ConditionalFits, centre: Knot, directions: Tensor, steps: Tensor) -> list[Axis]:
    """An axis through `centre` for each of `directions`."""
    return [_along(fits, centre, direction, step) for direction, step in zip(directions, steps, strict=True)]


def _along(fits: ConditionalFits, centre: Knot, direction: Tensor, step: Tensor) -> Axis:
    """Knots on both sides of `centre`, as far as the ELBO shows mass. `step` is a multiple of `direction`."""
    below = _walk(fits, centre, -step, centre.elbo)
    above = _walk(fits, centre, step, max(knot.elbo for knot in [centre, *below]))
    knots = [*reversed(below), centre, *above]
    offsets = torch.stack([knot.anchor[fits.followed] for knot in knots]) - centre.anchor[fits.followed]
    return Axis(direction, offsets @ direction / direction.square().sum(), knots)


def _ascend(fits: ConditionalFits, last: Knot, step: Tensor) -> Knot:
    for _ in range(SPACING.most_each_side):
        knot = fits.moved(last, step)
        if knot is None or knot.elbo <= last.elbo:
            break
        step = step * _growth(last, knot)
        last = knot
    return last


def _walk(fits: ConditionalFits, last: Knot, step: Tensor, highest: float) -> list[Knot]:
    knots: list[Knot] = []
    failures = 0
    for _ in range(SPACING.most_each_side):
        knot = fits.moved(last, step)
        if knot is None or not _is_usable(knot, last):
            failures += 1
            if failures > SPACING.most_failures:
                break
            step = step / 3
            continue
        knots.append(knot)
        highest = max(highest, knot.elbo)
        if len(knots) >= SPACING.fewest_each_side and knot.elbo < highest - SPACING.depth_nats:
            break
        step = step * _growth(last, knot)
        last = knot
    return knots


def _is_usable(knot: Knot, last: Knot) -> bool:
    """An unfinished fit that has risen shows that the walk has to go on past it."""
    return knot.is_near or knot.elbo > last.elbo


def _growth(last: Knot, knot: Knot) -> float:
    """The factor on the spacing for the next knot."""
    change = log_sd_change(last, knot)
    falls_steeply = last.elbo - knot.elbo > SPACING.steep_nats
    most = 1.0 if falls_steeply else 2.0
    return max(0.5, min(most, SPACING.log_sd_change / max(change, 1e-9)))
