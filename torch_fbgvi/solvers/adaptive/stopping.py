"""The stop rule of the default solver, on plain numbers. Distances are in posterior sds.

Each set of draws has an optimum of its own, so the rule answers three questions in turn.

1. Is descent on this set over? It is when that optimum is near (`arrived`), or out of reach (not `progressing`).
2. Is the fit over? How far the optimum moves from one set to the next measures the Monte Carlo error directly, with
   any amplification by a slow direction included. The fit `is_over` when that error is within the tolerance.
3. If not, how large must the `next_set` be?

The objective is whitened, so its curvature is one for a Gaussian target. A *slow direction* has far less curvature, as
the floor of a curved valley does. Along it the optimum may be far away although the gradient is small. The *flatness*
is one over the least curvature that the steps have shown.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# The default limit on a set of draws. It resolves a strongly curved posterior, in seconds on a small model.
MAX_DRAWS = 2**18
# A model with more coordinates than this is large. Its log weights vary widely whether or not any direction is slow.
LARGE_DIM = 80


@dataclass(frozen=True)
class _Arrival:
    """When the optimum on one set of draws is near enough."""

    distance_share: float = 0.5
    """The distance must be within this share of the tolerance, or of the Monte Carlo error while that is larger. It
    then adds little to that error."""
    tiny_gradient: float = 1e-5
    """Where a slow direction may be hiding, the gradient is driven down to this. The fast directions are then spent,
    so the steps run along any slow one and show its curvature."""
    curvature_per_weight_sd: float = 2.5
    """The curvature departs from one by at most this many times the sd of the log weights, since both come from the
    third and fourth Hermite coefficients of V. So a nearly Gaussian target has no slow direction."""
    benign_flatness: float = 3.0
    """A large model counts as well conditioned up to this flatness. Its log weights cannot show that."""
    benign_gradient: float = 1e-3
    """The gradient of a large, well-conditioned model need only fall to this, which saves expensive steps."""
    benign_tolerances: float = 2.5
    """On a later set, such a model has arrived once it is within this many tolerances. Its last step is nearly
    Newton's, and covers most of that distance."""


@dataclass(frozen=True)
class _Stalling:
    """When descent has stalled, and when that ends the fit."""

    window: int = 6
    """Progress is judged over this many steps, since a single step of L-BFGS may gain next to nothing."""
    negligible_share: float = 0.1
    """A gain is negligible if it is worth less than this share of the distance at which descent would end."""
    far_tolerances: float = 2.0
    """A stall counts only if the optimum is more than this many tolerances away. A nearer one is as good as arrival."""
    max_stalls: int = 3
    """The fit ends after stalls on this many sets in a row. A kink in V stalls only the smaller sets."""


@dataclass(frozen=True)
class _Wandering:
    """When the ELBO is final, although the optimum goes on moving, as it does along a symmetry."""

    min_pairs: int = 4000
    """Only a set of this many pairs can show it. On a smaller one, an ordinary optimum may move as far."""
    min_error: float = 0.06
    """The Monte Carlo error must exceed this. It would then need sets of ten times the size, and seldom yields."""
    min_tolerances: float = 3.0
    """The error must also exceed this many tolerances. Creeping ends descent short of the optimum, so a fit that ends
    that way must never be within a loose tolerance, where it would pass for converged."""
    final_nats: float = 0.15
    """The ELBO is final when a whole set gains less than this. It is the gain of moving one mean by half an sd."""
    creeping_nats: float = 0.01
    """Descent is creeping along the flat direction when `creeping_steps` steps gain less than this."""
    creeping_steps: int = 3
    """The steps over which creeping is judged. They are few, because each is expensive on so large a set."""
    max_dim: int = 1000
    """A larger model never ends for wandering. A group-level sd moves its ELBO little, however well the data fix it."""


@dataclass(frozen=True)
class _SetGrowth:
    """The size of the next set, as a multiple of the last."""

    least: float = 4.0
    """The least growth. It halves the error, which makes a chance agreement of two sets harmless."""
    least_if_large: float = 2.0
    """The least growth for a large model, whose many coordinates do not all agree by chance."""
    most: float = 8.0
    """The most growth. The error that calls for more is itself a rough estimate."""
    margin: float = 1.5
    """A set is this many times as large as would just reach the tolerance, so that it is usually the last."""
    least_if_wandering: float = 1.1
    """An optimum that seems to wander gets the smallest set that can show it, or else grows by this. It moves as
    far on a small set as on a large one."""


ARRIVAL = _Arrival()
STALLING = _Stalling()
WANDERING = _Wandering()
SET_GROWTH = _SetGrowth()


class Record(NamedTuple):
    """What the sets of draws have shown so far. The names of the fields are part of a checkpoint."""

    pairs: int
    """The size of the current set."""
    previous_pairs: int = 0
    """The size of the set before, or zero on the first set."""
    previous_error: float = math.inf
    """The Monte Carlo error that was measured on the set before."""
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
    """The distance to the optimum on this set."""
    gradient_size: float
    """The largest entry of the whitened gradient."""
    log_weight_sd: float
    """The sd of the log importance weights over the draws. It is zero for a Gaussian target."""
    gap: float = math.inf
    """The distance between the optima on this set and on the one before."""
    gain: float = math.inf
    """The nats that descent has gained on this set."""


@dataclass(frozen=True)
class StopRule:
    """When descent on a set is over, whether the fit then is, and if not, how large the next set must be.

    Attributes:
        tolerance: The largest error to accept in any mean or log sd.
        max_pairs: The largest set.
        misses_correlations: Whether the whitening does, as in the diagonal family or with learned parameters.
        is_large: Whether the model has more than `LARGE_DIM` coordinates.
        ends_if_wandering: Whether to stop once the ELBO is final, if the optimum still moves far beyond the tolerance.
    """

    tolerance: float
    max_pairs: int
    misses_correlations: bool = False
    is_large: bool = False
    ends_if_wandering: bool = False

    @classmethod
    def for_fit(
        cls, tolerance: float, max_draws: int, dim: int, least_pairs: int, misses_correlations: bool
    ) -> StopRule:
        """The rule for the user's options, and for a family whose smallest set has `least_pairs`."""
        user_wants_more_draws = max_draws > MAX_DRAWS
        return cls(
            tolerance,
            max_pairs=max(max_draws // 2, 2 * least_pairs),
            misses_correlations=misses_correlations,
            is_large=dim > LARGE_DIM,
            ends_if_wandering=dim <= WANDERING.max_dim and not user_wants_more_draws,
        )

    # 1. Is descent on this set over?

    def arrived(self, record: Record, now: Reading) -> bool:
        """Whether the optimum on this set is near enough."""
        near = self._near_distance(record, now)
        if self._is_large_and_benign(record) and not record.is_first:
            near = max(near, ARRIVAL.benign_tolerances * self.tolerance)
        return now.distance <= near and now.gradient_size <= self._small_gradient(record, now)

    def progressing(self, record: Record, now: Reading, objectives: Sequence[float], rounding: float) -> bool:
        """Whether the last steps have gained more than `rounding`, and more than a negligible distance is worth."""
        if len(objectives) <= STALLING.window:
            return True
        negligible_distance = min(
            self._small_gradient(record, now), STALLING.negligible_share * self._near_distance(record, now)
        )
        return _gain(objectives, STALLING.window) > max(rounding, negligible_distance**2)

    def creeps(self, record: Record, now: Reading, objectives: Sequence[float]) -> bool:
        """Whether descent on a large set goes on and on along a direction in which the ELBO is all but flat."""
        if len(objectives) <= STALLING.window:
            return False
        gains_little = _gain(objectives, WANDERING.creeping_steps) < WANDERING.creeping_nats
        return gains_little and self._moved_far(record, now)

    def after_stall(self, record: Record, now: Reading) -> Record:
        """Count a stall if it is far from the optimum."""
        is_far = now.distance > STALLING.far_tolerances * self.tolerance
        return record._replace(stalls=record.stalls + 1 if is_far else 0)

    def _is_large_and_benign(self, record: Record) -> bool:
        return self.is_large and not self.misses_correlations and record.flatness <= ARRIVAL.benign_flatness

    def _near_distance(self, record: Record, now: Reading) -> float:
        """The distance at which descent may end. It need be no more exact than its draws are."""
        error = 0.0 if record.is_first else min(self.measured_error(record, now), 1.0)
        return ARRIVAL.distance_share * max(self.tolerance, error)

    def _small_gradient(self, record: Record, now: Reading) -> float:
        """How small the gradient must be before no slow direction can be hiding in it."""
        if not record.is_first:  # The first set has found any slow direction, and the distance allows for it.
            return math.inf
        if self.misses_correlations:
            return ARRIVAL.tiny_gradient
        least_curvature = 1 - ARRIVAL.curvature_per_weight_sd * now.log_weight_sd
        floor = ARRIVAL.benign_gradient if self._is_large_and_benign(record) else ARRIVAL.tiny_gradient
        return max(floor, self.tolerance * least_curvature)

    # 2. Is the fit over?

    def measured_error(self, record: Record, now: Reading) -> float:
        """The Monte Carlo error. The two optima are independent, with variances as one over their numbers of draws."""
        if record.is_first:
            return math.inf
        return now.gap * math.sqrt(record.previous_pairs / (record.previous_pairs + record.pairs))

    def believed_error(self, record: Record, now: Reading, measured: float, flatness: float) -> float:
        """The `measured` error, or half of what was to be expected if that is more. Two sets can agree by chance.

        The expected error is the smaller of two predictions. One is the noise within this set, amplified by the
        slowest direction. The other is the error of the set before, scaled to the size of this one.
        """
        from_noise = now.log_weight_sd * max(record.flatness, flatness)
        from_set_before = record.previous_error * math.sqrt(max(1, record.previous_pairs))
        expected = min(from_noise, from_set_before) / math.sqrt(record.pairs)
        return max(measured, expected / 2)

    def is_over(self, record: Record, error: float) -> bool:
        """Whether the error is small enough, or no further set can make it so."""
        is_hopeless = record.stalls >= STALLING.max_stalls or record.pairs >= self.max_pairs
        return error <= self.tolerance or is_hopeless

    def wanders(self, record: Record, now: Reading) -> bool:
        """Whether the optimum has moved far between two large sets, for next to no gain."""
        return self._moved_far(record, now) and now.gain < WANDERING.final_nats

    def _moved_far(self, record: Record, now: Reading) -> bool:
        if not self.ends_if_wandering or record.pairs < WANDERING.min_pairs:
            return False
        far = max(WANDERING.min_error, WANDERING.min_tolerances * self.tolerance)
        return far < self.measured_error(record, now) < math.inf

    # 3. How large must the next set be?

    def next_set(self, record: Record, measured: float) -> Record:
        """The record for a set that should bring the `measured` error within the tolerance."""
        growth = SET_GROWTH.least_if_large if self.is_large else SET_GROWTH.least
        if not record.is_first:
            needed = SET_GROWTH.margin * (min(measured, 1.0) / self.tolerance) ** 2
            growth = min(SET_GROWTH.most, max(growth, needed))
        pairs = int(growth * record.pairs)
        if self._seems_to_wander(record, measured):
            enough_to_tell = max(WANDERING.min_pairs, int(SET_GROWTH.least_if_wandering * record.pairs))
            pairs = min(pairs, enough_to_tell)
        if 2 * pairs > self.max_pairs:  # The set after it could not be much larger, so this one is the last.
            pairs = self.max_pairs
        return record._replace(pairs=pairs, previous_pairs=record.pairs, previous_error=measured)

    def _seems_to_wander(self, record: Record, measured: float) -> bool:
        """Whether the error would still count as wandering on twice the smallest set that can show that."""
        if not self.ends_if_wandering or record.is_first:
            return False
        predicted_variance = measured**2 * record.pairs / (2 * WANDERING.min_pairs)
        return predicted_variance > WANDERING.min_error**2


def _gain(objectives: Sequence[float], num_steps: int) -> float:
    """The nats that the last `num_steps` steps have gained."""
    return objectives[-1 - num_steps] - objectives[-1]
