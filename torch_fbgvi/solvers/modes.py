"""The other optima of a posterior: which are new, which are relabellings, and the best Gaussian at each."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock, OutOfTimeError
from ..basics.errors import FBGVIError
from ..engine.calls import user_code
from ..engine.target import Target
from ..families import Factor
from ..potentials.base import Potential
from .adaptive import AdaptiveSolver
from .base import Iterate
from .search import WITHIN_REACH, search

# Starts of the first search. A model that is large, or that vmap cannot run, gets the second number.
STARTS = 12
FEW_STARTS = 4
LARGE_POINT_BYTES = 2**20
# A model this small gets twice the starts, at next to no cost.
SMALL_POINT_BYTES = 2**15
# Where those find another optimum, this many times as many follow.
MORE_STARTS = 3
# Calls of the model that each start is sure of, in the first search and in the second.
FIRST_CALLS = 7
MORE_CALLS = 15
# Points whose scalars all agree within this many sds stand for the same answer.
SAME = 2.0
# A Gaussian that only has to be weighed, or to propose draws, needs no more accuracy, draws or steps than this.
ROUGH_TOLERANCE = 0.1
ROUGH_DRAWS = 2**12
ROUGH_STEPS = 80
# Nats by which another optimum must be better for a fit to move there. Less is noise in the two ELBOs.
BETTER = 0.25
# A mode with less mass than this, beside the largest, is left out.
LEAST_SHARE = 1e-3
# The most optima that are fitted in one go.
MAX_MODES = 8


class Mode(NamedTuple):
    """The best Gaussian at one optimum."""

    mean: Tensor
    factor: Factor
    elbo: float


class Survey(NamedTuple):
    """What a search found besides the fit's own optimum."""

    points: Tensor
    """Shape (n, d): distinct optima that may hold mass, the highest first."""
    heights: Tensor
    """The log density at each, over that at the fit's mean."""
    hits: Tensor
    """How many starts ended at each."""
    relabelled: bool
    """Whether some starts ended at the fit's own optimum, with its components in another order."""
    relabellings: int = 1
    """How many copies of the fit's optimum, itself included, the verified symmetries of the density make."""


class Modes(NamedTuple):
    """The modes that hold mass, the fit's own first."""

    modes: list[Mode]
    shares: list[float]
    relabelled: bool
    complete: bool
    """False if the search suggests that there are more."""
    relabellings: int = 1
    """As in `Survey`. The evidence is this many times the mass of `modes`."""


def survey(potential: Potential, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Survey:
    """Search around a fit. A model that raises far from its posterior has no optimum there."""
    cost, searched = potential.cost, potential.pilot() or potential
    count = FEW_STARTS if cost.looped or cost.point_bytes > LARGE_POINT_BYTES else STARTS
    count *= 2 if count == STARTS and cost.point_bytes < SMALL_POINT_BYTES else 1
    points, failure = mean.new_zeros(0, len(mean)), potential.last_failure
    try:
        with user_code():
            points, settled = search(searched, mean, factor, count, FIRST_CALLS, clock, seed)
            if settled.any():
                points = torch.cat(
                    [points, search(searched, mean, factor, MORE_STARTS * count, MORE_CALLS, clock, seed).points]
                )
    except OutOfTimeError:
        raise
    except Exception:
        if potential.collective:
            raise
    potential.last_failure = failure
    heights = mean.new_zeros(0)
    if len(points):
        values = potential.values(torch.cat([mean[None], points]))
        heights, order = (values[0] - values[1:]).sort(descending=True)
        points, heights = points[order][heights > -WITHIN_REACH], heights[heights > -WITHIN_REACH]
    if not len(points):
        return Survey(points, heights, heights, False)
    # Row 0 is the fit. Each point joins the first that it resembles.
    rows, levels = torch.cat([mean[None], points]), torch.cat([heights.new_zeros(1), heights])
    in_order, in_any_order = _alike(potential, mean, factor, rows)
    level = (levels[:, None] - levels).abs() < 0.5 + 0.1 * len(mean)
    first = (in_order | (in_any_order & level)).int().argmax(1)
    own = (first == torch.arange(len(rows), device=mean.device))[1:]
    relabelled = bool(((first == 0) & ~in_order[0]).any())
    return Survey(points[own], heights[own], first.bincount(minlength=len(rows))[1:][own], relabelled)


def settle(potential: Target, start: Tensor, factor: Factor, seed: int, clock: Clock, near: float = 0.0) -> Mode | None:
    """A rough fit from N(`start`, L Lᵀ), with the model's parameters held. It may end `near` its first optimum."""
    iterate = Iterate(start, factor, start.new_zeros(0))
    solver = AdaptiveSolver(potential, iterate, factor.family, False, ROUGH_TOLERANCE, ROUGH_DRAWS, seed)
    with suppress(FBGVIError), user_code():
        for _ in range(ROUGH_STEPS):
            clock.check()
            if solver.step()[1] < near or solver.outcome is not None:
                break
        if solver.outcome is None or solver.outcome.at_rest:
            return Mode(solver.iterate.mean, solver.iterate.factor, solver.elbo())
    return None


def other_modes(potential: Potential, own: Mode, points: Tensor, seed: int, clock: Clock) -> list[Mode]:
    """The distinct Gaussians that fits from `points` reach, the best first."""
    modes = [own]
    for point in points[:MAX_MODES]:
        mode = settle(potential, point, own.factor.scaled(0.3), seed, clock)
        if mode is not None and not any(_same(potential, known, mode) for known in modes):
            modes.append(mode)
    return sorted(modes[1:], key=lambda mode: -mode.elbo)


def weigh_modes(potential: Potential, own: Mode, found: Survey | None, seed: int, clock: Clock) -> Modes:
    """The fit's mode and the others that hold real mass. It searches, unless the fit has `found` them already."""
    found = found or survey(potential, own.mean, own.factor, seed, clock)
    others = other_modes(potential, own, found.points, seed, clock)
    modes = [own, *(mode for mode in others if mode.elbo > max(own.elbo, others[0].elbo) + math.log(LEAST_SHARE))]
    shares = own.mean.new_tensor([mode.elbo for mode in modes]).softmax(0).tolist()
    # Where several high optima were each found only once, there are likely to be others that no start found.
    high = found.heights > found.heights.max().clamp(min=0) - 3 if len(found.heights) else found.heights > 0
    complete = len(modes) < 3 or (int(high.sum()) <= MAX_MODES and int((found.hits[high] == 1).sum()) < 2)
    return Modes(modes, shares, found.relabelled, complete)


def better_mode(potential: Potential, own: Mode, found: Survey, seed: int, clock: Clock) -> Mode | None:
    """The best optimum of a survey, if it beats the fit. Only those whose density is about as high are tried."""
    modes = other_modes(potential, own, found.points[found.heights > -3.0][:3], seed, clock)
    return modes[0] if modes and modes[0].elbo > own.elbo + BETTER else None


def _same(potential: Potential, one: Mode, other: Mode) -> bool:
    in_order, in_any_order = _alike(potential, one.mean, one.factor, torch.stack([one.mean, other.mean]))
    return bool(in_order[0, 1] or (in_any_order[0, 1] and abs(one.elbo - other.elbo) < 2 * BETTER))


def _alike(potential: Potential, mean: Tensor, factor: Factor, points: Tensor) -> tuple[Tensor, Tensor]:
    """For each two of `points`: whether their scalars agree, and whether they do once sorted. Row 0 is `mean`."""
    with torch.no_grad():
        values = potential.latent_values(torch.cat([points, factor.even_draws(mean, 32, 0)])).values()
    scalars = torch.cat([(torch.view_as_real(x) if x.is_complex() else x).reshape(len(x), -1) for x in values], 1)
    scalars, sds = scalars[: len(points)], scalars[len(points) :].std(0).clamp(min=1e-30)
    ordered, order = scalars.sort(1)
    one, other = scalars / sds, ordered / sds[order[0]]
    return torch.cdist(one, one, torch.inf) < SAME, torch.cdist(other, other, torch.inf) < SAME
