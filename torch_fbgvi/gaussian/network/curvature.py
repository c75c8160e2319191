"""The diagonal of E∇²V, from one noisy gradient a step.

By Stein's identity, the expected curvature along a weight is the slope of its gradient against its own noise. So each
weight has a running regression through the origin. One step says little, since minibatches and the noise of all the
other weights swamp that slope. The estimates are therefore pooled: as with the Fisher information, a weight's curvature
tends to be proportional to the variance of its gradient.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class CurvatureSettings:
    forgetting: float = 0.5
    """Step t has a weight of t to this power, so that the start fades and the error still falls as 1/√t."""
    most_pooling: float = 2.0
    """Pooling moves an estimate by at most this many standard errors, so an unusual weight keeps its own curvature."""
    stale_ratio: float = 2.0
    """A gradient whose variance has grown by more than this factor is taken to have gained curvature in proportion."""


SETTINGS = CurvatureSettings()


class Regression(NamedTuple):
    """Running sums over the steps, for each weight. A step counts inversely to the variance of its gradient."""

    cross: Tensor
    """Of noise × gradient / variance."""
    information: Tensor
    """Of noise² / variance. This is the precision of the slope."""
    exposure: Tensor
    """Of noise². Divided by the information, it gives the variance that the gradient has had."""

    def add(self, noise: Tensor, gradient: Tensor, variance: Tensor) -> None:
        """Count one step. `variance` must come from earlier steps alone, or it would bias the slope."""
        weighted_noise = noise / variance
        self.cross.addcmul_(weighted_noise, gradient)
        self.information.addcmul_(weighted_noise, noise)
        self.exposure.addcmul_(noise, noise)

    def forget(self, num_blocks: int) -> None:
        """Fade what is known, after `num_blocks` blocks of steps."""
        kept = (num_blocks / (num_blocks + 1)) ** SETTINGS.forgetting
        for total in self:
            total.mul_(kept)

    def whitened_curvature(self, sd: Tensor, prior_sd: Tensor, variance: Tensor) -> Tensor:
        """W = sd² × curvature, which is one at the best Gaussian. `variance` is that of the gradient now."""
        square = sd.square()
        information = self.information.clamp(min=torch.finfo(sd.dtype).tiny)
        past_variance = self.exposure / information
        of_prior = square / prior_sd.square()
        of_likelihood = _pooled(
            estimates=(self.cross / information).mul_(square).sub_(of_prior),
            precisions=information.div_(square).div_(square),
            predictor=past_variance * square,
        )
        # As the other weights grow noisy, curvature rises faster than an average over the past can follow.
        growth = (variance / past_variance).nan_to_num_(posinf=1.0).div_(SETTINGS.stale_ratio).clamp_(min=1)
        # Negative curvature is mostly noise, and would let an sd grow without limit.
        return of_likelihood.clamp_(min=0).mul_(growth).add_(of_prior)


def _pooled(estimates: Tensor, precisions: Tensor, predictor: Tensor) -> Tensor:
    """Shrink noisy estimates towards a common multiple of `predictor`, by empirical Bayes.

    The true multiples differ, with a variance that is estimated as in DerSimonian and Laird's meta-analysis. Where
    that is large beside an estimate's own error, the estimate stays as it is.
    """
    weighted_predictor = precisions * predictor
    leverage = weighted_predictor * predictor
    total_leverage = leverage.sum().clamp(min=torch.finfo(leverage.dtype).tiny)
    multiple = (weighted_predictor * estimates).sum() / total_leverage
    residuals = estimates - multiple * predictor

    excess_misfit = (precisions * residuals).mul_(residuals).sum() - (len(estimates) - 1)
    spread = (excess_misfit.clamp(min=0) + 1) / total_leverage  # The one is the error of the multiple itself.
    shrinkage = residuals.div_(leverage.mul_(spread).add_(1))
    limit = precisions.rsqrt().mul_(SETTINGS.most_pooling)
    return estimates - shrinkage.clamp_(-limit, limit)
