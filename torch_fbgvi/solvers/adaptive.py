"""The default solver: descent on a fixed set of draws, then on larger, fresh sets until two agree.

Each set has an optimum of its own. How far that optimum moves from one set to the next measures the
Monte Carlo error directly, in posterior sds, with any amplification by a slow direction included.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..draws import Pairs
from ..errors import FitError
from ..estimators import Estimator, Stein
from ..estimators.stein import least_pairs
from ..geometry import as_matrix, is_diagonal
from ..potentials.base import Potential
from . import causes, parameters, secants
from .base import Iterate, Outcome, gap
from .descent import Descent, Proposal, Search
from .start import cold_start

# Above this dimension, 2d draws a step are dear, and a diagonal fit on a few draws covers most of the way.
WARM_UP_DIM = 40
WARM_UP_PAIRS = 7
# Distance, in sds, at which a warm-up or a pilot has done its job, and the most steps that it may take.
ROUGH_DISTANCE = 0.3
ROUGH_STEPS = 60
# The first set grows for as long as its intermediate results fit in this, since a call costs no more for it.
FREE_BYTES = 2**19
MAX_FIRST_PAIRS = 256
# Descent ends at this share of the tolerance (or of the Monte Carlo error, while that is larger).
DISTANCE_SHARE = 0.5
# The whitening misses correlations in the diagonal family, and those with learned parameters. A slow direction
# there shows only once the gradient is this small.
BLIND_STEEPNESS = 1e-5
# The objective's curvature departs from one through the third and fourth Hermite coefficients of V. Those move it by
# at most this many times the spread of the log weights, so a nearly Gaussian target has no slow direction.
CURVATURE_PER_SPREAD = 2.5
# The most that the spread of the log weights counts for. Beyond it, it grows with d and not with any one error.
MAX_SPREAD = 2.0
# Descent has stalled when this many steps gain no more than rounding or a negligible distance would.
PATIENCE = 6
# Stalls far from an optimum, on this many sets in a row, end the fit. A kink in V stalls only the smaller sets.
MAX_STALLS = 3
# The first step at which a fit that is still moving is tested for an improper posterior. Later tests double it.
FIRST_IMPROPER_TEST = 24

_WARM_UP, _PILOT = -2, -1


class _State(NamedTuple):
    search: Search
    stage: int
    """Which set of draws is in use. The two negative stages only get near the optimum."""
    num_pairs: int
    steps: int = 0
    objectives: tuple[float, ...] = ()
    """Of each step on this set."""
    previous: Iterate | None = None
    """The optimum on the set before."""
    previous_pairs: int = 0
    previous_error: float = math.inf
    flatness: float = 1.0
    """Of the slowest direction that the first set showed. It outlives the secants, which a stall drops."""
    stalls: int = 0
    elbo: float = math.nan
    distance: float = math.inf
    outcome: Outcome | None = None


class AdaptiveSolver:
    """Chooses its own start, step sizes and numbers of draws.

    Args:
        potential: The target.
        start: A warm start, or None.
        diagonal: Whether to fit the diagonal family.
        learn: Whether to learn the potential's parameters.
        tolerance: The largest error to accept in any mean (in sds) or log sd.
        max_draws: The most draws in one set.
        seed: Decides the start and all draws.
    """

    def __init__(
        self,
        potential: Potential,
        start: Iterate | None,
        diagonal: bool,
        learn: bool,
        tolerance: float,
        max_draws: int,
        seed: int,
    ) -> None:
        self.potential, self.diagonal, self.tolerance, self.seed = potential, diagonal, tolerance, seed
        self.estimator: Estimator = Stein()
        self._pilot = potential.pilot()
        self._least_pairs = least_pairs(potential.dim, diagonal)
        self._max_pairs = max(max_draws // 2, 2 * self._least_pairs)
        self._descent: tuple[int, Descent] | None = None
        stage = 0
        if start is None:
            mean, sds = cold_start(self._pilot or potential, seed)
            start = Iterate(mean, sds, parameters.flatten(potential, mean) if learn else mean.new_zeros(0))
            stage = _WARM_UP if potential.dim > WARM_UP_DIM and not diagonal else _PILOT
        self._start = start
        self._state = self._enter(_State(Search(start, parameters.initial_metric(start.parameters)), stage, 0), stage)

    @property
    def iterate(self) -> Iterate:
        return self._in_family(self._state.search.iterate)

    @property
    def outcome(self) -> Outcome | None:
        return self._state.outcome

    def elbo(self) -> float:
        return self._state.elbo

    def step(self) -> tuple[float, float]:
        state = self._state
        descent = self._descent_for(state)
        search = self._finite(descent, state)
        point = descent.at(search.iterate)
        doublings = math.log2((state.steps + 1) / FIRST_IMPROPER_TEST)
        if doublings >= 0 and doublings.is_integer() and descent.potential is self.potential:
            causes.refuse_improper(self.potential, search.iterate)
        proposal = descent.propose(search)
        if state.stage > 0:
            proposal = proposal._replace(distance=max(proposal.distance, proposal.steepness * state.flatness))
        elif state.objectives and state.objectives[-1] - point.objective > descent.noise(point):
            state = state._replace(flatness=float(secants.flatness(search.secants)))
        state = state._replace(
            search=proposal.search,
            steps=state.steps + 1,
            objectives=(*state.objectives, point.objective),
            elbo=-point.objective,
            distance=proposal.distance,
        )
        self._state = (
            self._rough_step(descent, state, proposal) if state.stage < 0 else self._fine_step(descent, state, proposal)
        )
        return state.elbo, state.distance

    def out_of_steps(self) -> Outcome:
        state = self._state
        if state.stage >= 0:
            causes.refuse_improper(self.potential, self.iterate)
        left = (
            f"about {state.distance:.2g} sd still to go"
            if state.distance > self.tolerance
            else "its error not yet confirmed"
        )
        advice = causes.float64_advice(self.potential) if state.steps > 4 * FIRST_IMPROPER_TEST else ""
        return Outcome(
            "max_steps", f"It ran out of steps with {left}. Raise max_steps, or reparameterise the model.{advice}"
        )

    def state_dict(self) -> dict[str, Any]:
        state = self._state
        search = {**state.search._asdict(), "iterate": tuple(state.search.iterate)}
        plain = {
            name: value and tuple(value) for name, value in (("previous", state.previous), ("outcome", state.outcome))
        }
        return {**state._asdict(), **plain, "search": search, "start": tuple(self._start)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self._start, self._descent = Iterate(*state.pop("start")), None
        state["search"] = Search(**{**state["search"], "iterate": Iterate(*state["search"]["iterate"])})
        state["previous"] = state["previous"] and Iterate(*state["previous"])
        state["outcome"] = state["outcome"] and Outcome(*state["outcome"])
        self._state = _State(**state)
        if self._state.objectives and self._state.outcome is None:
            # An unbroken run has evaluated this iterate already, and does not count it in its next step.
            self._descent_for(self._state).at(self._state.search.iterate)

    def _in_family(self, iterate: Iterate) -> Iterate:
        return (
            iterate
            if self.diagonal or not is_diagonal(iterate.factor)
            else iterate._replace(factor=as_matrix(iterate.factor))
        )

    def _enter(self, state: _State, stage: int) -> _State:
        """Begin the warm-up, the pilot or the first full set, with nothing remembered."""
        if stage == _PILOT and self._pilot is None:
            stage = 0
        iterate, pairs = state.search.iterate, WARM_UP_PAIRS
        if stage != _WARM_UP:
            free = min(MAX_FIRST_PAIRS, FREE_BYTES // self.potential.batching.point_bytes, self._max_pairs // 4)
            looped = self.potential.batching.obstacle is not None
            iterate, pairs = self._in_family(iterate), max(self._least_pairs, 0 if looped else free)
        return state._replace(search=Search(iterate, state.search.metric), stage=stage, num_pairs=pairs, objectives=())

    def _descent_for(self, state: _State) -> Descent:
        if self._descent is None or self._descent[0] != state.stage:
            self._descent = None
            potential = self._pilot if state.stage < 0 and self._pilot else self.potential
            diagonal = is_diagonal(state.search.iterate.factor)
            pairs = Pairs(state.num_pairs, potential.dim, diagonal, potential.device, self.seed, state.stage)
            self._descent = state.stage, Descent(potential, pairs)
        return self._descent[1]

    def _finite(self, descent: Descent, state: _State) -> Search:
        """The search, narrowed (and at first drawn back to the potential's start) until every draw is finite."""
        iterate = state.search.iterate
        for attempt in range(1, 25):
            if math.isfinite(descent.at(iterate).objective):
                return state.search._replace(iterate=iterate)
            mean = (
                iterate.mean.lerp(self.potential.start.to(iterate.mean), 0.9)
                if state.steps == 0 and attempt > 1
                else iterate.mean
            )
            iterate = Iterate(mean, iterate.factor * max(0.1, 0.8**attempt), iterate.parameters)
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
        return self._enter(state, state.stage + 1)

    def _fine_step(self, descent: Descent, state: _State, proposal: Proposal) -> _State:
        landing = proposal.iterate_at(*proposal.move(1.0)) if proposal.distance < 1 else state.search.iterate
        error = math.inf
        if state.previous is not None:
            # The two optima are independent, and their variances are as one over their numbers of draws.
            error = gap(state.previous, landing) * math.sqrt(
                state.previous_pairs / (state.previous_pairs + state.num_pairs)
            )
        target = DISTANCE_SHARE * (max(self.tolerance, min(error, 1.0)) if state.previous else self.tolerance)
        point = descent.at(state.search.iterate)
        steepness = self._steepness_wanted(state, float(point.estimate.spread))
        if proposal.distance <= target and proposal.steepness <= steepness:
            return self._finish_set(
                descent, state._replace(search=state.search._replace(iterate=landing), stalls=0), error
            )

        negligible = max(descent.noise(point), min(steepness, 0.1 * target) ** 2)
        if len(state.objectives) <= PATIENCE or state.objectives[-1 - PATIENCE] - point.objective > negligible:
            advanced = descent.advance(proposal)
            if advanced is not None:
                return state._replace(search=advanced)
            if state.search.secants:
                return state._replace(search=Search(state.search.iterate, state.search.metric))
        # Stalled: by rounding, a kink or a wall. More draws smooth the first two. Secants of noise are dropped.
        search = state.search._replace(secants=(), length=1.0)
        stalls = state.stalls + 1 if proposal.distance > 2 * self.tolerance else 0
        return self._finish_set(descent, state._replace(search=search, stalls=stalls), max(error, proposal.distance))

    def _steepness_wanted(self, state: _State, spread: float) -> float:
        """How small the gradient must be before no slow direction can be hiding in it. The first set finds those."""
        if state.stage > 0:
            return math.inf
        if self.diagonal or len(state.search.iterate.parameters):
            return BLIND_STEEPNESS
        return max(BLIND_STEEPNESS, self.tolerance * (1 - CURVATURE_PER_SPREAD * spread))

    def _finish_set(self, descent: Descent, state: _State, measured: float) -> _State:
        # Two sets can agree by chance. That is not believed while both the noise within this set, amplified by the
        # slowest direction, and the comparison before this one point to a much larger error.
        spread = min(MAX_SPREAD, float(descent.last_estimate().spread))
        within = spread * max(state.flatness, float(secants.flatness(state.search.secants)))
        before = state.previous_error * math.sqrt(max(1, state.previous_pairs))
        error = max(measured, min(within, before) / math.sqrt(state.num_pairs) / 2)
        hopeless = state.stalls >= MAX_STALLS or (
            state.stalls and causes.too_few_digits(self.potential, state.search.iterate)
        )
        if error <= self.tolerance or hopeless or state.num_pairs >= self._max_pairs:
            return state._replace(outcome=self._verdict(descent, state, error))
        # A large step in the number of draws makes a chance agreement of two sets harmless. Where a set is 2d draws,
        # the many coordinates do that already.
        growth = 2.0 if self.potential.dim > 2 * WARM_UP_DIM else 4.0
        if state.previous is not None:
            growth = min(8.0, max(growth, 1.5 * (min(measured, 1.0) / self.tolerance) ** 2))
        pairs = int(growth * state.num_pairs)
        return state._replace(
            stage=state.stage + 1,
            num_pairs=self._max_pairs if 2 * pairs > self._max_pairs else pairs,
            objectives=(),
            previous=state.search.iterate,
            previous_pairs=state.num_pairs,
            previous_error=measured,
        )

    def _verdict(self, descent: Descent, state: _State, error: float) -> Outcome:
        potential, iterate = self.potential, state.search.iterate
        imprecise = causes.too_few_digits(potential, iterate)
        jump = causes.unexplained_slope(potential, descent.last_estimate().mismatch)
        if error <= self.tolerance and not imprecise and not jump:
            return Outcome(
                "converged", f"The estimated error in any mean or sd is at most {max(error, state.distance):.1g} sd."
            )
        causes.refuse_random(potential, iterate)
        causes.refuse_improper(potential, iterate)
        if imprecise:
            return Outcome("imprecise", imprecise)
        if jump or state.stalls:
            stuck = (
                f"No step improves the ELBO, with about {state.distance:.2g} sd still to go. Reparameterise the model."
            )
            cause = causes.wall(potential) if descent.met_wall else jump or stuck
            return Outcome("stalled", cause + causes.float64_advice(potential))
        return Outcome(
            "max_draws",
            f"With {2 * state.num_pairs:,} draws a step the Monte Carlo error is still about {error:.2g} sd, so "
            "the posterior is far from Gaussian. Reparameterise the model, or raise tolerance or max_draws."
            + causes.float64_advice(potential),
        )
