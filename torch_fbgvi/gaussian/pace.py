"""The step size under noisy gradients: as large as keeps the iterate within about an sd of the optimum.

A step that is cut short because of its own gradient is biased, and so is an average over iterates that wander far
beyond the posterior. So the step size follows the noise, and is decided by earlier gradients alone.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..families import Factor

# The variance, in posterior variances, with which the iterate may wander around the optimum.
WANDER = 1.0
# The fewest steps over which signal is told from noise.
MIN_WINDOW = 10
# The squared sum of a window's gradients over their sum of squares is one for noise. Beyond this it is signal.
SIGNAL = 4.0
# The most that the step size changes from one window to the next.
CHANGE = 4.0
# Rare events leave whole windows that look like signal. So a gradient that turns round with this many times the
# squared length of the last is remembered, fading by the second number at each step.
JOLT = 9.0
FADING = 0.98


class Pace(NamedTuple):
    """A factor on the step size, and the window of steps that will next change it."""

    share: Tensor
    window: Tensor
    """The steps so far."""
    gradient_sum: Tensor
    square_sum: Tensor
    """Of the gradients' squared lengths, in posterior sds."""
    last_square: Tensor
    jolt: Tensor

    @classmethod
    def initial(cls, mean: Tensor) -> Pace:
        """The state before any step."""
        zero, zeros = mean.new_zeros(()), torch.zeros_like(mean)
        return cls(zero + 1, zero, zeros, zero, zero + torch.finfo(torch.float32).max, zeros)

    def after(self, gradient: Tensor, factor: Factor, lr: float) -> Pace:
        """With one more gradient. It reads no number from the device."""
        window, total = self.window + 1, self.gradient_sum + gradient
        now, whole, faded = factor.pull(torch.stack([gradient, total, FADING * self.jolt]))
        square, remembered = now @ now, faded @ faded
        jolted = (square > JOLT * self.last_square) & (square > remembered) & (now @ (whole - now) <= 0)
        squares, jolt = self.square_sum + square, torch.where(jolted, gradient, FADING * self.jolt)
        # At a step size η, gradients of variance ν leave the iterate with a variance of ην/2.
        allowance = 2 * WANDER * window * len(gradient) / lr
        wanted = torch.where(whole @ whole > SIGNAL * squares, torch.inf, allowance / squares)
        wanted = torch.where(self.share < 1, wanted.minimum(allowance / remembered), wanted)
        wanted = wanted.clamp(self.share / CHANGE, self.share * CHANGE).clamp(max=1.0)
        going = (window < MIN_WINDOW) | (window * lr * self.share < 1)
        return Pace(
            torch.where(going, self.share, wanted), window * going, total * going, squares * going, square, jolt
        )
