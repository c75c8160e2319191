"""`infer`: from a potential to a checked posterior, with no more fitting than that needs.

Refinement corrects whatever the fit leaves, so the fit ends as soon as it is near its optimum, and is only diagonal
where a full one would be dear. If refinement finds that a better fit is the cheaper way on, it gets one.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import families
from ..basics.clock import Clock
from ..basics.errors import TooLargeError
from ..basics.tensors import ordinary_modes, resolve_seed
from ..families import Diagonal, Family
from ..families.low_rank import Subspace
from ..posterior import Posterior, Refined, files
from ..posterior.files import Result
from ..potentials.base import Potential, check_potential
from ..refining.answer import Answer
from ..refining.ladder import FIT_FURTHER, STOP_REASONS, cut_short
from ..solvers.adaptive import MAX_DRAWS, AdaptiveSolver
from ..solvers.base import Iterate
from .loop import Loop
from .methods import MAX_STEPS, TOLERANCE
from .rough import EFFORT, RoughSolver


@dataclass(frozen=True)
class _Economy:
    """Which families are too dear for a first fit. A diagonal one is then tried first."""

    dear_pairs: int = 200
    """A family is dear if a step needs more pairs of draws than this. A fit then costs as much as a run of chains."""
    dear_rank: int = 16
    """A low-rank family is dear beyond this rank."""
    steps_of_a_fit: int = 30
    """The cost of a better fit is estimated as that of this many steps."""


ECONOMY = _Economy()


@ordinary_modes()
def infer(
    potential: Potential, *, seed: int | None = None, progress: bool = True, max_seconds: float | None = None
) -> Refined:
    """The posterior itself, checked, in one call. It warns if the answer is not to be trusted.

    It takes the cheapest means that passes its own check: a Gaussian, importance sampling, or HMC in coordinates
    where a conditional Gaussian has removed the funnels. Ctrl-C returns what there is so far, marked as unreliable.

    Args:
        potential: From `from_pyro`, `from_log_prob`, `from_module` or `from_data`. Its parameters are learned first.
        seed: Makes it repeatable and leaves the global generator alone. None takes a seed from that generator.
        progress: Whether to show what it is doing.
        max_seconds: After this time it returns its best draws so far, with the status "max_seconds".

    Raises:
        FBGVIError: For a bad option, an improper posterior, or a model whose latents change.
    """
    clock = Clock(max_seconds)
    seed = resolve_seed(seed)
    check_potential(potential).check_context()
    with potential.shortcuts():
        fit = None
        refined = None
        while refined is None or refined.status == FIT_FURTHER:
            fit = potential.run_together(
                functools.partial(_fit, earlier=fit, seed=seed, clock=clock, progress=progress)
            )
            refined = _with_more_draws(_refine(potential, fit, seed, clock, progress), refined)
    refined._warn_if_unreliable()
    potential.parameters.assign(refined.params)  # After the warning, which may raise.
    return refined


class _Plan(NamedTuple):
    family: Family
    converges: bool
    """Whether the fit goes on to the tolerance of `fit`. If not, it is rough."""


class _Fit(NamedTuple):
    result: Result
    better_gradients: float
    """What a better one would cost. It is infinite if there is none."""


def _refine(potential: Potential, fit: _Fit, seed: int, clock: Clock, progress: bool) -> Refined:
    posterior = Posterior(potential, fit.result)
    if posterior.status in STOP_REASONS:
        unfinished = Answer("Gaussian", "the fit is unfinished", {})
        return Refined(posterior, cut_short(unfinished, posterior.status), posterior.status)
    return posterior._refine(seed, clock, progress, fit.better_gradients)


def _with_more_draws(latest: Refined, earlier: Refined | None) -> Refined:
    """`latest`, unless it was cut short before it had draws as good as those of an earlier pilot."""
    if earlier is None or latest.status not in STOP_REASONS:
        return latest
    if (latest.effective_sample_size or 0) >= (earlier.effective_sample_size or 0):
        return latest
    return Refined(earlier.fit, cut_short(earlier._answer, latest.status), latest.status)


def _fit(potential: Potential, earlier: _Fit | None, seed: int, clock: Clock, progress: bool) -> _Fit:
    """The first fit, or the next better one: of the full family, and then converged."""
    full_family = _full_family(potential)
    family, converges = _next_plan(potential, full_family, earlier)

    def solver(start: Iterate | None) -> AdaptiveSolver:
        if converges:
            return AdaptiveSolver(potential, start, family, True, TOLERANCE, MAX_DRAWS, seed)
        return RoughSolver(potential, start, family, seed)

    settings = {"lr": None, "seed": seed}
    most_steps = MAX_STEPS if converges else EFFORT.most_steps
    loop = Loop(potential, "FB-GVI", settings, most_steps, progress, False, None, None, 1, clock, verifies=converges)
    start = None if earlier is None else _iterate(earlier.result)
    with potential.parameters.at({}):
        result = loop.run(solver(start), solver)
    if potential.collective:  # Taken now, so that one rank can save alone later.
        result = result._replace(fingerprint=files.fingerprint(result, potential))

    is_the_best_gaussian = result.status == "converged" and family is not Diagonal
    if converges or full_family is None or is_the_best_gaussian:
        return _Fit(result, math.inf)
    return _Fit(result, families.step_gradients(full_family, potential.dim) * ECONOMY.steps_of_a_fit)


def _next_plan(potential: Potential, full_family: Family | None, earlier: _Fit | None) -> _Plan:
    # Learned parameters are part of the answer, and no refinement corrects them.
    has_parameters = len(potential.parameters) > 0
    had_full_family = earlier is not None and earlier.result.factor.family is not Diagonal
    converges = has_parameters or had_full_family
    if full_family is None:
        return _Plan(Diagonal, converges)
    starts_diagonal = earlier is None and not has_parameters and _is_dear(full_family, potential.dim)
    return _Plan(Diagonal if starts_diagonal else full_family, converges)


def _iterate(result: Result) -> Iterate:
    return Iterate(result.mean, result.factor, result.mean.new_zeros(0))


def _is_dear(family: Family, dim: int) -> bool:
    has_high_rank = isinstance(family, Subspace) and family.planned_rank > ECONOMY.dear_rank
    return has_high_rank or family.least_pairs(dim) > ECONOMY.dear_pairs


def _full_family(potential: Potential) -> Family | None:
    """The family that `fit` would choose, or None if it would refuse the model as too large."""
    try:
        return families.without_giving_way(families.choose(None, potential))
    except TooLargeError:
        return None
