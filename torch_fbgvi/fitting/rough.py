"""The fit that `infer` begins with. Refinement corrects what it leaves, so it ends once it is near its optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..basics.errors import InputError
from ..basics.tensors import make_generator
from ..engine.target import RANDOM_DENSITY, Target
from ..families import Family
from ..families.normal_draws import normal
from ..solvers import causes
from ..solvers.adaptive import AdaptiveSolver
from ..solvers.base import Iterate, Outcome
from .methods import TOLERANCE


@dataclass(frozen=True)
class _Nearness:
    """When a rough fit ends. Distances are in sds."""

    near: float = 0.3
    """A step shorter than this ends it. Weights and chains correct such an error at little cost."""
    fast_ratio: float = 0.5
    """A fit converges fast while each step is shorter than this share of the one before."""
    near_if_fast: float = 0.05
    """A fast fit goes on to this distance, since the Gaussian itself may then pass."""
    poor_log_weight_sd: float = 0.7
    """A Gaussian whose log weights have a larger sd than this is only a start, however well it is fitted."""
    near_if_poor: float = 1.5
    """A step shorter than this ends the fit of such a Gaussian, if it also gained little."""
    little_gain: float = 1.0
    """In nats. It is less than what separates such a Gaussian from the posterior."""
    small_dim: int = 200
    """A larger fit never ends in that way. It may gain little for a while and still have far to go."""


@dataclass(frozen=True)
class _Effort:
    """How much work a rough fit may do."""

    most_steps: int = 200
    """A fit that is still far from its optimum after this many steps is left to the chains."""
    most_draws: int = 2**12
    """In one set. Few rough fits go beyond their first."""
    most_free_pairs: int = 64
    """The first set has no more pairs than this unless its family needs them."""
    checked_draws: int = 32
    """The model's arguments are checked against their bounds at this many draws of the result."""


NEARNESS = _Nearness()
EFFORT = _Effort()

_ROUGH = Outcome("rough", "It went only as far as infer needed. For the best Gaussian, call fit.")


class RoughSolver(AdaptiveSolver):
    """Ends at the first short step on all the data, after the checks that no sampler can make up for."""

    def __init__(self, potential: Target, start: Iterate | None, family: Family, seed: int) -> None:
        super().__init__(potential, start, family, True, TOLERANCE, EFFORT.most_draws, seed)
        self._has_ended = False
        self._last_distance = math.inf

    @property
    def outcome(self) -> Outcome | None:
        return super().outcome or (_ROUGH if self._has_ended else None)

    def step(self) -> tuple[float, float]:
        was_warming_up = self.warming_up
        elbo_before = self.elbo()
        elbo, distance = super().step()
        may_end = not was_warming_up and super().outcome is None
        if may_end and self._is_near(distance, gain=elbo - elbo_before):
            self._has_ended = self._passes_checks()
        self._last_distance = distance
        return elbo, distance

    def out_of_steps(self) -> Outcome:
        self._passes_checks()
        return _ROUGH

    def _first_pairs(self, family: Family) -> int:
        least = family.least_pairs(self.potential.dim)
        return max(least, min(super()._first_pairs(family), EFFORT.most_free_pairs))

    def _is_near(self, distance: float, gain: float) -> bool:
        is_fast = distance < NEARNESS.fast_ratio * self._last_distance
        if distance < (NEARNESS.near_if_fast if is_fast else NEARNESS.near):
            return True
        is_small = self.potential.dim <= NEARNESS.small_dim
        has_slowed = is_small and 0 <= gain < NEARNESS.little_gain and distance < NEARNESS.near_if_poor
        # On one set of draws the ELBO falls only through noise in the estimates, which a larger set would remove.
        has_met_noise = gain < 0 and self._state.steps_on_set > 1
        needs_more_draws = has_met_noise or self.located
        return (has_slowed or needs_more_draws) and self._is_poor()

    def _is_poor(self) -> bool:
        point = self._descent(self._state).at(self._state.iterate)
        return float(point.estimate.log_weight_sd) > NEARNESS.poor_log_weight_sd

    def _passes_checks(self) -> bool:
        """False if the potential had to be confined to its bounds, so that the fit must go on.

        Raises:
            FBGVIError: If the density is random or improper.
        """
        mean, factor, _ = self.iterate
        if causes.is_random(self.potential, mean):
            raise InputError(RANDOM_DENSITY)
        causes.refuse_improper(self.potential, self.iterate)
        white = normal(EFFORT.checked_draws, len(mean), make_generator(mean.device, self.seed), mean.dtype)
        return not self.potential.confine(mean + factor.color(white))
