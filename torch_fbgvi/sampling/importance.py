"""Importance sampling from the fitted Gaussian, or from a version of it with heavier tails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.errors import warn
from ..basics.tensors import make_generator
from ..engine.target import Target
from ..engine.verification import VERIFIED_DRAWS
from ..families import Factor
from ..families.normal_draws import MIN_PAIRS, normal
from ..potentials.base import Potential
from .pareto import smooth

if TYPE_CHECKING:
    from typing_extensions import Self

# The square of a proposal's `tail`, times √d. It costs a Gaussian target about half of its effective draws.
TAIL_WEIGHT = 0.7
# The effective draws for each dimension that an estimate of a covariance needs.
ADAPTATION_DRAWS_PER_DIM = 20
# Numbers in a block of draws that stays in the cache.
CACHED_NUMBERS = 2**18
# Beyond this dimension, draws are kept in float32, as offsets from a mean.
LARGE_DIM = 1000
# The most numbers in any set of draws that is kept: half a gigabyte.
KEPT_NUMBERS = 2**27


@dataclass(frozen=True)
class _Resampling:
    """The pools from which `resample` chooses."""

    adaptation_draws: int = 8192
    """Those of a first pool, which adapts the proposal to the target's moments."""
    candidates_per_draw: int = 10
    """The second pool has this many for each draw that is asked for, so that few are chosen twice."""
    fewest_candidates: int = 2**15
    """It never has fewer, so that the tail of its weights is well seen."""


_RESAMPLING = _Resampling()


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
        dim = len(self.mean)
        dtype = self.mean.dtype
        generator = make_generator(self.mean.device, *self.keys)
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
        self.potential = potential
        self.proposal = proposal
        self._clock = clock
        self.offsets = compact(proposal.mean[None][:0])
        self.logs = proposal.mean[:0]
        self.gaussian_logs = proposal.mean[:0]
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
        unit = self.gaussian_logs.exp()
        ratios = (self.logs - self.logs.max()).exp()
        ratios = ratios if inside is None else ratios * inside
        error = float((ratios / ratios.mean() - unit / unit.mean()).std()) / math.sqrt(len(self))
        return float(self.logs.max() + (ratios.mean() / unit.mean()).log()), error

    def can_adapt(self) -> bool:
        """Whether there are effective draws enough to estimate a covariance."""
        return self.weights.effective_draws >= ADAPTATION_DRAWS_PER_DIM * len(self.proposal.mean)

    def adapted(self, count: int) -> Self:
        """Fresh draws, from a proposal with the weighted mean and covariance of these if it `can_adapt`."""
        proposal = replace(self.proposal, count=count, keys=(*self.proposal.keys, "adapted"))
        if self.can_adapt():
            factor = proposal.factor
            weights = self.weights.normalized[:, None]
            white = factor.whiten(self.offsets.to(proposal.mean))
            shift = (weights * white).sum(0)
            centred = white - shift
            covariance = factor.outer(weights * centred, centred)
            proposal = replace(proposal, mean=proposal.mean + factor.color(shift), factor=factor.recolored(covariance))
        return type(self)(self.potential, proposal, self._clock)

    def _weigh(self, proposal: Proposal) -> Iterator[Weighted]:
        for white, log_density, gaussian in proposal.blocks():
            offsets = proposal.factor.color(white)
            logs = -self.potential.values(proposal.mean + offsets) - log_density
            yield Weighted(offsets, logs, gaussian - log_density)


def choose(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices in proportion to `weights`, in random order. One is repeated only where its weight demands that."""
    device = weights.device
    dtype = weights.dtype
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
    first_proposal = Proposal.around(mean, factor, True, min(most, _RESAMPLING.adaptation_draws), seed)
    num_candidates = max(_RESAMPLING.fewest_candidates, _RESAMPLING.candidates_per_draw * num_draws)
    with potential.shortcuts():
        while True:
            pool = Pool(potential, first_proposal, Clock()).adapted(min(most, num_candidates))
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
