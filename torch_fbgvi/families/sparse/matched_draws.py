"""Few draws whose averages are still accurate, however many coordinates there are."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ...basics.tensors import make_generator
from ..base import Key, Pairs
from ..normal_draws import normal
from .regression import least_squares
from .storage import add_gathered, gather, parts, times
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
    layout = factor.family.layout
    white = normal(layout.last + 1, count, generator, factor.blocks[0].own.dtype)
    # Scaling to a unit mean square takes 2/n off every fourth moment, and over many groups that would add up to a
    # bias in their spread. Draws of two lengths put it back.
    signs = 1 - 2 * (torch.arange(count, device=layout.device) % 2)
    white *= (1 + math.sqrt(2 / max(count, 4)) * signs).sqrt()
    offsets = torch.zeros_like(white)
    for batch, block in zip(reversed(layout.batches), reversed(factor.blocks), strict=True):
        own = batch.own(white)
        parents = _last_parents(batch.parents, count // 2, layout.last)
        if num_parents := parents.shape[1]:
            for part in parts(len(own), num_parents * count):
                _project_off(own[part], gather(offsets, parents[part]))
        _orthogonalize_blocks(own, num_parents, factor.family.regression.unknowns)
        own *= math.sqrt(count) / own.norm(dim=2, keepdim=True)
        # The batches before this one need its offsets, so it is colored at once.
        rest = own.clone()
        add_gathered(rest, block.cross, offsets, batch.parents, -1)
        batch.own(offsets).copy_(times(block.inverse.mT, rest))
    return layout.rows(white, white.new_empty(count, layout.dim))


def _last_parents(parents: Tensor, most: int, filler: int) -> Tensor:
    """At most that many parents of each block. The last ones touch the most, and so matter the most."""
    if parents.shape[1] <= most:
        return parents
    num_real = (parents < filler).sum(1, keepdim=True)
    first = (num_real - most).clamp(min=0)
    return parents.gather(1, first + torch.arange(most, device=parents.device))


def _orthogonalize_blocks(own: Tensor, num_parents: int, unknowns: int) -> None:
    """Make the k rows of each block of `own`, (B, k, n), orthogonal, in place.

    In a block too large for that, only its last rows are. The others must keep enough rank to regress on.
    """
    _, size, count = own.shape
    has_room = 4 * (size + num_parents) <= 3 * count
    num_last = size if has_room else min(size, (count - max(num_parents, unknowns)) // 2)
    if num_last <= 1:
        return
    last = own[:, -num_last:]
    root = torch.linalg.cholesky_ex(last @ last.mT)[0]
    last.copy_(torch.linalg.solve_triangular(root, last, upper=False))
    if num_last < size:
        _project_off(own[:, :-num_last], last)


def _project_off(rows: Tensor, others: Tensor) -> None:
    rows -= times(least_squares(others, rows).mT, others).nan_to_num_(0.0, 0.0, 0.0)
