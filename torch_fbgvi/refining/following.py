"""Draws of one mode that its own Gaussian cannot give: under the conditional Gaussian, or by plain chains.

Wherever the density shows spreads to follow, the conditional Gaussian is built, and built again if the draws show
that it was misplaced. Its draws are weighted if that is efficient, and moved by HMC otherwise. If a pilot of those
chains promises a long run, plain chains under the fitted Gaussian get a pilot too. In a large model with
only weak spreads they get theirs first, since the map would be dear and they may be good enough.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import make_generator
from ..conditional.map import ConditionalMap
from ..conditional.placement import Guess, Moments
from ..conditional.pool import ConditionalPool
from ..conditional.spreads import Spreads, find_spreads
from ..engine.coordinates import Map, Transformed
from ..engine.target import Target
from ..sampling.budget import relative_work, wanted_draws
from ..sampling.evidence import log_evidence
from ..sampling.preconditioner import Affine, Preconditioner
from ..sampling.sampler import Sampler
from ..solvers.modes import Mode
from .answer import Answer
from .drafting import Drafter
from .progress import Progress
from .weighting import CONDITIONAL_WEIGHTS, correct_conditional

PLAIN_CHAINS = "HMC"
CONDITIONAL_CHAINS = "conditional Gaussian and HMC"
_BUILDING = "following the spreads"


@dataclass(frozen=True)
class _Choice:
    """Which map the chains get. Costs are in gradients for each effective draw."""

    good_gradients: float = 15.0
    """A map that is this cheap is kept without looking further. Another pilot would cost more than it could save."""
    poor_gradients: float = 50.0
    """Only a conditional map that is dearer than this is compared with plain chains."""
    plain_handicap: float = 2.0
    """The factor that plain chains must save. Their pilot flatters them, since it seldom enters a funnel."""
    most_steps: float = 24.0
    """A conditional map is dropped if its trajectories need more steps than this. A good one needs about four."""
    cheap_dim: int = 200
    """Up to this size, building a map costs less than the draws of even good plain chains."""
    most_builds: int = 4
    """Each build moves the map by up to a few sds, and a rough fit is seldom further off than that many."""


CHOICE = _Choice()


class _Candidate(NamedTuple):
    """Chains under one map."""

    method: str
    sampler: Sampler
    handicap: float
    """The factor on its gradients when candidates are compared."""

    def price(self) -> float:
        return self.handicap * self.sampler.gradients_per_draw()

    def answer(self) -> Answer:
        draws = self.sampler.draws
        found = self.sampler.mixing()
        evidence = {
            "effective_sample_size": found.effective_draws,
            "r_hat": found.r_hat,
            "num_divergences": draws.num_divergences,
            "num_chains": draws.num_chains,
        }
        offsets = draws.offsets().flatten(0, 1)
        return Answer(self.method, self.sampler.fault(), evidence, draws.centre, offsets, None, draws.statistics())


class Follower:
    """Call `pilot`, and then `finish`. If either is interrupted, `best_so_far` may still have an answer.

    Args:
        target: The posterior, or the part of it that belongs to one mode.
        mode: The Gaussian that was fitted to it.
        bounded: Gives a mask of the coordinates whose latents are constrained.
        seed: For all the draws.
        clock: It is checked between steps.
        progress: Shows the stage.
        elsewhere: A point around which most plain chains start, so that each finds its own way to a mode.
    """

    def __init__(
        self,
        target: Target,
        mode: Mode,
        bounded: Callable[[], Tensor],
        seed: int,
        clock: Clock,
        progress: Progress,
        elsewhere: Tensor | None = None,
    ) -> None:
        self._target = target
        self._mode = mode
        self._bounded = functools.cache(bounded)
        self._seed = seed
        self._clock = clock
        self._progress = progress
        self._generator = make_generator(mode.mean.device, seed, "chains")
        self._centre = mode.mean
        """Where plain chains start. A conditional map that has climbed moves it."""
        self._weighted: Answer | None = None
        self._elsewhere = elsewhere
        self._best: _Candidate | None = None
        """Of the chains that have finished their pilot."""
        self._latest: _Candidate | None = None

    @functools.cached_property
    def spreads(self) -> Spreads:
        """The coordinates to follow."""
        mean, factor, *_ = self._mode
        return find_spreads(self._target, mean, factor, self._generator, self._clock, self._bounded())

    def pilot(self, most_gain: float = math.inf) -> float:
        """Choose the means, and return the gradients that a better Gaussian could save: those of plain chains.

        Raises:
            FarBelowError: If the conditional fits climb over `most_gain` nats.
        """
        plain_go_first = self._target.dim > CHOICE.cheap_dim and not self.spreads.are_strong
        if plain_go_first:
            self._try_plain_chains()
        if len(self.spreads.indices) and not self._has_chains_within(CHOICE.good_gradients):
            self._try_conditional(most_gain)
        if self._has_weighted_answer():
            return 0.0
        if not plain_go_first and not self._has_chains_within(CHOICE.poor_gradients):
            self._try_plain_chains()
        assert self._best is not None
        return self._best.sampler.gradients_needed() if self._best.method == PLAIN_CHAINS else 0.0

    def finish(self) -> Answer:
        """Sample by the means that was chosen."""
        if self._weighted is not None and not self._weighted.doubt:
            return self._weighted
        assert self._best is not None
        self._progress.stage(self._best.method, wanted_draws(self._target))
        self._best.sampler.finish()
        answer = self._best.answer()
        self._progress.draws(answer.evidence["effective_sample_size"])
        return answer if answer.doubt else answer.with_log_evidence(log_evidence(self._best.sampler, self._clock))

    def point_far_above(self, nats: float) -> Tensor | None:
        """Where the highest chain is after the pilot, if its density exceeds that at the fit's mean by `nats`."""
        if self._best is None:
            return None
        points = torch.cat([self._mode.mean[None], self._best.sampler.chains.position.points])
        values = self._target.values(points)
        return points[values.argmin()] if values.min() < values[0] - nats else None

    def best_so_far(self) -> Answer | None:
        """The draws that are worth most, if there are any."""
        answers = [] if self._weighted is None else [self._weighted]
        chains = self._best or self._latest
        if chains is not None and chains.sampler.keep_best():
            answers.append(chains.answer())
        return max(answers, key=lambda answer: answer.evidence["effective_sample_size"], default=None)

    def _try_conditional(self, most_gain: float) -> None:
        """Build the conditional Gaussian and try it, and build it again for as long as it proves misplaced."""
        drafter = Drafter(self._target, self._mode, most_gain, self._seed, self._clock)
        self._progress.stage(_BUILDING)
        draft = drafter.first(self.spreads.indices, self._bounded())
        builds_left = CHOICE.most_builds - 1
        while draft is not None:
            better_place = self._try_map(draft.pool, may_move=builds_left > 0)
            if better_place is None:
                return
            self._progress.stage(_BUILDING)
            draft = drafter.at(better_place, draft.builder)
            builds_left -= 1

    def _try_map(self, pool: ConditionalPool, may_move: bool) -> Guess | None:
        """Weight its draws, or run a pilot of chains. The result is where to build again, if that would help."""
        self._centre = pool.centre
        moments = pool.followed_trend()
        if pool.is_promising() and not moments.is_misplaced:
            moments = self._try_weights(pool)
            if self._has_weighted_answer():
                return None
        if moments.is_misplaced and may_move:
            return Guess.from_moments(pool.change, moments)
        return self._try_conditional_chains(pool.change, moments, may_move)

    def _try_weights(self, first: ConditionalPool) -> Moments:
        """Weight draws until they pass, fail, or show the map to be misplaced."""
        self._progress.stage(CONDITIONAL_WEIGHTS, wanted_draws(self._target))
        moments = first.followed_trend()
        for answer, pool in correct_conditional(first):
            self._weighted = answer
            self._progress.draws(answer.evidence["effective_sample_size"])
            if pool.can_adapt():
                moments = pool.followed_moments()
            if moments.is_misplaced:
                self._weighted = answer._replace(doubt="the conditional Gaussian is not yet in its place")
                break
        return moments

    def _try_conditional_chains(self, change: ConditionalMap, moments: Moments, may_move: bool) -> Guess | None:
        followed = change.followed
        # One axis has the same knots wherever it starts, and a second pilot that disagrees will not be the last.
        is_first_pilot = self._latest is None or self._latest.method == PLAIN_CHAINS
        may_move = may_move and len(followed) > 1 and is_first_pilot
        preconditioner = Preconditioner.of_marginal(change.origin, followed, *moments)
        handicap = relative_work(self._target, change.size)
        candidate = self._start(CONDITIONAL_CHAINS, change, preconditioner, followed, handicap)
        sampler = candidate.sampler

        if not sampler.pilot(CHOICE.most_steps):
            return None
        self._keep_if_best(candidate)
        is_good = sampler.gradients_per_draw() <= CHOICE.good_gradients
        if may_move and not is_good and _moments_of(sampler, followed).is_misplaced:
            return _guess_of(sampler, followed)
        return None

    def _has_weighted_answer(self) -> bool:
        return self._weighted is not None and not self._weighted.doubt

    def _has_chains_within(self, gradients_per_draw: float) -> bool:
        return self._best is not None and self._best.sampler.gradients_per_draw() <= gradients_per_draw

    def _try_plain_chains(self) -> None:
        change = Affine(self._centre, self._mode.factor)
        first = Preconditioner.identity(self._centre)
        elsewhere = None if self._elsewhere is None else self._mode.factor.whiten(self._elsewhere - self._centre)
        candidate = self._start(PLAIN_CHAINS, change, first, self.spreads.indices, CHOICE.plain_handicap, elsewhere)
        candidate.sampler.pilot()
        self._keep_if_best(candidate)

    def _start(
        self,
        method: str,
        change: Map,
        first: Preconditioner,
        leading: Tensor,
        handicap: float,
        elsewhere: Tensor | None = None,
    ) -> _Candidate:
        self._progress.stage(f"warming up {method}")
        target = Transformed(self._target, change)
        sampler = Sampler(target, first, leading, self._generator, self._clock, self._progress.draws, elsewhere)
        self._latest = _Candidate(method, sampler, handicap)
        return self._latest

    def _keep_if_best(self, candidate: _Candidate) -> None:
        if self._best is None or candidate.price() < self._best.price():
            self._best = candidate


def _moments_of(sampler: Sampler, followed: Tensor) -> Moments:
    white, _ = sampler.draws.with_gradients()
    return Moments.of(white[:, followed])


def _guess_of(sampler: Sampler, followed: Tensor) -> Guess:
    draws = sampler.draws
    return Guess.from_draws(draws.centre, draws.offsets().flatten(0, 1), followed)
