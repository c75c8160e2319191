"""From a guess at the followed coordinates to the conditional map, and a better guess."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .knots import Axis, ConditionalFits
from .map import ConditionalMap
from .splines import Splines

# Points between two knots at which the ELBO is interpolated, for the moments along an axis.
PROFILE_POINTS = 24
# Weakly correlated coordinates keep their own axes, since a funnel lies along the axis of its spread.
LEAST_CORRELATION = 0.5


class Marginal(NamedTuple):
    """The moments of the followed coordinates, of shapes (k,) and (k, k)."""

    mean: Tensor
    covariance: Tensor


def build(
    fits: ConditionalFits, guess: Marginal, point: Tensor, conditional_sds: Tensor
) -> tuple[ConditionalMap, Marginal] | None:
    """The map, and the moments that its ELBOs give. None if the fits fail.

    The first fit starts from `point` and `conditional_sds`, which are of the whole target.
    """
    centre = fits.centre(point.index_copy(0, fits.followed, guess.mean), conditional_sds)
    if centre is None:
        return None
    root = torch.linalg.cholesky(_without_weak_correlations(guess.covariance))
    directions = root / root.diagonal()
    axes = [fits.along(line, centre, sd) for line, sd in zip(directions.mT, root.diagonal().tolist(), strict=True)]
    if any(len(axis.knots) < 2 for axis in axes):
        return None
    means, variances = torch.stack([_moments(axis) for axis in axes], 1)
    marginal = Marginal(guess.mean + directions @ means, directions * variances @ directions.mT)
    return ConditionalMap(fits, centre, axes), marginal


def _without_weak_correlations(covariance: Tensor) -> Tensor:
    """Only the blocks of coordinates that strong correlations connect, which leaves it positive definite."""
    sds = covariance.diagonal().sqrt()
    connected = (covariance.abs() > LEAST_CORRELATION * sds.outer(sds)).to(covariance)
    return covariance * (torch.linalg.matrix_power(connected, len(sds)) > 0)


def _moments(axis: Axis) -> Tensor:
    """The mean and the variance of exp(ELBO) along one axis."""
    shares = (torch.arange(PROFILE_POINTS, device=axis.places.device) + 0.5) / PROFILE_POINTS
    widths = axis.places.diff()[:, None]
    grid = (axis.places[:-1, None] + widths * shares).view(-1)
    elbos = grid.new_tensor([knot.elbo for knot in axis.knots])
    profile = (elbos - elbos.max()) @ Splines([axis.places]).weights(grid[None])[0]
    weights = (profile + widths.log().expand(-1, PROFILE_POINTS).reshape(-1)).softmax(0)
    mean = weights @ grid
    variance = weights @ (grid - mean).square()
    return torch.stack([mean, variance.clamp(min=(widths.min() / PROFILE_POINTS) ** 2)])
