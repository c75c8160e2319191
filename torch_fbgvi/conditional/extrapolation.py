"""Weights that foresee the next knot of a walk from those before it. From so good a start, most fits need one step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class _Stencil:
    """Lengths are in steps."""

    most_points: int = 3
    """A higher degree would magnify the errors of the fits."""
    least_gap: float = 0.24
    """So would points that lie closer together."""
    off_line: float = 1e-6


STENCIL = _Stencil()


class Term(NamedTuple):
    """One point of a polynomial."""

    row: int
    place: float
    """The multiple of the step at which it lies."""
    weight: float


def polynomial_on_line(offsets: Tensor, step: Tensor) -> list[Term]:
    """Lagrange's weights for the value at `step`, from the nearest of the `offsets` (n, k) that are multiples of it.

    The first offset must be zero, and gives the first term.
    """
    multiples = offsets @ step / step.square().sum()
    is_on_line = (offsets - multiples[:, None] * step).norm(dim=1) < STENCIL.off_line * step.norm()
    places = multiples.tolist()
    rows = [0]
    for row in sorted(is_on_line.nonzero()[:, 0].tolist(), key=lambda row: abs(places[row] - 1)):
        is_apart = all(abs(places[row] - places[other]) > STENCIL.least_gap for other in rows)
        if is_apart and len(rows) < STENCIL.most_points:
            rows.append(row)

    def weight(row: int) -> float:
        return math.prod((1 - places[other]) / (places[row] - places[other]) for other in rows if other != row)

    return [Term(row, places[row], weight(row)) for row in rows]
