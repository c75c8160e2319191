"""One step on a set of draws: it moves the iterate, or finds that descent on this set is over.

This file turns what descent sees into the plain numbers of the stop rule, and acts on the rule's answer.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .. import secants
from ..base import Iterate, gap
from ..causes import Ending
from ..descent import Descent, DescentState, Proposal
from . import revision
from .state import State
from .stopping import Reading, StopRule


class FinishedSet(NamedTuple):
    """A set of draws on which descent is over."""

    state: State
    """Its iterate is the optimum on the set, or the point at which descent gave up."""
    measured_error: float
    """The Monte Carlo error that the comparison with the set before shows. It decides the size of the next set."""
    ending: Ending
    """What the verdict needs, if this set proves to be the last."""


class SetStep:
    """A step that has been proposed and counted in `state`, and is still to be taken."""

    def __init__(self, descent: Descent, state: State, proposal: Proposal, rule: StopRule) -> None:
        self._descent = descent
        self._state = state
        self._proposal = proposal
        self._rule = rule
        self._point = descent.at(state.iterate)
        self._optimum = self._predicted_optimum()
        self._reading = self._read()

    def take(self) -> State | FinishedSet:
        """The state after the step, or the finished set if the stop rule ends descent on it."""
        state = self._state
        if self._rule.creeps(state.record, self._reading, state.objectives):
            return self._finished(state._replace(descent=state.descent._replace(secants=())))
        if self._rule.arrived(state.record, self._reading):
            # The last step is so short that it is taken without a line search.
            at_optimum = state.with_iterate(self._optimum)
            return self._finished(at_optimum._replace(record=state.record._replace(stalls=0)))
        advanced = self._advanced()
        if advanced is None:
            return self._stalled()
        return state._replace(descent=advanced)

    def _predicted_optimum(self) -> Iterate:
        """Where the whole step leads. Beyond one sd that is no prediction, and the iterate stands in for it."""
        if self._state.distance < 1:
            return self._proposal.iterate_at(*self._proposal.move(1.0))
        return self._state.iterate

    def _read(self) -> Reading:
        state = self._state
        reading = Reading(state.distance, self._proposal.gradient_size, float(self._point.estimate.log_weight_sd))
        if state.previous:
            gain = state.objectives[0] - self._point.objective
            reading = reading._replace(gap=gap(state.previous, self._optimum), gain=gain)
        if revision.falls_far_short(state.family):
            # This set is the last. With no gap to excuse an error, descent goes all the way on it.
            reading = reading._replace(gap=0.0)
        return reading

    def _advanced(self) -> DescentState | None:
        """Descent after a line search along the proposal, or None if it has stalled."""
        state = self._state
        rounding = self._descent.rounding(self._point)
        is_progressing = self._rule.progressing(state.record, self._reading, state.objectives, rounding)
        if not is_progressing or revision.needs_more_draws(state):
            return None
        return self._descent.advance(self._proposal)

    def _stalled(self) -> FinishedSet:
        """Rounding, a kink or a wall has stopped descent. More draws smooth the first two, so the fit may go on."""
        state = self._state
        descent = state.descent._replace(secants=(), last_length=1.0)
        record = self._rule.after_stall(state.record, self._reading)
        return self._finished(state._replace(descent=descent, record=record), least_error=self._reading.distance)

    def _finished(self, state: State, least_error: float = 0.0) -> FinishedSet:
        record = state.record
        measured_error = max(self._rule.measured_error(record, self._reading), least_error)
        flatness = float(secants.flatness(state.descent.secants))
        ending = Ending(
            error=self._rule.believed_error(record, self._reading, measured_error, flatness),
            distance=self._reading.distance,
            num_draws=2 * record.pairs,
            stalled=record.stalls > 0,
            met_wall=self._descent.met_wall,
            estimate=self._point.estimate,
            wandering=self._wandering(),
        )
        return FinishedSet(state, measured_error, ending)

    def _wandering(self) -> Tensor | None:
        """How far each mean has moved since the set before, in sds, if the stop rule finds that it wanders."""
        previous = self._state.previous
        if previous is None or not self._rule.wanders(self._state.record, self._reading):
            return None
        return (self._optimum.mean - previous.mean) / self._optimum.factor.marginal_sds()
