"""Whether many short chains have mixed, and how much their draws are worth."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..families.normal_draws import BLOCK_NUMBERS

# The chains form this many groups, and those of a group share their start.
SUPERCHAINS = 8
# Autocorrelations at every lag are computed for this many coordinates, which two cheap statistics pick as the slowest.
MOST_EXAMINED = 128
# An sd from normal draws is placed as well as a mean from four times as many, at the accuracy asked of each. The
# variance of the squares grows beyond a normal's 2 with the tails, and uses up that allowance at this value.
SQUARES_ALLOWANCE = 8.0
# However light or heavy the tails, the allowance stays within these factors.
ALLOWANCE_RANGE = (0.5, 2.0)
# Draws count as no further out than this many sds. A tail so heavy that it matters has no sd that draws could place.
CLIP = 4.0


class Mixing(NamedTuple):
    """Each for the worst coordinate, and for the worse of its mean and its sd."""

    effective_draws: float
    r_hat: float
    """The nested R-hat of Margossian and others (2024)."""
    drift: float
    """The change from the first half of the draws to the second, in sds, beyond what noise explains."""
    slowest: int
    """The coordinate with the fewest effective draws."""
    correlation: float
    """The highest of any coordinate, between one draw and the next."""


def mixing(draws: Tensor) -> Mixing:
    """For draws of shape (transitions, chains, d), with the chains of a superchain side by side."""
    length, chains, dim = draws.shape
    examined = _slowest(draws)
    values = _standardized(_standardized(draws[..., examined].double()).clamp(-CLIP, CLIP))
    squares = values.square()
    by_mean, correlations = _effective_draws(values)
    allowance = (SQUARES_ALLOWANCE / squares.var((0, 1))).clamp(*ALLOWANCE_RANGE)
    by_sd = _effective_draws(_standardized(squares))[0] * allowance
    effective, slowest = torch.minimum(by_mean, by_sd).nan_to_num(1.0).clamp(1.0, length * chains).min(0)
    both = torch.cat([values, _standardized(values.abs())], 2)
    r_hat = _nested_r_hat(both).nan_to_num(torch.inf).max()
    drift = _drift(both, dim).nan_to_num(torch.inf).max().clamp(min=0)
    return Mixing(
        float(effective), float(r_hat), float(drift), int(examined[slowest]), float(correlations.nan_to_num(1.0).max())
    )


def _standardized(series: Tensor) -> Tensor:
    centred = series - series.mean((0, 1))
    return centred / centred.square().mean((0, 1)).sqrt()


def _slowest(draws: Tensor) -> Tensor:
    """The coordinates whose chains' means, or mean squares, differ most, and those that move least in a transition."""
    length, chains, dim = draws.shape
    if dim <= MOST_EXAMINED:
        return torch.arange(dim, device=draws.device)
    found = []
    for block in draws.split(max(1, BLOCK_NUMBERS // (length * chains)), 2):
        values = _standardized(block)
        spread = torch.maximum(values.mean(0).var(0), values.square().mean(0).var(0) / SQUARES_ALLOWANCE)
        found.append(torch.stack([spread, (values[1:] * values[:-1]).mean((0, 1))]))
    return torch.cat(found, 1).nan_to_num(torch.inf).topk(MOST_EXAMINED // 2).indices.unique()


def _effective_draws(series: Tensor) -> tuple[Tensor, Tensor]:
    """By Geyer's initial monotone sequence, and the autocorrelations at lag one.

    The series are centred on the mean of all the chains, so one chain that stays apart shows at every lag.
    """
    length, chains, _ = series.shape
    spectrum = torch.view_as_real(torch.fft.rfft(series, 2 * length, 0)).square().sum((1, 3))
    correlations = torch.fft.irfft(spectrum, 2 * length, 0)[:length] / (length * chains)
    pairs = correlations[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp(min=0).sum(0) - 1
    return length * chains / time.clamp(min=0.5), correlations[1] * length / (length - 1)


def _nested_r_hat(series: Tensor) -> Tensor:
    between = series.mean(0).unflatten(0, (SUPERCHAINS, -1)).mean(1).var(0)
    within = (1 - between * (1 - 1 / SUPERCHAINS)).clamp(min=1e-300)
    return (1 + between / within).sqrt()


def _drift(series: Tensor, dim: int) -> Tensor:
    length, chains, _ = series.shape
    change = series[length // 2 :].mean(0) - series[: length // 2].mean(0)
    # The largest of many errors, each judged by an sd that few chains give.
    normal_bound = math.sqrt(2 * math.log(4 * dim)) + 1
    student_bound = math.sqrt(chains * math.expm1(normal_bound**2 / (chains - 1)))
    return change.mean(0).abs() - student_bound * change.std(0) / chains**0.5
