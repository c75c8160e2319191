"""Whether a conditional map lies where the posterior does, and where to build the next one if not.

In the coordinates of a well-placed map, the followed ones are standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .map import ConditionalMap


@dataclass(frozen=True)
class _Tolerance:
    """Off its axes a map only adds up their effects, so it gets worse with the distance from its centre."""

    most_shift: float = 1.0
    """How far a followed coordinate's mean may lie from the map's, in the map's sds."""
    most_widening: float = 1.5
    """How many times wider than the map's the followed coordinates may be, in any direction."""


TOLERANCE = _Tolerance()


class Moments(NamedTuple):
    """Of the k followed coordinates, in the coordinates of a map."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, draws: Tensor) -> Moments:
        """Of draws of shape (n, k)."""
        size = draws.shape[1]
        return cls(draws.mean(0), draws.mT.cov().view(size, size))

    @property
    def is_misplaced(self) -> bool:
        """Whether the map is shifted or too narrow."""
        is_shifted = self.mean.abs().max() > TOLERANCE.most_shift
        widest_sd = torch.linalg.eigvalsh(self.covariance)[-1].sqrt()
        return bool(is_shifted or widest_sd > TOLERANCE.most_widening)


class Guess(NamedTuple):
    """Where the posterior seems to be, in the model's coordinates."""

    point: Tensor
    """Of the whole target, of shape (d,)."""
    followed: Tensor
    """Indices, of shape (k,)."""
    covariance: Tensor
    """Of the followed coordinates."""

    @classmethod
    def from_draws(cls, centre: Tensor, offsets: Tensor, followed: Tensor) -> Guess:
        """From draws that are kept as `offsets` (n, d) from `centre`."""
        mean = offsets.mean(0)
        centred = (offsets[:, followed] - mean[followed]).to(centre)
        return cls(centre + mean, followed, centred.mT @ centred / len(centred))

    @classmethod
    def from_moments(cls, change: ConditionalMap, moments: Moments) -> Guess:
        """The image of `moments` under their map, by the unscented transform."""
        size = len(moments.mean)
        steps = size**0.5 * torch.linalg.cholesky(moments.covariance).mT
        white = change.origin.new_zeros(2 * size, len(change.origin))
        white[:, change.followed] = moments.mean + torch.cat([steps, -steps])
        offsets = change.forward(white).points - change.origin
        return cls.from_draws(change.origin, offsets, change.followed)
