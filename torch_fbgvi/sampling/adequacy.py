"""How far a Gaussian's means and sds are from the true ones, on no more draws than the verdict needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import make_generator
from ..engine.coordinates import Transformed
from ..engine.target import Target
from ..families import Factor
from ..families.normal_draws import normal
from .hmc import Chains
from .importance import CACHED_NUMBERS, KEPT_NUMBERS, Pool, Proposal
from .preconditioner import Affine, Preconditioner

# The error in a mean (in sds) or in a log sd beyond which the Gaussian is called wrong.
MAX_ERROR = 0.1
# The draws grow from the first number to the second, which places a mean to about 0.015 sd.
FIRST_DRAWS = 256
MOST_DRAWS = 8192
# A large model gets fewer, down to the second number, so that they hold no more numbers than this.
MOST_NUMBERS = 2**23
FEWEST_DRAWS = 100
# Standard errors by which an early verdict must be clear.
MARGIN = 2.0
# From this dimension on, weights can collapse through many small departures that move no marginal.
MANY_DIMS = 50
# The chains that judge such a Gaussian, their transitions, and the first of those that counts.
WITNESSES = 24
TRANSITIONS = 9
FIRST_COUNTED = 3
# Chains that need more steps in a transition, or accept less than the second number, are far from their Gaussian.
MOST_STEPS = 8
LEAST_ACCEPTANCE = 0.5
WITNESS_ACCEPTANCE = 0.75


class Errors(NamedTuple):
    """Of the Gaussian, for the worst unconstrained coordinate."""

    mean: float
    """In sds."""
    log_sd: float
    least: float
    most: float
    """Bounds on the larger of the two, given the noise."""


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
    count = max(FEWEST_DRAWS, min(num_draws, KEPT_NUMBERS // len(mean)))
    return judge(Pool(potential, Proposal.around(mean, factor, True, count, seed), clock), seed, clock, count)


def first_pool(potential: Target, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Pool:
    """The Gaussian's own draws seldom reach the tails that it misses, so these have heavier ones."""
    count = min(FIRST_DRAWS, _most_draws(len(mean)))
    return Pool(potential, Proposal.around(mean, factor, True, count, seed), clock)


def _most_draws(dim: int) -> int:
    return max(FEWEST_DRAWS, min(MOST_DRAWS, MOST_NUMBERS // dim))


def judge(pool: Pool, seed: int, clock: Clock, most: int | None = None) -> Adequacy:
    """Judge the Gaussian that `pool` is drawn around. It grows while the verdict is unclear, up to `most` draws."""
    potential, mean, factor = pool.potential, pool.proposal.mean, pool.proposal.factor
    dim = len(mean)
    most = most or _most_draws(dim)
    while True:
        errors, collapsed, more = _weighted_errors(pool), pool.weights.collapsed, len(pool) > FIRST_DRAWS
        if len(pool) >= most or (errors.most <= MAX_ERROR and not collapsed):
            break
        if more and (pool.weights.effective_draws < 30 or (errors.least > 1.5 * MAX_ERROR and not collapsed)):
            break
        pool.grow(min(most, max(4 * FIRST_DRAWS, 2 * len(pool))))
    if pool.gaussian_logs.softmax(0)[pool.logs.isinf()].sum() > 1e-4:
        return Adequacy(False, errors, "", pool)
    vague = errors.least <= MAX_ERROR < errors.most and pool.weights.effective_draws < MOST_DRAWS / 16
    if dim >= MANY_DIMS and (collapsed or vague):
        moved = _moved_errors(potential, mean, factor, seed, clock)
        return (
            Adequacy(False, errors, "", pool)
            if moved is None
            else Adequacy(moved.least <= MAX_ERROR, moved, "HMC", pool)
        )
    return Adequacy(
        not collapsed and errors.least <= MAX_ERROR, errors, "" if collapsed else "importance sampling", pool
    )


def _weighted_errors(pool: Pool) -> Errors:
    """The same draws weighted to the Gaussian have known moments, so only the difference of the weights is noisy."""
    sds = pool.proposal.factor.marginal_sds()
    excess, rows = pool.logs.softmax(0) - pool.gaussian_logs.softmax(0), max(1, CACHED_NUMBERS // len(sds))
    sums = sds.new_zeros(4, len(sds))
    for offsets, weights in zip(pool.offsets.split(rows), excess.split(rows), strict=True):
        first = offsets / sds
        squares = first.square()
        second = squares - 1
        sums += torch.stack([weights @ first, weights @ second, weights**2 @ squares, weights**2 @ second.square_()])
    variances = (1 + sums[1] - sums[0].square()).clamp(min=1e-12)
    errors = torch.stack([sums[0].abs(), variances.log().abs() / 2])
    noise, chance = sums[2:].sqrt() * sds.new_tensor([[1.0], [0.5]]), _chance(pool.potential, sds)
    # One large weight must not excuse the very error that it shows.
    least = (errors - chance * noise.clamp(max=pool.weights.effective_draws**-0.5)).max()
    most = (errors + (MARGIN - chance / 2) * noise).maximum(2 * MARGIN * noise).max()
    return Errors(*torch.stack([*errors.amax(1), least, most]).tolist())


def _chance(potential: Target, like: Tensor) -> Tensor:
    """For each coordinate, the largest of its site's errors by chance, in standard errors.

    A site with a few entries, such as a spread, gets no allowance for the thousands beside it.
    """
    return torch.cat([like.new_full((size,), math.sqrt(2 * math.log(size or 1))) for size in potential.layout.sizes])


def _moved_errors(potential: Target, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Errors | None:
    """HMC moves no moment of draws that are right. None if its chains can hardly move at all.

    Each chain has a shadow that takes the same momenta under the Gaussian itself, and so shares most of its noise.
    """
    generator, sds = make_generator(mean.device, seed, "witness"), factor.marginal_sds()
    shadow = normal(WITNESSES, len(mean), generator, mean.dtype)
    chains = Chains(Transformed(potential, Affine(mean, factor)), Preconditioner.identity(mean), shadow, generator)
    sums = shadow.new_zeros(2, *shadow.shape)
    acceptance = 0.0
    for index in range(TRANSITIONS):
        if chains.mean_steps > MOST_STEPS:
            return None
        move = chains.move(clock)
        chains.adapt_step_size(move.acceptance, WITNESS_ACCEPTANCE, gain=2 / (4 + index))
        shadow = move.angle.cos()[:, None] * shadow + move.angle.sin()[:, None] * move.momentum
        if index >= FIRST_COUNTED:
            true, gaussian = (chains.position.points - mean) / sds, factor.color(shadow) / sds
            sums += torch.stack([true - gaussian, true.square() - gaussian.square()]) / (TRANSITIONS - FIRST_COUNTED)
            acceptance += float(move.acceptance.mean()) / (TRANSITIONS - FIRST_COUNTED)
    (first, second), noise = sums.mean(1), sums.std(1) / WITNESSES**0.5
    variances = (1 + second - first.square()).clamp(min=0.01)
    errors, noise = (
        torch.stack([first.abs(), variances.log().abs() / 2]),
        noise / torch.stack([sds / sds, 2 * variances.clamp(min=1)]),
    )
    # Noise that is estimated from few chains has long tails, which matter in a large site.
    bounds = [
        (
            errors - (1.7 * _chance(potential, sds) - 1.6).clamp(min=0.5) * noise.maximum(noise.median(1, True).values)
        ).max()
    ]
    for site, its_noise in zip(*(x.split(potential.layout.sizes, 1) for x in (errors, noise)), strict=True):
        if site.numel():  # A large site is also judged as a whole.
            bounds.append((site.square() - its_noise.square()).mean(1).clamp(min=0).sqrt().max())
    least = float(torch.stack(bounds).max())
    mean_error, sd_error = errors.amax(1).tolist()
    return Errors(mean_error, sd_error, least, float(errors.max())) if acceptance >= LEAST_ACCEPTANCE else None
