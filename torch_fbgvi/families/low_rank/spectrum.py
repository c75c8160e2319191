"""The FB-GVI step on the two parts: the dense family's step on t, and the sparse family's on the rest given t."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..base import MAX_STEP_SIZE, Factor, Spectrum
from ..matrix import Eigensystem
from ..sparse.pivots import Factorization, Pivots, factorize
from .algebra import TwoParts

# S may be singular where the low-rank part makes up for it, as under a flat prior. So each pivot is at least this
# share of its coordinate's marginal precision, which changes W by no more than that.
LEAST_PIVOT = 1e-4
# A multiple of a global coordinate's marginal precision, so large that no coupling can make its pivot negative.
_STIFF = 1e20
# A whitened pivot below minus this spoils the later ones. The solver blends W with the identity from there on.
_STEEP = 4.0


def sparse_part(factor: TwoParts, entries: Tensor, flattest: float = 1 / MAX_STEP_SIZE) -> Factorization:
    """The factor of an estimate of S, made positive definite. Its block of the global coordinates is `factor`'s."""
    family, sparse = factor.family, factor.sparse
    precisions = factor.marginal_sds().to(entries) ** -2
    floors = family.pattern.layout.columns((LEAST_PIVOT * precisions).sqrt(), entries.dtype)
    block = family.global_entries
    stiffened = entries.index_add(0, block.diagonal(), _STIFF * precisions[family.global_coordinates])
    result = factorize(sparse, stiffened, flattest, floors)
    result.entries[block] = sparse.tensor[block]
    return result


class _GivenT(Pivots):
    """The spectrum of the rest given t."""

    def __init__(self, whole: TwoParts, entries: Tensor) -> None:
        super().__init__(whole.sparse, hessian=entries)
        self._whole = whole
        self._entries = entries

    @cached_property
    def _factorization(self) -> Factorization:
        return sparse_part(self._whole, self._entries)

    def least_pivot(self) -> float:
        """A pivot that the low-rank part makes up for counts only as far as it changes the whole."""
        pivots = self._factorization.whitened_pivots[self._layout.place[:-1]]
        over_marginal = (self._whole.sparse.pivots_by_coordinate * self._whole.marginal_sds()).square()
        return float((pivots * over_marginal.clamp(max=1.0)).min().nan_to_num(-torch.inf))


class Split(Spectrum):
    """W as d conditionals of the sparse part, followed by r axes within the subspace."""

    def __init__(self, factor: TwoParts, outside: Spectrum, within: Spectrum) -> None:
        self._factor = factor
        self._outside = outside
        self._within = within

    @cached_property
    def values(self) -> Tensor:
        return torch.cat([self._outside.values, self._within.values])

    @cached_property
    def excess(self) -> Tensor:
        return torch.cat([self._outside.excess, self._within.excess])

    def shortened(self, length: float) -> Spectrum:
        return Split(self._factor, self._outside.shortened(length), self._within.shortened(length))

    def apply(self, weights: Tensor, vector: Tensor) -> Tensor:
        return self._weighted(self._factor, *self._halves(weights), vector)

    def stretched(self, scales: Tensor, lr: Tensor) -> tuple[Factor, Tensor]:
        outer_scales, inner_scales = self._halves(scales)
        outer_lr, inner_lr = self._halves(lr)
        sparse, outer_sds = self._outside.stretched(outer_scales, outer_lr)
        marginal, inner_sds = self._within.stretched(inner_scales, inner_lr)
        relative_sds = torch.cat([effective_sds(self._factor, outer_sds), inner_sds])
        return self._factor.joined(sparse.tensor, marginal.tensor), relative_sds

    def tangent(self, scales: Tensor, lr: Tensor) -> Tensor:
        outer_scales, inner_scales = self._halves(scales)
        outer_lr, inner_lr = self._halves(lr)
        return torch.cat([self._outside.tangent(outer_scales, outer_lr), self._within.tangent(inner_scales, inner_lr)])

    def _halves(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[: self._factor.dim], values[self._factor.dim :]

    def _weighted(self, factor: TwoParts, outer: Tensor, inner: Tensor, vector: Tensor) -> Tensor:
        within = self._within.apply(inner, factor.axes @ vector) @ factor.axes
        return factor.outside(outer * factor.outside(vector)) + within


class Estimated(Split):
    """W from an estimate of E∇²V. A whole step lands on that very precision, and gives the mean Newton's step."""

    def __init__(self, factor: TwoParts, curvature: Tensor) -> None:
        self._factor = factor
        self._entries, self._conditional = factor.split(curvature)
        self._outside: Pivots = _GivenT(factor, self._entries)

    def least_pivot(self) -> float:
        outside = self._outside.least_pivot()
        if outside < -_STEEP or not len(self._conditional):  # The curvature along t then means nothing.
            return outside
        return min(outside, float(self._within.values.min()))

    def blended(self, share: float) -> Spectrum:
        entries = self._factor.sparse.precision.lerp(self._entries, share)
        conditional = self._factor.marginal.identity().lerp(self._conditional, share)
        return Estimated(self._factor, torch.cat([entries, conditional.reshape(-1)]))

    @cached_property
    def _sheared(self) -> TwoParts:
        """The factor after the whole step on the sparse part alone."""
        return self._factor.joined(self._outside.target.tensor, self._factor.marginal.tensor)

    @cached_property
    def _within(self) -> Eigensystem:  # type: ignore[override]
        """The draws measure the curvature along t with the rest held. Letting the rest follow t lowers it."""
        factor, sheared = self._factor, self._sheared
        columns = factor.stretch.mT @ factor.colored_axes
        outside = sheared.sparse.whiten(columns).addmm_(sheared.stretch.mT, sheared.axes, alpha=-1)
        return factor.marginal.spectrum(self._conditional - outside @ outside.mT)

    def apply(self, weights: Tensor, vector: Tensor) -> Tensor:
        outer, inner = self._halves(weights)
        pulled = self._sheared.pull(self._factor.push(vector))
        weighted = self._weighted(self._sheared, outer * self._outside.values, inner, pulled)
        return self._factor.whiten(self._sheared.color(weighted))


def effective_sds(factor: TwoParts, relative_sds: Tensor) -> Tensor:
    """How much of a change in the sds of the sparse part's conditionals reaches the Gaussian. Within t, none does."""
    return relative_sds ** (1 - factor.leverages)
