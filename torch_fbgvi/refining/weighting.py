"""Importance correction, where it can be believed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch

from ..conditional.pool import ConditionalPool
from ..sampling.budget import wanted_draws
from ..sampling.importance import CACHED_NUMBERS, MAX_K_HAT, Pool, Weights, most_draws
from ..sampling.mixing import CLIP, SQUARES_ALLOWANCE
from .answer import Answer

P = TypeVar("P", bound=Pool)

PLAIN_WEIGHTS = "importance sampling"
CONDITIONAL_WEIGHTS = "conditional Gaussian and importance sampling"


@dataclass(frozen=True)
class _Weighting:
    least_efficiency: float = 0.04
    """Below this share of effective draws, a plain Gaussian gives way to the conditional one, or to chains."""
    least_conditional_efficiency: float = 0.015
    """Below this share, chains under the conditional Gaussian are cheaper than its weighted draws."""
    safe_k_hat: float = 0.6
    """Stricter than the verdict's 0.7. Beyond it the weights have no variance, and an sd can be far off unnoticed."""
    most_hidden: float = 0.01
    """Up to 0.7, a tail also passes if it puts no more than this share of the mass beyond the largest weight."""
    most_lost: float = 0.02
    """The share of the spreads' range in which a conditional Gaussian may be too poor to show the mass."""
    safe_peak: float = 10.0
    """A tail whose largest weight is within this multiple of the average is harmless, whatever its shape."""
    telling_draws: int = 2048
    """Fewer say too little about the tail of the weights to give up on."""
    error: float = 0.075
    fewest_draws: int = 2000
    """Draws of a plain Gaussian are so cheap that they aim at this error in the worst coordinate, and at this many."""
    worth_adapting: float = 3.0
    """A proposal is adapted if it would need this many times the draws that a perfect one does."""
    most_adaptations: int = 2
    margin: float = 1.15
    kept_draws: int = 10
    """An answer keeps at most this many for each effective draw."""


WEIGHTING = _Weighting()


def correct_gaussian(pool: Pool) -> Answer | None:
    """Weighted draws of a plain Gaussian, or None if they cannot be made good enough."""
    dim = len(pool.centre)
    wanted = max(WEIGHTING.fewest_draws, 2 * math.log(2 * dim) / WEIGHTING.error**2)
    answers = _correct(pool, PLAIN_WEIGHTS, min(wanted, most_draws(dim) / 2), WEIGHTING.least_efficiency)
    return next((answer for answer, _ in answers if not answer.doubt), None)


def correct_conditional(pool: ConditionalPool) -> Iterator[tuple[Answer, ConditionalPool]]:
    """Ever better answers from a conditional Gaussian, with their pools. The last has no doubt, unless it gives up."""
    wanted = wanted_draws(pool.potential, len(pool) / _effective_draws(pool))
    for answer, latest in _correct(pool, CONDITIONAL_WEIGHTS, wanted, WEIGHTING.least_conditional_efficiency):
        can_tell = len(latest) >= WEIGHTING.telling_draws or not answer.doubt
        if can_tell and latest.lost_share() > WEIGHTING.most_lost:
            yield answer._replace(doubt="the conditional Gaussian misses a part of the posterior"), latest
            return
        yield answer, latest


def _correct(pool: P, method: str, wanted: float, least_efficiency: float) -> Iterator[tuple[Answer, P]]:
    most = min(most_draws(len(pool.centre)), int(wanted / least_efficiency))
    adaptations = 0
    while True:
        weights = pool.weights
        effective = _effective_draws(pool)
        is_safe = _has_safe_tail(weights)
        evidence = {"effective_sample_size": effective, "k_hat": weights.k_hat}
        answer = Answer(method, "", evidence, pool.centre, pool.offsets, weights.normalized)
        if is_safe and effective >= wanted:
            yield _thinned(answer, pool).with_log_evidence(pool.log_evidence()), pool
            return
        doubt = "the weighted draws are too few" if is_safe else "a few draws have much of the weight"
        yield answer._replace(doubt=doubt), pool

        needed = len(pool) * wanted / effective
        is_wasteful = needed > WEIGHTING.worth_adapting * max(wanted, len(pool))
        is_young = len(pool) < min(WEIGHTING.telling_draws, most)
        may_become_safe = is_safe or weights.k_hat <= MAX_K_HAT
        if adaptations < WEIGHTING.most_adaptations and pool.can_adapt() and (is_wasteful or not is_safe):
            pool = pool.adapted(min(most, int(2.5 * wanted)))
            adaptations += 1
        elif is_young and needed < 2 * most:
            enough = int(min(WEIGHTING.margin * needed, 3 * wanted))
            pool.grow(min(most, max(WEIGHTING.telling_draws, enough)))
        elif may_become_safe and needed < most and len(pool) < most:
            enough = int(WEIGHTING.margin * needed) if is_safe else 2 * len(pool)
            pool.grow(min(most, enough, 3 * len(pool)))
        else:
            return


def _has_safe_tail(weights: Weights) -> bool:
    largest = float(weights.normalized.max())
    if weights.k_hat <= WEIGHTING.safe_k_hat or largest * len(weights.normalized) <= WEIGHTING.safe_peak:
        return True
    return weights.k_hat <= MAX_K_HAT and largest * weights.k_hat / (1 - weights.k_hat) <= WEIGHTING.most_hidden


def _thinned(answer: Answer, pool: Pool) -> Answer:
    """Without most of the draws that have next to no weight. Those that stay also stand for the ones that go."""
    weights = pool.weights.normalized
    least = 1 / (WEIGHTING.kept_draws * answer.evidence["effective_sample_size"])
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
