"""The factor of the sparse family."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ...basics.errors import InputError
from ...basics.tensors import make_generator
from ..base import Factor, Key, Pairs, Spectrum
from ..dense import scale_tril_of
from ..distribution import FactoredNormal
from ..normal_draws import MIN_PAIRS, balanced, normal
from .matched_draws import matched, matched_pairs
from .pivots import Pivots, factorize
from .storage import gather
from .triangle import Triangle


class Sparse(Triangle):
    """A `Triangle`, with the draws, the estimates and the step of the sparse family."""

    def like(self, tensor: Tensor) -> Sparse:
        return Sparse(tensor, self.family)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparse, (self.tensor, self.family)

    def structure(self) -> dict[str, Any]:
        return self.family.store()

    def pairs(self, count: int, *keys: Key) -> Pairs:
        return matched_pairs(self, count, *keys)

    def fewest_pairs(self) -> int:
        return self.family.least_pairs(self.dim)

    def even_draws(self, mean: Tensor, count: int, seed: int) -> Tensor:
        half = matched(self, max(2, -(-count // 2)), make_generator(mean.device, seed, "even"))
        offsets = self.color(half.to(mean.dtype))
        return mean + torch.cat([offsets, -offsets])

    def regress(self, offsets: Tensor, products: Tensor) -> Tensor:
        """The symmetric matrix on the pattern that best maps `offsets` to `products`, in the places of C's entries."""
        layout = self.family.layout
        if self.family.is_diagonal:
            slopes = torch.linalg.vecdot(offsets, products, dim=0) / torch.linalg.vecdot(offsets, offsets, dim=0)
            return layout.diagonal_matrix(slopes)
        offsets, products = (layout.columns(rows, self._dtype) for rows in (offsets, products))
        return self.family.regression.solve(offsets, products)

    def multiply(self, entries: Tensor, rows: Tensor) -> Tensor:
        """`rows` times the symmetric matrix that has these `entries` on the pattern."""
        layout = self.family.layout
        along_diagonal = entries[layout.diagonal[layout.place[:-1]]] * rows
        if self.family.is_diagonal:
            return along_diagonal
        lower = self.like(entries)
        return lower.push(rows) + lower.whiten(rows) - along_diagonal

    def cross(self, white: Tensor, gradients: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The entries of E∇²V itself, times the number of draws."""
        offsets = self.color(white) if offsets is None else offsets
        return len(white) * self.regress(offsets, gradients).to(white.dtype)

    def spectrum(self, curvature: Tensor) -> Pivots:
        return Pivots(self, hessian=curvature)

    def from_excess(self, excess: Tensor) -> Pivots:
        return Pivots(self, excess=excess)

    def with_precision(self, precision: Tensor) -> Sparse:
        """The factor with these entries in its precision, made positive definite if need be."""
        return self.like(factorize(self, precision, flattest=1e-24).entries)

    def gradient_norm_squared(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """‖(S - Σ⁻¹) L‖² is estimated from draws."""
        white = matched(self, MIN_PAIRS, make_generator(gradient.device, "norm"))
        products = self.multiply(curvature, self.color(white))
        return gradient.square().sum() + (products - self.push(white)).square().sum() / len(white)

    # The optimizer may have any number of draws, so it gets the gradient of each conditional from Stein's identity.

    def training_draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, float]:
        pairs, odd = divmod(count, 2)
        if pairs >= MIN_PAIRS // 2 and not odd:
            return balanced(matched(self, pairs, generator), 0), 1 / pairs
        white = normal(pairs + odd, self.dim, generator, self._dtype)
        return balanced(white, odd) if pairs else white, 1 / len(white)

    def training_cross(self, white: Tensor, gradients: Tensor) -> Tensor:
        layout = self.family.layout
        dtype = white.dtype
        result = white.new_zeros(len(self.tensor), dtype=self._dtype)
        white = layout.columns(white, self._dtype)
        pulled = self._pull(layout.columns(gradients, self._dtype))
        offsets = self._color(white.clone())
        for batch, root in zip(layout.batches, self.parent_roots, strict=True):
            own, cross = batch.split(result)
            slopes = batch.own(pulled).mT
            own.copy_((batch.own(white) @ slopes).tril())
            cross.copy_(torch.linalg.solve_triangular(root, gather(offsets, batch.parents) @ slopes, upper=False))
        return result.to(dtype)

    def draw_excess(self, white: Tensor) -> Tensor:
        excess = self.training_cross(white, self.push(white)) / len(white)
        return excess.index_add(0, self.family.layout.diagonal, -torch.ones_like(self.pivots).to(excess))

    def training_spectrum(self, cross: Tensor, noise: float, lr: float) -> Spectrum:
        layout = self.family.layout
        excess = -cross
        excess[layout.diagonal] = (cross[layout.diagonal] - 1).index_fill(0, layout.idle, 0.0) / 2**0.5
        for batch in layout.batches:
            excess[batch.entries] /= 1 + noise * batch.shape[1]
        return self.from_excess(excess)

    def scaled(self, multiple: float) -> Factor:
        return self.recolored(self.tensor.new_full((self.dim,), multiple**2))

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(0)

    def recolored(self, covariance: Tensor) -> Factor:
        """Each conditional's sd is scaled."""
        layout = self.family.layout
        flat = self.tensor.clone()
        scales = layout.columns(covariance.rsqrt(), flat.dtype).index_fill_(0, layout.idle, 1.0)
        for batch in layout.batches:
            flat[batch.entries].view(batch.shape).mul_(batch.own(scales).mT)
        return self.like(flat)

    def relative_sds(self, other: Factor) -> Tensor:
        """The ratio of the sds of each conditional."""
        assert isinstance(other, Sparse)
        return (self.pivots / other.pivots)[self.family.layout.place[:-1]]

    def plain(self) -> Tensor:
        raise InputError(
            "The sparse and low-rank families take only preconditioned steps, with the default estimator. "
            'Leave out precondition=False and estimator=, or pass family="dense".'
        )

    def scale_tril(self) -> Tensor:
        return scale_tril_of(self)

    def sampler(self, mean: Tensor) -> dist.TorchDistribution:
        return FactoredNormal(mean, self)
