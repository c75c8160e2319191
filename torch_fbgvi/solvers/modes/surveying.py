"""From the ends of a search to a list of the distinct optima that may hold mass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.clock import Clock
from ...engine.target import Cost
from ...families import Factor
from ...potentials.base import Potential
from .multistart import SEARCH, far_out, search
from .relabelling import LIMITS, Exchange, Labels, are_alike


@dataclass(frozen=True)
class _Effort:
    starts: int = 12
    starts_if_small: int = 24
    small_point_bytes: int = 2**15
    """For a model this small, more starts cost next to nothing."""
    starts_if_dear: int = 4
    dear_point_bytes: int = 2**20
    """A model that vmap cannot run counts as dear too."""
    patience: int = 7
    """Calls of the model that each start is sure of."""
    second_search_starts: int = 3
    """If the first search finds another optimum, a second follows with this many times the starts."""
    second_search_patience: int = 15

    def num_starts(self, cost: Cost) -> int:
        if cost.looped or cost.point_bytes > self.dear_point_bytes:
            return self.starts_if_dear
        return self.starts_if_small if cost.point_bytes < self.small_point_bytes else self.starts


_EFFORT = _Effort()


class Survey(NamedTuple):
    """What a search found besides the fit's own optimum and its relabellings."""

    points: Tensor
    """Shape (n, d): distinct optima that may hold mass, the highest first."""
    heights: Tensor
    """The log density at each, over that at the fit's mean."""
    hits: Tensor
    """How many starts ended at each."""
    relabelled: bool
    """Whether some starts ended at the fit's own optimum, with its components in another order."""
    exchanges: tuple[Exchange, ...] | None = None
    """The symmetries of the labels, or None if the search gave no reason to look for them."""


def survey(potential: Potential, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Survey:
    """Search around a fit."""
    failure = potential.last_failure
    try:
        return _distinct(potential, mean, factor, _search_twice(potential, mean, factor, seed, clock))
    finally:
        potential.last_failure = failure  # What the model raises far out explains nothing about the fit.


def first_alike(potential: Potential, mean: Tensor, factor: Factor, points: Tensor) -> Tensor:
    """For each of `points`, the index of the first that has the same values in the user's own space."""
    draws = factor.even_draws(mean, LIMITS.spread_draws, 0)
    with torch.no_grad():
        sites = potential.latent_values(torch.cat([points, draws])).values()
    scalars = torch.cat([(torch.view_as_real(x) if x.is_complex() else x).reshape(len(x), -1) for x in sites], 1)
    sds = scalars[len(points) :].std(0).clamp(min=1e-30)
    return are_alike(scalars[: len(points)] / sds).int().argmax(1)


def is_first(indices: Tensor) -> Tensor:
    """Which points come first among their like, given the result of `first_alike`."""
    return indices == torch.arange(len(indices), device=indices.device)


def _search_twice(potential: Potential, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Tensor:
    count = _EFFORT.num_starts(potential.cost)
    searched = potential.pilot() or potential
    first = search(searched, mean, factor, count, _EFFORT.patience, clock, seed)
    if not first.settled.any():
        return first.points
    count *= _EFFORT.second_search_starts
    second = search(searched, mean, factor, count, _EFFORT.second_search_patience, clock, seed)
    return torch.cat([first.points, second.points])


def _distinct(potential: Potential, mean: Tensor, factor: Factor, points: Tensor) -> Survey:
    heights = mean.new_zeros(0)
    if len(points):
        values = far_out(potential, potential.values, torch.cat([mean[None], points]), mean)
        heights, order = (values[0] - values[1:]).sort(descending=True)
        within_reach = heights > -SEARCH.within_reach
        points = points[order][within_reach]
        heights = heights[within_reach]
    if not len(points):
        return Survey(points, heights, heights, relabelled=False)
    labels = Labels.find(potential, mean, factor)
    aligned = labels.aligned(points, mean, factor)
    # Row 0 is the fit.
    firsts = first_alike(potential, mean, factor, torch.cat([mean[None], aligned]))
    new = is_first(firsts)[1:]
    hits = firsts.bincount(minlength=len(firsts))[1:]
    relabelled = (firsts[1:] == 0) & (aligned != points).any(1)
    return Survey(aligned[new], heights[new], hits[new], bool(relabelled.any()), labels.exchanges)
