"""The marginal of the followed coordinates: along each axis, a map from a standard normal to exp(ELBO).

A spread that may be near zero has a long tail on the log scale, where a sampler would linger. Under this map it has
none. The map is a quadratic B-spline of the quantiles, so it is increasing and has a continuous slope.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .axes import Axis
from .splines import Splines


@dataclass(frozen=True)
class _Resolution:
    cells: int = 24
    """Between two knots, and in each tail. The ELBO is taken as constant on each."""
    tail_nats: float = 6.0
    """Beyond the outer knots the ELBO goes on falling in a straight line, by this much."""
    reach: float = 4.0
    spacing: float = 0.5
    """The quantiles are those of a standard normal at these intervals, out to `reach`."""


RESOLUTION = _Resolution()


class Places(NamedTuple):
    """Each has shape (k, n)."""

    values: Tensor
    slopes: Tensor
    bends: Tensor
    """The derivative of the log of the slope."""


class Profiles:
    """For k axes."""

    def __init__(self, axes: list[Axis]) -> None:
        quantiles = torch.stack([_quantiles(axis) for axis in axes])
        steps = quantiles.diff()
        before = torch.cat([steps[:, :1], steps], 1)
        after = torch.cat([steps, steps[:, -1:]], 1)
        curvature = after - before
        self._pieces = torch.stack([quantiles + curvature / 8, (before + after) / 2, curvature])

    def forward(self, white: Tensor) -> Places:
        """The place on each axis, for `white` of shape (k, n)."""
        position = (white + RESOLUTION.reach) / RESOLUTION.spacing
        piece = position.nan_to_num(0.0).round_().clamp_(0, self._pieces.shape[2] - 1)
        offset = position.sub_(piece)
        level, rise, curvature = self._pieces.gather(2, piece.long().expand(3, -1, -1))
        slope = rise.addcmul(curvature, offset)
        values = level.addcmul(rise + slope, offset, value=0.5)
        return Places(values, slope / RESOLUTION.spacing, curvature / (slope * RESOLUTION.spacing))


def _quantiles(axis: Axis) -> Tensor:
    places = axis.places
    elbos = places.new_tensor([knot.elbo for knot in axis.knots])
    elbos = elbos - elbos.max()
    shares = torch.linspace(0, 1, RESOLUTION.cells + 1, dtype=places.dtype, device=places.device)[1:]
    inside = torch.cat([places[:1], (places[:-1, None] + places.diff()[:, None] * shares).view(-1)])
    profile = elbos @ Splines([places]).interpolate(inside[None]).weights[1:]
    below, falls_below = _tail(places, elbos, shares, end=0, neighbour=1)
    above, falls_above = _tail(places, elbos, shares, end=-1, neighbour=-2)
    edges = torch.cat([below.flip(0), inside, above])
    profile = torch.cat([falls_below.flip(0), profile, falls_above])
    masses = ((profile[1:] + profile[:-1]) / 2 + edges.diff().log()).softmax(0)
    cumulative = masses.cumsum(0)
    count = round(2 * RESOLUTION.reach / RESOLUTION.spacing) + 1
    scores = torch.linspace(-RESOLUTION.reach, RESOLUTION.reach, count, dtype=places.dtype, device=places.device)
    levels = torch.special.ndtr(scores)
    cell = torch.searchsorted(cumulative, levels)
    return edges[cell + 1] - edges.diff()[cell] * (cumulative[cell] - levels) / masses[cell]


def _tail(places: Tensor, elbos: Tensor, shares: Tensor, end: int, neighbour: int) -> tuple[Tensor, Tensor]:
    """Places beyond one end, in order of distance, and the ELBO there. It falls even where the last knots rise."""
    step = places[end] - places[neighbour]
    fall = (elbos[neighbour] - elbos[end]).clamp(min=1.0)
    nats = RESOLUTION.tail_nats * shares
    return places[end] + step * nats / fall, elbos[end] - nats
