"""How many draws an answer needs, how many chains make them, and how much they may cost.

Costs are counted in calls and bytes, never in seconds, so that a seed gives the same answer on a busy machine.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..engine.target import Target
from .importance import most_draws
from .mixing import SUPERCHAINS


@dataclass(frozen=True)
class _Accuracy:
    """In effective draws of the worst coordinate."""

    wanted: float = 900.0
    """Three Monte Carlo errors of a mean are then 0.1 sd."""
    passing: float = 500.0
    """What a run that has spent its budget must still have."""
    small_dim: int = 32
    wanted_if_small: float = 2000.0
    """Draws of a small model cost little beside the warm-up."""


@dataclass(frozen=True)
class _Work:
    call_bytes: int = 2**21
    """A call's fixed cost on a CPU is that of points with this many bytes of intermediate results."""
    accelerator_call_bytes: int = 2**28
    """The same where points run in parallel. It is a guess: nothing was measured on a GPU."""
    coordinate_bytes: int = 100
    """What the map and the integrator add for each coordinate."""
    draws_per_warm_up: float = 40.0
    """The transitions that all the chains need together, over those in one chain's warm-up."""
    most_chains: int = 128
    most_calls: int = 20_000
    most_looped_calls: int = 8_000
    most_bytes: int = 2**38


ACCURACY = _Accuracy()
WORK = _Work()


def wanted_draws(dim: int) -> float:
    """The effective draws at which chains stop, as far as memory allows."""
    wanted = ACCURACY.wanted_if_small if dim <= ACCURACY.small_dim else ACCURACY.wanted
    return min(wanted, most_draws(dim) / 3)


def passing_draws(dim: int) -> float:
    """The fewest that are called reliable."""
    return wanted_draws(dim) * ACCURACY.passing / ACCURACY.wanted


def num_chains(target: Target) -> int:
    """Each chain pays for its own warm-up, and all share the fixed cost of a call. This balances the two."""
    call_bytes = WORK.call_bytes if target.device.type == "cpu" else WORK.accelerator_call_bytes
    best = 0.0 if target.cost.looped else math.sqrt(WORK.draws_per_warm_up * call_bytes / _point_bytes(target))
    groups = round(min(best, WORK.most_chains, most_draws(target.dim) / 32) / SUPERCHAINS)
    return SUPERCHAINS * max(1, groups)


def most_calls(target: Target) -> int:
    """The budget of one set of chains."""
    most = WORK.most_looped_calls if target.cost.looped else WORK.most_calls
    return min(most, max(1000, WORK.most_bytes // (num_chains(target) * _point_bytes(target))))


def _point_bytes(target: Target) -> int:
    return target.cost.point_bytes + WORK.coordinate_bytes * target.dim
