"""The means of refinement, in order of cost: the Gaussian as it is, importance sampling, and chains.

Each means has its own check, and the first that passes gives the answer. Where several modes hold mass, each gets its
own draws, and `mixture` joins them.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from enum import Enum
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
from ..sampling.adequacy import MANY_DIMS, MAX_ERROR, Adequacy, first_pool, judge
from ..sampling.importance import Pool
from ..solvers.modes import Mode, Modes, Survey, better_mode, weigh_modes
from . import mixture
from .answer import Answer
from .following import Follower
from .progress import Progress
from .prospects import correlations_would_help
from .weighting import correct_gaussian


@dataclass(frozen=True)
class _Rungs:
    """When a means is taken, and when it is passed over."""

    gaussian_share: float = 0.7
    """The Gaussian stands as it is while its errors are within this share of what `diagnose` allows."""
    promising_share: float = 0.4
    """A Gaussian is always examined if this share of its first weighted draws is effective. Any other is passed
    over if it has strong spreads."""
    cheap_dim: int = 200
    """Up to this size, a further fit costs less than chains from a poor one would."""
    most_gain: float = 10.0
    """Such a model is fitted again if its conditional fits or its first chains climb by more nats than this."""
    most_refits: int = 4
    """A new fit can end on another plateau, so this may happen several times."""
    hopeless_log_sd: float = 5.0
    """A larger model has no evidence to weigh modes by, if the log weights of its diagonal fit spread this much."""
    empty_share: float = 1e-9
    """The fit's own mode gets no draws if its ELBO gives it less of the mass than this. They can be very slow."""
    near_start_nats: float = 0.1
    """The model's start is near if it lies less than this many nats below the fit, for each coordinate."""


RUNGS = _Rungs()

STOP_REASONS = {"interrupted": "it was interrupted", "max_seconds": "its time ran out"}
"""By the status of a run that was cut short."""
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
    """Leaves the ladder with the status `FIT_FURTHER`."""


class _Standing(Enum):
    """How near a Gaussian comes to being the answer itself."""

    PASSES = "its errors are well within the limit"
    WITHIN_NOISE = "it is large, and noise could explain all that keeps it from passing"
    BORDERLINE = "it is large, and within the limit but not well"
    FAILS = "it has to be corrected"


def refine(potential: Potential, start: Start, seed: int, clock: Clock, show_progress: bool) -> tuple[Answer, str]:
    """The answer and its status. When it is cut short, that is the best that there is so far."""
    progress = Progress(show_progress)
    try:
        with potential.shortcuts(keep=True):
            while True:
                answer, status = _Ladder(potential, start, seed, clock, progress).run()
                if status == FIT_FURTHER or _shortcuts_hold(potential, _some_draws(answer, start.mode, seed)):
                    return answer, status
    except KeyboardInterrupt:
        return Answer("Gaussian", f"{STOP_REASONS['interrupted']}, and it has not been checked", {}), "interrupted"
    finally:
        progress.close()


def _shortcuts_hold(potential: Potential, draws: Tensor) -> bool:
    with potential.doubled():
        return potential.verify(draws)


class _Ladder:
    """One attempt at a refinement. It keeps the best answer so far, in case it is cut short."""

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
        if self._potential.dim <= RUNGS.cheap_dim or not mode.factor.family.misses_correlations:
            return True
        with self._potential.doubled():
            return self._pool_of_the_fit.weights.log_sd <= RUNGS.hopeless_log_sd

    @functools.cached_property
    def _pool_of_the_fit(self) -> Pool:
        return self._first_pool(self._potential, self._start.mode, self._seed)

    def _mode_by_mode(self) -> Answer:
        modes = self._modes()
        with self._potential.doubled():
            answer = self._mixture(modes) if len(modes.modes) > 1 else self._one_mode()
        return _with_survey(answer, modes)

    def _all_at_once(self) -> Answer:
        """Other modes can only cast doubt on these draws, so they are looked for last, if there is none yet."""
        with self._potential.doubled():
            answer = self._one_mode(self._another_start())
        if answer.doubt:
            return answer
        modes = self._modes()
        if len(modes.modes) > 1:
            answer = answer._replace(doubt="there are several modes, which a diagonal Gaussian cannot weigh")
        return _with_survey(answer, modes)

    def _modes(self) -> Modes:
        self._progress.stage("other modes")
        return weigh_modes(self._potential, self._start.mode, self._start.survey, self._seed, self._clock)

    def _another_start(self) -> Tensor | None:
        """The model's own start, if the fit is one of several optima and chains from there would soon reach one.

        Chains that all start in one basin can agree with each other for long, and still leave out the other basins.
        """
        survey = self._start.survey
        if survey is None or not len(survey.points):
            return None
        fitted = self._start.mode.mean
        start = self._potential.start.to(fitted)
        at_start, at_fit = self._potential.values(torch.stack([start, fitted]))
        return start if at_start - at_fit < RUNGS.near_start_nats * self._potential.dim else None

    def _one_mode(self, elsewhere: Tensor | None = None) -> Answer:
        follower = self._follower = self._follower_of(self._potential, self._start.mode, self._seed, elsewhere)
        return self._near_gaussian(follower) or self._far_from_gaussian(follower)

    def _near_gaussian(self, follower: Follower) -> Answer | None:
        """The Gaussian or its weighted draws, if either is good enough."""
        pool = self._pool_of_the_fit
        self._gaussian = self._gaussian._replace(doubt="the Gaussian is not good enough")
        if _is_better_followed(pool, follower):
            return None

        standing = self._examine(pool)
        # Among many coordinates the largest error is mostly noise. Only a converged fit is given that excuse.
        is_excused = standing is _Standing.WITHIN_NOISE and self._start.converged
        if standing is _Standing.PASSES or is_excused:
            estimate = None if pool.weights.collapsed else pool.log_evidence()
            return self._gaussian._replace(doubt="").with_log_evidence(estimate)
        can_fit_further = self._start.better_fit_gradients < math.inf
        if standing is _Standing.WITHIN_NOISE and can_fit_further:
            raise _FitFurtherError

        weighted = None if follower.spreads.may_hide_a_neck else correct_gaussian(pool)
        if weighted is None and standing is _Standing.BORDERLINE and can_fit_further:
            raise _FitFurtherError
        return weighted

    def _examine(self, pool: Pool) -> _Standing:
        adequacy = judge(pool, self._seed, self._clock)
        error = max(adequacy.errors.mean, adequacy.errors.log_sd)
        self._gaussian = self._gaussian._replace(evidence={"error": error, "witness": adequacy.witness})
        return _standing(adequacy, error)

    def _far_from_gaussian(self, follower: Follower) -> Answer:
        """Draws under the conditional Gaussian, or plain chains."""
        is_cheap_to_fit = self._potential.dim <= RUNGS.cheap_dim
        try:
            plain_gradients = follower.pilot(RUNGS.most_gain if is_cheap_to_fit else math.inf)
        except FarBelowError as found:
            return self._from_higher_up(found.top, self._start.mode, RUNGS.most_refits)
        if is_cheap_to_fit and (higher := self._mode_above_the_fit(follower)):
            return self._any_mode(self._potential, higher, self._seed)
        if plain_gradients > self._start.better_fit_gradients and self._better_fit_would_help():
            raise _FitFurtherError
        return follower.finish()

    def _mode_above_the_fit(self, follower: Follower) -> Mode | None:
        """An optimum that the pilot's chains have come upon, if it leaves the fit's own next to no mass."""
        own = self._start.mode
        point = follower.point_far_above(RUNGS.most_gain)
        better = None if point is None else self._better_mode(point, own)
        return better if better is not None and better.elbo > own.elbo + RUNGS.most_gain else None

    def _better_mode(self, point: Tensor, mode: Mode) -> Mode | None:
        """The fit that begins at `point`, if it beats `mode`."""
        found = Survey(point[None], point.new_zeros(1), point.new_ones(1), relabelled=False)
        return better_mode(self._potential, mode, found, self._seed, self._clock)

    def _better_fit_would_help(self) -> bool:
        mode = self._start.mode
        generator = make_generator(self._potential.device, self._seed, "prospects")
        return mode.factor.family.misses_correlations and correlations_would_help(self._potential, mode, generator)

    def _mixture(self, found: Modes) -> Answer:
        self._gaussian = self._gaussian._replace(doubt="the Gaussian covers only one of several modes")
        fit_is_empty = found.shares[0] < RUNGS.empty_share
        modes = found.modes[1:] if fit_is_empty else found.modes
        answers = [
            self._any_mode(mixture.Part(self._potential, modes, index), mode, derive_seed(self._seed, index))
            for index, mode in enumerate(modes)
        ]
        return mixture.join(answers, modes, self._seed, after_empty_mode=fit_is_empty)

    def _any_mode(self, target: Target, mode: Mode, seed: int, most_gain: float = math.inf) -> Answer:
        """Draws from around a Gaussian that cannot be the answer itself."""
        if weighted := correct_gaussian(self._first_pool(target, mode, seed)):
            return weighted
        follower = self._follower_of(target, mode, seed)
        if target is self._potential:  # The draws of one part of a mixture are no answer.
            self._follower = follower
        follower.pilot(most_gain)
        return follower.finish()

    def _from_higher_up(self, point: Tensor, mode: Mode, refits_left: int) -> Answer:
        """Draws from around a new fit, which begins at a `point` far above `mode`."""
        better = self._better_mode(point, mode)
        if better is None or refits_left == 1:
            return self._any_mode(self._potential, better or mode, self._seed)
        try:
            return self._any_mode(self._potential, better, self._seed, RUNGS.most_gain)
        except FarBelowError as higher:
            return self._from_higher_up(higher.top, better, refits_left - 1)

    def _follower_of(self, target: Target, mode: Mode, seed: int, elsewhere: Tensor | None = None) -> Follower:
        bounded = functools.partial(_bounded, self._potential, mode.mean)
        return Follower(target, mode, bounded, seed, self._clock, self._progress, elsewhere)

    def _first_pool(self, target: Target, mode: Mode, seed: int) -> Pool:
        self._progress.stage("importance sampling")
        return first_pool(target, mode.mean, mode.factor, seed, self._clock)

    def _best_so_far(self) -> Answer:
        return (self._follower and self._follower.best_so_far()) or self._gaussian


def _standing(adequacy: Adequacy, error: float) -> _Standing:
    allowed = RUNGS.gaussian_share * MAX_ERROR
    if adequacy.adequate and error <= allowed:
        return _Standing.PASSES
    is_large = adequacy.pool.potential.dim >= MANY_DIMS
    if adequacy.adequate and is_large:
        return _Standing.WITHIN_NOISE if adequacy.errors.least <= allowed else _Standing.BORDERLINE
    return _Standing.FAILS


def _is_better_followed(pool: Pool, follower: Follower) -> bool:
    is_promising = pool.weights.effective_draws >= RUNGS.promising_share * len(pool)
    return not is_promising and follower.spreads.are_strong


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
