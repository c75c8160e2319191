"""Subsampled plates, walked block by block so that every row counts exactly once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .run import Block


@dataclass(frozen=True)
class SubsampledPlate:
    """A plate that shows `block_size` of its `size` rows in each run."""

    name: str
    size: int
    block_size: int
    device: torch.device

    @classmethod
    def of(cls, msg: Any) -> SubsampledPlate | None:
        """The plate that has sent Pyro this message to get its indices. None if it shows all its rows."""
        fn = msg["fn"]
        if fn.subsample_size is None or fn.subsample_size >= fn.size:
            return None
        return cls(msg["name"], fn.size, fn.subsample_size, torch.device(fn.device))

    @property
    def starts(self) -> range:
        """The first row of each block."""
        return range(0, self.size, self.block_size)

    def num_real(self, start: int) -> int:
        """The rows left for the block at `start`. Only the last block can fall short."""
        return min(self.block_size, self.size - start)

    def block(self, start: Tensor | int, num_real: int) -> Block:
        """The block at `start`. Pyro insists on `block_size` indices, so a short block wraps around."""
        return Block((start + torch.arange(self.block_size, device=self.device)) % self.size, num_real)


@dataclass(frozen=True)
class BlockGroup:
    """Runs of the model that differ only in their indices, so that vmap can do them at once."""

    starts: Tensor
    """The first row of each plate's block in each run, of shape (runs, plates)."""
    num_real: tuple[int, ...]
    """For each plate, the rows of its block that count."""
    weight: float
    """The share of the data in each run. Pyro scales every run up to the full data, so V is the weighted sum."""


def num_runs(plates: Sequence[SubsampledPlate]) -> int:
    """How many runs of the model cover all the data."""
    return math.prod(len(plate.starts) for plate in plates)


def group_blocks(plates: Sequence[SubsampledPlate], group_size: int, stride: int = 1) -> Iterator[BlockGroup]:
    """Every `stride`-th combination of the plates' blocks, in groups, with weights that sum to one."""
    by_shape: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
    for starts in itertools.islice(itertools.product(*(plate.starts for plate in plates)), 0, None, stride):
        shape = tuple(plate.num_real(start) for plate, start in zip(plates, starts, strict=True))
        by_shape.setdefault(shape, []).append(starts)
    total = sum(math.prod(shape) * len(runs) for shape, runs in by_shape.items())
    for shape, runs in by_shape.items():
        for group in torch.tensor(runs, device=plates[0].device).split(group_size):
            yield BlockGroup(group, shape, math.prod(shape) / total)
