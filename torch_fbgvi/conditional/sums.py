"""The last step of the map where the precision is sparse but for a few wide sums u = U x, such as a sum to zero.

The chain of conditionals knows only the sparse part S, under which the sums are too wide or too narrow. Kriging gives
them their own Gaussian, and leaves the distribution of the rest given the sums as it was:

    x = y + V (G - I) (U y - μ),  with V = S⁻¹Uᵀ (U S⁻¹ Uᵀ)⁻¹ and a triangular G.

V, G and the mean μ of the sums are interpolated. U V = I holds at every knot and so between them too, which makes the
determinant that of G.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.low_rank import LowRank
from ..families.low_rank.algebra import orthonormalize
from .knots import Knot


class Corrected(NamedTuple):
    """For n points."""

    offsets: Tensor
    """Of shape (n, d)."""
    log_determinant: Tensor
    pull: Callable[[Tensor], tuple[Tensor, Tensor]]
    """From ∇V at x to the gradients of V - `log_determinant` in y, (n, d), and in the weights, (K, n)."""


class _Kriging(NamedTuple):
    """For r sums."""

    responses: Tensor
    """Vᵀ, of shape (r, d)."""
    gains: Tensor
    """G, with logs on its diagonal."""
    means: Tensor


class Sums:
    """It works on offsets of the whole target from the mean at the centre.

    Args:
        free: The indices of the coordinates that the knots describe.
        knots: The centre, and then those whose changes from it are weighted. All have the same directions.
    """

    def __init__(self, free: Tensor, knots: list[Knot]) -> None:
        centre = knots[0]
        assert isinstance(centre.factor, LowRank)
        described = zip(*(_describe(knot, centre) for knot in knots), strict=True)
        responses, self._gains, self._means = map(_as_changes, described)

        def whole(rows: Tensor) -> Tensor:
            return rows.new_zeros(len(rows), len(centre.anchor)).index_copy_(1, free, rows)

        self._directions = whole(centre.factor.family.directions)
        self._responses = whole(responses.flatten(0, 1))

    def forward(self, offsets: Tensor, weights: Tensor) -> Corrected:
        """For `offsets` y of shape (n, d), and `weights` of the knots of shape (K, n), of which the first are ones."""
        weights = weights.mT
        gains = torch.tensordot(weights, self._gains, 1)
        diagonal = gains.diagonal(0, 1, 2)
        log_determinant = diagonal.sum(1)
        diagonal.exp_()
        excess = offsets @ self._directions.mT - weights @ self._means
        shifts = (gains * excess[:, None]).sum(2) - excess
        corrected = offsets.addmm((weights[:, :, None] * shifts[:, None]).flatten(1), self._responses)

        def pull(gradients: Tensor) -> tuple[Tensor, Tensor]:
            by_response = (gradients @ self._responses.mT).view(*weights.shape, -1)
            by_shift = (weights[:, :, None] * by_response).sum(1)
            by_excess = (gains * by_shift[:, :, None]).sum(1) - by_shift
            by_gain = by_shift[:, :, None] * excess[:, None]
            by_gain.diagonal(0, 1, 2).mul_(diagonal).sub_(1)
            by_weight = (by_response * shifts[:, None]).sum(2) - by_excess @ self._means.mT
            by_weight += by_gain.flatten(1) @ self._gains.flatten(1).mT
            return gradients.addmm(by_excess, self._directions), by_weight.mT

        return Corrected(corrected, log_determinant, pull)


def has_sums(knot: Knot) -> bool:
    """Whether its factor is more than its chain of conditionals."""
    return isinstance(knot.factor, LowRank) and len(knot.factor.family.directions) > 0


def _describe(knot: Knot, centre: Knot) -> _Kriging:
    factor = knot.factor
    assert isinstance(factor, LowRank)
    root_under_sparse, axes = factor.frame
    responses = torch.linalg.solve_triangular(root_under_sparse.mT, factor.sparse.color(axes), upper=True)
    root = orthonormalize(factor.marginal.tensor).triangle
    gains = torch.linalg.solve_triangular(root_under_sparse, root, upper=False, left=False)
    gains.diagonal().log_()
    return _Kriging(responses, gains, factor.family.directions @ (knot.mean - centre.mean))


def _as_changes(at_knots: tuple[Tensor, ...]) -> Tensor:
    """The first, and then the differences of the others from it."""
    first, *others = at_knots
    return torch.stack([first, *(other - first for other in others)])
