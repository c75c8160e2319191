"""Importance correction, where it can be believed."""

from __future__ import annotations

import math

import torch

from ..sampling.importance import CACHED_NUMBERS, Pool, most_draws
from .answer import Answer

# Below this share of effective draws, chains are the cheaper means, and the safer one.
LEAST_EFFICIENCY = 0.04
# Stricter than the verdict's 0.7. Beyond it the weights have no variance, and an sd can be far off unnoticed.
SAFE_K_HAT = 0.6
# A tail whose largest weight is within this multiple of the average is harmless, whatever its shape.
SAFE_PEAK = 10.0
FIRST_DRAWS = 2048
# Weighted draws need no gradient and no warm-up, so they aim at a smaller error than chains do: this many sds in the
# worst of d coordinates, and never fewer effective draws than the number below.
TARGET_ERROR = 0.075
FEWEST_DRAWS = 2000


def correct(pool: Pool) -> Answer | None:
    """Grow `pool`, or one adapted from it, until its draws are worth enough. None if they cannot be."""
    dim = len(pool.proposal.mean)
    wanted = min(max(FEWEST_DRAWS, 2 * math.log(2 * dim) / TARGET_ERROR**2), most_draws(dim) / 2)
    most = min(most_draws(dim), int(wanted / LEAST_EFFICIENCY))
    adapted = False
    while True:
        weights, effective = pool.weights, _effective_draws(pool)
        safe = weights.k_hat <= SAFE_K_HAT or float(weights.normalized.max()) * len(pool) <= SAFE_PEAK
        if safe and effective >= wanted:
            evidence = {"effective_sample_size": effective, "k_hat": weights.k_hat}
            answer = Answer("importance sampling", "", evidence, pool.proposal.mean, pool.offsets, weights.normalized)
            return answer.with_log_evidence(pool.log_evidence())
        needed = len(pool) * wanted / effective
        if not adapted and pool.can_adapt() and (not safe or needed > 3 * max(wanted, len(pool))):
            pool, adapted = pool.adapted(min(most, int(2.5 * wanted))), True
        elif len(pool) < min(FIRST_DRAWS, most) and needed < 2 * most:
            pool.grow(min(most, max(FIRST_DRAWS, int(min(1.1 * needed, 3 * wanted)))))
        elif safe and needed < most and len(pool) < most:
            pool.grow(min(most, int(1.15 * needed)))
        else:
            return None


def _effective_draws(pool: Pool) -> float:
    """For the worst coordinate: the independent draws that would place its mean, and a normal's sd, as well."""
    weights, worst = pool.weights.normalized.to(pool.offsets), [pool.weights.normalized.square().sum()]
    for block in pool.offsets.split(max(16, CACHED_NUMBERS // len(pool)), 1):
        squares = (block - weights @ block).square_()
        squares /= weights @ squares
        worst += [(weights**2 @ squares).max(), (weights**2 @ squares.sub_(1).square_()).max() / 8]
    return max(1.0, float(1 / torch.stack([x.to(worst[0]) for x in worst]).nan_to_num(1.0).max()))
