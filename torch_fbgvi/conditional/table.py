"""The numbers that the map interpolates, with a column for each knot."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .knots import Knot
from .triangular import Stages


class Conditionals(NamedTuple):
    """The first has a row for each slope, and the rest a row for each place. The first two are times the weights."""

    slopes: Tensor
    intercepts: Tensor
    log_sds: Tensor
    weights: Tensor


def tabulate(stages: Stages, centre: Knot, knots: list[Knot]) -> Conditionals:
    """A column for `centre`, and then one for the change from it to each of the `knots`."""
    knots = [centre, *knots]
    factors = [knot.conditionals for knot in knots]
    sds = torch.stack([factor.pivots for factor in factors], 1)[stages.places].reciprocal()
    log_sds = sds.log()
    widening = log_sds - log_sds[:, :1]
    # The ratio of precisions where that is large, and otherwise a smooth function that is never below one.
    weights = (-2 * widening).exp() + 2 * widening
    scales = weights * sds
    slopes = -torch.stack([factor.tensor for factor in factors], 1)[stages.entries] * scales[stages.owners]
    whitened = torch.stack([knot.conditionals.whiten(knot.mean - centre.mean) for knot in knots], 1)
    intercepts = torch.zeros_like(sds).index_copy_(0, stages.place_of, whitened) * scales
    parts = Conditionals(slopes, intercepts, log_sds, weights)
    for part in parts:
        part[:, 1:] -= part[:, :1].clone()
    return parts
