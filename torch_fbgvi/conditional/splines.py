"""Weights that interpolate between knots along several axes at once, with their derivatives.

Between two knots, the interpolant passes through the four nearest, and is a sum of 1, t, exp(2t) and exp(-2t). On a
short interval that is a cubic. On a long one it is still exact for a precision 1/σ² or a variance σ² in t = log σ.
Beyond the outer knots it goes on in a straight line.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

STENCIL = 4
# The power of σ in a precision. Where knots lie more than one apart, the rate falls so that the weights stay small.
RATE = 2.0


class Splines:
    """For k axes with K knots in all.

    Args:
        places: For each axis, its knots in ascending order. There must be two or more.
    """

    def __init__(self, places: list[Tensor]) -> None:
        self._places = pad_sequence(places, batch_first=True, padding_value=torch.inf)
        counts = torch.tensor([len(knots) for knots in places], device=self._places.device)
        self._axis_of_knot = torch.repeat_interleave(counts)
        # An axis with n knots has n + 1 pieces, counting the two that extrapolate.
        self._first_piece = ((counts + 1).cumsum(0) - (counts + 1))[:, None]
        origins, rates, coefficients = zip(*map(_pieces, places), strict=True)
        self._origins = torch.cat(origins)
        self._rates = torch.cat(rates)
        by_basis = [torch.block_diag(*(each[:, basis] for each in coefficients)) for basis in range(STENCIL)]
        self._coefficients = torch.stack(by_basis, 1)

    def weights(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """At `values` of shape (k, n): each knot's weight, and its derivative along its own axis, both (K, n)."""
        piece = self._first_piece + torch.searchsorted(self._places, values.nan_to_num(0.0).contiguous())
        offsets = values - self._origins[piece]
        rates = self._rates[piece]
        cosh = (rates * offsets).cosh()
        sinh = (rates * offsets).sinh()
        ones = torch.ones_like(offsets)
        basis = torch.stack([ones, offsets, cosh, sinh, 0 * ones, ones, rates * sinh, rates * cosh], -1)
        both = basis.view(*values.shape, 2, STENCIL) @ self._coefficients[piece]
        weights, derivatives = both.sum(0).permute(1, 2, 0)
        return weights, derivatives

    def by_axis(self, terms: Tensor) -> Tensor:
        """The sums (k, n) of `terms` (K, n) over the knots of each axis."""
        return terms.new_zeros(len(self._places), terms.shape[1]).index_add_(0, self._axis_of_knot, terms)


def _pieces(places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each piece of one axis: its origin, its rate, and the weights (4, n) that go with each basis function."""
    count = len(places)
    pieces = torch.arange(count + 1, device=places.device)
    left = (pieces - 1).clamp(0, count - 2)
    origins = places[left]
    unit = torch.eye(count, dtype=places.dtype, device=places.device)
    slopes = (unit[left + 1] - unit[left]) / (places[left + 1] - origins)[:, None]
    coefficients = torch.stack([unit[left], slopes, 0 * slopes, 0 * slopes], 1)
    rates = torch.zeros_like(origins)
    if count >= STENCIL:
        stencils = (left[1:-1, None] - 1).clamp(0, count - STENCIL) + pieces[:STENCIL]
        offsets = places[stencils] - origins[1:-1, None]
        widest = offsets.diff().amax(1)
        # On a very short interval a higher rate changes little, and keeps the four functions apart.
        rates[1:-1] = (RATE * widest).clamp(0.1, RATE) / widest
        scaled = rates[1:-1, None] * offsets
        basis = torch.stack([torch.ones_like(offsets), offsets, scaled.cosh(), scaled.sinh()], -1)
        coefficients[1:-1] = torch.linalg.solve(basis, unit[stencils])
    return origins, rates, coefficients
