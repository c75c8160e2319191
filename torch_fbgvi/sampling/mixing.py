"""Whether many short chains have mixed, and how much their draws are worth."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.draws import BLOCK_NUMBERS

# The chains form this many groups, and those of a group share their start.
SUPERCHAINS = 8


class Mixing(NamedTuple):
    """Each for the worst coordinate, and for the worse of its value and its distance from the mean."""

    effective_draws: float
    """From the spread of the chains' means, which needs no long chain."""
    r_hat: float
    """The nested R-hat of Margossian and others (2024)."""
    drift: float
    """The change from the first half of the draws to the second, in sds, beyond what noise explains."""


def mixing(draws: Tensor) -> Mixing:
    """For draws of shape (transitions, chains, d), with the chains of a superchain side by side."""
    length, chains, dim = draws.shape
    noise, found = math.sqrt(2 * math.log(4 * dim)) + 1, []
    for block in draws.split(max(1, BLOCK_NUMBERS // (length * chains)), 2):
        centred = block - block.mean((0, 1))
        for series in (centred, centred.abs()):
            means = series.mean(0)
            total = (series.square().mean((0, 1)) - means.mean(0).square()).clamp(min=1e-300)
            between = means.view(SUPERCHAINS, -1, means.shape[1]).mean(1).var(0)
            change = series[length // 2 :].mean(0) - series[: length // 2].mean(0)
            drift = (change.mean(0).abs() - noise * change.std(0) / chains**0.5) / total.sqrt()
            r_hat = (1 + between / (total - between * (1 - 1 / SUPERCHAINS)).clamp(min=1e-300)).sqrt()
            found.append(torch.stack([(means.var(0) / total).max(), r_hat.max(), drift.max()]))
        # An sd needs more draws where the tails are long. Up to four times a normal's noise is allowed for.
        squares = centred.square().mean(0)
        found[-1][0] = found[-1][0].maximum(((squares / squares.mean(0)).var(0) / 8).max())
    share, r_hat_max, drift_max = torch.stack(found).nan_to_num(torch.inf).amax(0).tolist()
    return Mixing(chains / max(share, 1 / length), r_hat_max, max(drift_max, 0.0))
