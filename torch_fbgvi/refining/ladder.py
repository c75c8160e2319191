"""The means of refinement, in order of cost: the Gaussian as it is, importance sampling, and chains."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock, OutOfTimeError
from ..basics.tensors import derive_seed, make_generator
from ..engine.target import Target
from ..engine.verification import VERIFIED_DRAWS
from ..families.draws import normal
from ..potentials.base import Potential
from ..sampling.adequacy import MANY_DIMS, MAX_ERROR, Adequacy, examine
from ..solvers.modes import Mode, Modes, Survey, weigh_modes
from . import mixture
from .answer import Answer
from .chains import ChainRun
from .progress import Progress
from .weighting import correct

# The Gaussian stands as it is while its errors are within this share of what the verdict allows.
GAUSSIAN_SHARE = 0.7

_STOPPED = {"interrupted": "it was interrupted", "max_seconds": "its time ran out"}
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
        return Answer("Gaussian", f"{_STOPPED['interrupted']}, and it has not been checked", {}), "interrupted"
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
        self._chains: ChainRun | None = None

    def run(self) -> tuple[Answer, str]:
        try:
            self._progress.stage("other modes")
            modes = weigh_modes(self._potential, self._start.mode, self._start.survey, self._seed, self._clock)
            with self._potential.doubled():
                answer = self._mixture(modes.modes) if len(modes.modes) > 1 else self._single()
        except _FitFurtherError:
            return self._best_so_far(), FIT_FURTHER
        except (KeyboardInterrupt, OutOfTimeError) as error:
            status = "max_seconds" if isinstance(error, OutOfTimeError) else "interrupted"
            return cut_short(self._best_so_far(), status), status
        answer = _with_survey(answer, modes)
        return answer, "unreliable" if answer.doubt else "converged"

    def _single(self) -> Answer:
        start = self._start
        adequacy = self._examine(self._potential, start.mode, self._seed)
        errors = adequacy.errors
        error = max(errors.mean, errors.log_sd)
        evidence = {"error": error, "witness": adequacy.witness}
        self._gaussian = Answer("Gaussian", "the Gaussian is not good enough", evidence)
        # Among many coordinates the largest error is mostly noise. Only a converged fit is given that excuse.
        is_large = len(start.mode.mean) >= MANY_DIMS
        believed_error = errors.least if is_large and start.converged else error
        if adequacy.adequate and believed_error <= GAUSSIAN_SHARE * MAX_ERROR and (start.converged or not is_large):
            pool = adequacy.pool
            estimate = None if pool.weights.collapsed else pool.log_evidence()
            return self._gaussian._replace(doubt="").with_log_evidence(estimate)
        if weighted := correct(adequacy.pool):
            return weighted
        if adequacy.adequate and is_large and start.better_fit_gradients < math.inf:
            raise _FitFurtherError
        del adequacy
        self._chains = ChainRun(self._potential, start.mode, self._seed, self._clock, self._progress)
        if self._chains.pilot() > start.better_fit_gradients and start.mode.factor.family.misses_correlations:
            raise _FitFurtherError
        return self._chains.finish()

    def _mixture(self, modes: list[Mode]) -> Answer:
        self._gaussian = self._gaussian._replace(doubt="the Gaussian covers only one of several modes")
        answers = []
        for index, mode in enumerate(modes):
            part = mixture.Part(self._potential, modes, index)
            seed = derive_seed(self._seed, index)
            answer = correct(self._examine(part, mode, seed).pool)
            if answer is None:
                chains = ChainRun(part, mode, seed, self._clock, self._progress)
                chains.pilot()
                answer = chains.finish()
            answers.append(answer)
        return mixture.join(answers, modes, self._seed)

    def _examine(self, target: Target, mode: Mode, seed: int) -> Adequacy:
        self._progress.stage("importance sampling")
        return examine(target, mode.mean, mode.factor, None, seed, self._clock)

    def _best_so_far(self) -> Answer:
        return (self._chains and self._chains.best_so_far()) or self._gaussian


def cut_short(answer: Answer, status: str) -> Answer:
    """`answer`, marked as unreliable because the time ran out or the user interrupted."""
    return answer._replace(doubt=f"{_STOPPED[status]}, and {answer.doubt or 'the draws are fewer than planned'}")


def _with_survey(answer: Answer, modes: Modes) -> Answer:
    """With what the search for other modes adds to the verdict and to the evidence."""
    evidence = answer.evidence | {"relabelled": modes.relabelled}
    if "log_evidence" in evidence:
        evidence["log_evidence"] += math.log(modes.relabellings)
    doubt = answer.doubt or ("" if modes.complete else "there seem to be more modes than the search has found")
    return answer._replace(doubt=doubt, evidence=evidence)


def _some_draws(answer: Answer, mode: Mode, seed: int) -> Tensor:
    generator = make_generator(mode.mean.device, seed, "verified")
    if answer.centre is None or answer.offsets is None:
        return mode.mean + mode.factor.color(normal(VERIFIED_DRAWS, len(mode.mean), generator, mode.mean.dtype))
    weights = answer.centre.new_ones(len(answer.offsets)) if answer.weights is None else answer.weights
    return answer.centre + answer.offsets[torch.multinomial(weights, VERIFIED_DRAWS, True, generator=generator)]
