"""HMC for one mode, under the best map that a short pilot of each finds.

The conditional Gaussian is tried first wherever the density shows spreads to follow. If its pilot promises a long
run, the map is built again around the pilot's draws, and then plain chains under the fitted Gaussian get a pilot too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import make_generator
from ..conditional.build import Marginal, build
from ..conditional.knots import ConditionalFits, find_pattern
from ..conditional.spreads import find_spreads
from ..engine.coordinates import Map, Transformed
from ..engine.target import Target
from ..sampling.budget import wanted_draws
from ..sampling.evidence import log_evidence
from ..sampling.preconditioner import Affine, Preconditioner
from ..sampling.sampler import Sampler
from ..solvers.modes import Mode
from .answer import Answer
from .progress import Progress

PLAIN = "HMC"
CONDITIONAL = "conditional Gaussian and HMC"


@dataclass(frozen=True)
class _Choice:
    good_gradients: float = 15.0
    """A map that gives an effective draw for this many gradients is kept without looking further."""
    poor_gradients: float = 50.0
    """Only a conditional map that needs more than this is compared with plain chains."""
    plain_advantage: float = 1.5
    """The factor that those must then save. Their pilot flatters them, since it seldom enters a funnel."""
    most_rebuilds: int = 2
    misplaced_sds: float = 1.5
    too_narrow: float = 2.0
    """A map is built again if its marginal was this far off, in its own sds, or too narrow by this factor."""


CHOICE = _Choice()


class _Candidate(NamedTuple):
    method: str
    sampler: Sampler

    def gradients_per_draw(self) -> float:
        sampler = self.sampler
        gradients = sampler.draws.length * sampler.chains.mean_steps * len(sampler.chains)
        return gradients / sampler.mixing().effective_draws


class ChainRun:
    """Call `pilot`, and then `finish`. If either is interrupted, `best_so_far` still has an answer."""

    def __init__(self, target: Target, mode: Mode, seed: int, clock: Clock, progress: Progress) -> None:
        self._target = target
        self._mode = mode
        self._seed = seed
        self._clock = clock
        self._progress = progress
        self._generator = make_generator(mode.mean.device, seed, "chains")
        self._best: _Candidate | None = None

    def pilot(self) -> float:
        """Choose the map, and return the gradients that finishing would take."""
        self._progress.stage("following the spreads")
        mean, factor = self._mode.mean, self._mode.factor
        spreads = find_spreads(self._target, mean, factor, self._generator, self._clock)
        followed = torch.tensor(spreads, dtype=torch.long, device=mean.device)
        if spreads:
            self._try_conditional(followed)
        if self._best is None or self._best.gradients_per_draw() > CHOICE.poor_gradients:
            self._try(PLAIN, Affine(mean, factor), Preconditioner.identity(mean), followed, CHOICE.plain_advantage)
        assert self._best is not None
        return self._best.sampler.gradients_needed()

    def finish(self) -> Answer:
        """Sample under the map that was chosen."""
        assert self._best is not None
        self._progress.stage(self._best.method, wanted_draws(self._target.dim))
        self._best.sampler.finish()
        answer = _answer(self._best)
        self._progress.draws(answer.evidence["effective_sample_size"])
        return answer if answer.doubt else answer.with_log_evidence(log_evidence(self._best.sampler, self._clock))

    def best_so_far(self) -> Answer | None:
        """None if the chains have hardly started."""
        return _answer(self._best) if self._best is not None and self._best.sampler.keep_best() else None

    def _try_conditional(self, followed: Tensor) -> None:
        point, factor = self._mode.mean, self._mode.factor
        pattern = find_pattern(self._target, followed, point)
        if pattern is None:
            return
        fits = ConditionalFits(self._target, followed, pattern, self._seed, self._clock)
        guess = Marginal(point[followed], factor.marginal_sds()[followed].square().diag())
        for _ in range(1 + CHOICE.most_rebuilds):
            built = build(fits, guess, point, factor.conditional_sds())
            if built is None:
                return
            change, expected = built
            latest = self._try(CONDITIONAL, change, Preconditioner.of_marginal(point, followed, *expected), followed)
            draws = latest.sampler.draws
            offsets = draws.offsets().flatten(0, 1)
            point = draws.centre + offsets.mean(0)
            guess = Marginal(point[followed], offsets[:, followed].to(point).mT.cov().view_as(expected.covariance))
            if latest.gradients_per_draw() <= CHOICE.good_gradients or not _is_misplaced(expected, guess):
                return

    def _try(
        self, method: str, change: Map, preconditioner: Preconditioner, leading: Tensor, advantage: float = 1.0
    ) -> _Candidate:
        """Run a pilot, and keep it if it beats the best by the factor `advantage`."""
        self._progress.stage(f"warming up {method}")
        target = Transformed(self._target, change)
        sampler = Sampler(target, preconditioner, leading, self._generator, self._clock, self._progress.draws)
        candidate = _Candidate(method, sampler)
        self._best = self._best or candidate
        sampler.pilot()
        if advantage * candidate.gradients_per_draw() < self._best.gradients_per_draw():
            self._best = candidate
        return candidate


def _is_misplaced(expected: Marginal, found: Marginal) -> bool:
    root = torch.linalg.cholesky(expected.covariance)
    shift = torch.linalg.solve_triangular(root, (found.mean - expected.mean)[:, None], upper=False)
    found_root, failed = torch.linalg.cholesky_ex(found.covariance)
    if failed:  # The chains have not moved, and say nothing.
        return False
    widest = torch.linalg.matrix_norm(torch.linalg.solve_triangular(root, found_root, upper=False), 2)
    return bool(shift.abs().max() > CHOICE.misplaced_sds or widest > CHOICE.too_narrow)


def _answer(candidate: _Candidate) -> Answer:
    sampler = candidate.sampler
    draws, found = sampler.draws, sampler.mixing()
    evidence = {
        "effective_sample_size": found.effective_draws,
        "r_hat": found.r_hat,
        "num_divergences": draws.num_divergences,
        "num_chains": draws.num_chains,
    }
    offsets = draws.offsets().flatten(0, 1)
    return Answer(candidate.method, sampler.fault(), evidence, draws.centre, offsets, None, draws.statistics())
