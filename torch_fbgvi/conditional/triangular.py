"""Solves xᵢ = rᵢ + hᵢ Σⱼ aⱼᵢ xⱼ, over later j, where the slopes a and the shares h differ for each of n points.

Every tensor has a column for each point. The batches of a sparse layout become stages, within which the blocks vary
fastest. A product or a sum over a block's few parents then runs along memory, which is several times as fast.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.sparse.storage import Layout


@dataclass(frozen=True)
class _Costs:
    """Of the two ways to solve within blocks. The unit is what LAPACK takes for one entry, with the copy it needs."""

    row: int = 8000
    """One step of a substitution, for all the blocks at once."""
    block: int = 130
    """What LAPACK takes for each block, whatever its size."""
    call: int = 24_000
    """What it takes however few the blocks are."""


COSTS = _Costs()


class _Stage(NamedTuple):
    """B blocks of k coordinates with p parents each."""

    places: slice
    """Its rows, as (k, B)."""
    own: slice
    """The slopes within the blocks, as (k, k, B). Blocks of one coordinate have none."""
    cross: slice
    """The slopes on the parents, as (p, k, B)."""
    width: int
    """k."""
    parents: Tensor
    """Their places, as (p, B), flattened."""


class Stages:
    """The order of the places and of the slopes. Padding has slopes of zero, so it may point at any place.

    Attributes:
        places: For each place, its number in the layout.
        entries: For each slope, its entry in the layout.
        owners: For each slope aⱼᵢ, the place i.
        place_of: For each coordinate, its place.
    """

    def __init__(self, layout: Layout) -> None:
        old_places = torch.arange(layout.last, device=layout.device)
        old_entries = torch.arange(layout.size, device=layout.device).index_fill_(0, layout.diagonal, layout.size - 1)
        self.places = torch.cat([batch.own(old_places)[..., 0].mT.flatten() for batch in layout.batches])
        renumbered = old_places.new_zeros(layout.last + 1).index_copy_(0, self.places, old_places)
        self.place_of = renumbered[layout.place[:-1]]

        self.stages: list[_Stage] = []
        entries, owners = [], []
        end = 0
        for batch in layout.batches:
            count, _, width = batch.shape
            own_rows = width if width > 1 else 0
            front = old_entries[batch.entries].view(batch.shape).permute(1, 2, 0)[width - own_rows :]
            entries.append(front.flatten())
            owners.append(old_places[batch.places].repeat(len(front)))
            own = slice(end, end + own_rows * width * count)
            end += front.numel()
            parents = renumbered[batch.parents.mT.flatten()]
            self.stages.append(_Stage(batch.places, own, slice(own.stop, end), width, parents))
        self.entries = torch.cat(entries)
        self.owners = torch.cat(owners)


class _Solved(NamedTuple):
    """What the adjoint needs of a stage. The last axis runs over the blocks and then the points."""

    shares: Tensor
    """(k, B n)."""
    blocks: _Blocks | None
    cross: Tensor | None
    """(p, k, B n)."""
    parents: Tensor | None
    """Their values, (p, 1, B n)."""


class Solution:
    """It overwrites the right-hand sides `values`, r, with x."""

    def __init__(self, stages: Stages, slopes: Tensor, shares: Tensor, values: Tensor) -> None:
        self._stages = stages.stages
        self._values = values
        self._solved = [self._solve(stage, slopes, shares) for stage in reversed(self._stages)][::-1]

    def _solve(self, stage: _Stage, slopes: Tensor, shares: Tensor) -> _Solved:
        rows = _rows(stage, self._values)
        shares = _rows(stage, shares)
        blocks = cross = parents = None
        if len(stage.parents):
            cross = slopes[stage.cross].view(-1, *rows.shape)
            parents = self._values.index_select(0, stage.parents).view(len(cross), 1, -1)
            rows.addcmul_((cross * parents).sum(0), shares)
        if stage.width > 1:
            blocks = _Blocks(slopes[stage.own].view(-1, *rows.shape) * shares)
            blocks.solve(rows)
        return _Solved(shares, blocks, cross, parents)

    def pull(self, gradients: Tensor, by_slope: Tensor) -> None:
        """Overwrite `gradients` in x with those in r, and write those in the slopes into `by_slope`."""
        for stage, (shares, blocks, cross, parents) in zip(self._stages, self._solved, strict=True):
            rows = _rows(stage, gradients)
            if blocks is not None:
                blocks.solve_adjoint(rows)
            scaled = rows * shares
            if blocks is not None:
                torch.mul(_rows(stage, self._values)[:, None], scaled, out=by_slope[stage.own].view(-1, *rows.shape))
            if cross is not None and parents is not None:
                # The rows of `by_slope` serve as scratch space first, while they are in the cache.
                scratch = by_slope[stage.cross].view(cross.shape)
                passed = torch.mul(cross, scaled, out=scratch)
                passed = passed if blocks is None else passed.sum(1)
                gradients.index_add_(0, stage.parents, passed.view(len(stage.parents), -1))
                torch.mul(parents, scaled, out=scratch)


def _rows(stage: _Stage, columns: Tensor) -> Tensor:
    return columns[stage.places].view(stage.width, -1)


class _Blocks:
    """Solves in place within m blocks, for `slopes` of shape (k, k, m) and rows of shape (k, m)."""

    def __init__(self, slopes: Tensor) -> None:
        width, _, count = slopes.shape
        self._slopes = slopes
        has_few_blocks = COSTS.call + count * (COSTS.block + width**2) < COSTS.row * width
        self._matrices = None
        if has_few_blocks:  # Torch transposes a matrix faster than it permutes three axes.
            self._matrices = slopes.flatten(0, 1).mT.contiguous().view(count, width, width).neg()

    def solve(self, rows: Tensor) -> None:
        if self._matrices is not None:
            _solve_matrices(self._matrices.mT, rows, upper=True)
            return
        for later in range(len(rows) - 1, 0, -1):
            rows[:later].addcmul_(self._slopes[later, :later], rows[later])

    def solve_adjoint(self, rows: Tensor) -> None:
        if self._matrices is not None:
            _solve_matrices(self._matrices, rows, upper=False)
            return
        for later in range(1, len(rows)):
            rows[later:].addcmul_(self._slopes[later:, later - 1], rows[later - 1])


def _solve_matrices(matrices: Tensor, rows: Tensor, upper: bool) -> None:
    columns = rows.mT[..., None]
    columns.copy_(torch.linalg.solve_triangular(matrices, columns, upper=upper, unitriangular=True))
