"""The stop rule of the default solver, on plain numbers. Distances are in posterior sds.

Each set of draws has an optimum of its own, so the rule answers three questions in turn.

1. Is descent on this set over? It is when that optimum is near (`arrived`), or out of reach (not `progressing`).
2. Is the fit over? How far the optimum moves from one set to the next measures the Monte Carlo error directly, with
   any amplification by a slow direction included. The fit `is_over` when that error is within the tolerance.
3. If not, how large must the `next_set` be?
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class _Arrival:
    """When the optimum on one set of draws is near enough."""

    distance_share: float = 0.5
    """Of the tolerance, or of the Monte Carlo error while that is larger."""
    blind_steepness: float = 1e-5
    """Where the whitening misses correlations, a slow direction shows only once the gradient is this small."""
    round_flatness: float = 3.0
    """A large model is *round* if its flatness is at most this. It then has no slow direction to hunt for."""
    round_steepness: float = 1e-3
    """The gradient of a round model need only get this small."""
    round_last_step: float = 2.5
    """On a later set, the last step of a round model is taken unchecked if it is within this many tolerances."""
    curvature_per_spread: float = 2.5
    """The objective's curvature departs from one through the third and fourth Hermite coefficients of V. Those move it
    by at most this many times the spread of the log weights, so a nearly Gaussian target has no slow direction."""


@dataclass(frozen=True)
class _Stalling:
    """When descent has stalled, and when that ends the fit."""

    patience: int = 6
    """Steps that may together gain no more than rounding, or than a negligible distance would."""
    negligible_share: float = 0.1
    """A distance is negligible at this share of the one at which descent would end."""
    far_tolerances: float = 2.0
    """A stall counts if the optimum is more than this many tolerances away."""
    max_stalls: int = 3
    """On sets in a row. A kink in V stalls only the smaller sets."""


@dataclass(frozen=True)
class _Wandering:
    """When the ELBO is final, although the optimum goes on moving, as it does along a symmetry."""

    pairs: int = 4000
    """Only a set this large can show it."""
    error: float = 0.06
    """A larger error on such a set would need sets of ten times the size, and seldom yields to them."""
    tolerances: float = 3.0
    """The error must also be this many times the tolerance."""
    final_nats: float = 0.15
    """The ELBO is final when a whole set gains less."""
    creeping_nats: float = 0.01
    """Descent is creeping when half as many steps as its patience gain less."""


@dataclass(frozen=True)
class _SetGrowth:
    """The size of the next set, as a multiple of the last."""

    least: float = 4.0
    """A large step makes a chance agreement of two sets harmless."""
    least_if_large: float = 2.0
    """Many coordinates do not all agree by chance."""
    most: float = 8.0
    margin: float = 1.5
    """On the growth that would bring the error just to the tolerance."""
    while_travelling: float = 1.1
    """An optimum that is still far from the last, or about to wander, does either as well on a small set."""


ARRIVAL = _Arrival()
STALLING = _Stalling()
WANDERING = _Wandering()
SET_GROWTH = _SetGrowth()
# The most that the spread of the log weights counts for. Beyond it, it grows with d and not with any one error.
MAX_SPREAD = 2.0


class Record(NamedTuple):
    """What the sets of draws have shown so far."""

    pairs: int
    """The size of the current set."""
    previous_pairs: int = 0
    """The size of the one before, or zero."""
    previous_error: float = math.inf
    """The Monte Carlo error that was measured on that set."""
    flatness: float = 1.0
    """One over the least curvature that the first set showed."""
    stalls: int = 0
    """The sets in a row on which descent has stalled far from the optimum."""

    @property
    def is_first(self) -> bool:
        """Whether there is no set to compare this one with."""
        return not self.previous_pairs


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
        blind: Whether the whitening misses correlations, as in the diagonal family or with learned parameters.
        large: Whether there are so many coordinates that the spread says little, and every set is dear.
        gives_up: Whether to stop once the ELBO is final, if the optimum still wanders far more than the tolerance.
    """

    tolerance: float
    max_pairs: int
    blind: bool = False
    large: bool = False
    gives_up: bool = False

    # 1. Is descent on this set over?

    def arrived(self, record: Record, now: Reading) -> bool:
        """Whether the optimum on this set is near enough."""
        near = self._near_distance(record, now)
        if self._is_round(record) and not record.is_first:
            return now.distance <= max(near, ARRIVAL.round_last_step * self.tolerance)
        return now.distance <= near and now.steepness <= self._flat_steepness(record, now)

    def progressing(self, record: Record, now: Reading, objectives: Sequence[float], noise: float) -> bool:
        """Whether the last steps have gained more than `noise` or a negligible distance would."""
        if len(objectives) <= STALLING.patience:
            return True
        negligible = min(
            self._flat_steepness(record, now), STALLING.negligible_share * self._near_distance(record, now)
        )
        return _gain(objectives, STALLING.patience) > max(noise, negligible**2)

    def creeps(self, record: Record, now: Reading, objectives: Sequence[float]) -> bool:
        """Whether descent on a large set goes on and on along a direction in which the ELBO is all but flat."""
        if len(objectives) <= STALLING.patience:
            return False
        gains_little = _gain(objectives, STALLING.patience // 2) < WANDERING.creeping_nats
        return gains_little and self._moved_far(record, now)

    def after_stall(self, record: Record, now: Reading) -> Record:
        """Count a stall if it is far from the optimum."""
        is_far = now.distance > STALLING.far_tolerances * self.tolerance
        return record._replace(stalls=record.stalls + 1 if is_far else 0)

    def _is_round(self, record: Record) -> bool:
        return self.large and not self.blind and record.flatness <= ARRIVAL.round_flatness

    def _near_distance(self, record: Record, now: Reading) -> float:
        """Descent need be no more exact than its draws are."""
        error = 0.0 if record.is_first else min(self.measured_error(record, now), 1.0)
        return ARRIVAL.distance_share * max(self.tolerance, error)

    def _flat_steepness(self, record: Record, now: Reading) -> float:
        """How small the gradient must be before no slow direction can be hiding in it. The first set finds those."""
        if not record.is_first:
            return math.inf
        if self.blind:
            return ARRIVAL.blind_steepness
        least_curvature = 1 - ARRIVAL.curvature_per_spread * now.spread
        floor = ARRIVAL.round_steepness if self._is_round(record) else ARRIVAL.blind_steepness
        return max(floor, self.tolerance * least_curvature)

    # 2. Is the fit over?

    def measured_error(self, record: Record, now: Reading) -> float:
        """The Monte Carlo error. The two optima are independent, with variances as one over their numbers of draws."""
        if record.is_first:
            return math.inf
        return now.gap * math.sqrt(record.previous_pairs / (record.previous_pairs + record.pairs))

    def believed_error(self, record: Record, now: Reading, measured: float, flatness: float) -> float:
        """Two sets can agree by chance. That is not believed while two other estimates both give over twice the error.

        They are the noise within this set, amplified by the slowest direction, and the comparison before this one.
        """
        from_noise = min(MAX_SPREAD, now.spread) * max(record.flatness, flatness)
        from_last_comparison = record.previous_error * math.sqrt(max(1, record.previous_pairs))
        expected = min(from_noise, from_last_comparison) / math.sqrt(record.pairs)
        return max(measured, expected / 2)

    def is_over(self, record: Record, error: float) -> bool:
        """Whether the error is small enough, or no further set can make it so."""
        is_hopeless = record.stalls >= STALLING.max_stalls or record.pairs >= self.max_pairs
        return error <= self.tolerance or is_hopeless

    def wanders(self, record: Record, now: Reading) -> bool:
        """Whether the optimum has moved far between two large sets, for next to no gain."""
        return self._moved_far(record, now) and now.gain < WANDERING.final_nats

    def _moved_far(self, record: Record, now: Reading) -> bool:
        if not self.gives_up or record.pairs < WANDERING.pairs:
            return False
        far = max(WANDERING.error, WANDERING.tolerances * self.tolerance)
        return far < self.measured_error(record, now) < math.inf

    # 3. How large must the next set be?

    def next_set(self, record: Record, measured: float) -> Record:
        """The record for a set that should bring the error within the tolerance."""
        growth = SET_GROWTH.least_if_large if self.large else SET_GROWTH.least
        if not record.is_first:
            needed = SET_GROWTH.margin * (min(measured, 1.0) / self.tolerance) ** 2
            growth = min(SET_GROWTH.most, max(growth, needed))
        pairs = int(growth * record.pairs)
        if self._is_travelling(record, measured):
            pairs = min(pairs, max(WANDERING.pairs, int(SET_GROWTH.while_travelling * record.pairs)))
        if 2 * pairs > self.max_pairs:  # The set after it could not be much larger, so this one is the last.
            pairs = self.max_pairs
        return record._replace(pairs=pairs, previous_pairs=record.pairs, previous_error=measured)

    def _is_travelling(self, record: Record, measured: float) -> bool:
        """Whether the error would still count as wandering on twice the set that can show it."""
        if not self.gives_up or record.is_first:
            return False
        return measured**2 * record.pairs > WANDERING.error**2 * 2 * WANDERING.pairs


def _gain(objectives: Sequence[float], num_steps: int) -> float:
    """The nats that the last `num_steps` steps have gained."""
    return objectives[-1 - num_steps] - objectives[-1]
