"""The means of refinement, in order of cost: the Gaussian as it is, importance sampling, and chains."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock, OutOfTimeError
from ..basics.tensors import derive_seed, make_generator
from ..conditional.build import FarBelowError
from ..engine.target import Target
from ..engine.verification import VERIFIED_DRAWS
from ..families.normal_draws import normal
from ..potentials.base import Potential
from ..sampling.adequacy import MANY_DIMS, MAX_ERROR, first_pool, judge
from ..sampling.importance import Pool
from ..solvers.modes import Mode, Modes, Survey, better_mode, weigh_modes
from . import mixture
from .answer import Answer
from .following import Follower
from .progress import Progress
from .prospects import correlations_would_help
from .weighting import correct_gaussian


@dataclass(frozen=True)
class _Shortcuts:
    gaussian_share: float = 0.7
    """The Gaussian stands as it is while its errors are within this share of what the verdict allows."""
    promising_share: float = 0.4
    strong_spread: float = 0.7
    """It is not examined if less than that share of its first draws is effective, and a spread scores this much."""
    most_gain: float = 10.0
    cheap_dim: int = 200
    """A model up to this size is fitted again where the conditional fits climb by over that many nats."""
    hopeless_log_sd: float = 5.0
    """A larger one has no evidence to weigh modes by, if the log weights of its diagonal fit spread this much."""


SHORTCUTS = _Shortcuts()


STOP_REASONS = {"interrupted": "it was interrupted", "max_seconds": "its time ran out"}
FIT_FURTHER = "fit_further"
"""The status of a refinement that gave way, because a better fit is the cheaper next step."""


class Start(NamedTuple):
    """The fit that a refinement begins with."""

    mode: Mode
    survey: Survey | None
    converged: bool
    better_fit_gradients: float = math.inf
    """What a better fit would cost, if the caller can make one."""


class _FitFurtherError(Exception):
    pass


def refine(potential: Potential, start: Start, seed: int, clock: Clock, show_progress: bool) -> tuple[Answer, str]:
    """The answer and its status. When it is cut short, that is the best that there is so far."""
    progress = Progress(show_progress)
    try:
        with potential.shortcuts(keep=True):
            while True:
                answer, status = _Ladder(potential, start, seed, clock, progress).run()
                with potential.doubled():
                    if status == FIT_FURTHER or potential.verify(_some_draws(answer, start.mode, seed)):
                        return answer, status
    except KeyboardInterrupt:
        return Answer("Gaussian", f"{STOP_REASONS['interrupted']}, and it has not been checked", {}), "interrupted"
    finally:
        progress.close()


class _Ladder:
    def __init__(self, potential: Potential, start: Start, seed: int, clock: Clock, progress: Progress) -> None:
        self._potential = potential
        self._start = start
        self._seed = seed
        self._clock = clock
        self._progress = progress
        self._gaussian = Answer("Gaussian", "it has not been checked", {})
        self._follower: Follower | None = None

    def run(self) -> tuple[Answer, str]:
        try:
            answer = self._mode_by_mode() if self._can_weigh_modes() else self._all_at_once()
        except _FitFurtherError:
            return self._best_so_far(), FIT_FURTHER
        except (KeyboardInterrupt, OutOfTimeError) as error:
            status = "max_seconds" if isinstance(error, OutOfTimeError) else "interrupted"
            return cut_short(self._best_so_far(), status), status
        return answer, "unreliable" if answer.doubt else "converged"

    def _can_weigh_modes(self) -> bool:
        mode = self._start.mode
        if self._potential.dim <= SHORTCUTS.cheap_dim or not mode.factor.family.misses_correlations:
            return True
        return self._first_pool(self._potential, mode, self._seed).weights.log_sd <= SHORTCUTS.hopeless_log_sd

    def _mode_by_mode(self) -> Answer:
        modes = self._modes()
        with self._potential.doubled():
            answer = self._mixture(modes.modes) if len(modes.modes) > 1 else self._single()
        return _with_survey(answer, modes)

    def _all_at_once(self) -> Answer:
        """Other modes can only cast doubt on these draws, so they are looked for last, if there is none yet."""
        with self._potential.doubled():
            answer = self._single()
        if answer.doubt:
            return answer
        modes = self._modes()
        if len(modes.modes) > 1:
            answer = answer._replace(doubt="there are several modes, which a diagonal Gaussian cannot weigh")
        return _with_survey(answer, modes)

    def _modes(self) -> Modes:
        self._progress.stage("other modes")
        return weigh_modes(self._potential, self._start.mode, self._start.survey, self._seed, self._clock)

    def _single(self) -> Answer:
        start = self._start
        self._follower = self._follower_of(self._potential, start.mode, self._seed)
        if answer := self._near_gaussian(self._follower):
            return answer
        is_cheap_to_fit = self._potential.dim <= SHORTCUTS.cheap_dim
        try:
            needed = self._follower.pilot(SHORTCUTS.most_gain if is_cheap_to_fit else math.inf)
        except FarBelowError as found:
            return self._any_mode(self._potential, self._mode_near(found.top), self._seed)
        is_dearer_than_a_fit = needed > start.better_fit_gradients
        if is_dearer_than_a_fit and start.mode.factor.family.misses_correlations:
            generator = make_generator(self._potential.device, self._seed, "prospects")
            if correlations_would_help(self._potential, start.mode, generator):
                raise _FitFurtherError
        return self._follower.finish()

    def _near_gaussian(self, follower: Follower) -> Answer | None:
        """The Gaussian or its weighted draws, if either is good enough."""
        start = self._start
        pool = self._first_pool(self._potential, start.mode, self._seed)
        self._gaussian = self._gaussian._replace(doubt="the Gaussian is not good enough")
        if _is_better_followed(pool, follower):
            return None

        adequacy = judge(pool, self._seed, self._clock)
        error = max(adequacy.errors.mean, adequacy.errors.log_sd)
        self._gaussian = self._gaussian._replace(evidence={"error": error, "witness": adequacy.witness})
        # Among many coordinates the largest error is mostly noise. Only a converged fit is given that excuse.
        is_large = self._potential.dim >= MANY_DIMS
        allowed = SHORTCUTS.gaussian_share * MAX_ERROR
        is_excusable = adequacy.adequate and is_large and adequacy.errors.least <= allowed
        if (adequacy.adequate and error <= allowed) or (is_excusable and start.converged):
            estimate = None if pool.weights.collapsed else pool.log_evidence()
            return self._gaussian._replace(doubt="").with_log_evidence(estimate)
        may_pass_if_converged = adequacy.adequate and is_large and start.better_fit_gradients < math.inf
        if is_excusable and may_pass_if_converged:
            raise _FitFurtherError
        weighted = None if _is_better_followed(pool, follower) else correct_gaussian(pool)
        if weighted is None and may_pass_if_converged:
            raise _FitFurtherError
        return weighted

    def _mixture(self, modes: list[Mode]) -> Answer:
        self._gaussian = self._gaussian._replace(doubt="the Gaussian covers only one of several modes")
        answers = [
            self._any_mode(mixture.Part(self._potential, modes, index), mode, derive_seed(self._seed, index))
            for index, mode in enumerate(modes)
        ]
        return mixture.join(answers, modes, self._seed)

    def _any_mode(self, target: Target, mode: Mode, seed: int) -> Answer:
        """Draws from around a Gaussian that cannot be the answer itself."""
        if weighted := correct_gaussian(self._first_pool(target, mode, seed)):
            return weighted
        follower = self._follower_of(target, mode, seed)
        if target is self._potential:  # The draws of one part of a mixture are no answer.
            self._follower = follower
        follower.pilot()
        return follower.finish()

    def _mode_near(self, point: Tensor) -> Mode:
        """A fit from `point`, or the first one if that is no better."""
        own = self._start.mode
        found = Survey(point[None], point.new_zeros(1), point.new_ones(1), relabelled=False)
        return better_mode(self._potential, own, found, self._seed, self._clock) or own

    def _follower_of(self, target: Target, mode: Mode, seed: int) -> Follower:
        bounded = functools.partial(_bounded, self._potential, mode.mean)
        return Follower(target, mode, bounded, seed, self._clock, self._progress)

    def _first_pool(self, target: Target, mode: Mode, seed: int) -> Pool:
        self._progress.stage("importance sampling")
        return first_pool(target, mode.mean, mode.factor, seed, self._clock)

    def _best_so_far(self) -> Answer:
        return (self._follower and self._follower.best_so_far()) or self._gaussian


def _is_better_followed(pool: Pool, follower: Follower) -> bool:
    is_promising = pool.weights.effective_draws >= SHORTCUTS.promising_share * len(pool)
    return not is_promising and follower.spreads.strength >= SHORTCUTS.strong_spread


def cut_short(answer: Answer, status: str) -> Answer:
    """`answer`, marked as unreliable because the time ran out or the user interrupted."""
    return answer._replace(doubt=f"{STOP_REASONS[status]}, and {answer.doubt or 'the draws are fewer than planned'}")


def _with_survey(answer: Answer, modes: Modes) -> Answer:
    """With what the search for other modes adds to the verdict and to the evidence."""
    evidence = answer.evidence | {"relabelled": modes.relabelled}
    if "log_evidence" in evidence:
        evidence["log_evidence"] += math.log(modes.relabellings)
    doubt = answer.doubt or ("" if modes.complete else "there seem to be more modes than the search has found")
    return answer._replace(doubt=doubt, evidence=evidence)


def _bounded(potential: Potential, point: Tensor) -> Tensor:
    """A mask of the coordinates whose latents have a constrained support."""
    free = potential.layout.split(point[None])
    with torch.no_grad():
        own = potential.latent_values(point[None])
    is_bounded = [own[name].is_complex() or not torch.equal(own[name], free[name].to(point)) for name in free]
    sizes = torch.tensor(potential.layout.sizes, device=point.device)
    return torch.tensor(is_bounded, device=point.device).repeat_interleave(sizes)


def _some_draws(answer: Answer, mode: Mode, seed: int) -> Tensor:
    generator = make_generator(mode.mean.device, seed, "verified")
    if answer.centre is None or answer.offsets is None:
        return mode.mean + mode.factor.color(normal(VERIFIED_DRAWS, len(mode.mean), generator, mode.mean.dtype))
    weights = answer.centre.new_ones(len(answer.offsets)) if answer.weights is None else answer.weights
    return answer.centre + answer.offsets[torch.multinomial(weights, VERIFIED_DRAWS, True, generator=generator)]
