"""E∇²V on its pattern, from as many draws as a row has unknown entries.

Row i of the gradient depends only on i's neighbours, and by Stein's identity its regression on them is row i of E∇²V.
A coordinate with many neighbours waits until most of them have had their turn, and have told it their entries.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.ragged import alike, padded, starts_of
from .storage import Layout, add_scattered, gather, parts


@dataclass(frozen=True)
class _Planning:
    """How the rows are divided into turns. More turns mean fewer unknowns in a row, and so fewer draws."""

    max_turns: int = 8
    """No plan has more turns than this. Nested groups need one for each level."""
    turn_cost: float = 1.2
    """One more turn must save this factor in unknowns, since errors pass from one turn to the next, and grow."""
    free_unknowns: int = 8
    """The least set of draws has room for this many unknowns anyway, so no plan aims at fewer."""
    few_turns: int = 3
    """A plan with only the free unknowns and at most this many turns is taken without looking for a better one."""


_PLANNING = _Planning()


class _Rows(NamedTuple):
    """B rows of E∇²V that are regressed in one call."""

    places: Tensor
    """The place of each row, of shape (B,)."""
    unknowns: Tensor
    """The places of the neighbours whose turn has not passed, and the row's own, of shape (B, u)."""
    entries: Tensor
    """Where each unknown goes in the result."""
    shares: Tensor
    """The weight of each estimate, which is a half for an entry that both its rows estimate."""
    later: Tensor | None
    """Which unknowns have their turn later, if any."""


class Regression:
    """The plan for one pattern.

    Attributes:
        unknowns: The most that any row has.
    """

    def __init__(self, edges: Tensor, layout: Layout) -> None:
        self._layout = layout
        self._plan: list[_Rows] = []
        dim = layout.dim
        nodes = torch.arange(dim, device=layout.device)
        rows, columns = torch.cat([edges, edges.flip(0), nodes.expand(2, -1)], 1)
        turn = _cheapest_turns(rows, columns, dim)
        is_unknown = turn[columns] >= turn[rows]
        rows, order = rows[is_unknown].sort(stable=True)
        columns = columns[is_unknown][order]
        counts = rows.bincount(minlength=dim)
        starts = starts_of(counts)
        self.unknowns = int(counts.max())
        turn = torch.cat([turn, turn.new_full((1,), -1)])
        for now in range(int(turn.max()) + 1):
            due = (turn == now).nonzero()[:, 0]
            for own in (due[group] for group in alike(counts[due])):
                others = padded(columns, starts[own], counts[own], dim)
                places = layout.place[own]
                unknowns = layout.place[others]
                later = turn[others] > now
                shares = torch.where(later | (others == own[:, None]), 1.0, 0.5)
                entries = layout.entry(places[:, None], unknowns)
                self._plan.append(_Rows(places, unknowns, entries, shares, later if later.any() else None))

    def solve(self, offsets: Tensor, gradients: Tensor) -> Tensor:
        """The entries, from matrices with a row for each place and a column for each draw. It uses up `gradients`."""
        result = offsets.new_zeros(self._layout.size)
        for rows in self._plan:
            for part in parts(len(rows.places), rows.unknowns.shape[1] * offsets.shape[1]):
                places, unknowns = rows.places[part, None], rows.unknowns[part]
                slopes = least_squares(gather(offsets, unknowns), gather(gradients, places))
                result.index_add_(0, rows.entries[part].reshape(-1), (slopes[..., 0] * rows.shares[part]).reshape(-1))
                if rows.later is not None:
                    add_scattered(gradients, unknowns, slopes * rows.later[part, :, None], gather(offsets, places), -1)
        result[-1] = 0
        return result


def least_squares(inputs: Tensor, outputs: Tensor) -> Tensor:
    """The slopes (B, u, k) of `outputs` (B, k, n) on `inputs` (B, u, n). An input that is all zeros gets none."""
    gram, cross = inputs @ inputs.mT, inputs @ outputs.mT
    diagonal = gram.diagonal(0, 1, 2)
    diagonal.mul_(1 + 8 * torch.finfo(gram.dtype).eps).masked_fill_(diagonal == 0, 1.0)
    return cross / gram if gram.shape[1] == 1 else torch.cholesky_solve(cross, torch.linalg.cholesky_ex(gram)[0])


def _cheapest_turns(rows: Tensor, columns: Tensor, dim: int) -> Tensor:
    """The turn of each coordinate, for the best balance between few unknowns in a row and few turns."""
    best_turns = torch.arange(dim, device=rows.device)
    least_cost = math.inf
    allowed = _PLANNING.free_unknowns
    while allowed * _PLANNING.turn_cost < least_cost and allowed < 2 * dim + _PLANNING.free_unknowns:
        turns = _turns(rows, columns, dim, allowed)
        if turns is not None:
            num_turns = int(turns.max()) + 1
            cost = allowed * _PLANNING.turn_cost**num_turns
            if cost < least_cost:
                least_cost = cost
                best_turns = turns
            if allowed == _PLANNING.free_unknowns and num_turns <= _PLANNING.few_turns:
                break
        allowed = math.ceil(1.2 * allowed)
    return best_turns


def _turns(rows: Tensor, columns: Tensor, dim: int, allowed: int) -> Tensor | None:
    """When each coordinate is down to `allowed` unknowns, or None if some never are."""
    turn = rows.new_full((dim,), _PLANNING.max_turns)
    for now in range(_PLANNING.max_turns):
        turn = turn.masked_fill((rows.bincount(minlength=dim) <= allowed) & (turn > now), now)
        waiting = (turn[rows] > now) & (turn[columns] > now)
        rows, columns = rows[waiting], columns[waiting]
        if not len(rows):
            return turn
    return None
