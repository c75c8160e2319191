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
    """A growing list of sets, whose members lie end to end. A tensor of their numbers gives a set for each entry.

    Set 0 is empty, and set i + 1 holds coordinate i alone. A pair (a, b) of integers travels as the one key a·n + b,
    where n bounds b, so that `distinct` can sort pairs and drop repeats.
    """

    def __init__(self, dim: int, device: torch.device, most_edges: int) -> None:
        self.dim = dim
        self._most_edges = most_edges
        self._members = torch.arange(dim, device=device)
        self._starts = torch.cat([self._members.new_zeros(2), self._members + 1])
        """Set s has the members from `_starts[s]` up to `_starts[s + 1]`. Both tensors have spare room at the end."""
        self._num_sets = dim + 1
        self._num_members = dim
        self._interactions: list[Tensor] = []

    def gathered(self, groups: Tensor, sets: Tensor, count: int) -> Tensor:
        """For each of `count` groups, the union of the `sets` that `groups` puts in it."""
        keys = distinct((groups * self._num_sets + sets)[sets > 0], count * self._num_sets)
        groups, sets = keys // self._num_sets, keys % self._num_sets
        if (groups[1:] != groups[:-1]).all():  # No group has two sets, so none is new.
            return sets.new_zeros(count).index_copy_(0, groups, sets)
        lengths = self.lengths(sets)
        if lengths.sum() > MAX_MEMBERS:
            raise TooDenseError
        owner, index = ranges(self._starts[sets], lengths)
        keys = distinct(groups[owner] * self.dim + self._members[index], count * self.dim)
        lengths = (keys // self.dim).bincount(minlength=count)
        self._starts = _written(self._starts, self._num_sets + 1, self._num_members + starts_of(lengths) + lengths)
        self._members = _written(self._members, self._num_members, keys % self.dim)
        new_sets = self._num_sets + torch.arange(count, device=sets.device)
        self._num_sets += count
        self._num_members += len(keys)
        return new_sets * (lengths > 0)

    def joined(self, one: Tensor, other: Tensor) -> Tensor:
        """The unions, entry by entry, with broadcasting."""
        one, other = torch.broadcast_tensors(one, other)
        if ((one == other) | (one == 0) | (other == 0)).all():  # Each union is one of its two sets.
            return torch.maximum(one, other)
        keys, inverse = (one * self._num_sets + other).unique(return_inverse=True)
        groups = torch.arange(len(keys), device=keys.device).repeat(2)
        return self.gathered(groups, torch.cat([keys // self._num_sets, keys % self._num_sets]), len(keys))[inverse]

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
        left, right = self.lengths(one), self.lengths(other)
        if len(pairs) and (left * (right - 1)).max() > 2 * self._most_edges:  # One pair of sets alone has too many.
            raise TooDenseError
        left_starts, right_starts = self._starts[one], self._starts[other]
        found = self._members[:0]
        for pair, left_place, right_place in products(left, right):
            rows = self._members[left_starts[pair] + left_place]
            columns = self._members[right_starts[pair] + right_place]
            keys = torch.minimum(rows, columns) * self.dim + torch.maximum(rows, columns)
            found = distinct(torch.cat([found, keys[rows != columns]]), self.dim**2)
            if len(found) > self._most_edges:
                raise TooDenseError
        return found

    def lengths(self, sets: Tensor) -> Tensor:
        """The number of members of each set."""
        return self._starts[sets + 1] - self._starts[sets]


def _written(store: Tensor, at: int, values: Tensor) -> Tensor:
    """`store` with `values` from position `at` on. It is replaced by a longer tensor if they do not fit."""
    if at + len(values) > len(store):
        store = torch.cat([store[:at], store.new_empty(at + 2 * len(values))])
    store[at : at + len(values)] = values
    return store
