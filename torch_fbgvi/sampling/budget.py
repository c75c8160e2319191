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

    wanted: float = 700.0
    """The Monte Carlo error of a mean is then under 0.04 sd."""
    small_dim: int = 32
    """A model up to this size is read scalar by scalar, down to its tails."""
    wanted_if_small: float = 1000.0
    """For such a model."""
    cheap_bytes: int = 2**27
    """Draws go on beyond those wanted while all of them together take no more work than this."""
    wanted_if_cheap: float = 3000.0
    """Even cheap draws stop at this many."""
    largest_error: float = 0.09
    """In sds. Chains go on until independent draws of their number would leave no larger one, in any coordinate."""
    passing_share: float = 0.7
    """Of those wanted, what a run that has spent its budget must still have."""


@dataclass(frozen=True)
class _Work:
    call_bytes: int = 2**21
    """A call's fixed cost on a CPU is that of points with this many bytes of intermediate results."""
    accelerator_call_bytes: int = 2**28
    """The same where points run in parallel. It is a guess: nothing was measured on a GPU."""
    coordinate_bytes: int = 100
    """What the map and the integrator add for each coordinate."""
    map_bytes: int = 6
    """What a conditional map adds for each of its numbers."""
    draws_per_warm_up: float = 40.0
    """The transitions that all the chains need together, over those in one chain's warm-up."""
    most_chains: int = 128
    """With more, each chain would give too few draws to repay its warm-up."""
    kept_per_chain: int = 32
    """There are no more chains than can each keep this many draws in memory."""
    most_calls: int = 20_000
    """The budget of a small model, in calls. It lasts under a minute."""
    most_looped_calls: int = 8_000
    """The budget of a model that vmap cannot run, whose calls are far slower."""
    most_bytes: int = 2**36
    """The budget of a large model, in the intermediate results of all its calls."""
    fewest_calls: int = 3000
    """A budget is never below this, whatever the bytes."""


ACCURACY = _Accuracy()
WORK = _Work()


def wanted_draws(target: Target, points_per_draw: float = math.inf) -> float:
    """The effective draws at which to stop, as far as memory allows, if each takes this many points of the model."""
    fewest = ACCURACY.wanted_if_small if target.dim <= ACCURACY.small_dim else ACCURACY.wanted
    cheap = 0.0 if target.cost.looped else ACCURACY.cheap_bytes / (points_per_draw * _point_bytes(target))
    return min(max(fewest, min(cheap, ACCURACY.wanted_if_cheap)), most_draws(target.dim) / 3)


def fewest_draws(target: Target) -> float:
    """In all the chains. Among thousands of coordinates, the unluckiest can be further off than the slowest."""
    largest_score = math.sqrt(2 * math.log(2 * target.dim))
    return min((largest_score / ACCURACY.largest_error) ** 2, most_draws(target.dim) / 2)


def passing_draws(target: Target) -> float:
    """The fewest that are called reliable."""
    return ACCURACY.passing_share * wanted_draws(target)


def relative_work(target: Target, map_size: int) -> float:
    """Of a gradient through a map that works out this many numbers for each point, beside one without it."""
    return 1 + WORK.map_bytes * map_size / _point_bytes(target)


def num_chains(target: Target) -> int:
    """Each chain pays for its own warm-up, and all share the fixed cost of a call. This balances the two."""
    call_bytes = WORK.call_bytes if target.device.type == "cpu" else WORK.accelerator_call_bytes
    fastest = math.sqrt(WORK.draws_per_warm_up * call_bytes / _point_bytes(target))
    most_in_memory = most_draws(target.dim) / WORK.kept_per_chain
    groups = 1 if target.cost.looped else round(min(fastest, WORK.most_chains, most_in_memory) / SUPERCHAINS)
    return SUPERCHAINS * max(1, groups)


def most_calls(target: Target) -> int:
    """The budget of one set of chains."""
    most = WORK.most_looped_calls if target.cost.looped else WORK.most_calls
    call_bytes = num_chains(target) * _point_bytes(target)
    return min(most, max(WORK.fewest_calls, WORK.most_bytes // call_bytes))


def _point_bytes(target: Target) -> int:
    return target.cost.point_bytes + WORK.coordinate_bytes * target.dim
