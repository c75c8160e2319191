"""How far a Gaussian's means and sds are from the true ones, as weighted draws or short chains measure it.

Both witnesses compare their draws with the same draws under the Gaussian itself, whose moments are known. That
cancels most of their noise, and all of it for a Gaussian posterior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import make_generator
from ..engine.coordinates import Transformed
from ..engine.target import Target
from ..families import Factor
from ..families.normal_draws import normal
from .hmc import Chains
from .importance import CACHED_NUMBERS, Pool
from .preconditioner import Affine, Preconditioner

# The standard errors that the upper bound adds to a measured error.
MARGIN = 2.0


@dataclass(frozen=True)
class _Witnesses:
    """The short chains that judge a large Gaussian whose weights have collapsed."""

    chains: int = 24
    """Enough for their spread to give a standard error."""
    transitions: int = 9
    """Chains that start near the posterior have forgotten their start after a few."""
    first_counted: int = 3
    """The transitions before this one only adapt the step size."""
    wanted_acceptance: float = 0.75
    """The step size adapts to this rate, which is about the cheapest."""
    least_acceptance: float = 0.5
    """Chains that accept less have hardly moved, and would vouch for any Gaussian."""
    most_steps: int = 8
    """Chains that need more steps in a transition are far from their Gaussian."""


_WITNESSES = _Witnesses()


class Errors(NamedTuple):
    """Of the Gaussian, for the worst unconstrained coordinate."""

    mean: float
    """In sds."""
    log_sd: float
    least: float
    """A lower bound on the larger of the two, given the noise."""
    most: float
    """An upper bound on it."""
    log_sds: Tensor
    """The error of each coordinate's log sd, of shape (d,)."""
    log_sd_noise: Tensor
    """The standard errors of those."""


def weighted_errors(pool: Pool) -> Errors:
    """Of the Gaussian that `pool` is drawn around."""
    sds = pool.proposal.factor.marginal_sds()
    excess_weights = pool.logs.softmax(0) - pool.gaussian_logs.softmax(0)
    rows = max(1, CACHED_NUMBERS // len(sds))
    sums = sds.new_zeros(4, len(sds))
    for offsets, weights in zip(pool.offsets.split(rows), excess_weights.split(rows), strict=True):
        scores = offsets / sds
        squares = scores.square()
        excess_squares = squares - 1
        moments = [weights @ scores, weights @ excess_squares]
        their_variances = [weights**2 @ squares, weights**2 @ excess_squares.square_()]
        sums += torch.stack(moments + their_variances)
    shifts, square_changes, shift_variances, square_variances = sums
    variances = (1 + square_changes - shifts.square()).clamp(min=1e-12)
    errors = torch.stack([shifts.abs(), variances.log().abs() / 2])
    noise = torch.stack([shift_variances.sqrt(), square_variances.sqrt() / 2])

    by_chance = _largest_by_chance(pool.potential, sds)
    # One large weight must not excuse the very error that it shows.
    excusing_noise = noise.clamp(max=pool.weights.effective_draws**-0.5)
    least = (errors - by_chance * excusing_noise).max()
    most = (errors + (MARGIN - by_chance / 2) * noise).maximum(2 * MARGIN * noise).max()
    mean_error, log_sd_error = errors.amax(1).tolist()
    return Errors(mean_error, log_sd_error, float(least), float(most), errors[1], noise[1])


def chain_errors(target: Target, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Errors | None:
    """HMC moves no moment of draws that are right. None if its chains can hardly move at all."""
    changes = _moved_moments(target, mean, factor, seed, clock)
    if changes is None:
        return None
    shifts, square_changes = changes.mean(1)
    shift_noise, square_noise = changes.std(1) / _WITNESSES.chains**0.5
    variances = (1 + square_changes - shifts.square()).clamp(min=0.01)
    errors = torch.stack([shifts.abs(), variances.log().abs() / 2])
    noise = torch.stack([shift_noise, square_noise / (2 * variances.clamp(min=1))])
    least = max(_least_of_any_coordinate(target, errors, noise), _least_of_any_site(target, errors, noise))
    mean_error, log_sd_error = errors.amax(1).tolist()
    return Errors(mean_error, log_sd_error, least, float(errors.max()), errors[1], noise[1])


def _moved_moments(target: Target, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Tensor | None:
    """For each chain, by how much its scores and their squares exceed those of its shadow, of shape (2, chains, d).

    A shadow takes the same momenta as its chain, but under the Gaussian itself.
    """
    generator = make_generator(mean.device, seed, "witness")
    sds = factor.marginal_sds()
    shadows = normal(_WITNESSES.chains, len(mean), generator, mean.dtype)
    chains = Chains(Transformed(target, Affine(mean, factor)), Preconditioner.identity(mean), shadows, generator)
    num_counted = _WITNESSES.transitions - _WITNESSES.first_counted
    changes = shadows.new_zeros(2, *shadows.shape)
    acceptance = 0.0
    for index in range(_WITNESSES.transitions):
        if chains.mean_steps > _WITNESSES.most_steps:
            return None
        move = chains.move(clock)
        chains.adapt_step_size(move.acceptance, _WITNESSES.wanted_acceptance, gain=2 / (4 + index))
        angles = move.angle[:, None]
        shadows = angles.cos() * shadows + angles.sin() * move.momentum
        if index >= _WITNESSES.first_counted:
            scores = (chains.position.points - mean) / sds
            shadow_scores = factor.color(shadows) / sds
            changes += torch.stack([scores - shadow_scores, scores.square() - shadow_scores.square()]) / num_counted
            acceptance += float(move.acceptance.mean()) / num_counted
    return changes if acceptance >= _WITNESSES.least_acceptance else None


def _least_of_any_coordinate(target: Target, errors: Tensor, noise: Tensor) -> float:
    # Noise that is estimated from few chains has long tails, so a large site gets more than a normal's allowance.
    allowance = (1.7 * _largest_by_chance(target, errors) - 1.6).clamp(min=0.5)
    typical_noise = noise.median(1, keepdim=True).values
    return float((errors - allowance * noise.maximum(typical_noise)).max())


def _least_of_any_site(target: Target, errors: Tensor, noise: Tensor) -> float:
    """The root mean square of a site's errors beyond their noise. It shows a small error that all its entries share."""
    excess_by_site = (errors.square() - noise.square()).split(target.layout.sizes, 1)
    mean_squares = torch.cat([excess.mean(1) for excess in excess_by_site if excess.numel()])
    return float(mean_squares.max().clamp(min=0).sqrt())


def _largest_by_chance(target: Target, like: Tensor) -> Tensor:
    """For each coordinate, the largest of its site's errors by chance, in standard errors.

    A site with a few entries, such as a spread, gets no allowance for the thousands beside it.
    """
    return torch.cat([like.new_full((size,), math.sqrt(2 * math.log(size or 1))) for size in target.layout.sizes])
