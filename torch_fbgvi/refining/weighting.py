"""Importance correction, where it can be believed.

A pool of weighted draws grows, or is drawn anew from an adapted proposal, until the worst coordinate has enough
effective draws and the tail of the weights is safe. It gives up as soon as that looks dearer than chains would be.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch

from ..conditional.pool import ConditionalPool
from ..sampling.budget import wanted_draws
from ..sampling.importance import CACHED_NUMBERS, Pool, most_draws
from ..sampling.mixing import CLIP, SQUARES_ALLOWANCE
from ..sampling.pareto import MAX_K_HAT, Weights
from .answer import Answer

P = TypeVar("P", bound=Pool)

PLAIN_WEIGHTS = "importance sampling"
CONDITIONAL_WEIGHTS = "conditional Gaussian and importance sampling"


@dataclass(frozen=True)
class _Standards:
    """When weighted draws are an answer."""

    error: float = 0.075
    """Draws of a plain Gaussian are so cheap that they aim at this error in the worst coordinate, in sds."""
    fewest_draws: int = 2000
    """They also aim at no fewer effective draws than this."""
    safe_k_hat: float = 0.6
    """Stricter than the verdict's 0.7. Beyond it the weights have no variance, and an sd can be far off unnoticed."""
    most_hidden: float = 0.01
    """Up to 0.7, a tail also passes if it puts no more than this share of the mass beyond the largest weight."""
    lost_nats: float = 3.0
    """Where weights lie this far below typical ones, a conditional Gaussian is too poor to show all the mass."""
    most_lost: float = 0.025
    """The share of the spreads' posterior in which it may be. A tail with a little more makes an sd 10% too small."""
    surely_lost: float = 0.05
    """A pool that is too young to tell gives up only beyond this share."""
    kept_draws: int = 10
    """An answer keeps at most this many draws for each effective one."""


@dataclass(frozen=True)
class _Growth:
    """How a pool that is no answer yet goes on."""

    least_efficiency: float = 0.04
    """Below this share of effective draws, a plain Gaussian gives way to the conditional one, or to chains."""
    least_conditional_efficiency: float = 0.015
    """Below this share, chains under the conditional Gaussian are cheaper than its weighted draws."""
    telling_draws: int = 2048
    """Fewer say too little about the tail of the weights to give up on."""
    worth_adapting: float = 3.0
    """A proposal is adapted if it would need this many times the draws that a perfect one does."""
    most_adaptations: int = 2
    """The second corrects the noise of the first. More gain nothing."""
    adapted_draws: float = 2.5
    """An adapted pool begins with this many draws for each effective one that is wanted."""
    margin: float = 1.15
    """A pool grows to this multiple of the draws that seem needed, so that one step is usually enough."""
    largest_step: int = 3
    """It grows by at most this factor, since the efficiency of a small pool is only a guess."""


STANDARDS = _Standards()
GROWTH = _Growth()


def correct_gaussian(pool: Pool) -> Answer | None:
    """Weighted draws of a plain Gaussian, or None if they cannot be made good enough."""
    dim = len(pool.centre)
    largest_score = math.sqrt(2 * math.log(2 * dim))
    wanted = max(STANDARDS.fewest_draws, (largest_score / STANDARDS.error) ** 2)
    answers = _correct(pool, PLAIN_WEIGHTS, min(wanted, most_draws(dim) / 2), GROWTH.least_efficiency)
    return next((answer for answer, _ in answers if not answer.doubt), None)


def correct_conditional(pool: ConditionalPool) -> Iterator[tuple[Answer, ConditionalPool]]:
    """Ever better answers from a conditional Gaussian, with their pools. The last has no doubt, unless it gives up."""
    wanted = wanted_draws(pool.potential, len(pool) / _effective_draws(pool))
    for answer, latest in _correct(pool, CONDITIONAL_WEIGHTS, wanted, GROWTH.least_conditional_efficiency):
        can_tell = len(latest) >= GROWTH.telling_draws or not answer.doubt
        if latest.lost_share(STANDARDS.lost_nats) > (STANDARDS.most_lost if can_tell else STANDARDS.surely_lost):
            yield answer._replace(doubt="the conditional Gaussian misses a part of the posterior"), latest
            return
        yield answer, latest


def _correct(pool: P, method: str, wanted: float, least_efficiency: float) -> Iterator[tuple[Answer, P]]:
    most = min(most_draws(len(pool.centre)), int(wanted / least_efficiency))
    adaptations_left = GROWTH.most_adaptations
    while True:
        effective = _effective_draws(pool)
        is_safe = _has_safe_tail(pool.weights)
        evidence = {"effective_sample_size": effective, "k_hat": pool.weights.k_hat}
        answer = Answer(method, "", evidence, pool.centre, pool.offsets, pool.weights.normalized)
        if is_safe and effective >= wanted:
            yield _thinned(answer, pool).with_log_evidence(pool.log_evidence()), pool
            return
        doubt = "the weighted draws are too few" if is_safe else "a few draws have much of the weight"
        yield answer._replace(doubt=doubt), pool

        needed = len(pool) * wanted / effective
        is_wasteful = needed > GROWTH.worth_adapting * max(wanted, len(pool))
        if adaptations_left and pool.can_adapt() and (is_wasteful or not is_safe):
            pool = pool.adapted(min(most, int(GROWTH.adapted_draws * wanted)))
            adaptations_left -= 1
        elif size := _next_size(pool, needed, wanted, most):
            pool.grow(size)
        else:
            return


def _next_size(pool: Pool, needed: float, wanted: float, most: int) -> int | None:
    """The draws to grow to, or None if `most` will not do. At the present rate, `needed` give `wanted` effective."""
    is_young = len(pool) < min(GROWTH.telling_draws, most)
    if is_young and needed < 2 * most:
        enough = int(min(GROWTH.margin * needed, GROWTH.largest_step * wanted))
        return min(most, max(GROWTH.telling_draws, enough))
    is_safe = _has_safe_tail(pool.weights)
    may_become_safe = is_safe or pool.weights.k_hat <= MAX_K_HAT
    has_room = needed < most and len(pool) < most
    if not (may_become_safe and has_room):
        return None
    enough = int(GROWTH.margin * needed) if is_safe else 2 * len(pool)
    return min(most, enough, GROWTH.largest_step * len(pool))


def _has_safe_tail(weights: Weights) -> bool:
    if weights.k_hat <= STANDARDS.safe_k_hat or weights.has_harmless_peak:
        return True
    if weights.k_hat > MAX_K_HAT:
        return False
    hidden_share = float(weights.normalized.max()) * weights.k_hat / (1 - weights.k_hat)
    return hidden_share <= STANDARDS.most_hidden


def _thinned(answer: Answer, pool: Pool) -> Answer:
    """Without most of the draws that have next to no weight. Those that stay also stand for the ones that go."""
    weights = pool.weights.normalized
    least = 1 / (STANDARDS.kept_draws * answer.evidence["effective_sample_size"])
    if len(pool) * least < 2:
        return answer
    # Systematic sampling, with each draw's chance in proportion to its weight, up to certainty.
    chances = (weights / least).clamp(max=1.0)
    kept = chances.cumsum(0).round().diff(prepend=chances.new_zeros(1)) > 0
    weights = weights[kept].clamp(min=least)
    return answer._replace(offsets=pool.offsets[kept], weights=weights / weights.sum())


def _effective_draws(pool: Pool) -> float:
    """For the worst coordinate: the independent draws that would place its mean, and a normal's sd, as well."""
    weights = pool.weights.normalized.to(pool.offsets)
    squared_weights = weights.square()
    variances = [squared_weights.sum()]
    for block in pool.offsets.split(max(16, CACHED_NUMBERS // len(pool)), 1):
        squares = (block - weights @ block).square_()
        squares = squares.div_(weights @ squares).clamp_(max=CLIP**2)
        of_means = squared_weights @ squares
        of_sds = squared_weights @ squares.sub_(1).square_() / SQUARES_ALLOWANCE
        variances += [of_means.max(), of_sds.max()]
    return max(1.0, float(1 / torch.stack(variances).nan_to_num(1.0).max()))
