"""When a fit tests its family and its target, and what it does about a rank that is too small.

A low-rank family is tested before each set of draws, and may get other directions. Less often, the fit tests that the
posterior is proper, that the model's arguments stay within their bounds, and that a sparse pattern misses no coupling.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ... import families
from ...basics.tensors import make_generator
from ...engine.target import Target
from ...families import Family
from ...families.normal_draws import normal
from ..base import Iterate, is_check_due
from .state import Stage, State


@dataclass(frozen=True)
class _TargetChecks:
    """When the target is tested, and at how many draws."""

    first_step: int = 24
    """The target is tested at the end of a fit, and also at this step and each time that the count doubles. Most
    fits have ended by then, and one that has not may be running off."""
    draws: int = 256
    """The model's arguments are checked against their bounds at this many draws, which notice 1% of q's mass."""
    gradients_per_draw: int = 8
    """A cheap fit gets fewer draws, one for this many of its gradients, so that the test stays a small part of it."""
    max_numbers: int = 2**25
    """A very large model gets fewer draws too, so that they hold at most this many numbers, or 256 MB."""
    min_draws: int = 32
    """No fit gets fewer draws than this. They notice a tenth of q's mass."""


@dataclass(frozen=True)
class _CappedRank:
    """How a fit goes on when its rank is, or may be, too small for the model."""

    large_shortfall: float = 0.2
    """Beside a lasting error of this size in a log sd, the Monte Carlo error does not matter."""
    steps_to_settle: int = 12
    """W normally comes near the identity within this many steps on a set. If it has not, the curvature that the family
    leaves out is acting as noise in the estimates."""


TARGET_CHECKS = _TargetChecks()
CAPPED_RANK = _CappedRank()


def is_target_check_due(state: State) -> bool:
    """Whether the step that is about to be taken tests the target first."""
    return is_check_due(state.steps + 1, TARGET_CHECKS.first_step)


def draws_for_bounds(potential: Target, iterate: Iterate, seed: int) -> Tensor:
    """The draws at which the model's arguments are checked against their bounds."""
    mean, factor, _ = iterate
    affordable = min(
        potential.num_gradients // TARGET_CHECKS.gradients_per_draw, TARGET_CHECKS.max_numbers // len(mean)
    )
    count = min(TARGET_CHECKS.draws, max(TARGET_CHECKS.min_draws, affordable))
    white = normal(count, len(mean), make_generator(mean.device, seed), mean.dtype)
    return mean + factor.color(white)


def is_family_check_due(state: State) -> bool:
    """It is due before each set of draws, and now and then while W does not settle for no known reason."""
    if state.stage is Stage.WARM_UP:
        return False
    if state.steps_on_set == 0:
        return True
    may_lack_a_direction = not state.descent.uses_lbfgs and not families.shortfall(state.family).error
    return may_lack_a_direction and state.steps_on_set % CAPPED_RANK.steps_to_settle == 0


def needs_more_draws(state: State) -> bool:
    """Whether the family is known to leave out some curvature, and this set is too small to average that away."""
    is_unsettled = not state.descent.uses_lbfgs and state.steps_on_set > CAPPED_RANK.steps_to_settle
    return is_unsettled and families.shortfall(state.family).error > 0


def falls_far_short(family: Family) -> bool:
    """Whether the best member of `family` is so far from the best Gaussian that larger sets of draws are pointless."""
    shortfall = families.shortfall(family)
    return shortfall.is_final and shortfall.error > CAPPED_RANK.large_shortfall
