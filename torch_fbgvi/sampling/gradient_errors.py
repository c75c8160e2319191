"""The errors of a Gaussian's sds, as the gradients at its own draws predict them.

In whitened coordinates a perfect Gaussian has the gradient z at z. If the true gradient along a coordinate differs
from that by a mean square of s, the true variance is about 1 / (1 - s) times the Gaussian's. That is exact for a
correlation that the Gaussian lacks, and right to second order for a spread of many effects. It has little noise, but
overstates what a kink or a stiff direction does. So it only says where an error lies within what draws have measured.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.target import Target
from ..families import Factor
from .importance import Proposal
from .moment_errors import MARGIN, Errors


@dataclass(frozen=True)
class _Suspicion:
    """Errors are those of a log sd."""

    first_draws: int = 32
    """They seldom understate an error by a factor of three."""
    worth_a_look: float = 0.033
    """A prediction above this is made again, on `second_draws`."""
    second_draws: int = 256
    """They give it to about a tenth."""
    suspect: float = 0.06
    """A coordinate with a larger prediction loses the benefit of the doubt."""
    most_square: float = 0.99
    """The prediction is infinite from a mean square of one."""


_SUSPICION = _Suspicion()


def with_suspects(errors: Errors, target: Target, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Errors:
    """The measured `errors` of N(mean, L Lᵀ), raised to what its gradients predict as far as their noise allows."""
    predicted = _predicted(target, Proposal.around(mean, factor, False, _SUSPICION.first_draws, seed), clock)
    if predicted.max() > _SUSPICION.worth_a_look:
        predicted = _predicted(target, Proposal.around(mean, factor, False, _SUSPICION.second_draws, seed), clock)
    is_suspect = predicted > _SUSPICION.suspect
    num_suspects = int(is_suspect.sum())
    if not num_suspects:
        return errors

    # Among many suspects, some are measured too high by chance alone.
    margin = MARGIN - math.sqrt(2 * math.log(num_suspects))
    possible = errors.log_sds + margin * errors.log_sd_noise
    worst = float(predicted.minimum(possible)[is_suspect].max())
    return errors._replace(
        log_sd=max(errors.log_sd, worst), least=max(errors.least, worst), most=max(errors.most, worst)
    )


def _predicted(target: Target, draws: Proposal, clock: Clock) -> Tensor:
    """The error of each log sd. Draws at which the density or its gradient is not finite are left out."""
    factor = draws.factor
    sums = torch.zeros_like(draws.mean)
    count = 0
    for white, _, _ in draws.blocks():
        clock.check()
        values, gradients = target.evaluate_apart(draws.points(white))
        is_usable = values.isfinite() & gradients.isfinite().all(1)
        residuals = factor.color(factor.pull(gradients) - white)[is_usable]
        sums += residuals.square().sum(0)
        count += len(residuals)
    mean_squares = sums / max(count, 1) / factor.marginal_sds().square()
    return -(1 - mean_squares.clamp(max=_SUSPICION.most_square)).log() / 2
