"""The step size under noisy gradients: as large as keeps the iterate within about an sd of the optimum.

A step that is cut short because of its own gradient is biased, and so is an average over iterates that wander far
beyond the posterior. So the step size follows the noise, and is decided by earlier gradients alone.

Gradients are collected over a window of steps. If they mostly cancel, they are noise, and their size sets the step size
for the next window. If they add up, the optimum is still far, and the step size grows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..families import Factor


@dataclass(frozen=True)
class _Damping:
    """How the step size is chosen from a window of gradients."""

    iterate_variance: float = 1.0
    """The variance that noise may give the iterate, in posterior variances. Much more would bias its average."""
    min_window: int = 10
    """The fewest steps in a window. Fewer cannot tell signal from noise."""
    signal_ratio: float = 4.0
    """The squared sum of a window's gradients over their sum of squares is about one for noise. Beyond this ratio
    they count as signal."""
    max_change: float = 4.0
    """The step size changes by at most this factor from one window to the next, since each estimate is noisy too."""
    outlier_ratio: float = 9.0
    """A gradient is an outlier if it opposes the earlier ones, and its squared length is this many times that of the
    last. Rare events give such gradients, and between them whole windows look like signal."""
    outlier_decay: float = 0.98
    """The share of a remembered outlier that is left after each step. It is thus remembered for about 50 steps."""


_DAMPING = _Damping()


class NoiseDamping(NamedTuple):
    """A factor on the step size, and the window of steps that will next change it.

    The names of the fields are part of the optimizer's saved state. Lengths of gradients are whitened.
    """

    share: Tensor
    """The factor on the step size, which is at most one."""
    window: Tensor
    """The number of steps in the window so far."""
    gradient_sum: Tensor
    """The sum of the window's gradients."""
    square_sum: Tensor
    """The sum of their squared lengths."""
    last_square: Tensor
    """The squared length of the last gradient."""
    jolt: Tensor
    """What is left of the last outlier among the gradients."""

    @classmethod
    def initial(cls, mean: Tensor) -> NoiseDamping:
        """The state before any step."""
        zero = mean.new_zeros(())
        zeros = torch.zeros_like(mean)
        huge = zero + torch.finfo(torch.float32).max  # The first gradient is then no outlier.
        return cls(share=zero + 1, window=zero, gradient_sum=zeros, square_sum=zero, last_square=huge, jolt=zeros)

    def after(self, gradient: Tensor, factor: Factor, lr: float) -> NoiseDamping:
        """The state with one more gradient in its window. It reads no number from the device."""
        window = self.window + 1
        gradient_sum = self.gradient_sum + gradient
        old_outlier = _DAMPING.outlier_decay * self.jolt
        whitened, whitened_sum, whitened_outlier = factor.pull(torch.stack([gradient, gradient_sum, old_outlier]))
        square = whitened @ whitened
        square_sum = self.square_sum + square
        outlier_square = whitened_outlier @ whitened_outlier

        is_large = (square > _DAMPING.outlier_ratio * self.last_square) & (square > outlier_square)
        opposes_earlier_ones = whitened @ (whitened_sum - whitened) <= 0
        outlier = torch.where(is_large & opposes_earlier_ones, gradient, old_outlier)

        # At a step size η, gradients of variance ν leave the iterate with a variance of ην/2. So this is the sum of
        # squares that the whole step size would tolerate.
        tolerated = 2 * _DAMPING.iterate_variance * window * len(gradient) / lr
        is_signal = whitened_sum @ whitened_sum > _DAMPING.signal_ratio * square_sum
        next_share = torch.where(is_signal, torch.inf, tolerated / square_sum)
        is_damped = self.share < 1
        next_share = torch.where(is_damped, next_share.minimum(tolerated / outlier_square), next_share)
        next_share = next_share.clamp(self.share / _DAMPING.max_change, self.share * _DAMPING.max_change)

        # A window lasts until its steps add up to a whole Newton step. Then the share changes, and the sums restart.
        is_open = (window < _DAMPING.min_window) | (window * lr * self.share < 1)
        return NoiseDamping(
            share=torch.where(is_open, self.share, next_share.clamp(max=1.0)),
            window=window * is_open,
            gradient_sum=gradient_sum * is_open,
            square_sum=square_sum * is_open,
            last_square=square,
            jolt=outlier,
        )
