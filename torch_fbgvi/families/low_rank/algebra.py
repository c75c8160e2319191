"""The linear algebra of a low-rank factor.

Let C be the Cholesky factor of the sparse part S, and let y = Cᵀx be the coordinates that whiten S. In them the
directions span a subspace with orthonormal rows Q. The factor leaves y alone outside that subspace, and maps it by a
small matrix R within: L = C⁻ᵀ (I + Qᵀ (R - I) Q).
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import working_dtype
from ..base import Factor
from ..dense import Dense
from ..sparse import Sparse
from .structure import Structure

# Rows closer to dependence than this sine lose too many digits in their Gram matrix, and get Householder's QR.
LEAST_SINE = 1e-2


class Frame(NamedTuple):
    """Rows, as `triangle` @ `axes`."""

    triangle: Tensor
    """Lower triangular, with a positive diagonal."""
    axes: Tensor
    """Orthonormal rows."""


def orthonormalize(rows: Tensor) -> Frame:
    """Gram-Schmidt on rows of shape (r, d). The result changes smoothly with them."""
    gram = rows @ rows.mT
    triangle, failed = torch.linalg.cholesky_ex(gram)
    well_apart = (triangle.diagonal().square() >= LEAST_SINE**2 * gram.diagonal()).all()
    if well_apart & (failed == 0):
        return Frame(triangle, torch.linalg.solve_triangular(triangle, identity(gram), upper=False) @ rows)
    axes, upper = torch.linalg.qr(rows.mT)
    signs = torch.ones_like(upper.diagonal()).copysign(upper.diagonal())
    return Frame(upper.mT * signs, (axes * signs).mT.contiguous())


def identity(like: Tensor) -> Tensor:
    """The identity matrix, of the size of a square one."""
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


class TwoParts(Factor):
    """Its tensor holds the entries of C, and then a square root of the covariance of t = U x.

    Neither part constrains the other: any C and any root give a Gaussian.
    """

    family: Structure
    has_plain_form = False

    def __init__(self, tensor: Tensor, family: Structure) -> None:
        super().__init__(tensor)
        self.family = family.on(tensor.device)
        self.dim = family.pattern.dim
        self._dtype = working_dtype(tensor.device)

    @abstractmethod
    def like(self, tensor: Tensor) -> TwoParts:
        """A factor of the same structure, with other numbers."""

    def joined(self, entries: Tensor, root: Tensor) -> TwoParts:
        """A factor of the same structure, from its two parts."""
        return self.like(torch.cat([entries, root.reshape(-1)]).to(self.tensor.dtype))

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """A tensor that is shaped like this one's, as entries on the pattern and a matrix of r by r."""
        size, count = self.family.pattern.layout.size, len(self.family.directions)
        return flat[:size], flat[size:].view(count, count)

    @cached_property
    def marginal(self) -> Dense:
        """The factor of t."""
        return Dense(self.split(self.tensor.detach())[1].to(self._dtype))

    @cached_property
    def sparse(self) -> Sparse:
        """The factor of S.

        Its block of the global coordinates has no effect on L, since they are part of t. It is set to their true
        marginal, by which a step measures their couplings.
        """
        family = self.family
        entries = self.split(self.tensor.detach())[0].to(self._dtype)
        if count := family.num_globals:
            rows = self.marginal.tensor[:count]
            root = torch.linalg.qr(rows.mT, mode="r").R.mT
            inverse = torch.linalg.solve_triangular(root * root.diagonal().sign(), identity(root), upper=False)
            one, other = torch.tril_indices(count, count, device=entries.device)
            entries = entries.index_copy(0, family.global_entries[one, other], inverse[one, other])
        return Sparse(entries, family.pattern)

    @cached_property
    def frame(self) -> Frame:
        """The directions in the coordinates y. Its axes are Q."""
        return orthonormalize(self.sparse.pull(self.family.directions))

    @property
    def axes(self) -> Tensor:
        """Q, of shape (r, d)."""
        return self.frame.axes

    @cached_property
    def colored_axes(self) -> Tensor:
        """Q as offsets of x."""
        return self.sparse.color(self.axes)

    @cached_property
    def stretch(self) -> Tensor:
        """R."""
        return torch.linalg.solve_triangular(self.frame.triangle, self.marginal.tensor, upper=False)

    @cached_property
    def _inverse_stretch(self) -> Tensor:
        return torch.linalg.solve_ex(self.marginal.tensor, self.frame.triangle)[0]

    @cached_property
    def leverages(self) -> Tensor:
        """The share of each whitened coordinate that lies within the subspace."""
        return torch.linalg.vecdot(self.axes, self.axes, dim=0).clamp(max=1.0)

    def outside(self, white: Tensor) -> Tensor:
        """Whitened rows, less their parts within the subspace."""
        return white - white @ self.axes.mT @ self.axes

    def within(self, rows: Tensor, matrix: Tensor) -> Tensor:
        """`rows`, with their coordinates within the subspace multiplied by `matrix` from the right."""
        flat = rows.reshape(-1, self.dim)
        changes = flat @ self.axes.mT @ (matrix - identity(matrix))
        return torch.addmm(flat, changes, self.axes).view(rows.shape)

    def color(self, white: Tensor) -> Tensor:
        return self.sparse.color(self.within(white.to(self._dtype), self.stretch.mT)).to(white.dtype)

    def whiten(self, offsets: Tensor) -> Tensor:
        return self.within(self.sparse.whiten(offsets.to(self._dtype)), self._inverse_stretch.mT).to(offsets.dtype)

    def pull(self, gradients: Tensor) -> Tensor:
        return self.within(self.sparse.pull(gradients.to(self._dtype)), self.stretch).to(gradients.dtype)

    def push(self, gradients: Tensor) -> Tensor:
        return self.sparse.push(self.within(gradients.to(self._dtype), self._inverse_stretch)).to(gradients.dtype)

    def log_determinant(self) -> Tensor:
        of_stretch = self.marginal.log_determinant() - self.frame.triangle.diagonal().log().sum()
        return (self.sparse.log_determinant() + of_stretch).to(self.tensor.dtype)

    def marginal_sds(self) -> Tensor:
        return self._variances.sqrt().to(self.tensor.dtype)

    @cached_property
    def _variances(self) -> Tensor:
        return _with_part_replaced(self.sparse.marginal_sds() ** 2, self.colored_axes, self.stretch.mT)

    def conditional_sds(self) -> Tensor:
        sparse = self.sparse
        precisions = _with_part_replaced(sparse.conditional_sds() ** -2, sparse.push(self.axes), self._inverse_stretch)
        return precisions.rsqrt().to(self.tensor.dtype)


def _with_part_replaced(diagonal: Tensor, rows: Tensor, matrix: Tensor) -> Tensor:
    """The diagonal of A - BᵀB + (MB)ᵀ(MB), from that of A, the `rows` B and the `matrix` M."""
    rest = (diagonal - torch.linalg.vecdot(rows, rows, dim=0)).clamp(min=0.0)
    mapped = matrix @ rows
    return rest + torch.linalg.vecdot(mapped, mapped, dim=0)
