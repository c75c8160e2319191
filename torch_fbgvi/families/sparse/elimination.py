"""An order in which to eliminate the coordinates: rounds of blocks that share no edge, and then one dense block.

Eliminating a coordinate couples all its neighbours, its *parents*, so those with few go first. Blocks that share no
edge can be eliminated at once, in one batched call. This is Liu's multiple minimum degree ordering.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.ragged import alike, distinct, padded, products, starts_of
from ...basics.tensors import make_generator


@dataclass(frozen=True)
class _Rounds:
    """Which blocks a round takes, and when the rest is better left as one dense block."""

    small_core: int = 12
    """This many coordinates cost less as one dense block than as further rounds."""
    indexing_cost: int = 8
    """Indexing makes an entry of a batch dearer than one of a dense matrix by about the square of this."""
    thrifty_indexing_cost: int = 2
    """It takes that place where every entry costs about the same, as in a factor that differs from point to point."""
    degree_slack: float = 1.5
    """A block may have this many times the median number of parents. More means fewer rounds, and more fill."""
    slow_round: int = 12
    """A round is slow if it takes less than one in this many coordinates."""
    round_operations: int = 10**8
    """A slow round is taken only if it saves this many operations on the dense block, which repays its calls."""
    passes: int = 4
    """The passes of Luby's method that choose a round's blocks. Each leaves few candidates for the next."""


@dataclass(frozen=True)
class _Batching:
    """How the blocks of a round are grouped into calls."""

    batch_entries: int = 1500
    """The calls for one batch take as long as the arithmetic on this many entries."""
    small_block: int = 4
    """A block of up to this many coordinates is small. A call of LAPACK for it is mostly overhead."""
    many_blocks: int = 64
    """From this many small blocks on, it is faster to take one coordinate of all of them at a time."""


ROUNDS = _Rounds()
BATCHING = _Batching()


class Round(NamedTuple):
    """Blocks that are eliminated at once, as coordinates. Rows are filled up with the dimension d."""

    nodes: Tensor
    """Shape (blocks, k)."""
    parents: Tensor
    """Shape (blocks, p): the later coordinates that each block is conditioned on."""


class _Remainder(NamedTuple):
    """The graph of the coordinates that are left, numbered afresh."""

    alive: Tensor
    """Their original numbers."""
    rows: Tensor
    columns: Tensor
    """Each edge in both directions, sorted by its row."""


class _Choice(NamedTuple):
    """The blocks of one round, in the numbering of a `_Remainder`."""

    members: Tensor
    member_starts: Tensor
    sizes: Tensor
    """Block i has `sizes[i]` entries of `members`, from `member_starts[i]` on."""
    parents: Tensor
    parent_starts: Tensor
    widths: Tensor
    """Block i has `widths[i]` entries of `parents`, from `parent_starts[i]` on."""
    is_taken: Tensor
    """For each coordinate, whether it is in one of the blocks."""


def eliminate(edges: Tensor, dim: int, most_entries: int, thrifty: bool = False) -> list[Round] | None:
    """The rounds for `edges`, of shape (2, e). None if the fill would exceed `most_entries`.

    They give the fastest factorization, or if `thrifty`, few entries.
    """
    indexing_cost = ROUNDS.thrifty_indexing_cost if thrifty else ROUNDS.indexing_cost
    generator = make_generator(edges.device, "elimination")
    keys = distinct(torch.cat([edges[0] * dim + edges[1], edges[1] * dim + edges[0]]), dim**2)
    graph = _Remainder(torch.arange(dim, device=edges.device), keys // dim, keys % dim)
    rounds: list[Round] = []
    while (count := len(graph.alive)) > ROUNDS.small_core:
        choice = _choose_blocks(graph, indexing_cost, generator)
        num_taken = int(choice.sizes.sum())
        is_slow = num_taken * ROUNDS.slow_round < count
        if is_slow and num_taken * count**2 < ROUNDS.round_operations:
            break
        most_entries -= int((choice.widths + choice.sizes).square().sum())
        if most_entries < 0:
            return None
        for batch in _batches(choice.sizes, choice.widths):
            nodes = padded(graph.alive[choice.members], choice.member_starts[batch], choice.sizes[batch], dim)
            parents = padded(graph.alive[choice.parents], choice.parent_starts[batch], choice.widths[batch], dim)
            rounds += _split(Round(nodes, parents), dim)
        graph = _after_round(graph, choice)
    if len(graph.alive) ** 2 > most_entries:
        return None
    # The coordinates that touch the most come last, and so stand first in the chain of conditionals.
    degrees = edges.reshape(-1).bincount(minlength=dim)
    core = graph.alive[degrees[graph.alive].argsort(stable=True)]
    return [*rounds, Round(core[None], core.new_zeros(1, 0))] if len(core) else rounds


def _choose_blocks(graph: _Remainder, indexing_cost: int, generator: torch.Generator) -> _Choice:
    """Blocks with few parents, no two of which share an edge."""
    alive, rows, columns = graph
    count = len(alive)
    block, leaders, sizes = _blocks(rows, columns, count, generator)
    leads_out = (block[rows] != block[columns]) & (leaders[block[rows]] == rows)
    sources = block[rows[leads_out]]
    parents = columns[leads_out]
    widths = sources.bincount(minlength=len(sizes))

    # Each block's width against its neighbours'. Among crossed effects, that takes one whole factor at once.
    logs = (1.0 + widths).log()
    relative = logs - torch.zeros_like(logs).index_add_(0, sources, logs[block[parents]]) / widths.clamp(min=1)
    is_narrow = (widths <= ROUNDS.degree_slack * widths.median() + 1) | (relative < 0)
    beats_dense = indexing_cost * widths < count * sizes.sqrt()
    scores = (4 * relative).round().long()
    chosen = _independent(sources, block[parents], scores, is_narrow & beats_dense, generator)

    # Each block's parents lie together, since the edges are sorted by their row.
    parent_starts = torch.searchsorted(rows[leads_out], leaders[chosen])
    members = block.argsort(stable=True)
    return _Choice(
        members, starts_of(sizes)[chosen], sizes[chosen], parents, parent_starts, widths[chosen], chosen[block]
    )


def _after_round(graph: _Remainder, choice: _Choice) -> _Remainder:
    """What remains is numbered afresh, and the parents of each block become a clique."""
    stays = ~choice.is_taken
    number = stays.cumsum(0) - 1
    alive = graph.alive[stays]
    count = len(alive)
    kept = stays[graph.rows] & stays[graph.columns]
    parts = [number[graph.rows[kept]] * count + number[graph.columns[kept]]]
    parents = number[choice.parents]
    for owner, one, other in products(choice.widths, choice.widths):
        start = choice.parent_starts[owner]
        parts.append(distinct(parents[start + one] * count + parents[start + other], count**2))
    keys = distinct(torch.cat(parts), count**2)
    off_diagonal = keys[keys % (count + 1) != 0]
    return _Remainder(alive, off_diagonal // max(count, 1), off_diagonal % max(count, 1))


def _blocks(rows: Tensor, columns: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Coordinates with the same closed neighbourhood form a block: each one's block, and each block's first, size."""
    labels = torch.randint(2**62, (count,), generator=generator, device=rows.device)
    _, block, sizes = labels.index_add(0, rows, labels[columns]).unique(return_inverse=True, return_counts=True)
    nodes = torch.arange(count, device=rows.device)
    return block, torch.full_like(sizes, count).scatter_reduce_(0, block, nodes, "amin"), sizes


def _independent(rows: Tensor, columns: Tensor, scores: Tensor, open_: Tensor, generator: torch.Generator) -> Tensor:
    """Luby's method: among the blocks still `open_`, take each whose score is below that of all its neighbours."""
    count = len(scores)
    chosen = torch.zeros_like(open_)
    rank = scores * count + torch.randperm(count, generator=generator, device=scores.device)
    for _ in range(ROUNDS.passes):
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
        if padding(cheapest) > BATCHING.batch_entries:
            break
        earlier, later = cheapest
        groups[earlier] = groups[earlier].joined(groups.pop(later))
    return [torch.cat(group.blocks) for group in groups]


def _split(whole: Round, dim: int) -> Iterator[Round]:
    """Many small blocks, as one round for each of their coordinates."""
    nodes, parents = whole
    if nodes.shape[1] > BATCHING.small_block or len(nodes) < BATCHING.many_blocks:
        yield whole
        return
    for column in range(nodes.shape[1]):
        real = nodes[:, column] < dim
        yield Round(nodes[real, column, None], torch.cat([nodes[real, column + 1 :], parents[real]], 1))
