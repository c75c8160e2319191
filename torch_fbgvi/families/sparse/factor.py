"""A Gaussian as a chain of conditionals, held as the sparse Cholesky factor C of its precision: L = C⁻ᵀ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ...basics.errors import InputError
from ...basics.tensors import make_generator, working_dtype
from ..base import Factor, Key, Pairs, Spectrum
from ..dense import Dense
from ..draws import BLOCK_NUMBERS, MIN_PAIRS, balanced, normal
from .distribution import SparseNormal
from .draws import matched, matched_pairs
from .family import Pattern
from .layout import add_gathered, add_scattered, gather, times
from .pivots import Pivots, factorize


class Block(NamedTuple):
    """The columns of C for one batch."""

    own: Tensor
    """(B, k, k), lower triangular."""
    cross: Tensor
    """(B, p, k)."""
    inverse: Tensor
    """Of `own`."""


class Sparse(Factor):
    """Column i of C says how coordinate i depends on later ones, and its diagonal entry is one over the sd left."""

    family: Pattern
    has_plain_form = False

    def __init__(self, tensor: Tensor, family: Pattern) -> None:
        super().__init__(tensor)
        self.family, self.dim = family.on(tensor.device), family.dim
        self._dtype = working_dtype(tensor.device)

    def like(self, tensor: Tensor) -> Sparse:
        return Sparse(tensor, self.family)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparse, (self.tensor, self.family)

    def structure(self) -> dict[str, Any]:
        return self.family.store()

    @cached_property
    def blocks(self) -> list[Block]:
        flat, found = self.tensor.detach().to(self._dtype), []
        for batch in self.family.layout.batches:
            own, cross = batch.split(flat)
            unit = torch.eye(own.shape[1], dtype=own.dtype, device=own.device)
            found.append(
                Block(own, cross, 1 / own if len(unit) == 1 else torch.linalg.solve_triangular(own, unit, upper=False))
            )
        return found

    @cached_property
    def pivots(self) -> Tensor:
        """The diagonal of C, by place."""
        return self.tensor.detach()[self.family.layout.diagonal].to(self._dtype)

    # Each of the four linear maps works in place on a matrix with a row for each place.

    def _color(self, columns: Tensor) -> Tensor:
        for batch, block in zip(reversed(self.family.layout.batches), reversed(self.blocks), strict=True):
            own = batch.own(columns)
            add_gathered(own, block.cross, columns, batch.parents, -1)
            own.copy_(times(block.inverse.mT, own))
        return columns

    def _whiten(self, columns: Tensor) -> Tensor:
        for batch, block in zip(self.family.layout.batches, self.blocks, strict=True):
            own = batch.own(columns)
            add_gathered(own.copy_(times(block.own.mT, own)), block.cross, columns, batch.parents, 1)
        return columns

    def _pull(self, columns: Tensor) -> Tensor:
        for batch, block in zip(self.family.layout.batches, self.blocks, strict=True):
            own = batch.own(columns)
            add_scattered(columns, batch.parents, block.cross, own.copy_(times(block.inverse, own)), -1)
        return columns

    def _push(self, columns: Tensor) -> Tensor:
        for batch, block in zip(reversed(self.family.layout.batches), reversed(self.blocks), strict=True):
            own = batch.own(columns)
            add_scattered(columns, batch.parents, block.cross, own, 1)
            own.copy_(times(block.own, own))
        return columns

    def _map(self, rows: Tensor, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        if rows.requires_grad and torch.is_grad_enabled():
            return _Linear.apply(rows, self, forward, adjoint)
        layout, flat = self.family.layout, rows.detach().reshape(-1, self.dim)
        chunks = flat.split(max(MIN_PAIRS, BLOCK_NUMBERS // self.dim)) if len(flat) else []
        results = [layout.rows(forward(layout.columns(chunk, self._dtype)), chunk) for chunk in chunks]
        return (results[0] if len(results) == 1 else torch.cat([flat[:0], *results])).view(rows.shape)

    def color(self, white: Tensor) -> Tensor:
        return self._map(white, self._color, self._pull)

    def whiten(self, offsets: Tensor) -> Tensor:
        return self._map(offsets, self._whiten, self._push)

    def pull(self, gradients: Tensor) -> Tensor:
        return self._map(gradients, self._pull, self._color)

    def push(self, gradients: Tensor) -> Tensor:
        return self._map(gradients, self._push, self._whiten)

    def pairs(self, count: int, *keys: Key) -> Pairs:
        return matched_pairs(self, count, *keys)

    def fewest_pairs(self) -> int:
        return self.family.least_pairs(self.dim)

    def even_draws(self, mean: Tensor, count: int, seed: int) -> Tensor:
        half = matched(self, max(2, -(-count // 2)), make_generator(mean.device, seed, "even"))
        offsets = self.color(half.to(mean.dtype))
        return mean + torch.cat([offsets, -offsets])

    def cross(self, white: Tensor, gradients: Tensor, offsets: Tensor | None = None) -> Tensor:
        """Their number times the entries of E∇²V itself, in the places of those of C."""
        offsets, gradients = (
            self.family.layout.columns(x, self._dtype)
            for x in (self.color(white) if offsets is None else offsets, gradients)
        )
        return len(white) * self.family.regression.solve(offsets, gradients).to(white.dtype)

    def spectrum(self, curvature: Tensor) -> Pivots:
        return Pivots(self, hessian=curvature)

    def from_excess(self, excess: Tensor) -> Pivots:
        return Pivots(self, excess=excess)

    def with_precision(self, precision: Tensor) -> Sparse:
        """The factor with these entries in its precision, made positive definite if need be."""
        return self.like(factorize(self, precision, flattest=1e-24))

    def gradient_norm_squared(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """‖(S - Σ⁻¹) L‖² is estimated from draws."""
        white, lower = matched(self, MIN_PAIRS, make_generator(gradient.device, "norm")), self.like(curvature)
        offsets = self.color(white)
        diagonal = lower.pivots[self.family.layout.place[:-1]]
        products = lower.push(offsets) + lower.whiten(offsets) - diagonal * offsets
        return gradient.square().sum() + (products - self.push(white)).square().sum() / len(white)

    # The optimizer may have any number of draws, so it gets the gradient of each conditional from Stein's identity.

    def training_draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, float]:
        pairs, odd = divmod(count, 2)
        if pairs >= MIN_PAIRS // 2 and not odd:
            return balanced(matched(self, pairs, generator), 0), 1 / pairs
        white = normal(pairs + odd, self.dim, generator, self._dtype)
        return balanced(white, odd) if pairs else white, 1 / len(white)

    def training_cross(self, white: Tensor, gradients: Tensor) -> Tensor:
        layout, dtype, result = self.family.layout, white.dtype, white.new_zeros(len(self.tensor), dtype=self._dtype)
        white, pulled = layout.columns(white, self._dtype), self._pull(layout.columns(gradients, self._dtype))
        offsets = self._color(white.clone())
        for batch, root in zip(layout.batches, self.parent_roots, strict=True):
            (own, cross), slopes = batch.split(result), batch.own(pulled).mT
            own.copy_((batch.own(white) @ slopes).tril())
            cross.copy_(torch.linalg.solve_triangular(root, gather(offsets, batch.parents) @ slopes, upper=False))
        return result.to(dtype)

    def draw_excess(self, white: Tensor) -> Tensor:
        excess = self.training_cross(white, self.push(white)) / len(white)
        return excess.index_add(0, self.family.layout.diagonal, -torch.ones_like(self.pivots).to(excess))

    def training_spectrum(self, cross: Tensor, noise: float, lr: float) -> Spectrum:
        layout, excess = self.family.layout, -cross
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
        layout, flat = self.family.layout, self.tensor.clone()
        scales = layout.columns(covariance.rsqrt(), flat.dtype).index_fill_(0, layout.idle, 1.0)
        for batch in layout.batches:
            flat[batch.entries].view(batch.shape).mul_(batch.own(scales).mT)
        return self.like(flat)

    def log_determinant(self) -> Tensor:
        return -self.pivots.log().sum().to(self.tensor.dtype)

    @cached_property
    def _covariances(self) -> Tensor:
        """Σ on the pattern of C, by Takahashi's recursion from the last block to the first."""
        layout = self.family.layout
        flat = self.pivots.new_zeros(layout.size)
        for batch, block in zip(reversed(layout.batches), reversed(self.blocks), strict=True):
            own, cross = batch.split(flat)
            if cross.shape[1]:
                slopes = -times(block.cross, block.inverse)
                cross.copy_(flat[batch.among_parents] @ slopes)
                own.copy_(times(block.inverse.mT, block.inverse) + slopes.mT @ cross)
            else:
                own.copy_(times(block.inverse.mT, block.inverse))
        return flat

    @cached_property
    def parent_roots(self) -> list[Tensor]:
        """For each batch, the Cholesky factors (B, p, p) of its parents' covariances."""
        roots = []
        for batch in self.family.layout.batches:
            covariance = self._covariances[batch.among_parents]
            diagonal = covariance.diagonal(0, 1, 2)
            diagonal.mul_(1 + 1e-10).masked_fill_(diagonal == 0, 1.0)
            roots.append(torch.linalg.cholesky_ex(covariance)[0])
        return roots

    def marginal_sds(self) -> Tensor:
        layout = self.family.layout
        return self._covariances[layout.diagonal[layout.place[:-1]]].sqrt().to(self.tensor.dtype)

    def conditional_sds(self) -> Tensor:
        layout = self.family.layout
        squares = self.pivots.new_zeros(layout.last + 1)
        for batch, block in zip(layout.batches, self.blocks, strict=True):
            squares[batch.places] += block.own.square().sum(2).reshape(-1)
            squares.index_add_(0, batch.parents.reshape(-1), block.cross.square().sum(2).reshape(-1))
        return squares[layout.place[:-1]].rsqrt().to(self.tensor.dtype)

    def relative_sds(self, other: Factor) -> Tensor:
        """Of each conditional."""
        assert isinstance(other, Sparse)
        return (self.pivots / other.pivots)[self.family.layout.place[:-1]]

    def plain(self) -> Tensor:
        raise InputError(
            "The sparse family takes only preconditioned steps, with the default estimator. "
            'Leave out precondition=False and estimator=, or pass family="dense".'
        )

    def scale_tril(self) -> Tensor:
        Dense.check_memory(self.dim, self.tensor.device, matrices=4)
        root = self.color(torch.eye(self.dim, dtype=self._dtype, device=self.tensor.device)).mT
        return Dense(root).canonical().tensor.to(self.tensor.dtype)

    def sampler(self, mean: Tensor) -> dist.TorchDistribution:
        return SparseNormal(mean, self)


class _Linear(torch.autograd.Function):
    """One of the factor's linear maps, whose derivative is its adjoint."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, factor: Sparse, forward: Any, adjoint: Any) -> Tensor:
        ctx.maps = factor, adjoint, forward
        return factor._map(rows, forward, adjoint).clone()

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        factor, adjoint, forward = ctx.maps
        return factor._map(gradients, adjoint, forward), None, None, None
