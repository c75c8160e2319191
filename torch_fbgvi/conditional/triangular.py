"""Solves with a sparse triangular matrix A that has a unit diagonal, and other entries for each of n points.

The entries have shape (layout.size, n), and every other tensor has a row for each place and a column for each point.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..families.sparse.layout import Batch, Layout, gather


class Triangular:
    """A = `fixed` + `changes` diag(`shares`), in the layout of a sparse Cholesky factor."""

    def __init__(self, layout: Layout, fixed: Tensor, changes: Tensor, shares: Tensor) -> None:
        self._layout = layout
        self._changes = changes
        self._blocks: list[tuple[Tensor | None, Tensor]] = []
        for batch in layout.batches:
            width = batch.shape[2]
            entries = torch.addcmul(_view(batch, fixed), _view(batch, changes), batch.own(shares)[:, None])
            own = entries[:, :width].permute(0, 3, 1, 2).contiguous() if width > 1 else None
            self._blocks.append((own, entries[:, width:]))

    def solve_transposed(self, columns: Tensor) -> Tensor:
        """A⁻ᵀ `columns`, in place."""
        for batch, (own, cross) in zip(reversed(self._layout.batches), reversed(self._blocks), strict=True):
            rows = batch.own(columns)
            if cross.shape[1]:
                rows -= (cross * gather(columns, batch.parents)[:, :, None]).sum(1)
            if own is not None:
                rows.copy_(_solve_blocks(own.mT, rows, upper=True))
        return columns

    def solve(self, columns: Tensor) -> Tensor:
        """A⁻¹ `columns`, in place."""
        for batch, (own, cross) in zip(self._layout.batches, self._blocks, strict=True):
            rows = batch.own(columns)
            if own is not None:
                rows.copy_(_solve_blocks(own, rows, upper=False))
            if cross.shape[1]:
                passed = cross[:, :, 0] * rows if own is None else (cross * rows[:, None]).sum(2)
                columns.index_add_(0, batch.parents.view(-1), passed.flatten(0, 1), alpha=-1)
        return columns

    def outer(self, left: Tensor, right: Tensor, entries: Tensor, by_column: Tensor) -> None:
        """Write leftⱼ rightᵢ into `entries`, and its products with the changes, summed over j, into `by_column`."""
        for batch in self._layout.batches:
            front = torch.cat([batch.own(left), gather(left, batch.parents)], 1)
            products = torch.mul(front[:, :, None], batch.own(right)[:, None], out=_view(batch, entries))
            torch.sum(products * _view(batch, self._changes), 1, out=batch.own(by_column))


def _view(batch: Batch, entries: Tensor) -> Tensor:
    return entries[batch.entries].view(*batch.shape, -1)


def _solve_blocks(blocks: Tensor, rows: Tensor, upper: bool) -> Tensor:
    """For blocks of shape (B, n, k, k) and rows of shape (B, k, n)."""
    return torch.linalg.solve_triangular(blocks, rows.mT[..., None], upper=upper, unitriangular=True)[..., 0].mT
