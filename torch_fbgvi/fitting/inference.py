"""`infer`: from a potential to a checked posterior, with no more fitting than that needs.

Refinement corrects whatever the fit leaves, so the fit ends as soon as it is near its optimum, and is only diagonal
where a full one would be dear. If refinement finds that a better fit is the cheaper way on, it gets one.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import families
from ..basics.clock import Clock
from ..basics.errors import InputError, TooLargeError
from ..basics.tensors import make_generator, ordinary_modes, resolve_seed
from ..engine.target import RANDOM_DENSITY
from ..families import Diagonal, Family
from ..families.low_rank import Subspace
from ..families.normal_draws import normal
from ..posterior import Posterior, Refined, files
from ..posterior.files import Result
from ..potentials.base import Potential, check_potential
from ..refining.answer import Answer
from ..refining.ladder import FIT_FURTHER, cut_short
from ..solvers import causes
from ..solvers.adaptive import MAX_DRAWS, AdaptiveSolver
from ..solvers.base import Iterate, Outcome
from .loop import Loop
from .methods import MAX_STEPS, TOLERANCE


@dataclass(frozen=True)
class _Economy:
    near: float = 0.3
    """The fit ends with the first step that is shorter than this, in sds."""
    fast_ratio: float = 0.5
    very_near: float = 0.05
    """It goes on to this length while each step shrinks by that ratio, since the Gaussian itself may then pass."""
    most_steps: int = 200
    """A fit that is still far after these is left to the chains."""
    most_draws: int = 2**12
    dear_pairs: int = 200
    """A family whose steps need more pairs of draws than this is not the first to be tried."""
    dear_rank: int = 16
    dear_entries: int = 8
    """Nor is a low-rank one beyond that rank, or with this many entries for each coordinate in its sparse part."""
    steps_of_a_fit: int = 30
    """From which the cost of one is estimated."""
    checked_draws: int = 32
    """The model's arguments are checked against their bounds at these."""


ECONOMY = _Economy()

_STOPPED = ("interrupted", "max_seconds")
_ROUGH = Outcome("rough", "It went only as far as infer needed. For the best Gaussian, call fit.")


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


class _Fit(NamedTuple):
    result: Result
    better_gradients: float
    """What a better one would cost. It is infinite if there is none."""


def _refine(potential: Potential, fit: _Fit, seed: int, clock: Clock, progress: bool) -> Refined:
    posterior = Posterior(potential, fit.result)
    if posterior.status in _STOPPED:
        unfinished = Answer("Gaussian", "the fit is unfinished", {})
        return Refined(posterior, cut_short(unfinished, posterior.status), posterior.status)
    return posterior._refine(seed, clock, progress, fit.better_gradients)


def _with_more_draws(latest: Refined, earlier: Refined | None) -> Refined:
    """`latest`, unless it was cut short before it had draws as good as those of an earlier pilot."""
    if earlier is None or latest.status not in _STOPPED:
        return latest
    if (latest.effective_sample_size or 0) >= (earlier.effective_sample_size or 0):
        return latest
    return Refined(earlier.fit, cut_short(earlier._answer, latest.status), latest.status)


def _fit(potential: Potential, earlier: _Fit | None, seed: int, clock: Clock, progress: bool) -> _Fit:
    """The first fit, or the next better one: of the full family, and then converged."""
    # Learned parameters are part of the answer, and no refinement corrects them.
    learns = len(potential.parameters) > 0
    full = _full_family(potential)
    was_full = earlier is not None and earlier.result.factor.family is not Diagonal
    economises = earlier is None and not learns and full is not None and _is_dear(full, potential.dim)
    family = Diagonal if full is None or economises else full
    to_the_end = learns or was_full

    def solver(start: Iterate | None) -> AdaptiveSolver:
        if to_the_end:
            return AdaptiveSolver(potential, start, family, True, TOLERANCE, MAX_DRAWS, seed)
        return _RoughSolver(potential, start, family, True, TOLERANCE, ECONOMY.most_draws, seed)

    settings = {"lr": None, "seed": seed}
    most_steps = MAX_STEPS if to_the_end else ECONOMY.most_steps
    loop = Loop(potential, "FB-GVI", settings, most_steps, progress, False, None, None, 1, clock, verifies=to_the_end)
    with potential.parameters.at({}):
        result = loop.run(solver(None if earlier is None else _iterate(earlier.result)), solver)
    if potential.collective:  # Taken now, so that one rank can save alone later.
        result = result._replace(fingerprint=files.fingerprint(result, potential))

    if to_the_end or full is None or (result.status == "converged" and family is not Diagonal):
        return _Fit(result, math.inf)
    return _Fit(result, families.step_gradients(full, potential.dim) * ECONOMY.steps_of_a_fit)


def _iterate(result: Result) -> Iterate:
    return Iterate(result.mean, result.factor, result.mean.new_zeros(0))


def _is_dear(family: Family, dim: int) -> bool:
    if isinstance(family, Subspace):
        has_full_pattern = family.pattern.layout.size > ECONOMY.dear_entries * dim
        if has_full_pattern or family.planned_rank > ECONOMY.dear_rank:
            return True
    return family.least_pairs(dim) > ECONOMY.dear_pairs


def _full_family(potential: Potential) -> Family | None:
    """The family that `fit` would choose, or None if it would refuse the model as too large."""
    try:
        return families.without_giving_way(families.choose(None, potential))
    except TooLargeError:
        return None


class _RoughSolver(AdaptiveSolver):
    """Ends at the first short step on all the data, after the checks that no sampler can make up for."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._is_near = False
        self._last_distance = math.inf

    @property
    def outcome(self) -> Outcome | None:
        return super().outcome or (_ROUGH if self._is_near else None)

    def step(self) -> tuple[float, float]:
        counts = not self.warming_up
        elbo, distance = super().step()
        is_fast = distance < ECONOMY.fast_ratio * self._last_distance
        self._last_distance = distance
        is_short = distance < (ECONOMY.very_near if is_fast else ECONOMY.near)
        if counts and is_short and super().outcome is None:
            self._is_near = self._is_sound()
        return elbo, distance

    def out_of_steps(self) -> Outcome:
        self._is_sound()
        return _ROUGH

    def _is_sound(self) -> bool:
        mean, factor, _ = self.iterate
        if causes.is_random(self.potential, mean):
            raise InputError(RANDOM_DENSITY)
        causes.refuse_improper(self.potential, self.iterate)
        white = normal(ECONOMY.checked_draws, len(mean), make_generator(mean.device, self.seed), mean.dtype)
        return not self.potential.confine(mean + factor.color(white))
