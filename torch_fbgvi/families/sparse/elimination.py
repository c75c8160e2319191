"""An order in which to eliminate the coordinates: rounds of blocks that share no edge, and then one dense block."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.ragged import alike, distinct, padded, products, starts_of
from ...basics.tensors import make_generator

# This many coordinates cost less as one dense block than as further rounds.
SMALL_CORE = 12
# Indexing makes an entry of a batch dearer than one of a dense matrix by about the square of this.
INDEXING_COST = 8
# A round takes blocks with up to this many times the median number of neighbours. More means fewer rounds, more fill.
DEGREE_SLACK = 1.5
# A round that takes less than one in this many coordinates must save at least so many operations on the dense block.
SLOW_ROUND, ROUND_OPERATIONS = 12, 10**8
# Passes that add to a round's independent set. Each leaves few candidates for the next.
PASSES = 4
# Many blocks this small are faster one coordinate at a time, where LAPACK would be called for each.
SMALL_BLOCK, MANY_BLOCKS = 4, 64
# The calls for one batch take as long as the arithmetic on this many entries.
BATCH_ENTRIES = 1500


class Round(NamedTuple):
    """Blocks that are eliminated at once, as coordinates. Rows are filled up with the dimension d."""

    nodes: Tensor
    """Shape (blocks, k)."""
    parents: Tensor
    """Shape (blocks, p): the later coordinates that each block is conditioned on."""


def eliminate(edges: Tensor, dim: int, most_entries: int) -> list[Round] | None:
    """Multiple minimum degree on `edges`, of shape (2, e). None if the fill would exceed `most_entries`."""
    device, generator = edges.device, make_generator(edges.device, "elimination")
    alive, degrees = torch.arange(dim, device=device), edges.reshape(-1).bincount(minlength=dim)
    keys = distinct(torch.cat([edges[0] * dim + edges[1], edges[1] * dim + edges[0]]), dim**2)
    rows, columns, rounds = keys // dim, keys % dim, list[Round]()
    while (count := len(alive)) > SMALL_CORE:
        block, leaders, sizes = _blocks(rows, columns, count, generator)
        outer = (block[rows] != block[columns]) & (leaders[block[rows]] == rows)
        sources, parents = block[rows[outer]], columns[outer]
        widths = sources.bincount(minlength=len(sizes))
        # Each block's width against its neighbours'. Among crossed effects, that takes one whole factor at once.
        logs = (1.0 + widths).log()
        relative = logs - torch.zeros_like(logs).index_add_(0, sources, logs[block[parents]]) / widths.clamp(min=1)
        narrow = (widths <= DEGREE_SLACK * widths.median() + 1) | (relative < 0)
        wanted = narrow & (INDEXING_COST * widths < count * sizes.sqrt())
        chosen = _independent(sources, block[parents], (4 * relative).round().long(), wanted, generator)
        taken = int(sizes[chosen].sum())
        if taken * SLOW_ROUND < count and taken * count**2 < ROUND_OPERATIONS:
            break
        # Each block's parents lie together, since the edges are sorted by their row.
        first = torch.searchsorted(rows[outer], leaders[chosen])
        widths, members, gone = widths[chosen], block.argsort(stable=True), chosen[block]
        most_entries -= int((widths + sizes[chosen]).square().sum())
        if most_entries < 0:
            return None
        for group in _batches(sizes[chosen], widths):
            nodes = padded(alive[members], starts_of(sizes)[chosen][group], sizes[chosen][group], dim)
            rounds += _split(Round(nodes, padded(alive[parents], first[group], widths[group], dim)), dim)

        # What remains is renumbered, and the parents of each block become a clique.
        number, alive = (~gone).cumsum(0) - 1, alive[~gone]
        count, kept, parents = len(alive), ~(gone[rows] | gone[columns]), number[parents]
        parts = [number[rows[kept]] * count + number[columns[kept]]]
        for owner, one, other in products(widths, widths):
            start = first[owner]
            parts.append(distinct(parents[start + one] * count + parents[start + other], count**2))
        keys = distinct(torch.cat(parts), count**2)
        keys = keys[keys % (count + 1) != 0]
        rows, columns = keys // max(count, 1), keys % max(count, 1)
    if len(alive) ** 2 > most_entries:
        return None
    # The coordinates that touch the most come last, and so stand first in the chain of conditionals.
    core = alive[degrees[alive].argsort(stable=True)]
    return [*rounds, Round(core[None], core.new_zeros(1, 0))] if len(core) else rounds


def _blocks(rows: Tensor, columns: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Coordinates with the same closed neighbourhood form a block: each one's block, and each block's first, size."""
    labels = torch.randint(2**62, (count,), generator=generator, device=rows.device)
    _, block, sizes = labels.index_add(0, rows, labels[columns]).unique(return_inverse=True, return_counts=True)
    nodes = torch.arange(count, device=rows.device)
    return block, torch.full_like(sizes, count).scatter_reduce_(0, block, nodes, "amin"), sizes


def _independent(rows: Tensor, columns: Tensor, scores: Tensor, open_: Tensor, generator: torch.Generator) -> Tensor:
    """Luby's method: among the blocks still `open_`, take each whose score is below that of all its neighbours."""
    count, chosen = len(scores), torch.zeros_like(open_)
    rank = scores * count + torch.randperm(count, generator=generator, device=scores.device)
    for _ in range(PASSES):
        live = open_[rows] & open_[columns]
        rows, columns = rows[live], columns[live]
        best = open_.index_fill(0, rows[rank[columns] < rank[rows]], False)
        chosen |= best
        open_ = (open_ & ~best).index_fill_(0, columns[best[rows]], False)
    return chosen


class _Group(NamedTuple):
    """Blocks that are padded to one size and one number of parents."""

    blocks: list[Tensor]
    num_blocks: int
    size: int
    width: int

    @property
    def entries(self) -> int:
        return self.num_blocks * self.size * (self.size + self.width)

    def joined(self, other: _Group) -> _Group:
        size, width = max(self.size, other.size), max(self.width, other.width)
        return _Group(self.blocks + other.blocks, self.num_blocks + other.num_blocks, size, width)


def _batches(sizes: Tensor, widths: Tensor) -> list[Tensor]:
    """Blocks that are alike form a batch. Small batches are then joined, while padding costs less than their calls."""
    groups = [
        _Group([each], len(each), int(sizes[each].max()), int(widths[each].max())) for each in alike(sizes, widths)
    ]

    def padding(pair: tuple[int, int]) -> int:
        one, other = groups[pair[0]], groups[pair[1]]
        return one.joined(other).entries - one.entries - other.entries

    while len(groups) > 1:
        cheapest = min(itertools.combinations(range(len(groups)), 2), key=padding)
        if padding(cheapest) > BATCH_ENTRIES:
            break
        earlier, later = cheapest
        groups[earlier] = groups[earlier].joined(groups.pop(later))
    return [torch.cat(group.blocks) for group in groups]


def _split(whole: Round, dim: int) -> Iterator[Round]:
    nodes, parents = whole
    if nodes.shape[1] > SMALL_BLOCK or len(nodes) < MANY_BLOCKS:
        yield whole
        return
    for column in range(nodes.shape[1]):
        real = nodes[:, column] < dim
        yield Round(nodes[real, column, None], torch.cat([nodes[real, column + 1 :], parents[real]], 1))
