"""Importance sampling from the conditional Gaussian. Where it is efficient, it needs no gradient and no warm-up."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.target import Target
from ..families import Diagonal
from ..sampling.importance import Pool, Proposal, Weighted
from .map import ConditionalMap


@dataclass(frozen=True)
class _Caution:
    tail_weight: float = 0.35
    """The square of the proposal's `tail`, times √d."""
    widening: float = 1.15
    """Of the followed coordinates, whose profiles leave out how they interact."""
    draws_to_adapt: int = 10
    """Effective ones, for each followed coordinate and for one more."""
    block_numbers: int = 2**19
    """The entries of the map in one call, so that they stay in the cache."""


CAUTION = _Caution()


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
        self._change = change
        self._moments = moments
        self._followed: list[Tensor] = []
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
        return self._change.origin

    def followed_moments(self) -> tuple[Tensor, Tensor]:
        """The weighted mean and covariance of the followed coordinates, before the map."""
        followed, weights = torch.cat(self._followed), self.weights.normalized
        mean = weights @ followed
        centred = followed - mean
        return mean, centred.mT * weights @ centred

    def can_adapt(self) -> bool:
        return self.weights.effective_draws >= CAUTION.draws_to_adapt * (len(self._change.followed) + 1)

    def adapted(self, count: int) -> ConditionalPool:
        mean, covariance = self.followed_moments()
        proposal = replace(self.proposal, count=count, keys=(*self.proposal.keys, "adapted"))
        moments = mean, CAUTION.widening * torch.linalg.cholesky(covariance)
        return ConditionalPool(self.potential, self._change, proposal, moments, self._clock)

    def _weigh(self, proposal: Proposal) -> Iterator[Weighted]:
        change, (mean, root) = self._change, self._moments
        rows = max(8, CAUTION.block_numbers // change.size)
        for white, log_density, gaussian in proposal.blocks(rows):
            self._followed.append(mean + white[:, change.followed] @ root.mT)
            mapped = change.forward(white.index_copy_(1, change.followed, self._followed[-1]))
            log_determinant = mapped.log_determinant + root.diagonal().log().sum()
            logs = log_determinant - self.potential.values(mapped.points) - log_density
            is_usable = logs.isfinite()
            offsets = mapped.points.sub_(self.centre).masked_fill_(~is_usable[:, None], 0.0)
            yield Weighted(offsets, logs.masked_fill_(~is_usable, -torch.inf), gaussian - log_density)
