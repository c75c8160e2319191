"""The coordinates (t, z) in which each free coordinate is xᵢ = cᵢ(t) - Σⱼ aⱼᵢ(t) xⱼ + sᵢ(t) zᵢ, over later j.

Each of the intercept c, the slopes a and log s is known along every axis of t, through the knots. Off the axes, the
changes in log s add up. The changes in c and a are weighted first: the axis that makes a conditional much narrower
decides it alone. Deep in a funnel an effect sits on its group's mean whatever the other spreads are, and a plain sum
would miss that by many times its sd there. Any such map is valid, and a poor one costs only time.

All these numbers are rows of one `table`, with a column for each knot. `splines` weights the columns, `funnel` may
add what the other axes still do at depth, and `triangular` solves for x. Last, `sums` corrects any wide sums.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..engine.coordinates import Mapped
from .axes import Axis
from .funnel import Floor, Funnel
from .knots import ConditionalFits, Knot
from .profiles import Profiles
from .splines import Splines
from .sums import Sums, has_sums
from .table import Conditionals, tabulate
from .triangular import Solution, Stages

# The weights are one or more at every knot. This bounds what interpolation and extrapolation can make of them.
LEAST_WEIGHT = 0.5
# The conditionals are worked out in float32, which is several times as fast, if the offsets at each knot, in their own
# conditional sds, have a norm below this. Rounding then moves a point by about 0.003 sd at most, in all its coordinates
# together, and changes its log density by as little.
SINGLE_PRECISION_SDS = 5e4
# It also needs sds that lie well within its range.
LARGEST_LOG_SD = 30.0


class ConditionalMap:
    """Under the fits, all of its coordinates are standard normal. The followed ones become places on the axes.

    Args:
        fits: What made the knots.
        centre: The knot that all the axes share.
        axes: The k lines through it. Their directions form a triangle with a unit diagonal.
        floor: Further fits at the bottom of a funnel, if any.

    Attributes:
        followed: Their indices.
        origin: The mean at the centre, of shape (d,).
        size: The numbers that it works out for each point.
    """

    def __init__(self, fits: ConditionalFits, centre: Knot, axes: list[Axis], floor: Floor | None = None) -> None:
        self.followed = fits.followed
        self.origin = fits.whole_mean(centre)
        self._directions = torch.stack([axis.direction for axis in axes], 1)
        self._profiles = Profiles(axes)
        self._splines = Splines([axis.places for axis in axes])

        layout = fits.pattern.layout
        stages = self._stages = Stages(layout)
        free = fits.free.nonzero()[:, 0]
        # Idle places and followed coordinates get any partner, whose value then goes unused.
        self._coordinate_of = free.new_zeros(layout.last).index_copy_(0, stages.place_of, free)
        self._place_of = free.new_zeros(len(self.origin)).index_copy_(0, free, stages.place_of)

        knots = [centre, *(knot for axis in axes for knot in axis.knots)]
        parts = tabulate(stages, centre, knots[1:])
        self._sizes = [len(part) for part in parts]
        self._table = torch.cat(parts).to(_dtype_for(knots))
        self._funnel = None if floor is None else Funnel(stages, parts, centre, floor, self._table.dtype)
        self.size = len(self._table) + (0 if self._funnel is None else self._funnel.size)
        self._sums = Sums(free, knots) if has_sums(centre) else None

    def forward(self, white: Tensor) -> Mapped:
        """The model's points for rows (t, z)."""
        places = self._profiles.forward(white.mT.index_select(0, self.followed))
        at_knots = self._splines.interpolate(places.values)
        knot_weights = at_knots.weights.to(self._table.dtype)
        rows = self._table @ knot_weights
        pull_funnel = None if self._funnel is None else self._funnel.add_to(rows, knot_weights)
        chain = _Chain(self._stages, Conditionals(*rows.split(self._sizes)), self._to_places(white))
        offsets = self._to_rows(self._directions @ places.values, chain.offsets)
        log_determinant = places.slopes.log().sum(0) + chain.log_determinant
        corrected = None if self._sums is None else self._sums.forward(offsets, at_knots.weights)
        if corrected is not None:
            offsets = corrected.offsets
            log_determinant += corrected.log_determinant

        def pull(gradients: Tensor) -> Tensor:
            by_weight = torch.zeros_like(at_knots.weights)
            if corrected is not None:
                gradients, by_weight = corrected.pull(gradients)
            by_row = torch.empty_like(rows)
            by_noise = chain.pull(self._to_places(gradients), Conditionals(*by_row.split(self._sizes)))
            if pull_funnel is not None:
                by_weight = by_weight + pull_funnel(by_row)
            by_place = at_knots.pull(by_weight + self._table.mT @ by_row)
            by_place.addmm_(self._directions.mT, gradients.mT.index_select(0, self.followed))
            return self._to_rows(by_place.mul_(places.slopes).sub_(places.bends), by_noise)

        return Mapped(offsets.add_(self.origin), log_determinant, pull)

    def _to_places(self, rows: Tensor) -> Tensor:
        columns = self._table.new_empty(rows.shape[::-1]).copy_(rows.mT)
        return columns.index_select(0, self._coordinate_of)

    def _to_rows(self, followed: Tensor, columns: Tensor) -> Tensor:
        rows = followed.new_empty(columns.shape[1], len(self.origin))
        return rows.copy_(columns.index_select(0, self._place_of).mT).index_copy_(1, self.followed, followed.mT)


class _Chain:
    """The free coordinates of n points, with a row for each place. It uses up `conditionals` and `white`."""

    def __init__(self, stages: Stages, conditionals: Conditionals, white: Tensor) -> None:
        self.log_determinant = conditionals.log_sds.sum(0)
        self._sds = conditionals.log_sds.exp_()
        self._weights = conditionals.weights
        self._shares = conditionals.weights.clamp(min=LEAST_WEIGHT).reciprocal_()
        self._noise = white.mul_(self._sds)
        self.offsets = torch.addcmul(self._noise, conditionals.intercepts, self._shares)
        self._solution = Solution(stages, conditionals.slopes, self._shares, self.offsets)

    def pull(self, gradients: Tensor, by: Conditionals) -> Tensor:
        """From ∇V, in place, to the gradient of V - `log_determinant` in `white`. `by` gets the other gradients."""
        self._solution.pull(gradients, by.slopes)
        torch.mul(gradients, self._shares, out=by.intercepts)
        torch.mul(gradients, self._noise, out=by.log_sds).sub_(1)
        # Its sign is one where the weight is free and zero where it is clamped, at a fraction of the cost of a mask.
        is_free = (self._weights - LEAST_WEIGHT).relu_().sign_()
        torch.sub(self._noise, self.offsets, out=by.weights).mul_(by.intercepts).mul_(is_free)
        return gradients.mul_(self._sds)


def _dtype_for(knots: list[Knot]) -> torch.dtype:
    centre = knots[0]
    sds = centre.conditionals.marginal_sds()
    reaches = [((knot.mean - centre.mean).abs() + sds) * knot.conditionals.pivots_by_coordinate for knot in knots]
    is_precise = torch.stack(reaches).norm(dim=1).max() < SINGLE_PRECISION_SDS
    is_in_range = sds.log().abs().max() < LARGEST_LOG_SD
    return torch.float32 if is_precise & is_in_range else centre.mean.dtype
