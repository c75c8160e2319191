"""When the preliminary stages of a fit begin and end.

Most steps from a cold start only travel towards the optimum, and need neither correlations nor all the data. So the
warm-up takes them with a diagonal Gaussian on few draws, and the pilot takes them on part of the data.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...families import Dense, Family
from .state import Stage, State


@dataclass(frozen=True)
class _WarmUp:
    """How much work the preliminary stages do."""

    expensive_pairs: int = 48
    """A fit has a warm-up if a step in its family needs more pairs of draws than this. Below that it saves little."""
    pairs: int = 7
    """The pairs of draws in a step of the warm-up. The diagonal family needs a prime number of them."""
    near: float = 0.3
    """A stage ends when its optimum is within this many sds. That of the next stage is no nearer to it anyway."""
    max_steps: int = 60
    """A stage also ends after this many steps, which is more than most whole fits take."""
    slow_length: float = 0.1
    """The warm-up is slow once less than this share of its step is accepted. Correlations are then holding it back."""
    min_cost: float = 0.125
    """A slow warm-up still goes on until it has cost this share of one step in the family."""


WARM_UP = _WarmUp()


def first_stage(family: Family, dim: int) -> Stage:
    """The stage in which a cold start begins."""
    steps_are_expensive = family.least_pairs(dim) > WARM_UP.expensive_pairs
    return Stage.WARM_UP if steps_are_expensive else Stage.PILOT


def is_near(state: State) -> bool:
    """Whether the stage has done its job."""
    return state.distance <= WARM_UP.near


def is_worth_continuing(state: State) -> bool:
    """Whether a stage that is not yet near its optimum should take another step."""
    return state.steps_on_set < WARM_UP.max_steps and not _is_held_back(state)


def _is_held_back(state: State) -> bool:
    """Whether the diagonal fit has slowed down, and is no longer cheap beside the steps that it could save."""
    is_slow = state.stage is Stage.WARM_UP and state.descent.last_length < WARM_UP.slow_length
    if not is_slow or state.family is Dense:  # Dense steps are slow too, where the sds have outgrown a funnel.
        return False
    pairs_of_family = state.family.least_pairs(len(state.iterate.mean))
    return state.steps_on_set * WARM_UP.pairs >= WARM_UP.min_cost * pairs_of_family
