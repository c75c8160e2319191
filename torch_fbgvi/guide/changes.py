"""Whether the model's density stays the same from one of the script's steps to the next.

It can change in two ways. Its data change if the script passes minibatches, or the model picks its own. Its given
values change if the script learns the model's parameters, or another guide draws some of its latents.
"""

from __future__ import annotations

from enum import Enum, auto

from .snapshot import Snapshot

# A density that has stayed the same for this many steps has stopped changing. A script that keeps each batch for fewer
# steps still counts as one on minibatches.
STEADY_STEPS = 50


class Change(Enum):
    """What has changed since the step before."""

    DATA = auto()
    GIVEN_VALUES = auto()


class Changes:
    """What has changed, and when.

    Attributes:
        on_batches: Whether the data have changed of late, so that no one call stands for the posterior.
        steps_on_arguments: The steps since the script last passed other arguments.
    """

    def __init__(self) -> None:
        self.on_batches = False
        self.steps_on_arguments = 0
        self._steps_since_change = STEADY_STEPS
        self._arguments: Snapshot | None = None
        self._given_values: Snapshot | None = None

    @property
    def is_steady(self) -> bool:
        """Whether the density is the same at each step."""
        return self._steps_since_change >= STEADY_STEPS

    def count_step(self) -> None:
        """Call this at each of the script's steps, also at one that `look_for_change` does not get to see."""
        self._steps_since_change += 1
        self.steps_on_arguments += 1

    def look_for_change(self, arguments: Snapshot, given_values: Snapshot, is_random: bool) -> Change | None:
        """Compare a step with the last one that was seen. A model that `is_random` has other data in every run."""
        has_new_arguments = self._arguments is not None and not self._arguments.matches(arguments)
        change = None
        if has_new_arguments or is_random:
            self.steps_on_arguments = 0
            change = Change.DATA
        elif self._given_values is not None and not self._given_values.matches(given_values):
            change = Change.GIVEN_VALUES
        elif self.is_steady:
            self.on_batches = False
        self._arguments = arguments
        self._given_values = given_values
        return change

    def note(self, change: Change) -> None:
        """Record that the density has changed at this step."""
        self._steps_since_change = 0
        if change is Change.DATA:
            self.on_batches = True
