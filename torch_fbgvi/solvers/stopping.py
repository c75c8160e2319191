"""The stop rule of the default solver, on plain numbers. Distances are in posterior sds.

Each set of draws has an optimum of its own. Descent on a set ends when that optimum is near. How far it then moves
from one set to the next measures the Monte Carlo error directly, with any amplification by a slow direction included.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Descent ends at this share of the tolerance (or of the Monte Carlo error, while that is larger).
DISTANCE_SHARE = 0.5
# Where the whitening misses correlations, a slow direction shows only once the gradient is this small.
BLIND_STEEPNESS = 1e-5
# In a large model whose secants show no curvature below one over the first number, the gradient need only get down to
# the second, and a later set's last step is taken unchecked if it is within the third number of tolerances.
NEARLY_ROUND = 3.0
LARGE_STEEPNESS = 1e-3
LAST_STEP = 2.5
# The objective's curvature departs from one through the third and fourth Hermite coefficients of V. Those move it by
# at most this many times the spread of the log weights, so a nearly Gaussian target has no slow direction.
CURVATURE_PER_SPREAD = 2.5
# The most that the spread of the log weights counts for. Beyond it, it grows with d and not with any one error.
MAX_SPREAD = 2.0
# Descent has stalled when this many steps gain no more than rounding or a negligible distance would.
PATIENCE = 6
# An error above the first number on a set of the second would need sets ten times the size, and seldom yields to them.
WANDERING_ERROR = 0.06
WANDERING_PAIRS = 4000
# The ELBO is final when a whole set gains less than the first. A few steps that gain less than the second are creeping.
FINAL_NATS = 0.15
CREEPING_NATS = 0.01
# Stalls far from an optimum, on this many sets in a row, end the fit. A kink in V stalls only the smaller sets.
MAX_STALLS = 3


class Record(NamedTuple):
    """What the sets of draws have shown so far."""

    pairs: int
    """The size of the current set."""
    previous_pairs: int = 0
    """The size of the one before, or zero."""
    previous_error: float = math.inf
    flatness: float = 1.0
    """One over the least curvature that the first set showed."""
    stalls: int = 0


class Reading(NamedTuple):
    """What one step sees on the current set."""

    distance: float
    """To the optimum on this set."""
    steepness: float
    """The largest entry of the gradient."""
    spread: float
    """The sd of the log weights."""
    gap: float = math.inf
    """Between the optima on this set and the one before."""
    gain: float = math.inf
    """In nats, on this set, since the optimum of the one before."""


@dataclass(frozen=True)
class StopRule:
    """When descent on a set is over, whether the fit then is, and if not, how large the next set must be.

    Attributes:
        tolerance: The largest error to accept in any mean or log sd.
        max_pairs: The largest set.
        blind: Whether the whitening misses correlations: in the diagonal family, or with learned parameters.
        large: Whether there are so many coordinates that the spread says little, and every set is dear.
        gives_up: Whether to stop once the ELBO is final, if the optimum still wanders far more than the tolerance.
    """

    tolerance: float
    max_pairs: int
    blind: bool = False
    large: bool = False
    gives_up: bool = False

    def measured_error(self, record: Record, now: Reading) -> float:
        """The Monte Carlo error. The two optima are independent, with variances as one over their numbers of draws."""
        if not record.previous_pairs:
            return math.inf
        return now.gap * math.sqrt(record.previous_pairs / (record.previous_pairs + record.pairs))

    def arrived(self, record: Record, now: Reading) -> bool:
        """Whether the optimum on this set is near enough."""
        if self.large and record.previous_pairs and record.flatness <= NEARLY_ROUND and not self.blind:
            return now.distance <= max(self._near(record, now), LAST_STEP * self.tolerance)
        return now.distance <= self._near(record, now) and now.steepness <= self._flat(record, now)

    def progressing(self, record: Record, now: Reading, objectives: Sequence[float], noise: float) -> bool:
        """Whether the last steps have gained more than `noise` or a negligible distance would."""
        negligible = max(noise, min(self._flat(record, now), 0.1 * self._near(record, now)) ** 2)
        return len(objectives) <= PATIENCE or objectives[-1 - PATIENCE] - objectives[-1] > negligible

    def wanders(self, record: Record, now: Reading) -> bool:
        """Whether the optimum has moved far between two large sets, for next to no gain."""
        far = max(WANDERING_ERROR, 3 * self.tolerance) < self.measured_error(record, now) < math.inf
        return self.gives_up and record.pairs >= WANDERING_PAIRS and far and now.gain < FINAL_NATS

    def creeps(self, record: Record, now: Reading, objectives: Sequence[float]) -> bool:
        """Whether descent on a large set goes on and on along a direction in which the ELBO is all but flat."""
        long = len(objectives) > PATIENCE and objectives[-1 - PATIENCE // 2] - objectives[-1] < CREEPING_NATS
        return long and self.wanders(record, now._replace(gain=0.0))

    def after_stall(self, record: Record, now: Reading) -> Record:
        """Count a stall if it is far from the optimum."""
        return record._replace(stalls=record.stalls + 1 if now.distance > 2 * self.tolerance else 0)

    def believed_error(self, record: Record, now: Reading, measured: float, flatness: float) -> float:
        """Two sets can agree by chance. That is not believed while two other witnesses point to a much larger error.

        They are the noise within this set, amplified by the slowest direction, and the comparison before this one.
        """
        within = min(MAX_SPREAD, now.spread) * max(record.flatness, flatness)
        before = record.previous_error * math.sqrt(max(1, record.previous_pairs))
        return max(measured, min(within, before) / math.sqrt(record.pairs) / 2)

    def is_over(self, record: Record, error: float) -> bool:
        """Whether the error is small enough, or no further set can make it so."""
        return error <= self.tolerance or record.stalls >= MAX_STALLS or record.pairs >= self.max_pairs

    def next_set(self, record: Record, measured: float) -> Record:
        """The record for a set that should bring the error within the tolerance."""
        # A large step in the number of draws makes a chance agreement of two sets harmless. So do many coordinates.
        growth = 2.0 if self.large else 4.0
        if record.previous_pairs:
            growth = min(8.0, max(growth, 1.5 * (min(measured, 1.0) / self.tolerance) ** 2))
        pairs = int(growth * record.pairs)
        if (
            self.gives_up
            and record.previous_pairs
            and measured**2 * record.pairs > WANDERING_ERROR**2 * 2 * WANDERING_PAIRS
        ):
            # It is still travelling, or about to wander, and it does either as well on a small set.
            pairs = min(pairs, max(WANDERING_PAIRS, int(1.1 * record.pairs)))
        pairs = self.max_pairs if 2 * pairs > self.max_pairs else pairs
        return record._replace(pairs=pairs, previous_pairs=record.pairs, previous_error=measured)

    def _near(self, record: Record, now: Reading) -> float:
        error = min(self.measured_error(record, now), 1.0) if record.previous_pairs else 0.0
        return DISTANCE_SHARE * max(self.tolerance, error)

    def _flat(self, record: Record, now: Reading) -> float:
        """How small the gradient must be before no slow direction can be hiding in it. The first set finds those."""
        if record.previous_pairs:
            return math.inf
        if self.blind:
            return BLIND_STEEPNESS
        least = LARGE_STEEPNESS if self.large and record.flatness <= NEARLY_ROUND else BLIND_STEEPNESS
        return max(least, self.tolerance * (1 - CURVATURE_PER_SPREAD * now.spread))
