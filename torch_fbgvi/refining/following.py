"""Draws of one mode that its own Gaussian cannot give: under the conditional Gaussian, or by plain chains.

Wherever the density shows spreads to follow, the conditional Gaussian is built, and built again if the draws show
that it was misplaced. Its draws are weighted if that is efficient, and moved by HMC otherwise. If a pilot of those
chains promises a long run, plain chains under the fitted Gaussian get a pilot too.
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
from ..basics.tensors import derive_seed, make_generator
from ..conditional.build import Builder, Guess
from ..conditional.map import ConditionalMap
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
from .progress import Progress
from .weighting import CONDITIONAL_WEIGHTS, correct_conditional

PLAIN_CHAINS = "HMC"
CONDITIONAL_CHAINS = "conditional Gaussian and HMC"


@dataclass(frozen=True)
class _Choice:
    first_draws: int = 256
    """The weighted draws that judge a map."""
    good_gradients: float = 15.0
    """A map that gives an effective draw for this many gradients is kept without looking further."""
    poor_gradients: float = 50.0
    """Only a conditional map that needs more than this is compared with plain chains."""
    plain_handicap: float = 2.0
    """The factor that those must then save. Their pilot flatters them, since it seldom enters a funnel."""
    most_steps: float = 24.0
    """A conditional map is dropped if its trajectories need more steps than this."""
    largest_to_deepen: int = 10_000
    lost_to_deepen: float = 0.002
    """A map of up to that size gets fits at the bottom of its funnel if its first draws lose over this share."""
    lost_if_cured: float = 0.5
    """Dearer fits are tried until the loss has fallen by this factor."""
    most_builds: int = 4
    misplaced_sds: float = 1.0
    too_narrow: float = 1.5
    """A map is built again if its marginal was this far off, in its own sds, or too narrow by this factor."""


CHOICE = _Choice()


class _Draft(NamedTuple):
    builder: Builder
    pool: ConditionalPool
    """The first weighted draws of its latest map."""


class _Candidate(NamedTuple):
    method: str
    sampler: Sampler
    handicap: float
    """The factor on its gradients when candidates are compared."""

    def price(self) -> float:
        return self.handicap * self.sampler.gradients_per_draw()

    def answer(self) -> Answer:
        draws, found = self.sampler.draws, self.sampler.mixing()
        evidence = {
            "effective_sample_size": found.effective_draws,
            "r_hat": found.r_hat,
            "num_divergences": draws.num_divergences,
            "num_chains": draws.num_chains,
        }
        offsets = draws.offsets().flatten(0, 1)
        return Answer(self.method, self.sampler.fault(), evidence, draws.centre, offsets, None, draws.statistics())


class Follower:
    """Call `pilot`, and then `finish`. If either is interrupted, `best_so_far` may still have an answer."""

    def __init__(
        self, target: Target, mode: Mode, bounded: Callable[[], Tensor], seed: int, clock: Clock, progress: Progress
    ) -> None:
        self._target = target
        self._mode = mode
        self._bounded = functools.cache(bounded)
        self._seed = seed
        self._clock = clock
        self._progress = progress
        self._generator = make_generator(mode.mean.device, seed, "chains")
        self._centre = mode.mean
        self._num_drafts = 0
        self._most_gain = math.inf
        self._weighted: Answer | None = None
        self._best: _Candidate | None = None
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
        self._most_gain = most_gain
        if len(self.spreads.indices):
            self._try_conditional()
        if self._has_weighted_answer():
            return 0.0
        if self._best is None or self._best.sampler.gradients_per_draw() > CHOICE.poor_gradients:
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

    def best_so_far(self) -> Answer | None:
        """The draws that are worth most, if there are any."""
        answers = [] if self._weighted is None else [self._weighted]
        chains = self._best or self._latest
        if chains is not None and chains.sampler.keep_best():
            answers.append(chains.answer())
        return max(answers, key=lambda answer: answer.evidence["effective_sample_size"], default=None)

    def _try_conditional(self) -> None:
        draft = self._first_draft()
        for attempt in range(1, CHOICE.most_builds + 1):
            guess = draft and self._try_map(draft.pool, is_last=attempt == CHOICE.most_builds)
            if draft is None or guess is None:
                return
            draft = self._draft(draft.builder, guess)

    def _first_draft(self) -> _Draft | None:
        """It follows all the spreads. If that goes badly, the bounded ones alone are tried too.

        A mean can score as a spread does, through the noise around it, and holding it still pins the true spreads.
        """
        followed = self.spreads.indices
        draft = self._draft_of(followed, self._mode.mean)
        if draft is not None and draft.pool.has_trend():
            return draft
        bounded = followed[self._bounded()[followed]]
        if not 0 < len(bounded) < len(followed):
            return draft
        other = self._draft_of(bounded, draft.pool.centre if draft else self._mode.mean, may_add_spreads=False)
        return max(filter(None, [draft, other]), key=lambda each: float(each.pool.logs.median()), default=None)

    def _draft_of(self, followed: Tensor, point: Tensor, may_add_spreads: bool = True) -> _Draft | None:
        factor = self._mode.factor
        builder = Builder(
            self._target, factor.conditional_sds(), may_add_spreads, self._most_gain, self._seed, self._clock
        )
        return self._draft(builder, Guess(point, followed, factor.marginal_sds()[followed].square().diag()))

    def _draft(self, builder: Builder, guess: Guess) -> _Draft | None:
        self._progress.stage("following the spreads")
        change = builder.build(guess)
        if change is None:
            return None
        self._num_drafts += 1
        seed = derive_seed(self._seed, self._num_drafts)
        pool = ConditionalPool.first(self._target, change, CHOICE.first_draws, seed, self._clock)
        lost = _lost_share(pool) if change.size <= CHOICE.largest_to_deepen else 0.0
        for deeper in builder.deepened() if lost > CHOICE.lost_to_deepen else ():
            other = ConditionalPool.first(self._target, deeper, CHOICE.first_draws, seed, self._clock)
            pool = min(pool, other, key=_lost_share)
            if _lost_share(pool) < CHOICE.lost_if_cured * lost:
                break
        return _Draft(builder, pool)

    def _try_map(self, pool: ConditionalPool, is_last: bool) -> Guess | None:
        """Weight its draws, or run a pilot of chains. The result is where to build again, if that would help."""
        change = pool.change
        followed = change.followed
        self._centre = change.origin
        moments = pool.followed_trend()
        if pool.has_trend() and not _is_misplaced(*moments):
            moments = self._try_weights(pool)
            if self._has_weighted_answer():
                return None
        if _is_misplaced(*moments) and not is_last:
            return _guess_from_moments(change, *moments)

        had_pilot = self._best is not None
        first = Preconditioner.of_marginal(change.origin, followed, *moments)
        latest = self._start(CONDITIONAL_CHAINS, change, first, followed, relative_work(self._target, change.size))
        if not latest.sampler.pilot(CHOICE.most_steps):
            return None
        self._keep_if_best(latest)
        draws = latest.sampler.draws
        white = draws.with_gradients()[0][:, followed]
        is_good = latest.sampler.gradients_per_draw() <= CHOICE.good_gradients
        # One axis has the same knots wherever it starts, and a second pilot that disagrees will not be the last.
        can_improve = len(followed) > 1 and not had_pilot
        if is_good or not can_improve or not _is_misplaced(white.mean(0), white.mT.cov().view(len(followed), -1)):
            return None
        return _guess_from_draws(draws.centre, draws.offsets().flatten(0, 1), followed)

    def _try_weights(self, first: ConditionalPool) -> tuple[Tensor, Tensor]:
        """Weight draws until they pass, fail, or show the map to be misplaced. The result is the followed moments."""
        self._progress.stage(CONDITIONAL_WEIGHTS, wanted_draws(self._target))
        moments = first.followed_trend()
        for answer, pool in correct_conditional(first):
            self._weighted = answer
            self._progress.draws(answer.evidence["effective_sample_size"])
            moments = pool.followed_moments() if pool.can_adapt() else moments
            if _is_misplaced(*moments):
                self._weighted = answer._replace(doubt="the conditional Gaussian is not yet in its place")
                break
        return moments

    def _has_weighted_answer(self) -> bool:
        return self._weighted is not None and not self._weighted.doubt

    def _try_plain_chains(self) -> None:
        change = Affine(self._centre, self._mode.factor)
        first = Preconditioner.identity(self._centre)
        candidate = self._start(PLAIN_CHAINS, change, first, self.spreads.indices, CHOICE.plain_handicap)
        candidate.sampler.pilot()
        self._keep_if_best(candidate)

    def _start(self, method: str, change: Map, first: Preconditioner, leading: Tensor, handicap: float) -> _Candidate:
        self._progress.stage(f"warming up {method}")
        target = Transformed(self._target, change)
        sampler = Sampler(target, first, leading, self._generator, self._clock, self._progress.draws)
        self._latest = _Candidate(method, sampler, handicap)
        return self._latest

    def _keep_if_best(self, candidate: _Candidate) -> None:
        if self._best is None or candidate.price() < self._best.price():
            self._best = candidate


def _lost_share(pool: ConditionalPool) -> float:
    return pool.lost_share() if pool.logs.isfinite().any() else 1.0


def _is_misplaced(mean: Tensor, covariance: Tensor) -> bool:
    """Whether these moments are far from those of the standard normal that the map expects."""
    widest = torch.linalg.eigvalsh(covariance)[-1].sqrt()
    return bool(mean.abs().max() > CHOICE.misplaced_sds or widest > CHOICE.too_narrow)


def _guess_from_moments(change: ConditionalMap, mean: Tensor, covariance: Tensor) -> Guess:
    """The image under the map of these moments of its followed coordinates, by the unscented transform."""
    spread = len(mean) ** 0.5 * torch.linalg.cholesky(covariance).mT
    white = change.origin.new_zeros(2 * len(mean), len(change.origin))
    white[:, change.followed] = mean + torch.cat([spread, -spread])
    return _guess_from_draws(change.origin, change.forward(white).points - change.origin, change.followed)


def _guess_from_draws(centre: Tensor, offsets: Tensor, followed: Tensor) -> Guess:
    mean = offsets.mean(0)
    centred = (offsets[:, followed] - mean[followed]).to(centre)
    return Guess(centre + mean, followed, centred.mT @ centred / len(centred))
