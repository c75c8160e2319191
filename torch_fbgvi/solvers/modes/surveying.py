"""A survey: the distinct optima, besides the fit's own, that may hold mass.

A first, cheap search shows whether there are any. If there are, a larger one follows. The places where their starts
end are then relabelled to match the fit, and those that stand for the same answer are merged.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.clock import Clock
from ...engine.target import Cost
from ...families import Factor
from ...potentials.base import Potential
from .multistart import MULTISTART, evaluate_far_out, search
from .relabelling import RELABELLING, Exchange, Labels, are_alike


@dataclass(frozen=True)
class _Effort:
    """How much a survey may cost. Every fit pays for the first search, so that must be a small part of a fit."""

    starts: int = 12
    """The starts of the first search, which are three of each kind."""
    starts_if_cheap: int = 24
    """The starts for a cheap model, where more points in a call cost next to nothing."""
    cheap_point_bytes: int = 2**15
    """A model is cheap if the intermediate results for one point take fewer bytes than this."""
    starts_if_expensive: int = 4
    """The starts for an expensive model, which are one of each kind."""
    expensive_point_bytes: int = 2**20
    """A model is expensive if one point takes more bytes than this, or if vmap cannot run it."""
    patience: int = 7
    """Each start of the first search gets this many calls of the model before it may be dropped for being too low."""
    second_search_growth: int = 3
    """The second search has this many times the starts. A model with one other optimum is likely to have more."""
    second_search_patience: int = 15
    """The patience of the second search. It can be larger, since few models need that search."""

    def num_starts(self, cost: Cost) -> int:
        """The starts of the first search, for a model of that cost."""
        if cost.looped or cost.point_bytes > self.expensive_point_bytes:
            return self.starts_if_expensive
        return self.starts_if_cheap if cost.point_bytes < self.cheap_point_bytes else self.starts


_EFFORT = _Effort()


class Survey(NamedTuple):
    """What a search found besides the fit's own optimum and its relabellings."""

    points: Tensor
    """Shape (n, d): distinct optima that may hold mass, the highest first."""
    heights: Tensor
    """The log density at each optimum, less that at the fit's mean."""
    hits: Tensor
    """How many starts ended at each optimum."""
    relabelled: bool
    """Whether some starts ended at the fit's own optimum, with its components in another order."""
    exchanges: tuple[Exchange, ...] | None = None
    """The symmetries of the labels, or None if the search gave no reason to look for them."""


def survey(potential: Potential, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Survey:
    """Search around a fit."""
    failure = potential.last_failure
    try:
        ends = _search_twice(potential, mean, factor, seed, clock)
        return _distinct(potential, mean, factor, *_within_reach(potential, mean, ends))
    finally:
        potential.last_failure = failure  # What the model raises far out explains nothing about the fit.


def first_alike(potential: Potential, mean: Tensor, factor: Factor, points: Tensor) -> Tensor:
    """For each of `points`, the index of the first that has the same values in the user's own space."""
    draws = factor.even_draws(mean, RELABELLING.sd_draws, 0)
    with torch.no_grad():
        sites = potential.latent_values(torch.cat([points, draws])).values()
    scalars = torch.cat([(torch.view_as_real(x) if x.is_complex() else x).reshape(len(x), -1) for x in sites], 1)
    sds = scalars[len(points) :].std(0).clamp(min=1e-30)
    return are_alike(scalars[: len(points)] / sds).int().argmax(1)


def is_first(indices: Tensor) -> Tensor:
    """Which points come first among their like, given the result of `first_alike`."""
    return indices == torch.arange(len(indices), device=indices.device)


def _search_twice(potential: Potential, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Tensor:
    """Where the starts ended that did not come back to the fit."""
    count = _EFFORT.num_starts(potential.cost)
    searched = potential.pilot() or potential
    first = search(searched, mean, factor, count, _EFFORT.patience, clock, seed)
    if not first.settled.any():
        return first.points
    count *= _EFFORT.second_search_growth
    second = search(searched, mean, factor, count, _EFFORT.second_search_patience, clock, seed)
    return torch.cat([first.points, second.points])


def _within_reach(potential: Potential, mean: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Those of `points` that are high enough to hold mass, the highest first, and their heights."""
    if not len(points):
        return points, mean.new_zeros(0)
    values = evaluate_far_out(potential, potential.values, torch.cat([mean[None], points]), mean)
    heights, order = (values[0] - values[1:]).sort(descending=True)
    is_within_reach = heights > -MULTISTART.within_reach
    return points[order][is_within_reach], heights[is_within_reach]


def _distinct(potential: Potential, mean: Tensor, factor: Factor, points: Tensor, heights: Tensor) -> Survey:
    """Merge the points that stand for the same answer, and drop those that stand for the fit's own."""
    if not len(points):
        return Survey(points, heights, heights, relabelled=False)
    labels = Labels.find(potential, mean, factor)
    aligned = labels.aligned(points, mean, factor)
    # The fit goes first, so an index of zero means that a point is like the fit.
    firsts = first_alike(potential, mean, factor, torch.cat([mean[None], aligned]))
    is_new = is_first(firsts)[1:]
    hits = firsts.bincount(minlength=len(firsts))[1:]
    is_the_fit_relabelled = (firsts[1:] == 0) & (aligned != points).any(1)
    return Survey(aligned[is_new], heights[is_new], hits[is_new], bool(is_the_fit_relabelled.any()), labels.exchanges)
