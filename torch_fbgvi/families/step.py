"""The FB-GVI step, which `fit` and `FBGVIOptimizer` share."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from . import Factor, Spectrum, from_plain
from .base import jko_scales
from .bures import forward_step, jko_step

# The default preconditioned step size. Half a Newton step converges in tens of steps and tolerates noise.
DEFAULT_LR = 0.5
# The least trust radius, in sds of the iterate: about as far as the draws have seen.
MIN_RADIUS = 1.0
# The same once noise has lowered the step size. A cap that noise meets would turn the mean of steps into a median.
NOISY_RADIUS = 30.0
# A step is mostly taken back when the slope at its end is uphill, and this many times as steep as that at its start.
OVERSHOOT = 3.0


def plain_step(
    mean: Tensor, factor: Tensor, gradient: Tensor, whitened_hessian: Tensor, lr: float
) -> tuple[Tensor, Tensor]:
    """One iteration of the paper's Algorithm 1, with step size η = `lr`."""
    mean, half = forward_step(mean, factor, gradient, whitened_hessian, lr)  # m - ηb, and Σ½ = (I - ηS) Σ (I - ηS)
    return mean, jko_step(half, lr)  # Σ = ½(Σ½ + 2ηI + [Σ½(Σ½ + 4ηI)]^½)


def bwgd_step(
    mean: Tensor, factor: Tensor, gradient: Tensor, whitened_hessian: Tensor, lr: float
) -> tuple[Tensor, Tensor]:
    """Bures-Wasserstein gradient descent: m - ηb, and Σ ← MΣM with M = I - η(S - Σ⁻¹)."""
    return forward_step(mean, factor, gradient, whitened_hessian - from_plain(factor).identity(), lr)


@dataclass(frozen=True)
class Move:
    """A step in the coordinates z that whiten the iterate, x = m + Lz: a shift, and a scale for each axis of W."""

    shift: Tensor
    scales: Tensor
    lr: Tensor
    spectrum: Spectrum

    @cached_property
    def _stretched(self) -> tuple[Factor, Tensor]:
        return self.spectrum.stretched(self.scales, self.lr)

    def apply(self, mean: Tensor, factor: Factor) -> tuple[Tensor, Factor]:
        """The new mean and factor."""
        return mean + factor.color(self.shift), self._stretched[0]

    def shifted(self, shift: Tensor) -> Move:
        """With another step of the mean, and whatever has been computed for the factor."""
        moved = copy.copy(self)
        vars(moved)["shift"] = shift
        return moved

    def size(self, factor: Factor) -> float:
        """How far it goes, as `Factor.distance` measures."""
        return factor.change(self.shift, self._stretched[1], factor.color(self.shift), self._stretched[0])

    def tangent(self) -> Tensor:
        """The step as one vector: the shift, and then the coordinates of `Spectrum.excess`."""
        return torch.cat([self.shift, self.spectrum.tangent(self.scales, self.lr)])


def whitened_step(whitened_gradient: Tensor, spectrum: Spectrum, lr: Tensor) -> Move:
    """Algorithm 1 in whitened coordinates, with a step size ``lr[i]`` along the i-th axis of W.

    There Σ = I commutes with W, so both half-steps act on each axis alone. Unequal step sizes are a
    further rescaling of the axes, which leaves the fixed points where they are.
    """
    shift = -spectrum.apply(lr, whitened_gradient)  # forward step on the mean
    half = 1 - lr * spectrum.values  # forward step on the scales
    return Move(shift, jko_scales(half, lr), lr, spectrum)  # JKO step of the entropy


class Trust(NamedTuple):
    """What a preconditioned run remembers of its last step, to keep the mean from overshooting."""

    radius: Tensor
    """The longest step that the mean may take, in sds."""
    gain: Tensor
    """A factor on the step of the mean. It falls below one only while W misses some curvature."""
    displacement: Tensor
    """The last step of the mean."""
    slope: Tensor
    """The gradient before that step, along it."""

    @classmethod
    def initial(cls, mean: Tensor) -> Trust:
        """The state before any step."""
        return cls(mean.new_full((), MIN_RADIUS), mean.new_ones(()), torch.zeros_like(mean), mean.new_zeros(()))


def preconditioned_step(
    mean: Tensor,
    factor: Factor,
    gradient: Tensor,
    spectrum: Spectrum,
    lr: float,
    trust: Trust,
    few_draws: bool = False,
    share: Tensor | float = 1.0,
) -> tuple[Tensor, Factor, Trust]:
    """`whitened_step`, safeguarded without any value of V and without a host synchronisation of its own.

    `share` is a factor on `lr` that noise calls for.
    """
    # A small lr gives every axis the same step size, and that keeps noise in W from biasing the fixed point.
    step_sizes = spectrum.step_sizes(lr * share, damping=min(1.0, max(lr, DEFAULT_LR)))
    move = whitened_step(factor.pull(gradient), spectrum, step_sizes)

    slope = gradient @ trust.displacement
    # What W misses shows as an overshoot. Unseen correlations raise the curvature by a factor of at most d.
    misses_curvature = few_draws or factor.family.misses_correlations
    least_gain = 1 / len(mean) if misses_curvature else 1.0
    has_overshot = slope > -trust.slope
    gain = (trust.gain * torch.where(has_overshot, 0.5, 1.05)).clamp(least_gain, 1.0)

    # The radius doubles while the last step still points downhill, and halves when it went too far.
    is_noisy = mean.new_ones(()) > share
    least_radius = torch.where(is_noisy, NOISY_RADIUS, MIN_RADIUS)
    radius = (trust.radius * torch.where(slope < 0, 2.0, 0.5)).clamp(min=least_radius)
    length = gain * move.shift.norm()
    move = move.shifted(move.shift * gain * (radius / length).clamp(max=1.0))

    new_mean, factor = move.apply(mean, factor)
    displacement = new_mean - mean
    moved = Trust(torch.minimum(radius, length), gain, displacement, gradient @ displacement)

    # After a gross overshoot, the mean goes back to a quarter of its last step instead.
    goes_back = (slope > 1 - OVERSHOOT * trust.slope) & ~is_noisy
    retreat = Trust(trust.radius / 4, gain, trust.displacement / 4, trust.slope / 4)
    trust = Trust(*(torch.where(goes_back, one, other) for one, other in zip(retreat, moved, strict=True)))
    return torch.where(goes_back, mean - 3 * retreat.displacement, new_mean), factor, trust
