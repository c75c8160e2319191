"""The coordinates (t, z) in which each free coordinate is xᵢ = cᵢ(t) - Σⱼ aⱼᵢ(t) xⱼ + sᵢ(t) zᵢ, over later j.

Each of the intercept c, the slopes a and log s is known along every axis of t, through the knots. Off the axes, the
changes in log s add up. The changes in c and a are weighted first: the axis that makes a conditional much narrower
decides it alone. Deep in a funnel an effect sits on its group's mean whatever the other spreads are, and a plain sum
would miss that by many times its sd there. Any such map is valid, and a poor one costs only time.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..engine.coordinates import Mapped
from ..families.low_rank import LowRank
from ..families.sparse.layout import Layout
from .axes import Axis
from .knots import ConditionalFits, Knot
from .profiles import Profiles
from .splines import Splines
from .sums import Sums
from .triangular import Triangular

# The weights are one or more at every knot. This bounds what interpolation and extrapolation can make of them.
LEAST_WEIGHT = 0.5


class _Conditionals(NamedTuple):
    """The first has a row for each entry of the factor, and the rest a row for each place."""

    slopes: Tensor
    intercepts: Tensor
    log_sds: Tensor
    weights: Tensor


class ConditionalMap:
    """Under the fits, all of its coordinates are standard normal. The followed ones become places on the axes.

    Args:
        fits: What made the knots.
        centre: The knot that all the axes share.
        axes: The k lines through it. Their directions form a triangle with a unit diagonal.

    Attributes:
        followed: Their indices.
        origin: The mean at the centre, of shape (d,).
        size: The numbers that it works out for each point.
    """

    def __init__(self, fits: ConditionalFits, centre: Knot, axes: list[Axis]) -> None:
        layout = self._layout = fits.pattern.layout
        self.followed = fits.followed
        self._free = fits.free.nonzero()[:, 0]
        self._places = layout.place[:-1]
        self.origin = fits.whole_mean(centre)
        self._directions = torch.stack([axis.direction for axis in axes], 1)
        self._profiles = Profiles(axes)
        self._splines = Splines([axis.places for axis in axes])
        self._fixed = _describe(layout, centre, centre)
        self._sizes = [len(part) for part in self._fixed]
        self._table = torch.cat([self._change_at(knot, centre) for axis in axes for knot in axis.knots], 1)
        self.size = len(self._table)
        has_sums = isinstance(centre.factor, LowRank) and len(centre.factor.family.directions) > 0
        self._sums = Sums(self._free, [centre, *(knot for axis in axes for knot in axis.knots)]) if has_sums else None

    def forward(self, white: Tensor) -> Mapped:
        """The model's points for rows (t, z)."""
        places = self._profiles.forward(white.mT[self.followed])
        knot_weights, knot_derivatives = self._splines.weights(places.values)
        changes = _Conditionals(*(self._table @ knot_weights).split(self._sizes))
        shares = (1 + changes.weights).clamp_(min=LEAST_WEIGHT).reciprocal_()
        sds = (self._fixed.log_sds + changes.log_sds).exp_()
        noise = self._to_places(white).mul_(sds)
        matrix = Triangular(self._layout, self._fixed.slopes, changes.slopes, shares)
        offsets = matrix.solve_transposed(torch.addcmul(noise, changes.intercepts, shares))
        log_determinant = self._fixed.log_sds.sum() + changes.log_sds.sum(0) + places.slopes.log().sum(0)

        def pull(gradients: Tensor) -> Tensor:
            by_weight = 0.0
            if corrected is not None:
                gradients, by_weight = corrected.pull(gradients)
                by_weight = by_weight[1:]
            adjoint = matrix.solve(self._to_places(gradients))
            adjoint[-1] = 0
            flat = white.new_empty(len(self._table), len(white))
            by_change = _Conditionals(*flat.split(self._sizes))
            by_change.slopes[-1] = by_change.weights[-1] = 0
            torch.mul(adjoint, shares, out=by_change.intercepts)
            matrix.outer(offsets, -by_change.intercepts, by_change.slopes, by_change.weights)
            by_change.weights.addcmul_(by_change.intercepts, changes.intercepts)
            by_change.weights.mul_(torch.where(shares < 1 / LEAST_WEIGHT, -shares, 0.0))
            torch.mul(adjoint, noise, out=by_change.log_sds).sub_(1)
            through_map = self._splines.by_axis((self._table.mT @ flat + by_weight) * knot_derivatives)
            by_place = through_map.addmm_(self._directions.mT, gradients.mT[self.followed])
            return self._to_rows(by_place.mul_(places.slopes).sub_(places.bends), adjoint.mul_(sds))

        points = self._to_rows(self._directions @ places.values, offsets)
        corrected = None
        if self._sums is not None:
            corrected = self._sums.forward(points, torch.cat([torch.ones_like(knot_weights[:1]), knot_weights]))
            points, log_determinant = corrected.offsets, log_determinant + corrected.log_determinant
        return Mapped(points.add_(self.origin), log_determinant, pull)

    def _to_places(self, rows: Tensor) -> Tensor:
        columns = rows.new_zeros(self._layout.last + 1, len(rows))
        return columns.index_copy_(0, self._places, rows.mT.contiguous().index_select(0, self._free))

    def _to_rows(self, followed: Tensor, columns: Tensor) -> Tensor:
        whole = columns.new_empty(len(self.origin), columns.shape[1])
        whole.index_copy_(0, self._free, columns.index_select(0, self._places))
        return whole.index_copy_(0, self.followed, followed).mT.contiguous()

    def _change_at(self, knot: Knot, centre: Knot) -> Tensor:
        """One column of the table."""
        own = _describe(self._layout, knot, centre)
        log_sds = own.log_sds - self._fixed.log_sds
        precisions = (-2 * log_sds).exp()
        # The ratio of precisions where that is large, and otherwise a smooth function that is never below one.
        weights = precisions + 2 * log_sds
        slopes = _by_column(self._layout, own.slopes - self._fixed.slopes, weights)
        return torch.cat(_Conditionals(slopes, weights * own.intercepts, log_sds, weights - 1))


def _describe(layout: Layout, knot: Knot, centre: Knot) -> _Conditionals:
    """A knot's conditionals, for offsets from the mean at the centre, as single columns."""
    factor = knot.conditionals
    sds = torch.cat([1 / factor.pivots, factor.pivots.new_ones(1)])[:, None]
    intercepts = sds * layout.columns(factor.whiten(knot.mean - centre.mean), sds.dtype)
    slopes = _by_column(layout, factor.tensor[:, None], sds).index_fill_(0, layout.diagonal, 0.0)
    return _Conditionals(slopes, intercepts, sds.log(), torch.ones_like(sds))


def _by_column(layout: Layout, entries: Tensor, weights: Tensor) -> Tensor:
    """`entries`, with each column of the factor times the weight of its place."""
    result = torch.zeros_like(entries)
    for batch in layout.batches:
        scaled = entries[batch.entries].view(batch.shape) * batch.own(weights).mT
        result[batch.entries] = scaled.view(-1, 1)
    return result
