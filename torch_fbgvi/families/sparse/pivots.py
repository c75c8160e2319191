"""The FB-GVI step on a chain of conditionals.

Coordinate i is x_i = m_i + a_i (x_later - m_later) + s_i z_i, and the entropy is the sum of log s_i. Eliminating E∇²V
in the same order gives each conditional a curvature λ_i, its whitened pivot, and the slopes a_i* that would be best.
The forward step shears a_i towards a_i* and shrinks s_i, and the JKO step is the paper's closed form on s_i. At
η = 1/λ the new precision is E∇²V, as in the dense family.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..base import MAX_STEP_SIZE, Factor, Spectrum, jko_scales
from .storage import times
from .triangle import Block, Triangle

_ROOT_2 = math.sqrt(2)


class Factorization(NamedTuple):
    """The Cholesky factor of a matrix that need not be positive definite, with its pivots repaired."""

    entries: Tensor
    whitened_pivots: Tensor
    """For each place, its whitened pivot before any repair. A block that needed none has ones."""


def factorize(
    factor: Triangle, hessian: Tensor, flattest: float = 1 / MAX_STEP_SIZE, floors: Tensor | None = None
) -> Factorization:
    """The Cholesky factor of `hessian`. A flat or negative pivot becomes what a step from `factor` makes of it.

    Its diagonal is raised to any `floors`, which have a row for each place.
    """
    layout = factor.family.layout
    flat = hessian.to(factor.pivots).index_fill(0, layout.diagonal[layout.idle], 1.0)
    curvatures = flat.new_ones(layout.last + 1, 1)
    for batch, block in zip(layout.batches, factor.blocks, strict=True):
        own, cross = batch.split(flat)
        has_single_coordinates = own.shape[1] == 1
        take_roots = _take_scalar_roots if has_single_coordinates else _take_block_roots
        take_roots(own, block, batch.own(curvatures), flattest)
        if floors is not None:
            own.diagonal(0, 1, 2).clamp_(min=batch.own(floors)[..., 0])
        if not cross.shape[1]:
            continue
        if has_single_coordinates:
            cross /= own
        else:
            cross.copy_(torch.linalg.solve_triangular(own.mT, cross, upper=True, left=False))
        # The Schur complement: what is left of the parents' entries once these blocks are eliminated.
        explained = times(cross, cross.mT).tril_()
        flat.index_add_(0, batch.among_parents.reshape(-1), explained.reshape(-1), alpha=-1)
    return Factorization(flat, curvatures[:, 0])


def _take_scalar_roots(own: Tensor, block: Block, curvatures: Tensor, flattest: float) -> None:
    """Replace each pivot in `own` by its root, after any repair, and note its whitened value in `curvatures`."""
    curvatures.copy_(own * block.inverse.square())
    own.copy_(block.own * _after_step(curvatures, flattest).sqrt())


def _take_block_roots(own: Tensor, block: Block, curvatures: Tensor, flattest: float) -> None:
    """The same for the lower triangles of matrices. Only one that has no Cholesky factor is whitened and repaired."""
    whole = own + own.tril(-1).mT
    roots, failures = torch.linalg.cholesky_ex(whole)
    failed = failures.nonzero()[:, 0]
    if len(failed):
        whitened = block.inverse[failed] @ whole[failed] @ block.inverse[failed].mT
        values, axes = torch.linalg.eigh(whitened.nan_to_num(0.0, 0.0, 0.0))
        curvatures[failed] = values[..., None]
        repaired_root = _after_step(values, flattest).sqrt()[..., None] * axes.mT
        upper = torch.linalg.qr(repaired_root, mode="r").R
        lower = upper.mT * upper.diagonal(0, 1, 2).sign()[:, None]
        roots[failed] = block.own[failed] @ lower
    own.copy_(roots)


def _after_step(curvatures: Tensor, flattest: float) -> Tensor:
    """One over the variance that a step of size 1/|λ| leaves. That is λ, unless λ is nearly flat or negative."""
    lr = 1 / curvatures.abs().clamp(min=flattest)
    return torch.where(curvatures >= flattest, curvatures, jko_scales(1 - lr * curvatures, lr) ** -2)


class Pivots(Spectrum):
    """The axes are the conditionals. `excess` has (λ - 1)/√2 on the diagonal, and the whitened shear's gradient below.

    It is built from E∇²V, or from `excess` itself.
    """

    def __init__(self, factor: Triangle, hessian: Tensor | None = None, excess: Tensor | None = None) -> None:
        self._factor = factor
        self._layout = factor.family.layout
        self._hessian = hessian
        if excess is not None:
            self.excess = excess

    @cached_property
    def _factorization(self) -> Factorization:
        assert self._hessian is not None
        return factorize(self._factor, self._hessian)

    @cached_property
    def target(self) -> Triangle:
        """The factor whose precision is E∇²V."""
        return self._factor.like(self._factorization.entries)

    def least_pivot(self) -> float:
        return float(self._factorization.whitened_pivots.min().nan_to_num(-torch.inf))

    def blended(self, share: float) -> Spectrum:
        assert self._hessian is not None
        return Pivots(self._factor, hessian=self._factor.precision.lerp(self._hessian, share))

    @cached_property
    def _by_place(self) -> Tensor:
        if self._hessian is None:
            return 1 + _ROOT_2 * self.excess[self._layout.diagonal]
        return (self.target.pivots / self._factor.pivots).square()

    @cached_property
    def values(self) -> Tensor:
        return self._by_place[self._layout.place[:-1]]

    @cached_property
    def _shear(self) -> Tensor:
        """The change of C, at a fixed diagonal, for a step size of one."""
        factor = self._factor
        if self._hessian is not None:
            values = self._by_place
            return self._by_column(self.target.tensor, values.sqrt()) - self._by_column(factor.tensor, values)
        flat = factor.pivots.new_zeros(self._layout.size)
        for batch, block, root in zip(self._layout.batches, factor.blocks, factor.parent_roots, strict=True):
            own, cross = batch.split(flat)
            among, towards = batch.split(self.excess)
            if cross.shape[1]:
                cross -= torch.linalg.solve_triangular(root.mT, towards, upper=True)
            if own.shape[1] > 1:
                own -= block.own @ among.tril(-1)
                cross -= block.cross @ among.tril(-1)
        return flat

    @cached_property
    def excess(self) -> Tensor:
        factor = self._factor
        flat = torch.zeros_like(self._shear)
        for batch, block, root in zip(self._layout.batches, factor.blocks, factor.parent_roots, strict=True):
            among, towards = batch.split(flat)
            own, cross = batch.split(self._shear)
            if own.shape[1] > 1:
                among -= torch.linalg.solve_triangular(block.own, own, upper=False).tril_(-1)
                cross = cross + block.cross @ among
            if cross.shape[1]:
                towards -= root.mT @ cross
        return flat.index_copy_(0, self._layout.diagonal, (self._by_place - 1) / _ROOT_2)

    def shortened(self, length: float) -> Spectrum:
        shorter = Pivots(self._factor, excess=length * self.excess)
        shorter._shear = length * self._shear
        return shorter

    def apply(self, weights: Tensor, vector: Tensor) -> Tensor:
        if self._hessian is None:
            return weights * vector
        # The axes are those after the whole shear, so that weights of 1/λ give Newton's step.
        pulled = self.target.pull(self._factor.push(vector))
        return self._factor.whiten(self.target.color(weights * self.values * pulled))

    def stretched(self, scales: Tensor, lr: Tensor) -> tuple[Factor, Tensor]:
        sheared = self._factor.tensor + self._by_column(self._shear, self._to_places(lr))
        sheared.index_copy_(0, self._layout.diagonal, self._factor.pivots)
        return self._factor.like(self._by_column(sheared, 1 / self._to_places(scales))), scales

    def tangent(self, scales: Tensor, lr: Tensor) -> Tensor:
        flat = self._by_column(self.excess, -self._to_places(lr))
        return flat.index_copy_(0, self._layout.diagonal, _ROOT_2 * self._to_places(scales).log())

    def _to_places(self, values: Tensor) -> Tensor:
        return values.new_ones(self._layout.last).index_copy_(0, self._layout.place[:-1], values)

    def _by_column(self, flat: Tensor, weights: Tensor) -> Tensor:
        """`flat`, with each column times the weight of its place."""
        result = torch.zeros_like(flat)
        for batch in self._layout.batches:
            columns = weights[batch.places].view(batch.shape[0], 1, -1)
            torch.mul(flat[batch.entries].view(batch.shape), columns, out=result[batch.entries].view(batch.shape))
        return result
