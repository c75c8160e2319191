"""Importance sampling from the fitted Gaussian, or from a version of it with heavier tails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..basics.errors import FitError, warn
from ..basics.tensors import CPU, make_generator
from ..families import Factor
from ..families.draws import BLOCK_NUMBERS, normal
from ..gaussian import GaussianVariational
from ..potentials.base import Potential

# Above this Pareto shape, importance sampling needs more draws than anyone can afford.
MAX_K_HAT = 0.7
# While no weight is this many times the average, the tail holds too little for its shape to matter.
HARMLESS_PEAK = 10.0
# Fewer effective draws than this cannot place a mean to 0.1 sd.
MIN_EFFECTIVE_DRAWS = 100
# The square of a proposal's `tail`, times √d. It costs a Gaussian target about half of its effective draws.
TAIL_WEIGHT = 0.7
# Draws that adapt the proposal to the target's moments, and the effective ones a dimension that this needs.
ADAPTATION_DRAWS = 8192
ADAPTATION_DRAWS_PER_DIM = 20
# A pool holds this many candidates for each draw asked for, and never fewer than the second number.
POOL_RATIO = 10
MIN_POOL = 2**15


class Weights(NamedTuple):
    """Pareto-smoothed importance weights."""

    normalized: Tensor
    k_hat: float
    """The shape of the raw weights' tail. It is -inf if they have no tail."""
    log_sd: float
    """The sd of the raw log weights, among draws where the density is positive."""

    @property
    def effective_draws(self) -> float:
        """The importance-sampling effective sample size."""
        return float(1 / self.normalized.square().sum())

    @property
    def collapsed(self) -> bool:
        """Whether a few draws carry so much weight that averages under them are not to be believed."""
        few = self.effective_draws < min(MIN_EFFECTIVE_DRAWS, len(self.normalized) / 4)
        return few or (self.k_hat > MAX_K_HAT and float(self.normalized.max()) * len(self.normalized) > HARMLESS_PEAK)


def smooth(log_weights: Tensor) -> Weights:
    """Replace the largest weights by the quantiles of a generalised Pareto distribution that is fitted to them."""
    finite = log_weights[log_weights.isfinite()]
    if len(finite) < 2:
        raise FitError("The density is not finite at the Gaussian's draws, so they have no weights. Fit again.")
    weights, order = (log_weights - finite.max()).exp().cpu().double().sort()
    size = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    cutoff = weights[-size - 1]
    excess = weights[-size:] - cutoff
    # The fit divides by the first quartile. It is zero for equal weights, and when most have underflowed.
    k_hat = -math.inf if cutoff > 0 else math.inf
    if excess[max(0, size // 4 - 1)] > 0 and excess[-1] > 1e-6:
        with CPU:
            k_hat, scale = fit_generalized_pareto(excess / excess[-1])
        k_hat = k_hat if math.isfinite(k_hat) else math.inf
        levels = (torch.arange(size, dtype=torch.float64, device=CPU) + 0.5) / size
        quantiles = cutoff + excess[-1] * scale * torch.expm1(-k_hat * torch.log1p(-levels)) / k_hat
        if quantiles.isfinite().all():
            weights[-size:] = quantiles.clamp(max=1.0)
    normalized = torch.empty_like(weights).index_copy_(0, order, weights / weights.sum())
    return Weights(normalized.to(log_weights), k_hat, float(finite.std()))


@dataclass(frozen=True)
class Proposal:
    """A repeatable stream of independent draws x = m + Lz, with z = sinh(tail · u) / tail and u standard normal.

    A `tail` of zero gives the Gaussian itself. The stream is rebuilt on each use, a block at a time.
    """

    mean: Tensor
    factor: Factor
    tail: float
    count: int
    keys: tuple[int | str, ...]

    @classmethod
    def around(cls, gaussian: GaussianVariational, heavy: bool, count: int, seed: int) -> Proposal:
        """Draws from `gaussian`, or from its heavy-tailed version."""
        mean, factor = gaussian._working()
        tail = math.sqrt(TAIL_WEIGHT / math.sqrt(len(mean))) if heavy else 0.0
        return cls(mean, factor, tail, count, (seed, "importance", heavy))

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """z, of shape (n, d), and the log density of the proposal at each x."""
        dim, generator = len(self.mean), make_generator(self.mean.device, *self.keys)
        size = max(1, BLOCK_NUMBERS // dim)
        for start in range(0, self.count, size):
            white = normal(min(size, self.count - start), dim, generator, self.mean.dtype)
            log_density = self.factor.log_density(white)
            if self.tail:
                log_density -= (self.tail * white).cosh().log().sum(1)
                white = (self.tail * white).sinh() / self.tail
            yield white, log_density

    def weighted_blocks(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """z, and the matching part of `weights` as a column."""
        start = 0
        for white, _ in self.blocks():
            yield white, weights[start : start + len(white), None]
            start += len(white)

    def points(self, white: Tensor) -> Tensor:
        """x for each z."""
        return self.mean + self.factor.color(white)

    def log_weights(self, potential: Potential) -> Tensor:
        """log(exp(-V) / proposal) at each draw."""
        return torch.cat([-potential.values(self.points(white)) - log_density for white, log_density in self.blocks()])

    def gaussian_ratios(self) -> Tensor:
        """The density of N(m, L Lᵀ) over that of the proposal, at each draw. Its expectation is one."""
        return torch.cat([(self.factor.log_density(white) - own).exp() for white, own in self.blocks()])

    def adapted(self, weights: Weights, count: int) -> Proposal:
        """A fresh stream with the weighted mean and covariance of this one, if there are draws enough for those."""
        mean, factor = self.mean, self.factor
        if weights.effective_draws >= ADAPTATION_DRAWS_PER_DIM * len(mean):
            first, second = torch.zeros_like(mean), factor.outer(mean[None] * 0, mean[None])
            for white, column in self.weighted_blocks(weights.normalized):
                first += (column * white).sum(0)
                second += factor.outer(column * white, white)
            mean, factor = self.points(first), factor.recolored(second - factor.outer(first[None], first[None]))
        return Proposal(mean, factor, self.tail, count, (*self.keys, "adapted"))


def resample(potential: Potential, gaussian: GaussianVariational, num_draws: int, seed: int) -> Tensor:
    """Points of shape (num_draws, d), chosen from a larger pool in proportion to their smoothed weights."""
    first = Proposal.around(gaussian, True, ADAPTATION_DRAWS, seed)
    pool = first.adapted(smooth(first.log_weights(potential)), max(MIN_POOL, POOL_RATIO * num_draws))
    weights = smooth(pool.log_weights(potential))
    if weights.collapsed:
        warn(
            f"The importance weights have collapsed (k-hat {weights.k_hat:.2f}, {weights.effective_draws:,.0f} "
            f"effective draws of {pool.count:,}), so the corrected draws are unreliable. Use posterior.nuts()."
        )
    # Systematic resampling repeats a candidate only where its weight demands it.
    device, dtype = pool.mean.device, pool.mean.dtype
    generator = make_generator(device, seed, "resample")
    offset = torch.rand((), generator=generator, dtype=dtype, device=device)
    levels = (torch.arange(num_draws, dtype=dtype, device=device) + offset) / num_draws
    cumulative = weights.normalized.cumsum(0)
    copies = torch.searchsorted(cumulative, levels * cumulative[-1]).bincount(minlength=pool.count)
    chosen = torch.cat([white.repeat_interleave(n[:, 0], dim=0) for white, n in pool.weighted_blocks(copies)])
    return pool.points(chosen[torch.randperm(num_draws, generator=generator, device=device)]).to(gaussian.mean.dtype)
