"""From a guess at the followed coordinates to the conditional map."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .knots import ConditionalFits
from .map import ConditionalMap

# Weakly correlated coordinates keep their own axes, since a funnel lies along the axis of its spread.
LEAST_CORRELATION = 0.5


class Guess(NamedTuple):
    """Where the posterior seems to be."""

    point: Tensor
    """Of the whole target, of shape (d,)."""
    covariance: Tensor
    """Of the followed coordinates, of shape (k, k)."""


def build(fits: ConditionalFits, guess: Guess, conditional_sds: Tensor) -> ConditionalMap | None:
    """None if the fits fail. The first starts from `conditional_sds`, which are of the whole target."""
    centre = fits.centre(guess.point, conditional_sds)
    root, is_singular = torch.linalg.cholesky_ex(_without_weak_correlations(guess.covariance))
    if centre is None or is_singular:
        return None
    directions = root / root.diagonal()
    axes = [fits.along(line, centre, sd) for line, sd in zip(directions.mT, root.diagonal().tolist(), strict=True)]
    if any(len(axis.knots) < 2 for axis in axes):
        return None
    return ConditionalMap(fits, centre, axes)


def _without_weak_correlations(covariance: Tensor) -> Tensor:
    """Only the blocks of coordinates that strong correlations connect, which leaves it positive definite."""
    sds = covariance.diagonal().sqrt()
    connected = (covariance.abs() > LEAST_CORRELATION * sds.outer(sds)).to(covariance)
    return covariance * (torch.linalg.matrix_power(connected, len(sds)) > 0)
