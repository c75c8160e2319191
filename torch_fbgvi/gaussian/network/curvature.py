"""The diagonal of the likelihood's expected Hessian, from one noisy pair of gradients at a time.

By Stein's identity, the expected curvature along a weight is the slope of its gradient against its own noise. So each
weight has a running regression through the origin. One pair says little, since minibatches and the noise of all the
other weights swamp that slope. The estimates are therefore pooled: as with the Fisher information, a weight's curvature
tends to be proportional to the noise in its gradient.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class CurvatureSettings:
    """How the pairs are weighted, and how far the estimates are pooled."""

    forgetting: float = 1.5
    """Pair t has a weight of t to this power, so that the start fades and the error still falls as 1/√t."""
    most_pooling: float = 2.0
    """Pooling moves an estimate by at most this many standard errors, so an unusual weight keeps its curvature."""
    least_noise: float = 0.1
    """No estimate counts as exact: this is added to the whitened variance of its noise."""
    stale_ratio: float = 1.5
    """A gradient whose variance has grown by more than this factor is taken to have gained curvature in proportion."""


SETTINGS = CurvatureSettings()


class Regression(NamedTuple):
    """Running sums for each weight. A pair of draws counts inversely to the variance of its gradient."""

    cross: Tensor
    """The sum of noise × gradient / variance."""
    information: Tensor
    """The sum of noise² / variance. This is the precision of the slope."""
    exposure: Tensor
    """The sum of noise². Divided by the information, it gives the variance that the gradient has had."""

    def add(self, noise: Tensor, gradient: Tensor, variance: Tensor) -> None:
        """Count one pair. `variance` must not depend on this weight's noise, or it would bias the slope."""
        weighted_noise = noise / variance
        self.cross.addcmul_(weighted_noise, gradient)
        self.information.addcmul_(weighted_noise, noise)
        self.exposure.addcmul_(noise, noise)

    def forget(self, num_blocks: int) -> None:
        """Fade what is known, after `num_blocks` blocks of pairs."""
        kept = (num_blocks / (num_blocks + 1)) ** SETTINGS.forgetting
        for total in self:
            total.mul_(kept)

    def evidence(self, sd: Tensor) -> Evidence:
        """The regressions' results, in the coordinates that whiten q."""
        square = sd.square()
        information = self.information.clamp(min=torch.finfo(sd.dtype).tiny)
        estimate = (self.cross / information).mul_(square)
        past_variance = (self.exposure / information).mul_(square)
        # The weight's own draw explains slope² of that variance, and the floor in `gradient_variance` adds one.
        noise = torch.addcmul(past_variance, estimate, estimate, value=-1).sub_(1).clamp_(min=0)
        precision = self.exposure.div(square).div_(noise + SETTINGS.least_noise)
        return Evidence(estimate, past_variance, noise, precision)


class Evidence(NamedTuple):
    """What each weight's own regression says of the likelihood's part of W = sd² × curvature."""

    estimate: Tensor
    """The slope of the regression."""
    past_variance: Tensor
    """The variance that the whitened gradient has had, on average over the pairs."""
    noise: Tensor
    """The part of that variance which is not due to the weight's own draw."""
    precision: Tensor
    """One over the variance of the estimate."""

    def pooled(self, pool: Pool, variance: Tensor) -> Tensor:
        """The estimates, shrunk towards the pool's. `variance` is that of the whitened gradient now."""
        residual = self.estimate - pool.multiple * self.noise
        signal_to_noise = (self.precision * self.noise).mul_(self.noise).mul_(pool.spread)
        limit = self.precision.rsqrt().mul_(SETTINGS.most_pooling)
        shrinkage = residual.div_(signal_to_noise.add_(1)).clamp_(-limit, limit)
        # Negative curvature is mostly noise, and would let an sd grow without limit.
        estimate = (self.estimate - shrinkage).clamp_(min=0)
        # As the other weights grow noisy, curvature rises faster than an average over the past can follow.
        growth = (variance / self.past_variance).div_(SETTINGS.stale_ratio).clamp_(min=1)
        return estimate.mul_(growth)


class Pool(NamedTuple):
    """The likelihood's curvature as a multiple of the gradient's noise, over all the weights."""

    multiple: Tensor
    spread: Tensor
    """The variance of the true multiples. Where it is large beside an estimate's error, that estimate stands."""

    @classmethod
    def of(cls, parts: Iterable[Evidence]) -> Pool:
        """Weighted least squares, with the spread estimated as in DerSimonian and Laird's meta-analysis."""
        count = 0
        sums = []
        for part in parts:
            x = part.noise
            y = part.estimate
            weighted_x = part.precision * x
            sums.append(torch.stack([weighted_x.dot(x), weighted_x.dot(y), (part.precision * y).dot(y)]))
            count += len(x)
        xx, xy, yy = torch.stack(sums).sum(0)
        xx = xx.clamp(min=1)  # With no noise there is nothing to pool.
        multiple = xy / xx
        misfit = yy - multiple * xy
        excess_misfit = (misfit - (count - 1)).clamp(min=0)
        # Adding one counts the error of the multiple itself, whose variance is 1 / xx.
        return cls(multiple, spread=(excess_misfit + 1) / xx)
