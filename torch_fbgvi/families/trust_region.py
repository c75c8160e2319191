"""The whitened step, safeguarded by gradients alone, for runs that have no value of V to check it against.

The new gradient shows how the last step of the mean went. If the slope along that step is still downhill, the step was
too short, and if it is uphill, the step went too far. That steers a trust radius and a factor on the step. Each choice
is made by ``torch.where``, so that a step never waits for the device.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Factor, Spectrum
from .step import whitened_step

# The default preconditioned step size. Half a Newton step converges in tens of steps and tolerates noise.
DEFAULT_LR = 0.5


@dataclass(frozen=True)
class _Safeguards:
    """How the step of the mean follows what the last one showed."""

    min_radius: float = 1.0
    """The least trust radius, in sds of the iterate. The draws have seen about that far."""
    min_radius_if_noisy: float = 30.0
    """The least trust radius once noise has lowered the step size. Noise must not reach it, since cutting noisy steps
    short would turn their mean into a median."""
    radius_growth: float = 2.0
    """The radius is multiplied by this after a step that was too short, and divided by it otherwise."""
    gain_cut: float = 0.5
    """The gain is multiplied by this after an overshoot."""
    gain_recovery: float = 1.05
    """The gain is multiplied by this after any other step. It recovers slowly, so that overshoots stay rare."""
    gross_overshoot: float = 3.0
    """A step is mostly taken back if the slope at its end is uphill, and this many times as steep as at its start.
    On a parabola, the minimum then lies within the first quarter of the step."""


_SAFEGUARDS = _Safeguards()


class Trust(NamedTuple):
    """What a run remembers of its last step. The names of the fields are part of the optimizer's saved state."""

    radius: Tensor
    """The longest step that the mean may take, in sds."""
    gain: Tensor
    """A factor on the step of the mean. It falls below one only while W misses some curvature."""
    displacement: Tensor
    """The last step of the mean."""
    slope: Tensor
    """The slope of E V along that step, at its start."""

    @classmethod
    def initial(cls, mean: Tensor) -> Trust:
        """The state before any step."""
        return cls(
            radius=mean.new_full((), _SAFEGUARDS.min_radius),
            gain=mean.new_ones(()),
            displacement=torch.zeros_like(mean),
            slope=mean.new_zeros(()),
        )

    def next_radius(self, end_slope: Tensor, is_noisy: Tensor) -> Tensor:
        """The radius for the next step, given the slope at the end of the last one."""
        was_too_short = end_slope < 0
        change = torch.where(was_too_short, _SAFEGUARDS.radius_growth, 1 / _SAFEGUARDS.radius_growth)
        least = torch.where(is_noisy, _SAFEGUARDS.min_radius_if_noisy, _SAFEGUARDS.min_radius)
        return (self.radius * change).clamp(min=least)

    def next_gain(self, end_slope: Tensor, misses_curvature: bool) -> Tensor:
        """The gain for the next step. Curvature that W misses shows as an overshoot."""
        has_overshot = end_slope > -self.slope
        change = torch.where(has_overshot, _SAFEGUARDS.gain_cut, _SAFEGUARDS.gain_recovery)
        # Correlations that W does not see raise the curvature by a factor of at most d.
        least = 1 / len(self.displacement) if misses_curvature else 1.0
        return (self.gain * change).clamp(least, 1.0)

    def has_overshot_grossly(self, end_slope: Tensor) -> Tensor:
        """Whether the last step went far too far. The margin of one nat keeps tiny steps from counting."""
        return end_slope > 1 - _SAFEGUARDS.gross_overshoot * self.slope


def preconditioned_step(
    mean: Tensor,
    factor: Factor,
    gradient: Tensor,
    spectrum: Spectrum,
    lr: float,
    trust: Trust,
    few_draws: bool = False,
    lr_share: Tensor | float = 1.0,
) -> tuple[Tensor, Factor, Trust]:
    """The new mean, factor and `Trust`, after one `whitened_step` whose mean stays within the trust radius.

    Args:
        mean: The iterate's mean.
        factor: The iterate's factor.
        gradient: The estimate of E∇V.
        spectrum: The estimate of W.
        lr: The largest step size along any axis.
        trust: What the last step returned.
        few_draws: Whether the draws were too few to show all of W.
        lr_share: A factor on `lr`, which is below one where the gradients are noisy.
    """
    # A small lr gives every axis the same step size, and that keeps noise in W from biasing the fixed point.
    step_sizes = spectrum.step_sizes(lr * lr_share, damping=min(1.0, max(lr, DEFAULT_LR)))
    move = whitened_step(factor.pull(gradient), spectrum, step_sizes)

    end_slope = gradient @ trust.displacement
    is_noisy = mean.new_ones(()) > lr_share
    gain = trust.next_gain(end_slope, misses_curvature=few_draws or factor.family.misses_correlations)
    radius = trust.next_radius(end_slope, is_noisy)
    length = gain * move.shift.norm()
    move = move.shifted(move.shift * gain * (radius / length).clamp(max=1.0))
    stepped_mean, factor = move.apply(mean, factor)
    displacement = stepped_mean - mean
    stepped_trust = Trust(torch.minimum(radius, length), gain, displacement, gradient @ displacement)

    # After a gross overshoot, the mean takes back three quarters of its last step instead.
    retreats = trust.has_overshot_grossly(end_slope) & ~is_noisy
    retreated_trust = Trust(trust.radius / 4, gain, trust.displacement / 4, trust.slope / 4)
    retreated_mean = mean - 3 * retreated_trust.displacement
    fields = [torch.where(retreats, *both) for both in zip(retreated_trust, stepped_trust, strict=True)]
    return torch.where(retreats, retreated_mean, stepped_mean), factor, Trust(*fields)
