"""A limit on wall-clock time."""

from __future__ import annotations

import math
import time

from .errors import check_positive


class OutOfTimeError(Exception):
    """Unwinds a computation to the place that holds its best answer so far."""


class Clock:
    """Starts when it is made. Without `max_seconds` it never runs out."""

    def __init__(self, max_seconds: float | None = None) -> None:
        self._end = math.inf if max_seconds is None else time.monotonic() + check_positive("max_seconds", max_seconds)

    @property
    def run_out(self) -> bool:
        return time.monotonic() >= self._end

    def check(self) -> None:
        """Raise `OutOfTimeError` once the time is up."""
        if self.run_out:
            raise OutOfTimeError
