"""Where the entries of a sparse Cholesky factor lie in one flat tensor.

A coordinate's *place* is its position in the order of elimination, and an *entry* is an index into the flat tensor. The
*front* of a block is its own places followed by those of its parents. The factor holds one dense matrix for each block,
with a row for each place of the front and a column for each place of the block.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .elimination import Round

# Numbers that one gather of rows may hold. Parts this small stay in the cache.
GATHER_NUMBERS = 2**19


@dataclass(frozen=True)
class Batch:
    """B blocks of k coordinates with p parents each. Their columns of the factor are a tensor (B, k + p, k)."""

    places: slice
    """The places of its own coordinates."""
    entries: slice
    """Its part of the flat tensor."""
    shape: tuple[int, int, int]
    parents: Tensor
    """The places of the parents, of shape (B, p), in ascending order."""
    among_parents: Tensor
    """The entry that joins each two parents, of shape (B, p, p)."""

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Views of its entries: the blocks' own, (B, k, k), and their parents', (B, p, k)."""
        whole = flat[self.entries].view(self.shape)
        return whole[:, : self.shape[2]], whole[:, self.shape[2] :]

    def own(self, columns: Tensor) -> Tensor:
        """A view (B, k, n) of its rows in a matrix that has a row for each place."""
        return columns[self.places].view(self.shape[0], self.shape[2], -1)


class _Span(NamedTuple):
    """One round, before the entries among its parents can be looked up."""

    places: slice
    entries: slice
    fronts: Tensor
    """The places of each block's front, of shape (B, k + p)."""
    block_size: int


class Layout:
    """Coordinates get places in the order of elimination.

    A block that is filled up holds idle places, with unit variance. The last place, always zero, fills up lists of
    parents, and the last entry, always zero, joins it to any other.
    """

    def __init__(self, rounds: Sequence[Round], dim: int) -> None:
        nodes = torch.cat([each.nodes.reshape(-1) for each in rounds])
        self.dim = dim
        self.device = nodes.device
        self.last = len(nodes)
        real = (nodes < dim).nonzero()[:, 0]
        self.place = torch.full((dim + 1,), self.last, device=self.device).index_copy_(0, nodes[real], real)
        """The place of each coordinate."""
        self.node = torch.cat([nodes, nodes.new_full((1,), dim)])
        """The coordinate at each place."""
        self.idle = (nodes == dim).nonzero()[:, 0]
        """The places that only fill up a block."""

        spans = list(self._spans(rounds))
        self.size = spans[-1].entries.stop + 1
        self._index_rows(spans)
        self.batches = [self._batch(span) for span in spans]
        places = torch.arange(self.last, device=self.device)
        self.diagonal = self.entry(places, places)
        """The entry of each place with itself."""

    def _spans(self, rounds: Sequence[Round]) -> Iterator[_Span]:
        """The places and the entries of each round, which follow those of the round before."""
        first_place = 0
        first_entry = 0
        for nodes, parents in rounds:
            num_blocks, block_size = nodes.shape
            places = slice(first_place, first_place + nodes.numel())
            own = torch.arange(places.start, places.stop, device=self.device).view(num_blocks, block_size)
            fronts = torch.cat([own, self.place[parents].sort(1).values], 1)
            entries = slice(first_entry, first_entry + fronts.numel() * block_size)
            yield _Span(places, entries, fronts, block_size)
            first_place = places.stop
            first_entry = entries.stop

    def _index_rows(self, spans: list[_Span]) -> None:
        """Build the tables in which `entry` finds a row of a front, by the block's first place and the row's place."""
        keys = []
        row_starts = []
        first_places = []
        for span in spans:
            first = span.fronts[:, :1]
            keys.append((first * (self.last + 1) + span.fronts).reshape(-1))
            rows = torch.arange(span.fronts.numel(), device=self.device)
            row_starts.append(span.entries.start + span.block_size * rows)
            first_places.append(first.expand(-1, span.block_size).reshape(-1))
        self._keys = torch.cat(keys)
        self._rows = torch.cat(row_starts)
        self._first = torch.cat([*first_places, self.place.new_zeros(1)])

    def _batch(self, span: _Span) -> Batch:
        num_blocks, front_size = span.fronts.shape
        parents = span.fronts[:, span.block_size :]
        shape = num_blocks, front_size, span.block_size
        return Batch(span.places, span.entries, shape, parents.contiguous(), self._among(parents))

    def entry(self, one: Tensor, other: Tensor) -> Tensor:
        """The entry that joins two places, which must be in the filled pattern."""
        column = torch.minimum(one, other)
        row = torch.maximum(one, other)
        first = self._first[column]
        found = torch.searchsorted(self._keys, first * (self.last + 1) + row).clamp_(max=len(self._keys) - 1)
        return (self._rows[found] + column - first).masked_fill_(row == self.last, self.size - 1)

    def _among(self, parents: Tensor) -> Tensor:
        count, width = parents.shape
        one, other = torch.tril_indices(width, width, device=self.device)
        result = parents.new_empty(count, width, width)
        for part in parts(count, width**2):
            result[part, one, other] = result[part, other, one] = self.entry(parents[part, one], parents[part, other])
        return result

    def diagonal_matrix(self, values: Tensor) -> Tensor:
        """The entries of the diagonal matrix with these `values`, of shape (d,)."""
        return values.new_zeros(self.size).index_copy_(0, self.diagonal[self.place[:-1]], values)

    def columns(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        """From rows of shape (..., d) to a new matrix with a row for each place."""
        rows = rows.reshape(-1, self.dim)
        result = rows.new_zeros(self.last + 1, len(rows), dtype=dtype)
        return result.index_copy_(0, self.place[:-1], rows.mT.to(dtype).contiguous())

    def rows(self, columns: Tensor, like: Tensor) -> Tensor:
        """The inverse of `columns`."""
        return columns.index_select(0, self.place[:-1]).mT.to(like.dtype).contiguous().view(like.shape)


def parts(count: int, numbers_each: int) -> Iterator[slice]:
    """`count` blocks, a few at a time."""
    step = max(1, GATHER_NUMBERS // max(1, numbers_each))
    return (slice(start, start + step) for start in range(0, count, step))


def gather(columns: Tensor, places: Tensor) -> Tensor:
    """The rows at `places`, of shape (B, p), as (B, p, n)."""
    return columns.index_select(0, places.reshape(-1)).view(*places.shape, columns.shape[1])


def times(left: Tensor, right: Tensor) -> Tensor:
    """A batch of matrix products. Outer products are much faster by broadcasting."""
    return left * right if left.shape[-1] == 1 else torch.bmm(left, right)


def add_gathered(target: Tensor, weights: Tensor, columns: Tensor, places: Tensor, sign: float) -> None:
    """Add `sign` times `weights`ᵀ, (B, k, p), times the rows at `places`, to `target`, (B, k, n)."""
    if not places.shape[1]:
        return
    for part in parts(len(places), places.shape[1] * columns.shape[1]):
        target[part].add_(times(weights[part].mT, gather(columns, places[part])), alpha=sign)


def add_scattered(columns: Tensor, places: Tensor, weights: Tensor, source: Tensor, sign: float) -> None:
    """Add `sign` times `weights`, (B, p, k), times `source`, (B, k, n), to the rows at `places`."""
    if not places.shape[1]:
        return
    for part in parts(len(places), places.shape[1] * columns.shape[1]):
        # The sign goes on the weights, since `index_add_` is several times slower with an alpha.
        change = times(sign * weights[part], source[part]).flatten(0, 1)
        if columns.shape[1] == 1:
            columns.view(-1).index_add_(0, places[part].reshape(-1), change.view(-1))
        else:
            columns.index_add_(0, places[part].reshape(-1), change)
