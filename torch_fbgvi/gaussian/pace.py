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


class Pace(NamedTuple):
    """A factor on the step size, and the window of steps that will next change it."""

    share: Tensor
    window: Tensor
    """The steps so far."""
    gradient_sum: Tensor
    square_sum: Tensor
    """Of the gradients' squared lengths, in posterior sds."""

    @classmethod
    def initial(cls, mean: Tensor) -> Pace:
        """The state before any step."""
        return cls(mean.new_ones(()), mean.new_zeros(()), torch.zeros_like(mean), mean.new_zeros(()))

    def after(self, gradient: Tensor, factor: Factor, lr: float) -> Pace:
        """With one more gradient. It reads no number from the device."""
        window, total = self.window + 1, self.gradient_sum + gradient
        squares = self.square_sum + factor.pull(gradient).square().sum()
        # At a step size η, gradients of variance ν leave the iterate with a variance of ην/2.
        steady = 2 * WANDER * window * len(gradient) / (lr * squares)
        signal = factor.pull(total).square().sum() > SIGNAL * squares
        wanted = torch.where(signal, self.share * CHANGE, steady.clamp(self.share / CHANGE, self.share * CHANGE))
        going = (window < MIN_WINDOW) | (window * lr * self.share < 1)
        return Pace(
            torch.where(going, self.share, wanted.clamp(max=1.0)), window * going, total * going, squares * going
        )
