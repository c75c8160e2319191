"""The factor of the low-rank family."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ...basics.tensors import make_generator
from ..base import Factor, Key, Pairs, Spectrum
from ..dense import scale_tril_of
from ..distribution import FactoredNormal
from ..normal_draws import MIN_PAIRS, normal
from ..sparse.matched_draws import matched
from .algebra import TwoParts, identity, orthonormalize
from .spectrum import Estimated, Split, effective_sds
from .split_draws import coupled_cross, coupled_pairs


class LowRank(TwoParts):
    """`TwoParts`, with the draws, the estimates and the step of the low-rank family."""

    def like(self, tensor: Tensor) -> LowRank:
        return LowRank(tensor, self.family)

    def __reduce__(self) -> tuple[Any, ...]:
        return LowRank, (self.tensor, self.family)

    def structure(self) -> dict[str, Any]:
        return self.family.store()

    def pairs(self, count: int, *keys: Key) -> Pairs:
        if self.family.is_whole:
            return self.marginal.pairs(count, *keys)
        return coupled_pairs(self, count, *keys)

    def fewest_pairs(self) -> int:
        return self.family.least_pairs(self.dim)

    def even_draws(self, mean: Tensor, count: int, seed: int) -> Tensor:
        white = matched(self.sparse, max(2, -(-count // 2)), make_generator(mean.device, seed, "even"))
        offsets = self.color(white).to(mean.dtype)
        return mean + torch.cat([offsets, -offsets])

    def cross(self, white: Tensor, gradients: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The draws must be a block of this family's `pairs`."""
        if self.family.is_whole:  # The sparse part has no effect, and stays as it is.
            within = self.axes @ self.pull(gradients).mT @ white @ self.axes.mT
            return torch.cat([len(white) * self.sparse.precision, within.reshape(-1)])
        return coupled_cross(self, white, gradients, self.color(white) if offsets is None else offsets)

    def curvature(self, cross: Tensor) -> Tensor:
        entries, within = self.split(cross)
        return torch.cat([entries, self.marginal.restrict(within).reshape(-1)])

    def spectrum(self, curvature: Tensor) -> Spectrum:
        return Estimated(self, curvature)

    def from_excess(self, excess: Tensor) -> Spectrum:
        outside, within = self.split(excess)
        return Split(self, self.sparse.from_excess(outside), self.marginal.from_excess(within))

    def gradient_norm_squared(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """‖(E∇²V - Σ⁻¹) L‖² is estimated from draws."""
        entries, within = self.split(curvature)
        white = normal(MIN_PAIRS, self.dim, make_generator(gradient.device, "norm"), self._dtype)
        along = white @ self.axes.mT

        def sparse_excess(rows: Tensor) -> Tensor:
            offsets = self.color(rows)
            return self.pull(self.sparse.multiply(entries, offsets) - self.sparse.push(self.sparse.whiten(offsets)))

        excess = sparse_excess(self.outside(white)) + self.outside(sparse_excess(along @ self.axes))
        excess += along @ (within - identity(within)) @ self.axes
        return gradient.square().sum() + self.push(excess).square().sum() / len(white)

    # The optimizer trains each part as its own family would, on the draws' components in that part.

    def training_draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, float]:
        return self.sparse.training_draws(count, generator)

    def training_cross(self, white: Tensor, gradients: Tensor) -> Tensor:
        dtype = white.dtype
        white = white.to(self._dtype)
        pulled = self.pull(gradients.to(self._dtype))
        outside = self.sparse.training_cross(self.outside(white), self.sparse.push(self.outside(pulled)))
        within = (pulled @ self.axes.mT).mT @ (white @ self.axes.mT)
        return torch.cat([outside, within.reshape(-1)]).to(dtype)

    def draw_excess(self, white: Tensor) -> Tensor:
        """It is measured from the identity in both parts, which is what `training_spectrum` then expects."""
        layout = self.family.pattern.layout
        cross = self.training_cross(white, self.push(white)) / len(white)
        ones = cross.new_zeros(layout.size).index_fill_(0, layout.diagonal, 1.0)
        return cross - torch.cat([ones, self.marginal.identity().reshape(-1).to(cross)])

    def training_spectrum(self, cross: Tensor, noise: float, lr: float) -> Spectrum:
        outside, within = self.split(cross)
        return Split(
            self,
            self.sparse.training_spectrum(outside, noise, lr),
            self.marginal.training_spectrum(within, noise * (len(within) + 1), lr),
        )

    def scaled(self, multiple: float) -> Factor:
        return self.joined(self.sparse.scaled(multiple).tensor, multiple * self.marginal.tensor)

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return self.sparse.outer(left, right)

    def recolored(self, covariance: Tensor) -> Factor:
        """Each conditional's sd is scaled, and t gets the covariance that independent coordinates would give it."""
        covariance = covariance.to(self._dtype)
        within = orthonormalize(self.axes * covariance.sqrt()).triangle
        return self.joined(self.sparse.recolored(covariance).tensor, self.marginal.tensor @ within)

    def relative_sds(self, other: Factor) -> Tensor:
        """Of each conditional, and along the axes of this subspace, which need not be that of `other`."""
        assert isinstance(other, LowRank)
        if self.family.has_members_of(other.family):
            within = self.marginal.relative_sds(other.marginal)
        else:
            within = other.pull(self.push(self.axes)).norm(dim=1)
        outside = effective_sds(other, effective_sds(self, self.sparse.relative_sds(other.sparse)))
        return torch.cat([outside, within])

    def canonical(self) -> Factor:
        if not len(self.family.directions):
            return self
        return self.joined(self.sparse.tensor, self.marginal.canonical().tensor)

    def plain(self) -> Tensor:
        return self.sparse.plain()

    def scale_tril(self) -> Tensor:
        return scale_tril_of(self)

    def sampler(self, mean: Tensor) -> dist.TorchDistribution:
        return FactoredNormal(mean, self)
