"""A Gaussian as a chain of conditionals, held as the sparse Cholesky factor C of its precision: L = C⁻ᵀ."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import working_dtype
from ..base import Factor
from ..normal_draws import BLOCK_NUMBERS, MIN_PAIRS
from .graph import Graph
from .storage import add_gathered, add_scattered, times


class Block(NamedTuple):
    """The columns of C for one batch."""

    own: Tensor
    """The blocks' own rows, of shape (B, k, k) and lower triangular."""
    cross: Tensor
    """The rows of their parents, of shape (B, p, k)."""
    inverse: Tensor
    """The inverse of `own`."""


class Triangle(Factor):
    """The linear algebra of C.

    Column i of C says how coordinate i depends on later ones, and its diagonal entry is one over the sd left.
    """

    family: Graph
    has_plain_form = False

    def __init__(self, tensor: Tensor, family: Graph) -> None:
        super().__init__(tensor)
        self.family = family.on(tensor.device)
        self.dim = family.dim
        self._dtype = working_dtype(tensor.device)

    @abstractmethod
    def like(self, tensor: Tensor) -> Triangle:
        """A factor on the same graph, with other numbers."""

    @cached_property
    def blocks(self) -> list[Block]:
        flat = self.tensor.detach().to(self._dtype)
        found = []
        for batch in self.family.layout.batches:
            own, cross = batch.split(flat)
            unit = torch.eye(own.shape[1], dtype=own.dtype, device=own.device)
            inverse = 1 / own if len(unit) == 1 else torch.linalg.solve_triangular(own, unit, upper=False)
            found.append(Block(own, cross, inverse))
        return found

    @cached_property
    def pivots(self) -> Tensor:
        """The diagonal of C, by place."""
        return self.tensor.detach()[self.family.layout.diagonal].to(self._dtype)

    @cached_property
    def precision(self) -> Tensor:
        """C Cᵀ, in the places of C's entries."""
        flat = self.pivots.new_zeros(self.family.layout.size)
        for batch, block in zip(self.family.layout.batches, self.blocks, strict=True):
            own, cross = batch.split(flat)
            own += times(block.own, block.own.mT).tril_()
            if cross.shape[1]:
                cross += times(block.cross, block.own.mT)
                among_parents = times(block.cross, block.cross.mT).tril_()
                flat.index_add_(0, batch.among_parents.reshape(-1), among_parents.reshape(-1))
        return flat

    @cached_property
    def pivots_by_coordinate(self) -> Tensor:
        return self.pivots[self.family.layout.place[:-1]]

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
            own.copy_(times(block.own.mT, own))
            add_gathered(own, block.cross, columns, batch.parents, 1)
        return columns

    def _pull(self, columns: Tensor) -> Tensor:
        for batch, block in zip(self.family.layout.batches, self.blocks, strict=True):
            own = batch.own(columns)
            own.copy_(times(block.inverse, own))
            add_scattered(columns, batch.parents, block.cross, own, -1)
        return columns

    def _push(self, columns: Tensor) -> Tensor:
        for batch, block in zip(reversed(self.family.layout.batches), reversed(self.blocks), strict=True):
            own = batch.own(columns)
            add_scattered(columns, batch.parents, block.cross, own, 1)
            own.copy_(times(block.own, own))
        return columns

    def _map(self, rows: Tensor, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply one of the four maps to rows of shape (..., d), a chunk at a time. Its `adjoint` serves autograd."""
        if self.family.is_diagonal:
            divides = forward in (self._color, self._pull)
            return rows * self.pivots_by_coordinate.pow(-1 if divides else 1).to(rows.dtype)
        if rows.requires_grad and torch.is_grad_enabled():
            return _Linear.apply(rows, self, forward, adjoint)
        layout = self.family.layout
        flat = rows.detach().reshape(-1, self.dim)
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


class _Linear(torch.autograd.Function):
    """One of the factor's linear maps, whose derivative is its adjoint."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, factor: Triangle, forward: Any, adjoint: Any) -> Tensor:
        ctx.maps = factor, adjoint, forward
        return factor._map(rows, forward, adjoint).clone()

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        factor, adjoint, forward = ctx.maps
        return factor._map(gradients, adjoint, forward), None, None, None
