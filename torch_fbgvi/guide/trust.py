"""From the results of single comparisons to a verdict on the loss, and to the step at which to compare again.

A loss may differ from the model's ELBO only now and then, as one with a penalty on rare draws does. So after a
disagreement, the guide trusts its model again only after a probation. Comparisons grow rarer while their result stays
the same.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class _Probation:
    """For how many steps the loss must agree with the model, after it has disagreed."""

    shortest: int = 3
    """The probation of a loss that has not agreed before. It is short, since comparisons go on afterwards."""
    per_step_of_agreement: int = 10
    """A disagreement after k steps of agreement may come back as rarely. So its probation is this many times k."""
    longest: int = 400
    """A script that changes its loss once, late in a run, gets the faster steps back after this many."""


@dataclass(frozen=True)
class _Gaps:
    """The most steps between two comparisons. Both are primes, so as not to fall in step with a cycle of batches."""

    in_use: int = 13
    """While the guide learns from its model, or is about to. The gap is short, since a wrong model does harm."""
    idle: int = 61
    """While it makes no use of its model. Comparisons then add under 2% to the runs of the model."""


PROBATION = _Probation()
GAPS = _Gaps()


class Trust:
    """The verdict so far.

    Attributes:
        agrees: Whether the loss counts as the ELBO of the model.
    """

    def __init__(self) -> None:
        self.agrees = False
        self._steps = 0
        self._next_comparison = 1
        self._last_result: bool | None = None
        self._streak = 0
        """How many comparisons in a row have had the same result."""
        self._last_disagreement = 0
        self._probation = 1

    @property
    def is_due(self) -> bool:
        """Whether this step should be compared."""
        return self._steps >= self._next_comparison

    @property
    def is_on_probation(self) -> bool:
        """Whether the loss agrees at present, but has not done so for long enough."""
        return bool(self._last_result) and not self.agrees

    def count_step(self) -> None:
        """Call this at each of the script's steps."""
        self._steps += 1

    def record(self, agreed: bool, in_use: bool) -> None:
        """Take in the result of a comparison. The model is `in_use` if the guide is learning from it."""
        if not agreed:
            self._lengthen_probation()
            self._last_disagreement = self._steps
        elif not self._last_result:  # The steps since the last comparison were not seen, and count as disagreeing.
            self._last_disagreement = self._steps - 1
        self._streak = self._streak + 1 if agreed == self._last_result else 1
        self._last_result = agreed
        self.agrees = agreed and self._steps_of_agreement >= self._probation
        self._next_comparison = self._steps + self._gap(in_use)

    def withdraw(self) -> None:
        """Begin the shortest probation. The loss has not disagreed, so the agreement before it does not count."""
        self._last_result = None
        self.record(False, in_use=True)

    @property
    def _steps_of_agreement(self) -> int:
        return self._steps - self._last_disagreement

    def _lengthen_probation(self) -> None:
        wanted = PROBATION.shortest
        if self._last_result:
            wanted = min(PROBATION.per_step_of_agreement * self._steps_of_agreement, PROBATION.longest)
        self._probation = max(self._probation, wanted)

    def _gap(self, in_use: bool) -> int:
        if in_use or self.is_on_probation:
            return min(GAPS.in_use, self._streak)
        return min(GAPS.idle, self._streak**2)
