"""How a low-rank family gets its directions, and when it needs others.

The first search looks at the Hessian at one point, and doubles the rank until nothing is left out. That is all that a
model needs whose sums are linear in the latents, since their directions are the same everywhere. Every later call
tests the directions on fresh draws. If they fail, it searches again, on a Hessian that is averaged over more draws.

The *shortfall* of a family is the largest error in a log sd that its directions leave, or zero within the tolerance.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..base import Factor, Key, Probe
from .directions import TEST, Hessian, NotFiniteError, Sketch, Surroundings, left_out
from .factor import LowRank
from .family import Limits, Subspace


@dataclass(frozen=True)
class _Keeping:
    """Which directions a search keeps."""

    margin: float = 0.5
    """A direction is kept down to this share of the curvature that a test objects to, so that a noisy test passes."""
    whole_from: float = 1 / 3
    """A rank above this share of d cannot be told from the sparse part, so every axis is taken."""
    most_leverage: float = 0.98
    """A coordinate gets an axis of its own if more than this share of it lies within the subspace. Too little of it
    is then left outside to show its entry of the sparse part."""


@dataclass(frozen=True)
class _Draws:
    """The draws over which the Hessian is averaged."""

    first_spread: float = 0.1
    """The first search takes one draw, with the sds times this. Further out, a row of a likelihood may be flat."""
    for_a_test: int = 2
    """A test takes one antithetic pair, which is enough to show whether the directions move from draw to draw."""
    for_a_search: int = 8
    """Directions that have failed a test do move, so every later search averages over at least this many draws."""
    growth: int = 4
    """After a search that fell short, the next has this many times the draws. That halves what chance leaves out."""
    least_gain: float = 0.8
    """Such a search must get below this share of the last shortfall. Otherwise chance is not the cause, and it is
    the last search."""
    most: int = 2048
    """No search follows if only more draws than this could remove the shortfall. Each costs a gradient a direction."""
    narrowings: tuple[float, ...] = (1.0, 0.3, 0.03)
    """While the gradient is not finite at the draws, the sds are multiplied by each of these in turn."""


@dataclass(frozen=True)
class _Forecast:
    """How the rank that a model needs is judged before any fit."""

    few: int = 8
    """The rank of the smaller trial search."""
    more: int = 32
    """The rank of the larger trial search. Both together cost far less than one dense step."""
    least_fall: float = 2.0
    """If the shortfall does not fall by this factor between the two ranks, the curvatures are all alike."""


KEEPING = _Keeping()
DRAWS = _Draws()
FORECAST = _Forecast()


def revised(
    family: Subspace, probe: Probe, mean: Tensor, factor: Factor, pairs: int, tolerance: float, *keys: Key
) -> Subspace:
    """`family`, if fresh draws from `factor` show nothing that it lacks. Otherwise one with other directions.

    `tolerance` is the error to accept in a log sd. A search may spend about as much as a step on that many `pairs`.
    """
    if family.final or family.is_whole:
        return family
    member = family.adopt(factor)
    with probe.doubled() as is_doubled:
        epsilon = torch.finfo(mean.dtype).eps if is_doubled else probe.epsilon
        for narrowing in DRAWS.narrowings:
            narrowed = member if narrowing == 1 else member.scaled(narrowing)
            near = Surroundings(probe, mean, narrowed, epsilon, keys)
            with suppress(NotFiniteError):
                if family.shortfall is None:
                    return _searched(family, near, near.hessian(1, "search", DRAWS.first_spread), tolerance)
                return _tested(family, near, pairs, tolerance)
    return replace(family, shortfall=math.inf, final=family.shortfall == math.inf)


def rank_forecast(family: Subspace, probe: Probe, mean: Tensor, factor: Factor, tolerance: float) -> float:
    """A hopeful guess at the rank that the model needs, from two small searches. It is infinite if they gain nothing.

    It takes the curvatures beyond those searches to fall as 1 / k², as those of a running sum do.
    """

    def shortfall_at(rank: int) -> float:
        small = replace(family, limits=Limits(None, rank))
        return revised(small, probe, mean, factor, 0, tolerance, "forecast").shortfall or 0.0

    shortfall = shortfall_at(FORECAST.more)
    if not shortfall:
        return FORECAST.more
    if shortfall_at(FORECAST.few) < FORECAST.least_fall * shortfall:
        return math.inf
    return FORECAST.more * math.sqrt(shortfall / tolerance)


def _tested(family: Subspace, near: Surroundings, pairs: int, tolerance: float) -> Subspace:
    """The family if it passes its test, and otherwise the result of a new search, with its own shortfall."""
    last_shortfall = family.shortfall
    num_draws = max(DRAWS.for_a_search, pairs // (family.rank + TEST.probes))
    if last_shortfall:
        num_draws = max(num_draws, DRAWS.growth * family.search_draws)

    def shortfall_of(candidate: Subspace, count: int, name: str) -> float:
        hessians = near.hessian(count, name), near.hessian(count, f"{name} again")
        return _shortfall(candidate.adopt(near.factor), *hessians, tolerance)

    own_axes = _own_axes_for(family.adopt(near.factor), family.own_axes)
    if len(own_axes) > len(family.own_axes):
        family = family.with_own_axes(own_axes)
    if not shortfall_of(family, num_draws if last_shortfall else DRAWS.for_a_test, "test"):
        return replace(family, shortfall=0.0) if last_shortfall else family

    family = _searched(family, near, near.hessian(num_draws, "search"), tolerance)
    shortfall = shortfall_of(family, num_draws, "second test")
    final = _is_final(family, shortfall, last_shortfall, num_draws, tolerance)
    return replace(family, shortfall=shortfall, search_draws=num_draws, final=final)


def _is_final(
    family: Subspace, shortfall: float, last_shortfall: float | None, num_draws: int, tolerance: float
) -> bool:
    """Whether two searches in a row have fallen short, and a further one on more draws would not help."""
    if not (shortfall and last_shortfall):
        return False
    is_no_better = shortfall > DRAWS.least_gain * last_shortfall
    draws_needed = num_draws * (shortfall / tolerance) ** 2
    return family.limits.fixed or is_no_better or draws_needed > DRAWS.most


def _searched(family: Subspace, near: Surroundings, hessian: Hessian, tolerance: float) -> Subspace:
    """The family with the directions of `hessian`. The rank doubles until nothing is left out, or up to its limit."""
    limits = family.limits
    factor = family.adopt(near.factor)
    is_fitted = family.shortfall is not None
    negligible = 2 * tolerance  # A curvature changes a log sd by half as much.
    sketch = Sketch(hessian, factor)
    rank = min(limits.most, max(limits.first_rank, family.rank + family.rank // 4))
    while True:
        may_take_every_axis = limits.most == factor.dim
        if may_take_every_axis and rank > KEEPING.whole_from * factor.dim:
            return family.whole(factor)
        rows, importance, sparse = sketch.directions(rank, negligible, trust_factor=is_fitted)
        num_important = int((importance > KEEPING.margin * negligible).sum())
        count = limits.most if limits.fixed else min(num_important, limits.most)
        found = replace(family, own_axes=family.own_axes[:0], found=rows[:count].clone())
        member = found.adopt(factor) if is_fitted else _rough_member(found, sparse, importance[:count])
        has_room_to_spare = num_important <= min(rank, count)
        shortfall = 0.0 if has_room_to_spare else _shortfall(member, hessian, hessian, tolerance)
        if not shortfall or rank == limits.most:
            return replace(found, shortfall=shortfall).with_own_axes(_own_axes_for(member, family.own_axes))
        rank = min(2 * rank, limits.most)


def _shortfall(factor: LowRank, hessian: Hessian, again: Hessian, tolerance: float) -> float:
    """The largest error in a log sd that the family of `factor` leaves, or zero if that is within the tolerance."""
    error = left_out(factor, hessian, again, 2 * tolerance) / 2
    return error if error > tolerance else 0.0


def _own_axes_for(factor: LowRank, known: Tensor) -> Tensor:
    """The `known` coordinates, and any other that lies almost wholly within the subspace and is not global."""
    is_within = factor.leverages > KEEPING.most_leverage
    is_within.index_fill_(0, factor.family.global_coordinates, False)
    return is_within.index_fill_(0, known, True).nonzero()[:, 0]


def _rough_member(family: Subspace, sparse: Factor, curvatures: Tensor) -> LowRank:
    """The member with that sparse part, and with those further curvatures along the directions that were found."""
    member = family.adopt(sparse)
    scales = torch.cat([curvatures.new_ones(family.num_globals), (1 + curvatures).rsqrt()])
    return family.adopt(member.joined(sparse.tensor, member.marginal.tensor * scales))
