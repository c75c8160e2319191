"""The couplings of a model as a graph, and all that follows from the graph alone."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..base import Family
from ..normal_draws import MIN_PAIRS, SPARE_PAIRS
from .elimination import Round
from .regression import Regression
from .storage import Layout

# A coordinate with this many neighbours is a hub. See `matched_draws.matched_pairs`.
HUB_DEGREE = 128


class Graph(Family):
    """What a sparse factor needs to know of its family. `Pattern` adds the rest.

    Args:
        edges: Shape (2, e), with the smaller coordinate first, in order.
        dim: The number of coordinates.
        rounds: Their elimination.
    """

    name = "sparse"
    misses_correlations = False

    def __init__(self, edges: Tensor, dim: int, rounds: list[Round]) -> None:
        self.edges = edges
        self.dim = dim
        self.rounds = rounds
        self._elsewhere: dict[torch.device, Graph] = {}

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.rounds, self.dim)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.edges, self.layout)

    @cached_property
    def hubs(self) -> Tensor:
        return (self.edges.reshape(-1).bincount(minlength=self.dim) >= HUB_DEGREE).nonzero()[:, 0]

    @property
    def coupled(self) -> bool:
        """Whether draws come in couples: only hubs among mostly other coordinates need that."""
        return 0 < len(self.hubs) < self.dim / 2

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the factor has no entry off its diagonal."""
        return all(batch.shape[1] == 1 for batch in self.layout.batches)

    @property
    def regression_draws(self) -> int:
        """The fewest draws on which `regression` is well conditioned."""
        unknowns = self.regression.unknowns
        return unknowns + max(SPARE_PAIRS, unknowns // 4)

    def least_pairs(self, dim: int) -> int:
        copies = 2 if self.coupled else 1
        return max(MIN_PAIRS, copies * self.regression_draws)

    def equals(self, other: Family) -> bool:
        """Whether `other` has the same edges and the same elimination."""
        if other is self:
            return True
        if not isinstance(other, Graph) or len(other.rounds) != len(self.rounds):
            return False
        pairs = zip(self._indices(), other.on(self.edges.device)._indices(), strict=True)
        return all(torch.equal(one, another) for one, another in pairs)

    def _indices(self) -> list[Tensor]:
        return [self.edges, *itertools.chain.from_iterable(self.rounds)]

    def on(self, device: torch.device) -> Graph:
        """This graph, with its indices on `device`."""
        if device != self.edges.device and device not in self._elsewhere:
            rounds = [Round(nodes.to(device), parents.to(device)) for nodes, parents in self.rounds]
            self._elsewhere[device] = type(self)(self.edges.to(device), self.dim, rounds)
        return self._elsewhere.get(device, self)

    def store(self) -> dict[str, Any]:
        """Tensors and plain data."""
        return {"family": self.name, "dim": self.dim, "edges": self.edges, "rounds": [list(x) for x in self.rounds]}
