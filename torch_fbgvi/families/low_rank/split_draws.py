"""Draws that show the two parts of the Hessian apart.

A draw is split into a part a within the subspace and a part b outside it, and used twice, as b + a and b - a. Half the
sum of the two gradients shows E∇²V along b. Since b leaves t = U x where it is, no sum of the model moves along it, and
the noise of a likelihood that is not Gaussian cancels. Half the difference shows E∇²V along a. Since a is short in
every coordinate, a prior that is not Gaussian adds little noise there.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..base import Key, Pairs
from ..sparse.matched_draws import pairs_in_blocks
from .algebra import TwoParts

# Numbers in one block of couples.
BLOCK_NUMBERS = 2**21
# The weight of a, beside b, in the regression for the sparse part. It decides only the entries that b cannot show:
# those of the global coordinates, and of any that lies within the subspace.
WEIGHT_WITHIN = 1e-4


def coupled_pairs(reference: TwoParts, count: int, *keys: Key) -> Pairs:
    """At least `count` pairs. The parts a have unit sample covariance, and the parts b are the sparse family's."""
    family = reference.family
    num_couples = -(-max(count, family.least_pairs(reference.dim)) // 2)
    least = family.least_couples_in_a_block
    plain = pairs_in_blocks(reference.sparse, num_couples, least, family.other_hubs, BLOCK_NUMBERS, keys)
    within = reference.sparse.tensor.new_zeros(plain.size, 0)
    if len(family.directions):
        within = torch.cat(list(reference.marginal.pairs(plain.size, *keys, "within").blocks()))

    def aligned(factor: TwoParts) -> Iterator[tuple[Tensor, Tensor]]:
        done = 0
        for block in plain.blocks():
            along = within[done : done + len(block)]
            done += len(block)
            outside = factor.outside(block)
            white = _both_signs(outside, along @ factor.axes)
            offsets = _both_signs(factor.sparse.color(outside), along @ factor.stretch.mT @ factor.colored_axes)
            yield white, offsets

    return Pairs(2 * plain.size, lambda: (white for white, _ in aligned(reference)), False, aligned)


def coupled_cross(factor: TwoParts, white: Tensor, gradients: Tensor, offsets: Tensor) -> Tensor:
    """`Factor.cross` on a block of couples: the sparse part of E∇²V, and then W within the subspace."""
    sparse, axes = factor.sparse, factor.axes
    along = _half_difference(white) @ axes.mT
    along_a = _half_difference(gradients)
    pulled = along_a @ factor.colored_axes.mT
    within = factor.stretch.mT @ pulled.mT @ along
    # What the gradient along a would be if the low-rank part were absent. Within the subspace that is what S gives.
    # S maps the subspace onto the span of the directions, so the correction is a combination of those.
    correction = along @ factor.stretch.mT - pulled
    weights = torch.linalg.solve_triangular(factor.frame.triangle, correction, upper=False, left=False)
    sparse_response = along_a.addmm_(weights, factor.family.directions)
    entries = sparse.regress(
        _both_signs(_half_sum(offsets), _half_difference(offsets), WEIGHT_WITHIN),
        _both_signs(_half_sum(gradients), sparse_response, WEIGHT_WITHIN),
    )
    return torch.cat([len(white) * entries, 2 * within.reshape(-1)])


def _both_signs(common: Tensor, signed: Tensor, weight: float = 1.0) -> Tensor:
    result = common.new_empty(2, *common.shape)
    torch.add(common, signed, alpha=weight, out=result[0])
    torch.sub(common, signed, alpha=weight, out=result[1])
    return result.flatten(0, 1)


def _half_sum(rows: Tensor) -> Tensor:
    return torch.add(*rows.chunk(2)).div_(2)


def _half_difference(rows: Tensor) -> Tensor:
    return torch.sub(*rows.chunk(2)).div_(2)
