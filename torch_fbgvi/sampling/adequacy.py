"""Whether a Gaussian is close enough to the posterior, judged on no more draws than the verdict needs.

Weighted draws measure its errors. In many dimensions their weights can collapse although every marginal is right,
and short chains then measure the errors instead. Both are noisy where an sd is wrong, so a large Gaussian that they
pass must also stand up to its gradients.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..basics.clock import Clock
from ..engine.target import Target
from ..families import Factor
from .gradient_errors import with_suspects
from .importance import KEPT_NUMBERS, Pool, Proposal
from .moment_errors import Errors, chain_errors, weighted_errors

# The error in a mean (in sds) or in a log sd beyond which the Gaussian is called wrong.
MAX_ERROR = 0.1
# From this dimension on, weights can collapse through many small departures that move no marginal.
MANY_DIMS = 50
# These are enough to pass a posterior that is nearly Gaussian.
FIRST_DRAWS = 256


@dataclass(frozen=True)
class _Judging:
    """How many weighted draws a verdict gets."""

    second_draws: int = 1024
    """The pool grows to this many if its first draws leave the verdict open, and doubles from there."""
    most_draws: int = 8192
    """They place a mean to about 0.015 sd."""
    most_numbers: int = 2**23
    """A large model gets fewer draws, so that they hold no more numbers than this."""
    fewest_draws: int = 100
    """No model gets fewer, since the tail of the weights could not be fitted."""
    hopeless_effective_draws: int = 30
    """A pool that has grown and is still worth fewer draws than this grows no further."""
    clear_excess: float = 1.5
    """Nor does one whose errors are surely over this multiple of `MAX_ERROR`."""
    decisive_effective_draws: int = 512
    """With fewer, a large model's verdict goes to the chains if the errors may lie on either side of the limit."""
    most_impossible_share: float = 1e-4
    """A Gaussian fails if it puts more of its mass where the density is zero."""


_JUDGING = _Judging()


class Adequacy(NamedTuple):
    """A verdict and its evidence."""

    adequate: bool
    errors: Errors
    witness: str
    """"importance sampling", "HMC", or empty if neither could measure the errors."""
    pool: Pool


def examine(
    potential: Target, mean: Tensor, factor: Factor, num_draws: int | None, seed: int, clock: Clock
) -> Adequacy:
    """Judge N(mean, L Lᵀ), on `num_draws` draws or on as many as it takes."""
    if num_draws is None:
        return judge(first_pool(potential, mean, factor, seed, clock), seed, clock)
    count = max(_JUDGING.fewest_draws, min(num_draws, KEPT_NUMBERS // len(mean)))
    return judge(Pool(potential, Proposal.around(mean, factor, True, count, seed), clock), seed, clock, count)


def first_pool(potential: Target, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Pool:
    """The Gaussian's own draws seldom reach the tails that it misses, so these have heavier ones."""
    count = min(FIRST_DRAWS, _most_draws(len(mean)))
    return Pool(potential, Proposal.around(mean, factor, True, count, seed), clock)


def judge(pool: Pool, seed: int, clock: Clock, most_draws: int | None = None) -> Adequacy:
    """Judge the Gaussian that `pool` is drawn around. The pool grows while the verdict is unclear."""
    most_draws = most_draws or _most_draws(pool.potential.dim)
    errors = weighted_errors(pool)
    while len(pool) < most_draws and not _is_settled(pool, errors):
        pool.grow(min(most_draws, max(_JUDGING.second_draws, 2 * len(pool))))
        errors = weighted_errors(pool)

    impossible_share = pool.gaussian_logs.softmax(0)[pool.logs.isinf()].sum()
    if impossible_share > _JUDGING.most_impossible_share:
        return Adequacy(False, errors, "", pool)
    if _needs_chains(pool, errors):
        if moved := chain_errors(pool.potential, pool.proposal.mean, pool.proposal.factor, seed, clock):
            return _verdict(pool, moved, "HMC", seed, clock)
        return Adequacy(False, errors, "", pool)
    if pool.weights.collapsed:
        return Adequacy(False, errors, "", pool)
    return _verdict(pool, errors, "importance sampling", seed, clock)


def _verdict(pool: Pool, errors: Errors, witness: str, seed: int, clock: Clock) -> Adequacy:
    if errors.least <= MAX_ERROR and pool.potential.dim >= MANY_DIMS:
        errors = with_suspects(errors, pool.potential, pool.proposal.mean, pool.proposal.factor, seed, clock)
    return Adequacy(errors.least <= MAX_ERROR, errors, witness, pool)


def _is_settled(pool: Pool, errors: Errors) -> bool:
    """Whether more draws would leave the verdict as it is. The first draws can pass a Gaussian, but not fail it."""
    has_weights = not pool.weights.collapsed
    if has_weights and errors.most <= MAX_ERROR:
        return True
    has_grown = len(pool) > FIRST_DRAWS
    is_hopeless = pool.weights.effective_draws < _JUDGING.hopeless_effective_draws
    is_clearly_wrong = has_weights and errors.least > _JUDGING.clear_excess * MAX_ERROR
    return has_grown and (is_hopeless or is_clearly_wrong)


def _needs_chains(pool: Pool, errors: Errors) -> bool:
    is_borderline = errors.least <= MAX_ERROR < errors.most
    is_vague = is_borderline and pool.weights.effective_draws < _JUDGING.decisive_effective_draws
    return pool.potential.dim >= MANY_DIMS and (pool.weights.collapsed or is_vague)


def _most_draws(dim: int) -> int:
    return max(_JUDGING.fewest_draws, min(_JUDGING.most_draws, _JUDGING.most_numbers // dim))
