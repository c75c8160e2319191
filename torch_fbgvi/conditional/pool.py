"""Importance sampling from the conditional Gaussian. Where it is efficient, it needs no gradient and no warm-up."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.target import Target
from ..families import Diagonal
from ..sampling.importance import Pool, Proposal, Weighted
from .map import ConditionalMap
from .placement import Moments

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class _Caution:
    """How wide the proposal is, and how far its weights are believed."""

    tail_weight: float = 0.35
    """The square of the proposal's `tail`, times √d. It is half that of a plain Gaussian, which fits less well."""
    widening: float = 1.1
    """The followed coordinates are this much wider, since their profiles leave out how they interact."""
    followed_tail: float = 0.25
    """For the same reason, their `tail` is at least this."""
    draws_to_adapt: int = 10
    """The effective draws that an adaptation needs for each followed coordinate, and for one more."""
    trend_share: float = 0.8
    """A trend is fitted to this share of the draws. The lowest weights are the map's own errors."""
    most_residual: float = 6.0
    """A trend that leaves more than this many nats unexplained shows a poor map."""
    promising_residual: float = 2.5
    """Where it leaves more than this many, it cannot place a mean, and under one draw in a hundred is effective."""
    least_precision: float = 0.04
    """A trend may find the map up to five times too narrow or too wide. Beyond that it is noise."""
    longest_shift: float = 6.0
    """A trend is believed no further than this, in the map's own sds."""
    block_numbers: int = 2**20
    """The entries of the map in one call, so that they stay in the cache."""


CAUTION = _Caution()


class _Quadratic(NamedTuple):
    """c + gᵀx - xᵀPx / 2, as it fits some heights."""

    slope: Tensor
    precision: Tensor
    residual: float
    """The sd of what it leaves unexplained."""


class ConditionalPool(Pool):
    """Weighted draws through a conditional map. Only the moments of the followed coordinates are ever adapted.

    Args:
        target: The posterior.
        change: The map.
        proposal: In the map's coordinates, around a standard normal.
        moments: The mean and a square root of the covariance that the followed ones get there.
        clock: It is checked between blocks.
    """

    def __init__(
        self, target: Target, change: ConditionalMap, proposal: Proposal, moments: tuple[Tensor, Tensor], clock: Clock
    ) -> None:
        self.change = change
        self._moments = moments
        self._followed: list[Tensor] = []
        self._followed_logs: list[Tensor] = []
        """Their log density under the proposal, up to a constant."""
        super().__init__(target, proposal, clock)

    @classmethod
    def first(cls, target: Target, change: ConditionalMap, count: int, seed: int, clock: Clock) -> ConditionalPool:
        """From the map as it is."""
        zeros = torch.zeros_like(change.origin)
        tail = math.sqrt(CAUTION.tail_weight / math.sqrt(target.dim))
        proposal = Proposal(zeros, Diagonal.independent(zeros + 1), tail, count, (seed, "conditional"))
        mean = zeros[change.followed]
        return cls(target, change, proposal, (mean, CAUTION.widening * (mean + 1).diag()), clock)

    @property
    def centre(self) -> Tensor:
        return self.change.origin

    def followed_moments(self) -> Moments:
        """The weighted mean and covariance of the followed coordinates, before the map."""
        followed, weights = torch.cat(self._followed), self.weights.normalized
        mean = weights @ followed
        centred = followed - mean
        return Moments(mean, centred.mT * weights @ centred)

    def has_trend(self) -> bool:
        """Whether a quadratic in the followed coordinates explains most of the log weights."""
        return self._trend().residual <= CAUTION.most_residual

    def is_promising(self) -> bool:
        """Whether the weights could be even enough, once the proposal of the followed coordinates has been adapted."""
        return self._trend().residual <= CAUTION.promising_residual

    def followed_trend(self) -> Moments:
        """The moments by that quadratic, which also sees mass beyond the draws. If it is noisy, those of the map."""
        slope, precision, residual = self._trend()
        if not residual <= CAUTION.promising_residual:
            return Moments(torch.zeros_like(slope), torch.ones_like(slope).diag())
        values, axes = torch.linalg.eigh(precision)
        covariance = axes / values.clamp(CAUTION.least_precision, 1 / CAUTION.least_precision) @ axes.mT
        shift = covariance @ slope
        shortening = (CAUTION.longest_shift / shift.norm()).clamp(max=1.0)
        return Moments(shortening * shift, covariance)

    def lost_share(self, nats: float) -> float:
        """How much of the followed coordinates' posterior has weights that lie this many `nats` below typical ones.

        Where the map is poor, nearly all the weights are tiny, and the mass is in draws that are too rare to be seen.
        Neither k-hat nor the effective draws show that.
        """
        white = torch.cat(self._followed)
        mean, covariance = self.followed_moments()
        distances = ((white - mean) @ torch.linalg.pinv(covariance, hermitian=True) * (white - mean)).sum(1)
        expected = -distances / 2 - torch.cat(self._followed_logs)
        shares = expected.softmax(0)
        shortfalls = expected - self.logs
        is_lost = self.logs.isfinite() & (shortfalls > shortfalls.median() + nats)
        return float(shares[is_lost].sum())

    def can_adapt(self) -> bool:
        return self.weights.effective_draws >= CAUTION.draws_to_adapt * (len(self.change.followed) + 1)

    def adapted(self, count: int) -> Self:
        mean, covariance = self.followed_moments()
        proposal = replace(self.proposal, count=count, keys=(*self.proposal.keys, "adapted"))
        moments = mean, CAUTION.widening * torch.linalg.cholesky(covariance)
        return type(self)(self.potential, self.change, proposal, moments, self._clock)

    def _trend(self) -> _Quadratic:
        count = min(int(CAUTION.trend_share * len(self)), int(self.logs.isfinite().sum()))
        best = self.logs.topk(count).indices
        heights = self.logs + torch.cat(self._followed_logs)
        return _fit_quadratic(torch.cat(self._followed)[best], heights[best])

    def _weigh(self, proposal: Proposal) -> Iterator[Weighted]:
        change, (mean, root) = self.change, self._moments
        rows = max(8, CAUTION.block_numbers // change.size)
        extra_tail = max(CAUTION.followed_tail - proposal.tail, 1e-3)
        for white, log_density, gaussian in proposal.blocks(rows):
            bent = white[:, change.followed]
            log_stretch = (extra_tail * bent).cosh().log().sum(1)
            normals = (proposal.tail * bent).asinh() / proposal.tail
            log_bent = -(normals.square() / 2 + (proposal.tail * normals).cosh().log()).sum(1)
            self._followed.append(mean + (extra_tail * bent).sinh() / extra_tail @ root.mT)
            self._followed_logs.append(log_bent - log_stretch)
            mapped = change.forward(white.index_copy_(1, change.followed, self._followed[-1]))
            log_determinant = mapped.log_determinant + log_stretch + root.diagonal().log().sum()
            logs = log_determinant - self.potential.values(mapped.points) - log_density
            is_usable = logs.isfinite()
            offsets = mapped.points.sub_(self.centre).masked_fill_(~is_usable[:, None], 0.0)
            yield Weighted(offsets, logs.masked_fill_(~is_usable, -torch.inf), gaussian - log_density)


def _fit_quadratic(points: Tensor, heights: Tensor) -> _Quadratic:
    """By ridge regression, which shrinks it towards the log density of a standard normal."""
    count, dim = points.shape
    rows, columns = torch.triu_indices(dim, dim, device=points.device)
    features = torch.cat([points.new_ones(count, 1), points, points[:, rows] * points[:, columns]], 1)
    excess = heights + points.square().sum(1) / 2
    excess = excess - excess.mean()
    gram = features.mT @ features + points.new_ones(features.shape[1]).diag()
    fitted = torch.linalg.solve(gram, features.mT @ excess)
    _, slope, products = fitted.split([1, dim, len(rows)])
    upper = points.new_zeros(dim, dim).index_put_((rows, columns), products)
    precision = points.new_ones(dim).diag() - upper - upper.mT
    residual = (excess - features @ fitted).square().mean().sqrt()
    return _Quadratic(slope, precision, float(residual))
