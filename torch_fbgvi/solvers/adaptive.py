"""The default solver: descent on a fixed set of draws, then on larger, fresh sets until the stop rule is content."""

from __future__ import annotations

import math
from enum import Enum
from typing import Any, NamedTuple

import torch

from .. import families
from ..basics.errors import FitError
from ..basics.tensors import derive_seed, make_generator
from ..engine.target import Target
from ..estimators import Estimator, Stein
from ..families import Diagonal, Family
from ..families.draws import normal
from . import causes, checkpoint, secants
from .base import Iterate, Outcome, gap
from .descent import Descent, Proposal, Search
from .metric import initial_metric
from .start import cold_start
from .stopping import Reading, Record, StopRule

# Where a step takes more pairs of draws than this, a diagonal fit on a few covers most of the way first.
DEAR_PAIRS = 48
WARM_UP_PAIRS = 7
# Distance, in sds, at which a warm-up or a pilot has done its job, and the most steps that it may take.
ROUGH_DISTANCE = 0.3
ROUGH_STEPS = 60
# The first set grows for as long as its intermediate results fit in this, since a call costs no more for it.
FREE_BYTES = 2**19
MAX_FIRST_PAIRS = 256
# The first step at which a fit that is still moving is tested for an improper posterior. Later tests double it.
FIRST_IMPROPER_TEST = 24
# See `StopRule.large`.
LARGE_DIM = 80
# Enough to resolve a strongly curved posterior to the tolerance, in seconds on a small model. The default.
MAX_DRAWS = 2**18
# Beyond this dimension a spread moves the ELBO little however well the data fix it, so no fit ends for being flat.
PATIENT_DIM = 1000
# Draws at which the model's arguments are checked against their bounds. They notice one percent of q's mass.
CHECKED_DRAWS = 256
# A model so large that they would hold more numbers than this gets fewer, down to an eighth.
CHECKED_NUMBERS = 2**25


class Stage(Enum):
    """In order. The first two only get near the optimum, on a diagonal Gaussian and on part of the data."""

    WARM_UP = "warm-up"
    PILOT = "pilot"
    FIRST_SET = "first set"
    LATER_SET = "later set"

    @property
    def rough(self) -> bool:
        return self in (Stage.WARM_UP, Stage.PILOT)


class _State(NamedTuple):
    stage: Stage
    search: Search
    record: Record
    previous: Iterate | None = None
    """The optimum on the set before."""
    objectives: tuple[float, ...] = ()
    """Of each step on this set."""
    steps: int = 0
    distance: float = math.inf
    elbo: float = math.nan
    outcome: Outcome | None = None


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
        self.potential, self.family, self.seed = potential, family, seed
        self.estimator: Estimator = Stein()
        self._pilot, self._learn, self.limits = potential.pilot(), learn, (tolerance, max_draws)
        self._descent: tuple[tuple[Stage, int], Descent] | None = None
        stage = Stage.FIRST_SET
        if start is None:
            mean, sds = cold_start(self._pilot or potential, seed)
            start = Iterate(mean, Diagonal(sds), potential.parameters.flat(mean) if learn else mean.new_zeros(0))
            stage = Stage.WARM_UP if family.least_pairs(potential.dim) > DEAR_PAIRS else Stage.PILOT
        self._start = start
        self._state = self._enter(_State(stage, Search(start, initial_metric(start.parameters)), Record(0)))

    @property
    def rule(self) -> StopRule:
        (tolerance, max_draws), dim = self.limits, self.potential.dim
        blind = self.family.misses_correlations or (self._learn and len(self.potential.parameters) > 0)
        gives_up = max_draws <= MAX_DRAWS and dim <= PATIENT_DIM
        return StopRule(
            tolerance, max(max_draws // 2, 2 * self.family.least_pairs(dim)), blind, dim > LARGE_DIM, gives_up
        )

    @property
    def iterate(self) -> Iterate:
        return self._in_family(self._state.search.iterate)

    @property
    def outcome(self) -> Outcome | None:
        return self._state.outcome

    @property
    def located(self) -> bool:
        return self._state.stage is Stage.LATER_SET

    def elbo(self) -> float:
        return self._state.elbo

    def step(self) -> tuple[float, float]:
        state = self._state
        descent = self._descent_for(state)
        search, record = self._finite(descent, state), state.record
        point = descent.at(search.iterate)
        doublings = math.log2((state.steps + 1) / FIRST_IMPROPER_TEST)
        if doublings >= 0 and doublings.is_integer() and descent.potential is self.potential:
            if revised := self._revised(state._replace(search=search)):
                self._state = revised
                return -point.objective, math.inf
            causes.refuse_improper(self.potential, search.iterate)
        proposal = descent.propose(search)
        if state.stage is Stage.LATER_SET:
            proposal = proposal._replace(distance=max(proposal.distance, proposal.steepness * record.flatness))
        elif state.objectives and state.objectives[-1] - point.objective > descent.noise(point):
            # It outlives the secants, which a stall drops.
            record = record._replace(flatness=float(secants.flatness(search.secants)))
        state = state._replace(
            search=proposal.search,
            record=record,
            steps=state.steps + 1,
            objectives=(*state.objectives, point.objective),
            elbo=-point.objective,
            distance=proposal.distance,
        )
        self._state = (self._rough_step if state.stage.rough else self._fine_step)(descent, state, proposal)
        return state.elbo, state.distance

    def out_of_steps(self) -> Outcome:
        state = self._state
        if not state.stage.rough:
            causes.refuse_improper(self.potential, self.iterate)
        far = state.distance > self.rule.tolerance
        left = f"about {state.distance:.2g} sd still to go" if far else "its error not yet confirmed"
        advice = causes.float64_advice(self.potential) if state.steps > 4 * FIRST_IMPROPER_TEST else ""
        return Outcome(
            "max_steps", f"It ran out of steps with {left}. Raise max_steps, or reparameterise the model.{advice}"
        )

    def state_dict(self) -> dict[str, Any]:
        state, search, record = self._state, self._state.search, self._state.record
        return checkpoint.encode(
            **{name: getattr(state, name) for name in _SAVED_STATE},
            **{name: getattr(record, name) for name in _SAVED_RECORD},
            stage=state.stage.value,
            start=self._start,
            iterate=search.iterate,
            metric=search.metric.store(),
            secants=search.secants,
            local=search.local,
            length=search.length,
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        saved = checkpoint.decode(state)
        metric = families.from_plain(saved["metric"])
        search = Search(saved["iterate"], metric, tuple(saved["secants"]), saved["local"], saved["length"])
        record = Record(**{name: saved[name] for name in _SAVED_RECORD})
        if Stage(saved["stage"]) is not Stage.WARM_UP:
            self.family = saved["iterate"].factor.family
        saved["objectives"] = tuple(saved["objectives"])
        self._start, self._descent = saved["start"], None
        self._state = _State(Stage(saved["stage"]), search, record, **{name: saved[name] for name in _SAVED_STATE})
        if self._state.objectives and self._state.outcome is None:
            # An unbroken run has evaluated this iterate already, and does not count it in its next step.
            self._descent_for(self._state).at(search.iterate)

    def _revised(self, state: _State) -> _State | None:
        """A fresh first set, if draws from the iterate show that the potential or the family has to change."""
        (mean, factor, _), search = state.search.iterate, state.search
        affordable = min(self.potential.num_gradients // 8, CHECKED_NUMBERS // len(mean))
        count = min(CHECKED_DRAWS, max(CHECKED_DRAWS // 8, affordable))
        white = normal(count, len(mean), make_generator(mean.device, self.seed), mean.dtype)
        if self.potential.confine(mean + factor.color(white)):
            search, self._pilot = Search(self._start, initial_metric(self._start.parameters)), None
        elif wider := factor.family.widened(self.potential, mean, factor, derive_seed(self.seed, state.steps)):
            self.family = wider
        else:
            return None
        self._descent = None
        return self._enter(_State(Stage.FIRST_SET, search, Record(0), steps=1, elbo=state.elbo))

    def _in_family(self, iterate: Iterate) -> Iterate:
        return iterate._replace(factor=self.family.adopt(iterate.factor))

    def _enter(self, state: _State) -> _State:
        """Begin the state's stage, with nothing remembered."""
        stage = Stage.FIRST_SET if state.stage is Stage.PILOT and self._pilot is None else state.stage
        iterate, pairs, cost = state.search.iterate, WARM_UP_PAIRS, self.potential.cost
        if stage is not Stage.WARM_UP:
            free = min(MAX_FIRST_PAIRS, FREE_BYTES // cost.point_bytes, self.rule.max_pairs // 4)
            pairs = max(self.family.least_pairs(self.potential.dim), 0 if cost.looped else free)
            iterate = self._in_family(iterate)
        search = Search(iterate, state.search.metric)
        return state._replace(stage=stage, search=search, record=Record(pairs), previous=None, objectives=())

    def _descent_for(self, state: _State) -> Descent:
        key = state.stage, state.record.pairs
        if self._descent is None or self._descent[0] != key:
            self._descent = None
            potential = self._pilot if state.stage.rough and self._pilot else self.potential
            # A resumed run must get the same draws, so they cannot follow the iterate.
            mean, factor, _ = state.search.iterate
            factor = state.previous.factor if state.previous else factor.family.independent(torch.ones_like(mean))
            self._descent = key, Descent(potential, factor.pairs(key[1], self.seed, state.stage.value, key[1]))
        return self._descent[1]

    def _finite(self, descent: Descent, state: _State) -> Search:
        """The search, narrowed (and at first drawn back to the potential's start) until every draw is finite."""
        iterate = state.search.iterate
        for attempt in range(1, 25):
            if math.isfinite(descent.at(iterate).objective):
                return state.search._replace(iterate=iterate)
            retreat = 0.9 if state.steps == 0 and attempt > 1 else 0.0
            mean = iterate.mean.lerp(self.potential.start.to(iterate.mean), retreat)
            iterate = Iterate(mean, iterate.factor.scaled(max(0.1, 0.8**attempt)), iterate.parameters)
        raise FitError(
            "Found no finite point to go on from: the log density or its gradient is NaN or infinite however close to "
            f"the mean the draws are. Check all the data for NaN. {causes.wall(self.potential)}"
        )

    def _rough_step(self, descent: Descent, state: _State, proposal: Proposal) -> _State:
        if proposal.distance > ROUGH_DISTANCE:
            advanced = descent.advance(proposal) if len(state.objectives) < ROUGH_STEPS else None
            if advanced is not None:
                return state._replace(search=advanced)
            if not state.search.local and descent.potential is not self.potential:
                # Part of the data may leave a direction free that the whole constrains.
                state = state._replace(search=state.search._replace(iterate=self._start))
        return self._enter(state._replace(stage=Stage.PILOT if state.stage is Stage.WARM_UP else Stage.FIRST_SET))

    def _fine_step(self, descent: Descent, state: _State, proposal: Proposal) -> _State:
        rule, record, search = self.rule, state.record, state.search
        point = descent.at(search.iterate)
        landing = proposal.iterate_at(*proposal.move(1.0)) if proposal.distance < 1 else search.iterate
        moved = gap(state.previous, landing) if state.previous else math.inf
        gain = state.objectives[0] - point.objective if state.previous else math.inf
        now = Reading(proposal.distance, proposal.steepness, float(point.estimate.spread), moved, gain)
        measured = rule.measured_error(record, now)
        if rule.creeps(record, now, state.objectives):
            search = search._replace(secants=())
        elif rule.arrived(record, now):
            search, record = search._replace(iterate=landing), record._replace(stalls=0)
        else:
            if rule.progressing(record, now, state.objectives, descent.noise(point)):
                if advanced := descent.advance(proposal):
                    return state._replace(search=advanced)
                if search.secants:
                    return state._replace(search=Search(search.iterate, search.metric))
            # Stalled: by rounding, a kink or a wall. More draws smooth the first two. Secants of noise are dropped.
            search, record = search._replace(secants=(), length=1.0), rule.after_stall(record, now)
            measured = max(measured, now.distance)

        state = state._replace(search=search, record=record)
        error = rule.believed_error(record, now, measured, float(secants.flatness(search.secants)))
        wanders = rule.wanders(record, now)
        if (
            wanders
            or rule.is_over(record, error)
            or (record.stalls and causes.too_few_digits(self.potential, search.iterate))
        ):
            if revised := self._revised(state):
                return revised
            ending = causes.Ending(error, rule.tolerance, now.distance, record, descent.met_wall, point.estimate)
            if wanders and state.previous is not None:
                ending = ending._replace(wandering=(landing.mean - state.previous.mean) / landing.factor.marginal_sds())
            return state._replace(outcome=causes.verdict(self.potential, search.iterate, ending))
        record = rule.next_set(record, measured)
        return state._replace(stage=Stage.LATER_SET, record=record, previous=search.iterate, objectives=())


_SAVED_STATE = ("previous", "objectives", "steps", "distance", "elbo", "outcome")
_SAVED_RECORD = ("pairs", "previous_pairs", "previous_error", "flatness", "stalls")
