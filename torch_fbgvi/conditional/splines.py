"""Weights that interpolate between knots along several axes at once, with their derivatives.

Between two knots, the interpolant passes through the four nearest, and is a sum of 1, t, exp(2t) and exp(-2t). On a
short interval that is a cubic. On a long one it is still exact for a precision 1/σ² or a variance σ² in t = log σ.
Beyond the outer knots it goes on in a straight line.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

STENCIL = 4
# The power of σ in a precision. Where knots lie more than one apart, the rate falls so that the weights stay small.
RATE = 2.0


class Interpolation(NamedTuple):
    """At n points."""

    weights: Tensor
    """Of shape (1 + K, n): a row of ones, for the value at the centre, and then the weight of each knot."""
    pull: Callable[[Tensor], Tensor]
    """From a gradient in the weights to one in the places on the axes, of shape (k, n)."""


class Splines:
    """For k axes with K knots in all.

    Args:
        places: For each axis, its knots in ascending order. There must be two or more.
    """

    def __init__(self, places: list[Tensor]) -> None:
        self._places = pad_sequence(places, batch_first=True, padding_value=torch.inf)
        counts = torch.tensor([len(knots) for knots in places], device=self._places.device)
        # An axis with n knots has n + 1 pieces, counting the two that extrapolate.
        self._first_piece = ((counts + 1).cumsum(0) - (counts + 1))[:, None]
        first_rows = 1 + counts.cumsum(0) - counts
        stencils, numbers = zip(*map(_pieces, places), strict=True)
        self._rows = torch.cat([first + each for first, each in zip(first_rows, stencils, strict=True)]).mT.contiguous()
        self._numbers = torch.cat(numbers).mT.contiguous()
        self._constant = self._places.new_zeros(1 + sum(map(len, places)), 1)
        self._constant[0] = 1.0

    def interpolate(self, values: Tensor) -> Interpolation:
        """At `values` of shape (k, n)."""
        piece = (self._first_piece + torch.searchsorted(self._places, values.nan_to_num(0.0))).view(1, -1)
        rows = self._rows.gather(1, piece.expand(STENCIL, -1)).view(-1, values.shape[1])
        numbers = self._numbers.gather(1, piece.expand(len(self._numbers), -1)).view(-1, *values.shape)
        origin, rate, constant, linear, even, odd = numbers.split([1, 1, *[STENCIL] * STENCIL])
        offsets = values - origin
        scaled = rate * offsets
        cosh, sinh = scaled.cosh(), scaled.sinh()
        nearest = constant.addcmul(linear, offsets).addcmul_(even, cosh).addcmul_(odd, sinh)
        weights = self._constant.expand(-1, values.shape[1]).scatter_add(0, rows, nearest.view(rows.shape))

        def pull(by_weight: Tensor) -> Tensor:
            derivatives = linear.addcmul(rate, (even * sinh).addcmul_(odd, cosh))
            return derivatives.mul_(by_weight.gather(0, rows).view(derivatives.shape)).sum(0)

        return Interpolation(weights, pull)


def _pieces(places: Tensor) -> tuple[Tensor, Tensor]:
    """A row for each piece of one axis: its four knots, and then its origin, rate and 4 by 4 coefficients.

    The coefficients give each knot's weight from the basis functions. An axis of under four knots repeats its last.
    """
    count = len(places)
    pieces = torch.arange(count + 1, device=places.device)
    left = (pieces - 1).clamp(0, count - 2)
    first = (left - 1).clamp(0, max(0, count - STENCIL))
    stencils = (first[:, None] + torch.arange(STENCIL, device=places.device)).clamp(max=count - 1)
    origins = places[left]
    unit = torch.eye(STENCIL, dtype=places.dtype, device=places.device)
    slopes = (unit[left - first + 1] - unit[left - first]) / (places[left + 1] - origins)[:, None]
    coefficients = torch.stack([unit[left - first], slopes, 0 * slopes, 0 * slopes], 1)
    rates = torch.zeros_like(origins)
    if count >= STENCIL:
        offsets = places[stencils[1:-1]] - origins[1:-1, None]
        widest = offsets.diff().amax(1)
        # On a very short interval a higher rate changes little, and keeps the four functions apart.
        rates[1:-1] = (RATE * widest).clamp(0.1, RATE) / widest
        scaled = rates[1:-1, None] * offsets
        basis = torch.stack([torch.ones_like(offsets), offsets, scaled.cosh(), scaled.sinh()], -1)
        coefficients[1:-1] = torch.linalg.inv(basis)
    return stencils, torch.cat([origins[:, None], rates[:, None], coefficients.flatten(1)], 1)
