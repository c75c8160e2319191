"""Importance correction, where it can be believed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from ..sampling.importance import CACHED_NUMBERS, Pool, most_draws
from ..sampling.mixing import CLIP, SQUARES_ALLOWANCE
from .answer import Answer

PLAIN_WEIGHTS = "importance sampling"


@dataclass(frozen=True)
class _Weighting:
    least_efficiency: float = 0.04
    """Below this share of effective draws, chains are the cheaper means, and the safer one."""
    safe_k_hat: float = 0.6
    """Stricter than the verdict's 0.7. Beyond it the weights have no variance, and an sd can be far off unnoticed."""
    safe_peak: float = 10.0
    """A tail whose largest weight is within this multiple of the average is harmless, whatever its shape."""
    telling_draws: int = 2048
    """Fewer say too little about the tail of the weights to give up on."""
    error: float = 0.075
    fewest_draws: int = 2000
    """Draws of a plain Gaussian are so cheap that they aim at this error in the worst coordinate, and at this many."""
    worth_adapting: float = 3.0
    """A proposal is adapted if it would need this many times the draws that a perfect one does."""
    margin: float = 1.15


WEIGHTING = _Weighting()


def correct_gaussian(pool: Pool) -> Answer | None:
    """`correct`, for draws of a plain Gaussian. None if they cannot be made good enough."""
    dim = len(pool.centre)
    wanted = max(WEIGHTING.fewest_draws, 2 * math.log(2 * dim) / WEIGHTING.error**2)
    answers = correct(pool, PLAIN_WEIGHTS, min(wanted, most_draws(dim) / 2))
    return next((answer for answer in answers if not answer.doubt), None)


def correct(pool: Pool, method: str, wanted: float) -> Iterator[Answer]:
    """Grow `pool`, or one adapted from it, and yield each answer. It ends at one with no doubt, or gives up."""
    most = min(most_draws(len(pool.centre)), int(wanted / WEIGHTING.least_efficiency))
    may_adapt = True
    while True:
        weights = pool.weights
        effective = _effective_draws(pool)
        peak = float(weights.normalized.max()) * len(pool)
        is_safe = weights.k_hat <= WEIGHTING.safe_k_hat or peak <= WEIGHTING.safe_peak
        evidence = {"effective_sample_size": effective, "k_hat": weights.k_hat}
        answer = Answer(method, "", evidence, pool.centre, pool.offsets, weights.normalized)
        if is_safe and effective >= wanted:
            yield answer.with_log_evidence(pool.log_evidence())
            return
        yield answer._replace(doubt="the weighted draws are too few" if is_safe else "a few draws have much weight")

        needed = len(pool) * wanted / effective
        is_wasteful = needed > WEIGHTING.worth_adapting * max(wanted, len(pool))
        is_young = len(pool) < min(WEIGHTING.telling_draws, most)
        if may_adapt and pool.can_adapt() and (is_wasteful or not is_safe):
            pool = pool.adapted(min(most, int(2.5 * wanted)))
            may_adapt = False
        elif is_young and needed < 2 * most:
            enough = int(min(WEIGHTING.margin * needed, 3 * wanted))
            pool.grow(min(most, max(WEIGHTING.telling_draws, enough)))
        elif is_safe and needed < most and len(pool) < most:
            pool.grow(min(most, int(WEIGHTING.margin * needed), 3 * len(pool)))
        else:
            return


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
