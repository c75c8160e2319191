"""Few draws whose averages are still accurate, however many coordinates there are."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ...basics.tensors import make_generator
from ..base import Key, Pairs
from ..draws import normal
from .layout import add_gathered, gather, parts, times
from .regression import least_squares
from .triangle import Triangle

# Numbers in one block of draws. A regression needs a whole block at once, and holds about six such tensors.
BLOCK_NUMBERS = 2**23
# A set with no more numbers than this is kept, in float32. A larger one is rebuilt on each use.
KEPT_NUMBERS = 2**27


def matched_pairs(factor: Triangle, count: int, *keys: Key) -> Pairs:
    """Pairs whose sample covariance, under `factor`, is right on its pattern.

    A hub has so many neighbours that noise in its entries would add up to more than its own curvature. So pairs
    come in couples, which differ in the signs of the hubs alone. Their difference shows a hub's entries with a noise
    that is in proportion to them.
    """
    family = factor.family
    hubs = family.hubs if family.coupled else family.hubs[:0]
    return pairs_in_blocks(factor, count, family.least_pairs(factor.dim), hubs, BLOCK_NUMBERS, keys)


def pairs_in_blocks(
    factor: Triangle, count: int, least: int, hubs: Tensor, block_numbers: int, keys: tuple[Key, ...]
) -> Pairs:
    """`matched_pairs` in blocks of about `block_numbers` numbers and at least `least` pairs, coupled over `hubs`."""
    dim = factor.dim
    copies = 2 if len(hubs) else 1
    num_blocks = max(1, min(-(-count * dim // block_numbers), count // least))
    size = -(-max(count, least) // (2 * copies * num_blocks)) * 2

    def build(index: int) -> Tensor:
        return matched(factor, size, make_generator(factor.tensor.device, *keys, index)).float()

    def block(index: int) -> Tensor:
        white = kept(index).to(factor.tensor.dtype)
        if not len(hubs):
            return white
        return torch.cat([white, white.index_copy(1, hubs, -white[:, hubs])])

    kept = functools.cache(build) if size * num_blocks * dim <= KEPT_NUMBERS else build
    return Pairs(size * copies * num_blocks, lambda: map(block, range(num_blocks)), consistent=False)


def matched(factor: Triangle, count: int, generator: torch.Generator) -> Tensor:
    """`count` draws z in which each coordinate has unit mean square, and is orthogonal to its parents' offsets."""
    layout, dtype = factor.family.layout, factor.blocks[0].own.dtype
    white = normal(layout.last + 1, count, generator, dtype)
    # Scaling to a unit mean square takes 2/n off every fourth moment, and over many groups that would add up to a
    # bias in their spread. Draws of two lengths put it back.
    lengths = 1 + math.sqrt(2 / max(count, 4)) * (1 - 2 * (torch.arange(count, device=layout.device) % 2))
    white *= lengths.sqrt()
    offsets, room, unknowns = torch.zeros_like(white), count // 2, factor.family.regression.unknowns
    for batch, block in zip(reversed(layout.batches), reversed(factor.blocks), strict=True):
        own, parents = batch.own(white), batch.parents
        if batch.parents.shape[1] > room:  # The last real parents touch the most, and so matter the most.
            real = (batch.parents < layout.last).sum(1, keepdim=True)
            parents = batch.parents.gather(1, (real - room).clamp(min=0) + torch.arange(room, device=layout.device))
        for part in parts(len(own), parents.shape[1] * count) if parents.shape[1] else ():
            _project_off(own[part], gather(offsets, parents[part]))
        # A block too large to be orthogonal gives way to its last rows. The rest must keep the rank to regress on.
        whole = 4 * (own.shape[1] + parents.shape[1]) <= 3 * count
        tail = own.shape[1] if whole else min(own.shape[1], (count - max(parents.shape[1], unknowns)) // 2)
        if tail > 1:
            last = own[:, -tail:]
            last.copy_(torch.linalg.solve_triangular(torch.linalg.cholesky_ex(last @ last.mT)[0], last, upper=False))
            if tail < own.shape[1]:
                _project_off(own[:, :-tail], last)
        own *= math.sqrt(count) / own.norm(dim=2, keepdim=True)
        rest = own.clone()
        add_gathered(rest, block.cross, offsets, batch.parents, -1)
        batch.own(offsets).copy_(times(block.inverse.mT, rest))
    return layout.rows(white, white.new_empty(count, layout.dim))


def _project_off(rows: Tensor, others: Tensor) -> None:
    rows -= times(least_squares(others, rows).mT, others).nan_to_num_(0.0, 0.0, 0.0)
