"""Two wrappers around a target: one holds some coordinates still, and one changes the coordinates."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .couplings import Couplings
from .target import Cost, Evaluation, Target


class Held(Target):
    """V as a function of the free coordinates alone.

    Args:
        whole: The target.
        free: Which of its coordinates are free, as a mask of shape (d,).
        anchor: A point of shape (d,), whose other coordinates are the ones held.
    """

    def __init__(self, whole: Target, free: Tensor, anchor: Tensor) -> None:
        super().__init__(whole.layout.select(free))
        self.epsilon = whole.epsilon
        self.branches = whole.branches
        self._whole = whole
        self._free = free
        self._indices = free.nonzero()[:, 0]
        self._anchor = anchor

    @property
    def cost(self) -> Cost:
        return self._whole.cost

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        self.num_gradients += len(points)
        found = self._whole.evaluate(self._completed(points), with_parameters)
        return found._replace(gradients=found.gradients.gather(1, self._indices.expand(len(points), -1)))

    def values(self, points: Tensor) -> Tensor:
        return self._whole.values(self._completed(points))

    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        edges = self._whole.couplings(self._completed(point[None])[0], most_edges + self._most_held_edges)
        return None if edges is None else self._among_free(edges)

    def couplings_without_sums(self, point: Tensor, most_edges: int) -> Couplings | None:
        found = self._whole.couplings_without_sums(self._completed(point[None])[0], most_edges + self._most_held_edges)
        return None if found is None else found._replace(edges=self._among_free(found.edges))

    def doubled(self) -> AbstractContextManager[bool]:
        return self._whole.doubled()

    @property
    def _most_held_edges(self) -> int:
        return (self._whole.dim - self.dim) * self._whole.dim

    def _among_free(self, edges: Tensor) -> Tensor:
        renumbered = self._free.cumsum(0) - 1
        return renumbered[edges[:, self._free[edges].all(0)]]

    def _completed(self, points: Tensor) -> Tensor:
        # Along the last axis, `scatter` and `gather` take less than half the time of `index_copy` and `index_select`.
        return self._anchor.to(points).expand(len(points), -1).scatter(1, self._indices.expand(len(points), -1), points)


class Mapped(NamedTuple):
    """The image x of n points z under a map."""

    points: Tensor
    """Shape (n, d)."""
    log_determinant: Tensor
    """log |det ∂x/∂z|, of shape (n,) or ()."""
    pull: Callable[[Tensor], Tensor]
    """From ∇V at x to the gradient in z of V(x) - `log_determinant`."""


class Map(Protocol):
    """A smooth, invertible change of coordinates, from z to x."""

    def forward(self, white: Tensor) -> Mapped:
        """The image of points of shape (n, d)."""


class Transformed(Target):
    """The same distribution in the coordinates z of a map: V(x(z)) - log |det ∂x/∂z|."""

    def __init__(self, original: Target, change: Map) -> None:
        super().__init__(original.layout)
        self.epsilon = original.epsilon
        self.start = torch.zeros_like(original.start)
        self.original = original
        self.change = change

    @property
    def cost(self) -> Cost:
        return self.original.cost

    def visit(self, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`evaluate_apart`, and also the points in the original coordinates."""
        self.num_gradients += len(white)
        mapped = self.change.forward(white)
        values, gradients = self.original.evaluate_apart(mapped.points)
        return values - mapped.log_determinant, mapped.pull(gradients), mapped.points

    def gradients(self, points: Tensor) -> Tensor:
        self.num_gradients += len(points)
        mapped = self.change.forward(points)
        return mapped.pull(self.original.gradients_apart(mapped.points))

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        values, gradients, _ = self.visit(points)
        return Evaluation(values, gradients, points.new_zeros(0))

    def values(self, points: Tensor) -> Tensor:
        mapped = self.change.forward(points)
        values = self.original.values(mapped.points) - mapped.log_determinant
        return values.nan_to_num(torch.inf, torch.inf, torch.inf)

    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        """A map can couple any two coordinates."""
        return None
