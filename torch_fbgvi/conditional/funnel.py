"""How the other axes act deep in a funnel.

There the narrowing axis decides the conditionals alone, yet they are the prior's, and follow its other parameters:
the states of a chain with no noise still obey its memory. So the other axes are fitted once more, from the deepest
knot. What the map misses there is added to it, as far as the funnel has taken over each conditional.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .axes import Axis
from .knots import ConditionalFits, Knot
from .table import Conditionals, tabulate
from .triangular import Stages

# A funnel is an axis along which some conditional log sd falls by this much.
LEAST_DEPTH = 2.0


class Floor(NamedTuple):
    """The fits at the bottom of a funnel. Columns count as in the map's table, where the centre comes first."""

    side: list[int]
    """The columns of the knots that lead down to it, of which the last is the deepest."""
    columns: list[int]
    """Those of the other axes."""
    knots: list[Knot]
    """For each of them, the fit at the same step from the deepest knot."""


def funnel_ends(centre: Knot, axes: list[Axis]) -> list[int]:
    """The ends of axes at which there is a funnel, the deepest first. Axis i has the ends 2i and 2i + 1.

    A lone axis has none, since nothing else could act there.
    """
    depths = _depths(centre, axes) if len(axes) > 1 else []
    ends = [end for end, depth in enumerate(depths) if depth >= LEAST_DEPTH]
    return sorted(ends, key=lambda end: -depths[end])


def fit_floor(fits: ConditionalFits, centre: Knot, axes: list[Axis], end: int) -> Floor | None:
    """At one `end` of an axis. None if a fit fails."""
    knots = [centre, *(knot for axis in axes for knot in axis.knots)]
    sides = _sides(centre, axes)
    floor = Floor(sides[end], [], [])
    sides_of_other_axes = [side for other, side in enumerate(sides) if other // 2 != end // 2]
    for side in sides_of_other_axes:
        above = centre
        below = knots[floor.side[-1]]
        for column in side:
            found = fits.moved(below, (knots[column].anchor - above.anchor)[fits.followed])
            if found is None or not found.is_near:
                return None
            above = knots[column]
            below = found
            floor.columns.append(column)
            floor.knots.append(found)
    return floor


def _depths(centre: Knot, axes: list[Axis]) -> list[float]:
    """The largest fall of a conditional log sd at each end of each axis."""
    ends = [axis.knots[end] for axis in axes for end in (0, -1)]
    return [-float(centre.conditionals.relative_sds(knot.conditionals).log().min()) for knot in ends]


def _sides(centre: Knot, axes: list[Axis]) -> list[list[int]]:
    """Two lists of columns for each axis, which lead away from the centre."""
    sides = []
    first = 1
    for axis in axes:
        middle = first + next(index for index, knot in enumerate(axis.knots) if knot is centre)
        end = first + len(axis.knots)
        sides += [list(range(middle - 1, first - 1, -1)), list(range(middle + 1, end))]
        first = end
    return sides


class Funnel:
    """Adds gates, which are interpolated along the funnel, times misses, which are interpolated along the other axes.

    Args:
        stages: The order of the rows.
        table: The map's own.
        centre: Its first knot.
        floor: The fits that it is to match.
        dtype: Of the map's work.
    """

    def __init__(self, stages: Stages, table: Conditionals, centre: Knot, floor: Floor, dtype: torch.dtype) -> None:
        deep = floor.side[-1]
        mapped = Conditionals(*(part[:, [0]] + part[:, [deep]] + part[:, floor.columns] for part in table))
        fitted = Conditionals(*(part[:, :1] + part[:, 1:] for part in tabulate(stages, centre, floor.knots)))
        rescaling = mapped.weights / fitted.weights
        deep_weights = 1 + table.weights[:, [deep]]
        slopes = (fitted.slopes * rescaling[stages.owners] - mapped.slopes) / deep_weights[stages.owners]
        intercepts = (fitted.intercepts * rescaling - mapped.intercepts) / deep_weights
        misses = torch.cat([slopes, intercepts, fitted.log_sds - mapped.log_sds])
        excess = table.weights[:, floor.side]
        gates = torch.cat([excess[stages.owners], excess, excess / (1 + excess)])

        self._gates = gates.to(dtype)
        self._misses = misses.to(dtype)
        self._side = torch.tensor(floor.side, device=gates.device)
        self._others = torch.tensor(floor.columns, device=gates.device)
        self.size = len(gates) + len(misses)

    def add_to(self, rows: Tensor, knot_weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Correct the `rows` of the map's table in place. The result takes a gradient in them to one in the weights."""
        gates = self._gates @ knot_weights.index_select(0, self._side)
        misses = self._misses @ knot_weights.index_select(0, self._others)
        rows[: len(gates)].addcmul_(gates, misses)

        def pull(by_row: Tensor) -> Tensor:
            by_product = by_row[: len(gates)]
            by_weight = torch.zeros_like(knot_weights)
            by_weight.index_copy_(0, self._side, self._gates.mT @ (by_product * misses))
            return by_weight.index_copy_(0, self._others, self._misses.mT @ (by_product * gates))

        return pull
