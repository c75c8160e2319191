"""The step size under noisy gradients: as large as keeps the iterate within about an sd of the optimum.

A step that is cut short because of its own gradient is biased, and so is an average over iterates that wander far
beyond the posterior. So the step size follows the noise, and is decided by earlier gradients alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..families import Factor


@dataclass(frozen=True)
class PaceSettings:
    wander: float = 1.0
    """The variance, in posterior variances, with which the iterate may wander around the optimum."""
    least_window: int = 10
    """The fewest steps over which signal is told from noise."""
    signal: float = 4.0
    """The squared sum of a window's gradients over their sum of squares is one for noise. Beyond this it is signal."""
    largest_change: float = 4.0
    """The largest factor by which the step size changes from one window to the next."""
    jolt: float = 9.0
    """Rare events leave whole windows that look like signal. So a gradient is remembered if it turns round, and its
    squared length is this many times that of the one before."""
    jolt_fading: float = 0.98
    """The share of a remembered gradient that is left after each step."""


SETTINGS = PaceSettings()


class Pace(NamedTuple):
    """A factor on the step size, and the window of steps that will next change it."""

    share: Tensor
    """The factor, which is at most one."""
    window: Tensor
    """The steps so far."""
    gradient_sum: Tensor
    square_sum: Tensor
    """Of the gradients' squared lengths, in posterior sds."""
    last_square: Tensor
    jolt: Tensor
    """What is left of the last rare, large gradient."""

    @classmethod
    def initial(cls, mean: Tensor) -> Pace:
        """The state before any step."""
        zero = mean.new_zeros(())
        zeros = torch.zeros_like(mean)
        huge = zero + torch.finfo(torch.float32).max  # so that the first gradient is no jolt
        return cls(share=zero + 1, window=zero, gradient_sum=zeros, square_sum=zero, last_square=huge, jolt=zeros)

    def after(self, gradient: Tensor, factor: Factor, lr: float) -> Pace:
        """With one more gradient. It reads no number from the device."""
        window = self.window + 1
        gradient_sum = self.gradient_sum + gradient
        faded_jolt = SETTINGS.jolt_fading * self.jolt
        whitened, whitened_sum, whitened_jolt = factor.pull(torch.stack([gradient, gradient_sum, faded_jolt]))
        square = whitened @ whitened
        square_sum = self.square_sum + square
        jolt_square = whitened_jolt @ whitened_jolt

        is_large = (square > SETTINGS.jolt * self.last_square) & (square > jolt_square)
        turns_round = whitened @ (whitened_sum - whitened) <= 0
        jolt = torch.where(is_large & turns_round, gradient, faded_jolt)

        # At a step size η, gradients of variance ν leave the iterate with a variance of ην/2.
        allowance = 2 * SETTINGS.wander * window * len(gradient) / lr
        is_signal = whitened_sum @ whitened_sum > SETTINGS.signal * square_sum
        wanted = torch.where(is_signal, torch.inf, allowance / square_sum)
        wanted = torch.where(self.share < 1, wanted.minimum(allowance / jolt_square), wanted)
        wanted = wanted.clamp(self.share / SETTINGS.largest_change, self.share * SETTINGS.largest_change)

        # A window lasts until its steps add up to a whole Newton step. Then the share changes, and the sums restart.
        is_open = (window < SETTINGS.least_window) | (window * lr * self.share < 1)
        return Pace(
            share=torch.where(is_open, self.share, wanted.clamp(max=1.0)),
            window=window * is_open,
            gradient_sum=gradient_sum * is_open,
            square_sum=square_sum * is_open,
            last_square=square,
            jolt=jolt,
        )
