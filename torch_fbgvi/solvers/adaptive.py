"""The default solver: descent on a fixed set of draws, then on larger, fresh sets until the stop rule is content.

A fit passes through the stages of `Stage`. Each call of `step` takes one step of `Descent` on the current set, and
then asks `StopRule` whether that set, or the whole fit, is over. Everything that decides the next step is in one
`_State`, which is replaced only when a step has succeeded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import torch

from .. import families
from ..basics.errors import FitError
from ..basics.tensors import derive_seed, make_generator
from ..engine.target import Target
from ..estimators import Estimator, Stein
from ..families import Diagonal, Family
from ..families.normal_draws import normal
from . import causes, checkpoint, secants
from .base import Iterate, Outcome, gap
from .descent import Descent, Point, Proposal, Search
from .parameter_metric import initial_metric
from .start import cold_start
from .stopping import Reading, Record, StopRule

# Enough to resolve a strongly curved posterior to the tolerance, in seconds on a small model. The default.
MAX_DRAWS = 2**18


@dataclass(frozen=True)
class _WarmUp:
    """The stages that only get near the optimum."""

    dear_pairs: int = 48
    """Where a step takes more pairs of draws than this, a diagonal fit covers most of the way first."""
    pairs: int = 7
    """Those of the diagonal fit."""
    distance: float = 0.3
    """In sds. A stage has done its job when the optimum is this near."""
    max_steps: int = 60
    crawling_length: float = 0.1
    """The diagonal fit crawls if only this share of its step is accepted. Correlations are holding it back."""
    steps_before_crawling: int = 8
    """Its first steps are worth taking whatever their length."""
    share: float = 0.125
    """So are further ones, until they have used this share of the pairs of one step in the family."""


@dataclass(frozen=True)
class _Sizes:
    """What depends on the size of the model."""

    free_bytes: int = 2**19
    """The first set grows for as long as its intermediate results fit in this, since a call costs no more for it."""
    max_free_pairs: int = 256
    large_dim: int = 80
    """See `StopRule.large`."""
    patient_dim: int = 1000
    """Beyond this a spread moves the ELBO little however well the data fix it, so no fit ends for being flat."""


@dataclass(frozen=True)
class _Checks:
    """The tests that the target is what it was taken for: proper, within its bounds, and with the couplings found."""

    first_step: int = 24
    """At which a fit that is still moving is tested. Each later test doubles it."""
    draws: int = 256
    """At which the model's arguments are checked against their bounds. They notice one percent of q's mass."""
    least_draws: int = 32
    most_numbers: int = 2**25
    """In all those draws. A very large model gets fewer."""
    gradients_per_draw: int = 8
    """A fit that has been cheap gets fewer too: one draw for this many of its gradients."""


@dataclass(frozen=True)
class _Capped:
    """A fit whose rank is, or may be, too small for the model."""

    large_shortfall: float = 0.2
    """In a log sd. Beside this the Monte Carlo error is of no account, and no larger set of draws follows."""
    steps_to_settle: int = 12
    """What the family leaves out is noise in its estimates. If W has not settled by then, the set is too small."""


WARM_UP = _WarmUp()
CAPPED = _Capped()
SIZES = _Sizes()
CHECKS = _Checks()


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
    family: Family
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
        self.potential = potential
        self.seed = seed
        self.limits = tolerance, max_draws
        self.estimator: Estimator = Stein()
        self._learn = learn
        self._pilot = potential.pilot()
        self._cached_descent: tuple[tuple[Stage, Family, int], Descent] | None = None
        stage = Stage.FIRST_SET
        if start is None:
            mean, sds = cold_start(self._pilot or potential, seed)
            start = Iterate(mean, Diagonal(sds), potential.parameters.flat(mean) if learn else mean.new_zeros(0))
            steps_are_dear = family.least_pairs(potential.dim) > WARM_UP.dear_pairs
            stage = Stage.WARM_UP if steps_are_dear else Stage.PILOT
        self._start = start
        self._state = self._enter(_State(stage, family, self._search_from_start(), Record(0)))

    @property
    def family(self) -> Family:
        """What it fits now. A sparse or low-rank family grows when draws show that it has to."""
        return self._state.family

    @property
    def iterate(self) -> Iterate:
        return _in_family(self._state.search.iterate, self.family)

    @property
    def outcome(self) -> Outcome | None:
        return self._state.outcome

    @property
    def warming_up(self) -> bool:
        """Whether the next step is on a diagonal Gaussian or on part of the data, and not on the problem itself."""
        return self._state.stage.rough

    @property
    def located(self) -> bool:
        return self._state.stage is Stage.LATER_SET

    def elbo(self) -> float:
        return self._state.elbo

    def step(self) -> tuple[float, float]:
        state = self._state
        if _is_due_for_revision(state):
            state = self._with_family_revised(state)
        descent = self._descent(state)
        state = state._replace(search=self._finite_search(descent, state))
        point = descent.at(state.search.iterate)

        if _is_due_for_checks(state.steps) and descent.potential is self.potential:
            if restarted := self._restarted_if_target_changed(state):
                self._state = restarted
                return -point.objective, math.inf
            causes.refuse_improper(self.potential, state.search.iterate)

        proposal = descent.propose(state.search)
        state = _with_proposal_noted(state, proposal, point, descent.noise(point))
        take_step = self._rough_step if state.stage.rough else self._fine_step
        self._state = take_step(descent, state, proposal)
        return state.elbo, state.distance

    def out_of_steps(self) -> Outcome:
        state = self._state
        if not state.stage.rough:
            causes.refuse_improper(self.potential, self.iterate)
        shortfall = families.shortfall(state.family)
        if shortfall.error and shortfall.is_final:
            return Outcome("max_steps", f"It ran out of steps. {shortfall.message}")
        is_far = state.distance > self.limits[0]
        left = f"about {state.distance:.2g} sd still to go" if is_far else "its error not yet confirmed"
        has_run_long = state.steps > 4 * CHECKS.first_step
        advice = causes.float64_advice(self.potential) if has_run_long else ""
        return Outcome(
            "max_steps", f"It ran out of steps with {left}. Raise max_steps, or reparameterise the model.{advice}"
        )

    def state_dict(self) -> dict[str, Any]:
        state = self._state
        search = state.search
        return checkpoint.encode(
            **{name: getattr(state, name) for name in _SAVED_STATE},
            **state.record._asdict(),
            stage=state.stage.value,
            start=self._start,
            iterate=search.iterate,
            metric=search.metric.store(),
            secants=search.secants,
            local=search.local,
            length=search.length,
            family=families.store(state.family) if state.stage is Stage.WARM_UP else None,
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        saved = checkpoint.decode(state)
        saved["objectives"] = tuple(saved["objectives"])
        stage = Stage(saved["stage"])
        # During the warm-up the iterate is diagonal, and does not tell what is to be fitted.
        family = (saved.get("family") or self.family) if stage is Stage.WARM_UP else saved["iterate"].factor.family
        metric = families.from_plain(saved["metric"])
        search = Search(saved["iterate"], metric, tuple(saved["secants"]), saved["local"], saved["length"])
        record = Record(**{name: saved[name] for name in Record._fields})
        self._start = saved["start"]
        self._cached_descent = None
        self._state = _State(stage, family, search, record, **{name: saved[name] for name in _SAVED_STATE})
        if self._state.objectives and self._state.outcome is None:
            # An unbroken run has evaluated this iterate already, and does not count it in its next step.
            self._descent(self._state).at(search.iterate)

    # Before a step: the stage, the family and the draws

    def _enter(self, state: _State) -> _State:
        """Begin the state's stage, with nothing remembered."""
        stage = Stage.FIRST_SET if state.stage is Stage.PILOT and self._pilot is None else state.stage
        iterate = state.search.iterate
        if stage is Stage.WARM_UP:
            pairs = WARM_UP.pairs
        else:
            pairs = self._first_pairs(state.family)
            iterate = _in_family(iterate, state.family)
        search = Search(iterate, state.search.metric)
        return state._replace(stage=stage, search=search, record=Record(pairs), previous=None, objectives=())

    def _first_pairs(self, family: Family) -> int:
        least, cost = family.least_pairs(self.potential.dim), self.potential.cost
        if cost.looped:
            return least
        leaving_room = self._rule(family).max_pairs // 4
        return max(least, min(SIZES.max_free_pairs, SIZES.free_bytes // cost.point_bytes, leaving_room))

    def _with_family_revised(self, state: _State) -> _State:
        """Let the family compare its structure with the target near the iterate."""
        mean, factor, values = iterate = state.search.iterate
        if len(values):
            self.potential.parameters.assign(self.potential.parameters.values(values))
        keys = self.seed, "family", state.steps
        family = families.revised(self._target(state), mean, factor, state.record.pairs, self.limits[0], *keys)
        if family is factor.family:
            return state
        revised = state._replace(family=family)
        if state.stage is not Stage.LATER_SET:
            return self._enter(revised)
        if family.name != state.family.name:  # The optima of two kinds of family are not compared.
            return self._enter(revised._replace(stage=Stage.FIRST_SET))
        pairs = max(family.least_pairs(len(mean)), state.record.pairs)
        search = Search(_in_family(iterate, family), state.search.metric)
        return revised._replace(search=search, record=state.record._replace(pairs=pairs), objectives=())

    def _target(self, state: _State) -> Target:
        return self._pilot if state.stage.rough and self._pilot else self.potential

    def _descent(self, state: _State) -> Descent:
        """Descent on the state's set of draws."""
        pairs = state.record.pairs
        key = state.stage, state.family, pairs
        if self._cached_descent is None or self._cached_descent[0] != key:
            self._cached_descent = None  # Frees the old draws before the new ones are made.
            # A resumed run must get the same draws, so they are arranged for a factor that does not follow the iterate.
            mean, factor, _ = state.search.iterate
            if state.previous:
                reference = factor.family.adopt(state.previous.factor)
            else:
                reference = factor.family.independent(torch.ones_like(mean))
            draws = reference.pairs(pairs, self.seed, state.stage.value, pairs)
            self._cached_descent = key, Descent(self._target(state), draws)
        return self._cached_descent[1]

    def _finite_search(self, descent: Descent, state: _State) -> Search:
        """The search, narrowed (and at first drawn back to the potential's start) until every draw is finite."""
        iterate = state.search.iterate
        for attempt in range(1, 25):
            if math.isfinite(descent.at(iterate).objective):
                return state.search._replace(iterate=iterate)
            retreat = 0.9 if state.steps == 0 and attempt > 1 else 0.0
            narrowing = max(0.1, 0.8**attempt)
            mean = iterate.mean.lerp(self.potential.start.to(iterate.mean), retreat)
            iterate = Iterate(mean, iterate.factor.scaled(narrowing), iterate.parameters)
        raise FitError(
            "Found no finite point to go on from: the log density or its gradient is NaN or infinite however close to "
            f"the mean the draws are. Check all the data for NaN. {causes.wall(self.potential)}"
        )

    def _search_from_start(self) -> Search:
        return Search(self._start, initial_metric(self._start.parameters))

    def _restarted_if_target_changed(self, state: _State) -> _State | None:
        """A fresh first set, if draws from the iterate show that the potential or the family has to change."""
        mean, factor, _ = state.search.iterate
        affordable = min(self.potential.num_gradients // CHECKS.gradients_per_draw, CHECKS.most_numbers // len(mean))
        count = min(CHECKS.draws, max(CHECKS.least_draws, affordable))
        white = normal(count, len(mean), make_generator(mean.device, self.seed), mean.dtype)
        fresh = _State(Stage.FIRST_SET, state.family, state.search, Record(0), steps=1, elbo=state.elbo)
        if self.potential.confine(mean + factor.color(white)):
            self._pilot = None
            fresh = fresh._replace(search=self._search_from_start())
        elif wider := factor.family.widened(self.potential, mean, factor, derive_seed(self.seed, state.steps)):
            fresh = fresh._replace(family=wider)
        else:
            return None
        self._cached_descent = None
        return self._enter(fresh)

    # The step, and what follows when it is the last on its set

    def _rough_step(self, descent: Descent, state: _State, proposal: Proposal) -> _State:
        if proposal.distance > WARM_UP.distance:
            goes_on = len(state.objectives) < WARM_UP.max_steps and not self._crawls(state)
            if goes_on and (advanced := descent.advance(proposal)):
                return state._replace(search=advanced)
            if not state.search.local and descent.potential is not self.potential:
                # Part of the data may leave a direction free that the whole constrains.
                state = state._replace(search=state.search._replace(iterate=self._start))
        next_stage = Stage.PILOT if state.stage is Stage.WARM_UP else Stage.FIRST_SET
        return self._enter(state._replace(stage=next_stage))

    def _crawls(self, state: _State) -> bool:
        """Whether the diagonal fit has slowed down, and is no longer cheap beside the steps that it could save."""
        if state.stage is not Stage.WARM_UP or state.search.length >= WARM_UP.crawling_length:
            return False
        if state.family is families.Dense:  # Its own steps crawl too, where the sds have outgrown a funnel.
            return False
        steps = len(state.objectives)
        pairs_of_family = state.family.least_pairs(self.potential.dim)
        return steps >= WARM_UP.steps_before_crawling and steps * WARM_UP.pairs >= WARM_UP.share * pairs_of_family

    def _fine_step(self, descent: Descent, state: _State, proposal: Proposal) -> _State:
        rule = self._rule(state.family)
        search, record = state.search, state.record
        point = descent.at(search.iterate)
        landing = proposal.iterate_at(*proposal.move(1.0)) if state.distance < 1 else search.iterate
        now = Reading(state.distance, proposal.steepness, float(point.estimate.spread))
        if state.previous:
            now = now._replace(gap=gap(state.previous, landing), gain=state.objectives[0] - point.objective)
        if _is_far_from_the_best(state.family):  # This set is the last, so descent goes all the way on it.
            now = now._replace(gap=0.0)
        measured = rule.measured_error(record, now)

        if rule.creeps(record, now, state.objectives):
            search = search._replace(secants=())
        elif rule.arrived(record, now):
            search = search._replace(iterate=landing)
            record = record._replace(stalls=0)
        else:
            if rule.progressing(record, now, state.objectives, descent.noise(point)) and not _needs_more_draws(state):
                if advanced := descent.advance(proposal):
                    return state._replace(search=advanced)
                if search.secants:  # They may have misled the step, so it is tried again without them.
                    return state._replace(search=Search(search.iterate, search.metric))
            # Stalled: by rounding, a kink or a wall. More draws smooth the first two. Secants of noise are dropped.
            search = search._replace(secants=(), length=1.0)
            record = rule.after_stall(record, now)
            measured = max(measured, now.distance)

        error = rule.believed_error(record, now, measured, float(secants.flatness(search.secants)))
        ending = causes.Ending(error, rule.tolerance, now.distance, record, descent.met_wall, point.estimate)
        if state.previous and rule.wanders(record, now):
            ending = ending._replace(wandering=(landing.mean - state.previous.mean) / landing.factor.marginal_sds())
        return self._after_set(state._replace(search=search, record=record), ending, measured)

    def _after_set(self, state: _State, ending: causes.Ending, measured: float) -> _State:
        """End the fit with a verdict, or begin a larger set."""
        rule = self._rule(state.family)
        iterate, record = state.search.iterate, state.record
        shortfall = families.shortfall(state.family)
        error = ending.error if shortfall.is_final else math.inf
        is_over = (
            ending.wandering is not None
            or (_is_far_from_the_best(state.family) and state.search.local)
            or rule.is_over(record, error)
            or (record.stalls and causes.too_few_digits(self.potential, iterate))
        )
        if not is_over:
            record = rule.next_set(record, measured)
            return state._replace(stage=Stage.LATER_SET, record=record, previous=iterate, objectives=())
        if restarted := self._restarted_if_target_changed(state):
            return restarted
        if shortfall.error:
            return state._replace(outcome=Outcome("capped", shortfall.message))
        return state._replace(outcome=causes.verdict(self.potential, iterate, ending))

    def _rule(self, family: Family) -> StopRule:
        tolerance, max_draws = self.limits
        dim = self.potential.dim
        learns = self._learn and len(self.potential.parameters) > 0
        return StopRule(
            tolerance,
            max_pairs=max(max_draws // 2, 2 * family.least_pairs(dim)),
            blind=learns or (family.misses_correlations and not families.shortfall(family).error),
            large=dim > SIZES.large_dim,
            gives_up=max_draws <= MAX_DRAWS and dim <= SIZES.patient_dim,
        )


def _in_family(iterate: Iterate, family: Family) -> Iterate:
    return iterate._replace(factor=family.adopt(iterate.factor))


def _is_far_from_the_best(family: Family) -> bool:
    shortfall = families.shortfall(family)
    return shortfall.is_final and shortfall.error > CAPPED.large_shortfall


def _needs_more_draws(state: _State) -> bool:
    is_unsettled = not state.search.local and len(state.objectives) > CAPPED.steps_to_settle
    return is_unsettled and families.shortfall(state.family).error > 0


def _is_due_for_revision(state: _State) -> bool:
    """Before each set of draws, and now and then while W does not settle: the family may be what holds it back."""
    if state.stage is Stage.WARM_UP:
        return False
    steps = len(state.objectives)
    is_unsettled = not state.search.local and not families.shortfall(state.family).error
    return steps == 0 or (is_unsettled and steps % CAPPED.steps_to_settle == 0)


def _is_due_for_checks(steps: int) -> bool:
    doublings = math.log2((steps + 1) / CHECKS.first_step)
    return doublings >= 0 and doublings.is_integer()


def _with_proposal_noted(state: _State, proposal: Proposal, point: Point, noise: float) -> _State:
    """Count the step that starts from `point`, and note what it shows of the distance and the slowest direction."""
    record, distance = state.record, proposal.distance
    if state.stage is Stage.LATER_SET:
        distance = max(distance, proposal.steepness * record.flatness)
    elif state.objectives and state.objectives[-1] - point.objective > noise:
        # The record outlives the secants, which a stall drops.
        record = record._replace(flatness=float(secants.flatness(state.search.secants)))
    return state._replace(
        search=proposal.search,
        record=record,
        steps=state.steps + 1,
        objectives=(*state.objectives, point.objective),
        elbo=-point.objective,
        distance=distance,
    )


_SAVED_STATE = ("previous", "objectives", "steps", "distance", "elbo", "outcome")
