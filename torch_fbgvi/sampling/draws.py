"""What is kept of a stretch of transitions, thinned as far as memory demands."""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .hmc import Position, Transition
from .importance import compact, most_draws

T = TypeVar("T")

# More draws than this add nothing to an answer of the promised accuracy.
MOST_DRAWS = 2**15
# The draws that a preconditioner is learned from hold at most this many numbers, as do their gradients.
LEARNING_NUMBERS = 2**22
# More draws than this would not improve a preconditioner.
MOST_LEARNING_DRAWS = 4096
# Thinning never leaves fewer states of each chain than half of this.
FEWEST_KEPT = 8


class _Thinned(Generic[T]):
    """Evenly spaced items of a sequence. The spacing doubles whenever there are too many."""

    def __init__(self, most: int) -> None:
        self.items: list[T] = []
        self._most = max(most, FEWEST_KEPT)
        self._stride = 1
        self._offered = 0

    def offer(self, item: T) -> None:
        self._offered += 1
        if self._offered % self._stride == 0:
            self.items.append(item)
        if len(self.items) > self._most:
            self.items = self.items[1::2]
            self._stride *= 2

    def drop_first(self, count: int) -> int:
        """Forget at least this many of the first items that were offered, and return how many."""
        num_items = math.ceil(count / self._stride)
        del self.items[:num_items]
        self._offered -= num_items * self._stride
        return num_items * self._stride


class _Kept(NamedTuple):
    offsets: Tensor
    log_ratios: Tensor
    statistics: dict[str, Tensor]


class Draws:
    """Consecutive states of all the chains, from `start` on.

    Attributes:
        centre: The point, of shape (d,), from which the draws are kept as offsets.
    """

    def __init__(self, start: Position) -> None:
        self.num_chains, dim = start.points.shape
        self.centre = start.points.nanmedian(0).values
        self._divergences: list[int] = []
        """The number in each transition."""
        self._kept = _Thinned[_Kept](min(most_draws(dim), MOST_DRAWS) // self.num_chains)
        for_learning = min(LEARNING_NUMBERS // dim, MOST_LEARNING_DRAWS)
        self._for_learning = _Thinned[tuple[Tensor, Tensor]](for_learning // self.num_chains)

    def add(self, position: Position, move: Transition) -> None:
        """Record the end of one transition."""
        statistics = {
            "acceptance_rate": move.acceptance,
            "diverging": move.diverged,
            "energy": move.energy,
            "n_steps": torch.full_like(move.diverged, move.num_steps, dtype=torch.long),
        }
        log_ratios = position.white.square().sum(1) / 2 - position.values
        self._kept.offer(_Kept(compact(position.points - self.centre), log_ratios, statistics))
        self._for_learning.offer((position.target_points, position.target_gradients))
        self._divergences.append(int(move.diverged.sum()))

    def drop_first(self, length: int) -> None:
        """Count the first `length` transitions as warm-up, or a few more if they were thinned."""
        del self._divergences[: self._kept.drop_first(length)]

    @property
    def length(self) -> int:
        """The number of transitions."""
        return len(self._divergences)

    @property
    def num_divergences(self) -> int:
        return sum(self._divergences)

    @property
    def divergent_share(self) -> float:
        """Of all the transitions of all the chains."""
        return self.num_divergences / (self.length * self.num_chains)

    def offsets(self) -> Tensor:
        """Of shape (transitions kept, chains, d)."""
        return torch.stack([kept.offsets for kept in self._kept.items])

    def log_ratios(self) -> Tensor:
        """The log of exp(-V) over exp(-|u|²/2) at each draw, in the chains' own coordinates u."""
        return torch.cat([kept.log_ratios for kept in self._kept.items])

    def statistics(self) -> dict[str, Tensor]:
        """Under ArviZ's names, each of shape (transitions kept, chains)."""
        rows = [kept.statistics for kept in self._kept.items]
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    def with_gradients(self) -> tuple[Tensor, Tensor]:
        """Points and gradients in the target's coordinates, of shape (n, d), with each chain's rows together."""
        points, gradients = zip(*self._for_learning.items, strict=True)
        return torch.stack(points, 1).flatten(0, 1), torch.stack(gradients, 1).flatten(0, 1)
