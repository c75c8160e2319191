"""Where the entries of a sparse Cholesky factor lie in one flat tensor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .elimination import Round

# Numbers that one gather of rows may hold. Parts this small stay in the cache.
GATHER_NUMBERS = 2**19


@dataclass(frozen=True)
class Batch:
    """B blocks of k coordinates with p parents each. Their columns of the factor are a tensor (B, k + p, k)."""

    places: slice
    """Of its own coordinates, in the order of elimination."""
    entries: slice
    shape: tuple[int, int, int]
    parents: Tensor
    """Places, of shape (B, p), ascending."""
    among_parents: Tensor
    """The entry that joins each two parents, of shape (B, p, p)."""

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Views of its entries: the blocks' own, (B, k, k), and their parents', (B, p, k)."""
        whole = flat[self.entries].view(self.shape)
        return whole[:, : self.shape[2]], whole[:, self.shape[2] :]

    def own(self, columns: Tensor) -> Tensor:
        """A view (B, k, n) of its rows in a matrix that has a row for each place."""
        return columns[self.places].view(self.shape[0], self.shape[2], -1)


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
        """Of each coordinate."""
        self.node = torch.cat([nodes, nodes.new_full((1,), dim)])
        """The coordinate at each place."""
        self.idle = (nodes == dim).nonzero()[:, 0]

        # A block's front is its own places and then its parents'. `entry` looks up a row of a front by its key.
        keys, rows, firsts, spans = [], [], [], []
        place = entry = 0
        for own, parents in rounds:
            count, k = own.shape
            places = place + torch.arange(count * k, device=self.device).view(count, k)
            front = torch.cat([places, self.place[parents].sort(1).values], 1)
            keys.append((places[:, :1] * (self.last + 1) + front).reshape(-1))
            rows.append(entry + k * torch.arange(front.numel(), device=self.device))
            firsts.append(places[:, :1].expand(count, k).reshape(-1))
            size = front.numel() * k
            shape = count, front.shape[1], k
            spans.append((slice(place, place + count * k), slice(entry, entry + size), shape, front[:, k:]))
            place += count * k
            entry += size
        self.size = entry + 1
        self._keys = torch.cat(keys)
        self._rows = torch.cat(rows)
        self._first = torch.cat([*firsts, nodes.new_zeros(1)])
        self.batches = [
            Batch(places, entries, shape, parents.contiguous(), self._among(parents))
            for places, entries, shape, parents in spans
        ]
        places = torch.arange(self.last, device=self.device)
        self.diagonal = self.entry(places, places)
        """The entry of each place with itself."""

    def entry(self, one: Tensor, other: Tensor) -> Tensor:
        """The entry that joins two places, which must be in the filled pattern."""
        column, row = torch.minimum(one, other), torch.maximum(one, other)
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
    for part in parts(len(places), places.shape[1] * columns.shape[1]) if places.shape[1] else ():
        target[part].add_(times(weights[part].mT, gather(columns, places[part])), alpha=sign)


def add_scattered(columns: Tensor, places: Tensor, weights: Tensor, source: Tensor, sign: float) -> None:
    """Add `sign` times `weights`, (B, p, k), times `source`, (B, k, n), to the rows at `places`."""
    for part in parts(len(places), places.shape[1] * columns.shape[1]) if places.shape[1] else ():
        # The sign goes on the weights, since `index_add_` is several times slower with an alpha.
        change = times(sign * weights[part], source[part]).flatten(0, 1)
        if columns.shape[1] == 1:
            columns.view(-1).index_add_(0, places[part].reshape(-1), change.view(-1))
        else:
            columns.index_add_(0, places[part].reshape(-1), change)
