"""Importance sampling from the fitted Gaussian, or from a version of it with heavier tails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..basics.clock import Clock
from ..basics.errors import FitError, warn
from ..basics.tensors import CPU, make_generator
from ..engine.target import Target
from ..engine.verification import VERIFIED_DRAWS
from ..families import Factor
from ..families.normal_draws import MIN_PAIRS, normal
from ..potentials.base import Potential

if TYPE_CHECKING:
    from typing_extensions import Self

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
# Numbers in a block of draws that stays in the cache.
CACHED_NUMBERS = 2**18
# Beyond this dimension, draws are kept in float32, as offsets from a mean.
LARGE_DIM = 1000
# The most numbers in any set of draws that is kept: half a gigabyte.
KEPT_NUMBERS = 2**27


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
    def around(cls, mean: Tensor, factor: Factor, heavy: bool, count: int, seed: int) -> Proposal:
        """Draws from N(mean, L Lᵀ), or from its heavy-tailed version."""
        tail = math.sqrt(TAIL_WEIGHT / math.sqrt(len(mean))) if heavy else 0.0
        return cls(mean, factor, tail, count, (seed, "importance", heavy))

    def blocks(self, most_rows: int = CACHED_NUMBERS) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """z, of shape (n, d), and the log densities at each x of the proposal and of the Gaussian."""
        dim, generator, dtype = len(self.mean), make_generator(self.mean.device, *self.keys), self.mean.dtype
        size = min(most_rows, max(MIN_PAIRS, CACHED_NUMBERS // dim))
        peak = self.factor.log_density(torch.zeros_like(self.mean))
        for start in range(0, self.count, size):
            # Each term has digits enough in float32. Only their sums need more.
            white = normal(min(size, self.count - start), dim, generator, torch.float32)
            squares = own = white.square().sum(1, dtype=dtype)
            if self.tail:
                growth = white.mul_(self.tail).exp_()
                decay = growth.reciprocal()
                own = squares + 2 * (growth + decay).mul_(0.5).log_().sum(1, dtype=dtype)
                white = growth.sub_(decay).mul_(0.5 / self.tail)
                squares = white.square().sum(1, dtype=dtype)
            yield white.to(dtype), peak - own / 2, peak - squares / 2

    def points(self, white: Tensor) -> Tensor:
        """x for each z."""
        return self.mean + self.factor.color(white)

    def log_weights(self, potential: Target) -> Tensor:
        """log(exp(-V) / proposal) at each draw."""
        return torch.cat(
            [-potential.values(self.points(white)) - log_density for white, log_density, _ in self.blocks()]
        )


def most_draws(dim: int) -> int:
    """How many can be kept."""
    return max(256, KEPT_NUMBERS // dim)


def compact(offsets: Tensor) -> Tensor:
    """Offsets from a mean, in the dtype in which draws are kept."""
    return offsets.float() if offsets.shape[-1] > LARGE_DIM else offsets


class Weighted(NamedTuple):
    """One block of a pool."""

    offsets: Tensor
    logs: Tensor
    gaussian_logs: Tensor


class Pool:
    """Weighted draws from a proposal, to which more can be added.

    Attributes:
        offsets: From `centre`, of shape (n, d).
        logs: log(exp(-V) / proposal) at each.
        gaussian_logs: The same with the Gaussian in the place of exp(-V). They serve as a control variate.
    """

    def __init__(self, potential: Target, proposal: Proposal, clock: Clock) -> None:
        self.potential, self.proposal, self._clock = potential, proposal, clock
        self.offsets, self.logs, self.gaussian_logs = compact(proposal.mean[None][:0]), *[proposal.mean[:0]] * 2
        self.grow(proposal.count)

    def __len__(self) -> int:
        return len(self.logs)

    @property
    def centre(self) -> Tensor:
        """The point from which the draws are kept as offsets."""
        return self.proposal.mean

    def grow(self, count: int) -> None:
        """Add draws until there are `count`."""
        more = replace(self.proposal, count=count - len(self), keys=(*self.proposal.keys, len(self)))
        parts = [(self.offsets, self.logs, self.gaussian_logs)]
        for offsets, logs, gaussian_logs in self._weigh(more):
            self._clock.check()
            parts.append((compact(offsets), logs, gaussian_logs))
        self.offsets, self.logs, self.gaussian_logs = map(torch.cat, zip(*parts, strict=True))
        self.weights = smooth(self.logs)

    def log_evidence(self, inside: Tensor | None = None) -> tuple[float, float]:
        """The log of the mass of exp(-V), at all draws or those `inside` some region, and its standard error."""
        # Dividing by the same estimate of the Gaussian's own mass cancels all the noise for a Gaussian target.
        ratios, unit = (self.logs - self.logs.max()).exp(), self.gaussian_logs.exp()
        ratios = ratios if inside is None else ratios * inside
        error = float((ratios / ratios.mean() - unit / unit.mean()).std()) / math.sqrt(len(self))
        return float(self.logs.max() + (ratios.mean() / unit.mean()).log()), error

    def can_adapt(self) -> bool:
        """Whether there are effective draws enough to estimate a covariance."""
        return self.weights.effective_draws >= ADAPTATION_DRAWS_PER_DIM * len(self.proposal.mean)

    def adapted(self, count: int) -> Self:
        """Fresh draws, from a proposal with the weighted mean and covariance of these if it `can_adapt`."""
        mean, factor, keys = self.proposal.mean, self.proposal.factor, self.proposal.keys
        if self.can_adapt():
            white, column = factor.whiten(self.offsets.to(mean)), self.weights.normalized[:, None]
            first = (column * white).sum(0)
            white = white - first
            mean, factor = mean + factor.color(first), factor.recolored(factor.outer(column * white, white))
        proposal = Proposal(mean, factor, self.proposal.tail, count, (*keys, "adapted"))
        return type(self)(self.potential, proposal, self._clock)

    def _weigh(self, proposal: Proposal) -> Iterator[Weighted]:
        for white, log_density, gaussian in proposal.blocks():
            offsets = proposal.factor.color(white)
            logs = -self.potential.values(proposal.mean + offsets) - log_density
            yield Weighted(offsets, logs, gaussian - log_density)


def choose(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices in proportion to `weights`, in random order. One is repeated only where its weight demands that."""
    device, dtype = weights.device, weights.dtype
    offset = torch.rand((), generator=generator, dtype=dtype, device=device)
    levels = (torch.arange(count, dtype=dtype, device=device) + offset) / count
    # In their own order, equal weights would be thinned with a fixed stride, which can pick the same few chains.
    order = torch.randperm(len(weights), generator=generator, device=device)
    cumulative = weights[order].cumsum(0)
    chosen = order[torch.searchsorted(cumulative, levels * cumulative[-1]).clamp(max=len(weights) - 1)]
    return chosen[torch.randperm(count, generator=generator, device=device)]


def resample(potential: Potential, mean: Tensor, factor: Factor, num_draws: int, seed: int) -> Tensor:
    """Points of shape (num_draws, d), chosen from a larger pool in proportion to their smoothed weights."""
    most = max(num_draws, 100, KEPT_NUMBERS // len(mean))
    with potential.shortcuts():
        while True:
            first = Pool(potential, Proposal.around(mean, factor, True, min(most, ADAPTATION_DRAWS), seed), Clock())
            pool = first.adapted(min(most, max(MIN_POOL, POOL_RATIO * num_draws)))
            if potential.verify(pool.centre + pool.offsets[:VERIFIED_DRAWS]):
                break
    weights = pool.weights
    if weights.collapsed:
        warn(
            f"The importance weights have collapsed (k-hat {weights.k_hat:.2f}, {weights.effective_draws:,.0f} "
            f"effective draws of {len(pool):,}), so the corrected draws are unreliable. Use posterior.refine()."
        )
    chosen = choose(weights.normalized, num_draws, make_generator(mean.device, seed, "resample"))
    return pool.proposal.mean + pool.offsets[chosen]
