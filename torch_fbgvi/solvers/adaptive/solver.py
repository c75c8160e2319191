"""`AdaptiveSolver`: it prepares each step, hands it to its stage, and decides what follows a finished set of draws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from ... import families
from ...basics.errors import FitError
from ...basics.tensors import derive_seed
from ...engine.target import Target
from ...estimators import Estimator, Stein
from ...families import Diagonal, Family, Pairs
from .. import causes
from ..base import Iterate, Outcome
from ..descent import Descent, DescentState, Proposal
from ..parameter_metric import initial_metric
from ..start import cold_start
from . import revision, warm_up
from .set_step import FinishedSet, SetStep
from .state import Stage, State, load, save
from .stopping import Record, StopRule


@dataclass(frozen=True)
class _FirstSet:
    """How far the first set of draws grows beyond the least that its family needs."""

    free_bytes: int = 2**19
    """It grows while the model's intermediate results fit in this many bytes. So small a call is mostly overhead, and
    more draws add little to its time."""
    max_free_pairs: int = 256
    """It grows to at most this many pairs, beyond which the solver's own arithmetic would be felt."""


@dataclass(frozen=True)
class _Narrowing:
    """How an iterate is repaired whose draws are not all finite."""

    rate: float = 0.8
    """The n-th attempt multiplies the sds by this to the power n. A wall in the far tail thus costs little width."""
    min_factor: float = 0.1
    """No attempt multiplies the sds by less than this."""
    max_attempts: int = 24
    """So many attempts narrow the sds by more than the digits of a float64."""
    retreat: float = 0.9
    """Before the first step, the mean itself may be beyond a wall. Each attempt but the first then also moves it this
    share of the way to the potential's start, which is known to be finite."""


_FIRST_SET = _FirstSet()
_NARROWING = _Narrowing()

# A float32 model that has not converged after this many steps may lack digits, so its message suggests float64.
_LONG_RUN = 96


class AdaptiveSolver:
    """Chooses its own start, step sizes and numbers of draws.

    Args:
        potential: The target.
        start: A warm start, or None.
        family: What to fit.
        learn: Whether to learn the potential's parameters.
        tolerance: The largest error to accept in any mean (in sds) or log sd.
        max_draws: The most draws in one set.
        seed: Decides the start and all draws.
    """

    def __init__(
        self,
        potential: Target,
        start: Iterate | None,
        family: Family,
        learn: bool,
        tolerance: float,
        max_draws: int,
        seed: int,
    ) -> None:
        self.potential = potential
        self.seed = seed
        self.limits = tolerance, max_draws
        self.estimator: Estimator = Stein()
        self._learn = learn
        self._pilot = potential.pilot()
        self._cached_descent: tuple[tuple[Stage, Family, int], Descent] | None = None
        self._start = self._cold_start() if start is None else start
        stage = warm_up.first_stage(family, potential.dim) if start is None else Stage.FIRST_SET
        self._state = self._enter(stage, State(stage, family, self._descent_from_start(), Record(0)))

    @property
    def family(self) -> Family:
        """What it fits now. A sparse or low-rank family grows when draws show that it has to."""
        return self._state.family

    @property
    def iterate(self) -> Iterate:
        return _in_family(self._state.iterate, self.family)

    @property
    def outcome(self) -> Outcome | None:
        return self._state.outcome

    @property
    def warming_up(self) -> bool:
        """Whether the next step is on a diagonal Gaussian or on part of the data, and not on the problem itself."""
        return self._state.stage.is_preliminary

    @property
    def located(self) -> bool:
        return self._state.stage is Stage.LATER_SET

    def elbo(self) -> float:
        return self._state.elbo

    def step(self) -> tuple[float, float]:
        state = self._state
        if revision.is_family_check_due(state):
            state = self._with_family_revised(state)
        descent = self._descent(state)
        state = state.with_iterate(self._finite_iterate(descent, state))
        point = descent.at(state.iterate)

        has_all_the_data = descent.potential is self.potential
        if has_all_the_data and revision.is_target_check_due(state):
            if restarted := self._restarted_if_target_changed(state):
                self._state = restarted
                return -point.objective, math.inf
            causes.refuse_improper(self.potential, state.iterate)

        proposal = descent.propose(state.descent)
        state = state.with_step_counted(proposal, point.objective, descent.rounding(point))
        if state.stage.is_preliminary:
            self._state = self._preliminary_step(descent, state, proposal)
        else:
            result = SetStep(descent, state, proposal, self._rule(state.family)).take()
            self._state = self._after_set(result) if isinstance(result, FinishedSet) else result
        return state.elbo, state.distance

    def out_of_steps(self) -> Outcome:
        state = self._state
        if not state.stage.is_preliminary:
            causes.refuse_improper(self.potential, self.iterate)
        shortfall = families.shortfall(state.family)
        if shortfall.error and shortfall.is_final:
            return Outcome("max_steps", f"It ran out of steps. {shortfall.message}")
        is_far = state.distance > self._tolerance
        left = f"about {state.distance:.2g} sd still to go" if is_far else "its error not yet confirmed"
        advice = causes.float64_advice(self.potential) if state.steps > _LONG_RUN else ""
        return Outcome(
            "max_steps", f"It ran out of steps with {left}. Raise max_steps, or reparameterise the model.{advice}"
        )

    def state_dict(self) -> dict[str, Any]:
        return save(self._state, self._start)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state, self._start = load(state, self.family)
        self._cached_descent = None
        if self._state.steps_on_set and self._state.outcome is None:
            # An unbroken run has evaluated this iterate already, and does not count it in its next step.
            self._descent(self._state).at(self._state.iterate)

    # What follows a step

    def _preliminary_step(self, descent: Descent, state: State, proposal: Proposal) -> State:
        """Take the step of the warm-up or the pilot, or go on to the next stage."""
        if not warm_up.is_near(state):
            advanced = descent.advance(proposal) if warm_up.is_worth_continuing(state) else None
            if advanced is not None:
                return state._replace(descent=advanced)
            is_on_part_of_the_data = descent.potential is not self.potential
            if is_on_part_of_the_data and not state.descent.uses_lbfgs:
                # W has not settled, so the iterate may have run off along a direction that only other rows constrain.
                state = state.with_iterate(self._start)
        next_stage = Stage.PILOT if state.stage is Stage.WARM_UP else Stage.FIRST_SET
        return self._enter(next_stage, state)

    def _after_set(self, finished: FinishedSet) -> State:
        """Begin a larger set, or end the fit with a verdict."""
        state = finished.state
        if not self._is_last(finished):
            record = self._rule(state.family).next_set(state.record, finished.measured_error)
            return state._replace(stage=Stage.LATER_SET, record=record, previous=state.iterate, objectives=())
        if restarted := self._restarted_if_target_changed(state):
            return restarted
        shortfall = families.shortfall(state.family)
        if shortfall.error:
            return state._replace(outcome=Outcome("capped", shortfall.message))
        return state._replace(outcome=causes.verdict(self.potential, state.iterate, finished.ending, self._tolerance))

    def _is_last(self, finished: FinishedSet) -> bool:
        """Whether the fit is exact enough, or a larger set could not improve it."""
        state, _, ending = finished
        if ending.wandering is not None:
            return True
        if revision.falls_far_short(state.family) and state.descent.uses_lbfgs:
            return True
        family_may_improve = not families.shortfall(state.family).is_final
        if self._rule(state.family).is_over(state.record, math.inf if family_may_improve else ending.error):
            return True
        return ending.stalled and causes.too_few_digits(self.potential, state.iterate) is not None

    # Beginning a stage

    def _cold_start(self) -> Iterate:
        mean, sds = cold_start(self._pilot or self.potential, self.seed)
        parameters = self.potential.parameters.flat(mean) if self._learn else mean.new_zeros(0)
        return Iterate(mean, Diagonal(sds), parameters)

    def _descent_from_start(self) -> DescentState:
        return DescentState(self._start, initial_metric(self._start.parameters))

    def _enter(self, stage: Stage, state: State) -> State:
        """Begin `stage` at the state's iterate, with no memory of earlier steps or sets."""
        if stage is Stage.PILOT and self._pilot is None:
            stage = Stage.FIRST_SET
        if stage is Stage.WARM_UP:
            pairs = warm_up.WARM_UP.pairs
        else:
            pairs = self._first_pairs(state.family)
            state = state.with_iterate(_in_family(state.iterate, state.family))
        descent = state.descent.restarted()
        return state._replace(stage=stage, descent=descent, record=Record(pairs), previous=None, objectives=())

    def _first_pairs(self, family: Family) -> int:
        least = family.least_pairs(self.potential.dim)
        cost = self.potential.cost
        if cost.looped:
            return least
        free = min(_FIRST_SET.max_free_pairs, _FIRST_SET.free_bytes // cost.point_bytes)
        leaving_room_for_a_second_set = self._rule(family).max_pairs // 4
        return max(least, min(free, leaving_room_for_a_second_set))

    # Testing the family and the target

    def _with_family_revised(self, state: State) -> State:
        """Let the family compare its structure with the target near the iterate, and adopt any change."""
        mean, factor, parameters = state.iterate
        if len(parameters):
            self.potential.parameters.assign(self.potential.parameters.values(parameters))
        keys = self.seed, "family", state.steps
        family = families.revised(self._target(state), mean, factor, state.record.pairs, self._tolerance, *keys)
        if family is factor.family:
            return state
        revised = state._replace(family=family)
        if state.stage is not Stage.LATER_SET:
            return self._enter(state.stage, revised)
        if family.name != state.family.name:  # The optima of two kinds of family cannot be compared.
            return self._enter(Stage.FIRST_SET, revised)
        # Only the directions have changed, so this set starts again and is still compared with the one before.
        record = state.record._replace(pairs=max(family.least_pairs(len(mean)), state.record.pairs))
        descent = DescentState(_in_family(state.iterate, family), state.descent.metric)
        return revised._replace(descent=descent, record=record, objectives=())

    def _restarted_if_target_changed(self, state: State) -> State | None:
        """A fresh first set, if draws from the iterate show that the potential or the family has to change."""
        mean, factor, _ = state.iterate
        fresh = State(Stage.FIRST_SET, state.family, state.descent, Record(0), steps=1, elbo=state.elbo)
        if self.potential.confine(revision.draws_for_bounds(self.potential, state.iterate, self.seed)):
            self._pilot = None
            fresh = fresh._replace(descent=self._descent_from_start())
        elif wider := factor.family.widened(self.potential, mean, factor, derive_seed(self.seed, state.steps)):
            fresh = fresh._replace(family=wider)
        else:
            return None
        self._cached_descent = None
        return self._enter(Stage.FIRST_SET, fresh)

    # What a step works with

    @property
    def _tolerance(self) -> float:
        return self.limits[0]

    def _rule(self, family: Family) -> StopRule:
        tolerance, max_draws = self.limits
        dim = self.potential.dim
        learns = self._learn and len(self.potential.parameters) > 0
        is_mean_field = family.misses_correlations and not families.shortfall(family).error
        return StopRule.for_fit(tolerance, max_draws, dim, family.least_pairs(dim), learns or is_mean_field)

    def _target(self, state: State) -> Target:
        return self._pilot if state.stage.is_preliminary and self._pilot else self.potential

    def _descent(self, state: State) -> Descent:
        """Descent on the state's set of draws."""
        key = state.stage, state.family, state.record.pairs
        if self._cached_descent is None or self._cached_descent[0] != key:
            self._cached_descent = None  # This frees the old draws before the new ones are made.
            self._cached_descent = key, Descent(self._target(state), self._draws(state))
        return self._cached_descent[1]

    def _draws(self, state: State) -> Pairs:
        """The state's set of draws.

        A resumed run must get the same ones, so they are arranged for a factor that does not follow the iterate.
        """
        mean, factor, _ = state.iterate
        if state.previous:
            reference = factor.family.adopt(state.previous.factor)
        else:
            reference = factor.family.independent(torch.ones_like(mean))
        pairs = state.record.pairs
        return reference.pairs(pairs, self.seed, state.stage.value, pairs)

    def _finite_iterate(self, descent: Descent, state: State) -> Iterate:
        """The state's iterate, narrowed if need be until V and its gradient are finite at every draw."""
        iterate = state.iterate
        for attempt in range(1, _NARROWING.max_attempts + 1):
            if math.isfinite(descent.at(iterate).objective):
                return iterate
            mean, factor, parameters = iterate
            if state.steps == 0 and attempt > 1:
                mean = mean.lerp(self.potential.start.to(mean), _NARROWING.retreat)
            narrowing = max(_NARROWING.min_factor, _NARROWING.rate**attempt)
            iterate = Iterate(mean, factor.scaled(narrowing), parameters)
        raise FitError(
            "Found no finite point to go on from: the log density or its gradient is NaN or infinite however close to "
            f"the mean the draws are. Check all the data for NaN. {causes.wall(self.potential)}"
        )


def _in_family(iterate: Iterate, family: Family) -> Iterate:
    return iterate._replace(factor=family.adopt(iterate.factor))
