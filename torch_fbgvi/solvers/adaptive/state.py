"""Everything that decides the default solver's next step, and its form in a checkpoint.

A `State` is never changed. The solver replaces it once a step has succeeded, so a step that raises leaves no trace.
"""

from __future__ import annotations

import math
from enum import Enum
from typing import Any, NamedTuple

from ... import families
from ...families import Family
from .. import checkpoint, secants
from ..base import Iterate, Outcome
from ..descent import DescentState, Proposal
from .stopping import Record


class Stage(Enum):
    """The stages of a fit, in order. A fit skips either of the first two if it would save nothing."""

    WARM_UP = "warm-up"
    """Gets near the optimum with a diagonal Gaussian, where steps in the family are expensive."""
    PILOT = "pilot"
    """Gets near the optimum on part of the data, where the data are large."""
    FIRST_SET = "first set"
    """Finds the optimum on a small set of draws, and learns how flat the objective is there."""
    LATER_SET = "later set"
    """Finds the optimum on a larger set, and compares it with the one before."""

    @property
    def is_preliminary(self) -> bool:
        """Whether it works on a cheaper problem than the one to be solved."""
        return self in (Stage.WARM_UP, Stage.PILOT)


class State(NamedTuple):
    """The default solver between two steps."""

    stage: Stage
    family: Family
    """What is to be fitted. During the warm-up, the iterate is diagonal whatever this is."""
    descent: DescentState
    record: Record
    previous: Iterate | None = None
    """The optimum on the set of draws before this one."""
    objectives: tuple[float, ...] = ()
    """The objective at the start of each step on this set."""
    steps: int = 0
    """The number of steps on all sets."""
    distance: float = math.inf
    """The distance to the optimum on this set, in sds, as the last step estimated it."""
    elbo: float = math.nan
    outcome: Outcome | None = None

    @property
    def iterate(self) -> Iterate:
        return self.descent.iterate

    @property
    def steps_on_set(self) -> int:
        return len(self.objectives)

    def with_iterate(self, iterate: Iterate) -> State:
        """The same state at another iterate."""
        return self._replace(descent=self.descent._replace(iterate=iterate))

    def with_step_counted(self, proposal: Proposal, objective: float, rounding: float) -> State:
        """Count the step that starts at `objective`, and note what it shows of the distance and the flatness.

        The flatness is learned on the first set, from steps that gained more than `rounding`. Later sets take too few
        steps to learn it again, so there it turns the gradient into a distance.
        """
        record = self.record
        distance = proposal.distance
        if self.stage is Stage.LATER_SET:
            distance = max(distance, proposal.gradient_size * record.flatness)
        elif self.objectives and self.objectives[-1] - objective > rounding:
            record = record._replace(flatness=float(secants.flatness(self.descent.secants)))
        return self._replace(
            descent=proposal.state,
            record=record,
            steps=self.steps + 1,
            objectives=(*self.objectives, objective),
            elbo=-objective,
            distance=distance,
        )


# The fields of a `State` that a checkpoint holds as they are, under their own names.
_PLAIN_FIELDS = ("previous", "objectives", "steps", "distance", "elbo", "outcome")


def save(state: State, start: Iterate) -> dict[str, Any]:
    """The state and the fit's first iterate, in the format that `checkpoint` describes."""
    descent = state.descent
    return checkpoint.encode(
        **{name: getattr(state, name) for name in _PLAIN_FIELDS},
        **state.record._asdict(),
        stage=state.stage.value,
        start=start,
        iterate=descent.iterate,
        metric=descent.metric.store(),
        secants=descent.secants,
        local=descent.uses_lbfgs,
        length=descent.last_length,
        family=families.store(state.family) if state.stage is Stage.WARM_UP else None,
    )


def load(entries: dict[str, Any], chosen_family: Family) -> tuple[State, Iterate]:
    """The inverse of `save`. `chosen_family` is the one that the resumed fit has chosen for its model."""
    saved = checkpoint.decode(entries)
    saved["objectives"] = tuple(saved["objectives"])
    stage = Stage(saved["stage"])
    family = saved["iterate"].factor.family
    if stage is Stage.WARM_UP:  # The iterate is diagonal, and does not tell what is to be fitted.
        family = saved.get("family") or chosen_family
    descent = DescentState(
        iterate=saved["iterate"],
        metric=families.from_plain(saved["metric"]),
        secants=tuple(saved["secants"]),
        uses_lbfgs=saved["local"],
        last_length=saved["length"],
    )
    record = Record(**{name: saved[name] for name in Record._fields})
    state = State(stage, family, descent, record, **{name: saved[name] for name in _PLAIN_FIELDS})
    return state, saved["start"]
