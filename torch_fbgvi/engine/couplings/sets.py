"""Many sets of coordinates, each known by a number, and the pairs of them that interact."""

from __future__ import annotations

import torch
from torch import Tensor

from ...basics.ragged import distinct, products, ranges, starts_of

# Members that one operation's sets may have in all. The work on them takes some gigabytes.
MAX_MEMBERS = 2**26


class TooDenseError(Exception):
    """The couplings are more than were asked for."""


class Sets:
    """Set 0 is empty, and set i + 1 holds coordinate i alone."""

    def __init__(self, dim: int, device: torch.device, most_edges: int) -> None:
        self.dim, self._most_edges = dim, most_edges
        self._members = torch.arange(dim, device=device)
        self._starts = torch.cat([self._members.new_zeros(2), self._members + 1])
        self._count, self._used = dim + 1, dim
        self._interactions: list[Tensor] = []

    def gathered(self, groups: Tensor, sets: Tensor, count: int) -> Tensor:
        """For each of `count` groups, the union of the `sets` that `groups` puts in it."""
        keys = distinct((groups * self._count + sets)[sets > 0], count * self._count)
        groups, sets = keys // self._count, keys % self._count
        if (groups[1:] != groups[:-1]).all():
            return sets.new_zeros(count).index_copy_(0, groups, sets)
        lengths = self.lengths(sets)
        if lengths.sum() > MAX_MEMBERS:
            raise TooDenseError
        owner, index = ranges(self._starts[sets], lengths)
        keys = distinct(groups[owner] * self.dim + self._members[index], count * self.dim)
        lengths = (keys // self.dim).bincount(minlength=count)
        self._starts = _written(self._starts, self._count + 1, self._used + starts_of(lengths) + lengths)
        self._members = _written(self._members, self._used, keys % self.dim)
        self._count, self._used = self._count + count, self._used + len(keys)
        return (self._count - count + torch.arange(count, device=sets.device)) * (lengths > 0)

    def joined(self, one: Tensor, other: Tensor) -> Tensor:
        """The unions, entry by entry, with broadcasting."""
        one, other = torch.broadcast_tensors(one, other)
        if ((one == other) | (one == 0) | (other == 0)).all():
            return torch.maximum(one, other)
        keys, inverse = (one * self._count + other).unique(return_inverse=True)
        groups = torch.arange(len(keys), device=keys.device).repeat(2)
        return self.gathered(groups, torch.cat([keys // self._count, keys % self._count]), len(keys))[inverse]

    def reduced(self, sets: Tensor, dims: list[int]) -> Tensor:
        """The unions along `dims`, which stay as dimensions of size one."""
        shape = [1 if axis in dims or axis - sets.ndim in dims else size for axis, size in enumerate(sets.shape)]
        groups = torch.arange(torch.Size(shape).numel(), device=sets.device).view(shape)
        return self.gathered(groups.expand_as(sets).reshape(-1), sets.reshape(-1), groups.numel()).view(shape)

    def couple(self, one: Tensor, other: Tensor) -> None:
        """Note that every member of each set interacts with every member of its partner."""
        one, other = (x.reshape(-1) for x in torch.broadcast_tensors(one, other))
        self._interactions.append(torch.minimum(one, other) << 32 | torch.maximum(one, other))

    def edges(self) -> Tensor:
        """The keys i·d + j of all the pairs i < j that interact, in order."""
        pairs = torch.cat([self._members[:0], *self._interactions]).unique()
        one, other = pairs >> 32, pairs & (2**32 - 1)
        left, right, found = self.lengths(one), self.lengths(other), self._members[:0]
        if len(pairs) and (left * (right - 1)).max() > 2 * self._most_edges:
            raise TooDenseError
        one, other = self._starts[one], self._starts[other]
        for owner, here, there in products(left, right):
            rows, columns = self._members[one[owner] + here], self._members[other[owner] + there]
            keys = torch.minimum(rows, columns) * self.dim + torch.maximum(rows, columns)
            found = distinct(torch.cat([found, keys[rows != columns]]), self.dim**2)
            if len(found) > self._most_edges:
                raise TooDenseError
        return found

    def lengths(self, sets: Tensor) -> Tensor:
        """The number of members of each set."""
        return self._starts[sets + 1] - self._starts[sets]


def _written(store: Tensor, at: int, values: Tensor) -> Tensor:
    if at + len(values) > len(store):
        store = torch.cat([store[:at], store.new_empty(at + 2 * len(values))])
    store[at : at + len(values)] = values
    return store
