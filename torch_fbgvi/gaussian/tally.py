"""How ``backward()`` hands the optimizer its estimates, and how those are read back.

Everything travels in the ``.grad`` of parameters, so that gradient accumulation and DistributedDataParallel treat
it like any other gradient. The mean's holds b. That of `stretch` holds the estimate of the curvature. That of `tally`
is no derivative: it holds the draws' sample covariance minus I, their mean, their noise level, a count of the
backward passes to divide those by, and a checksum of the other two gradients.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.errors import FitError
from ..families import Factor

# The tally's entries are multiplied by this, so that no clipping by value reaches them and no norm feels them.
_SMALL = 2.0**-10
# The positions of the tally's last three entries. Those before them describe the draws.
_NOISE, _COUNT, _CHECKSUM = -3, -2, -1
# Draws whose average is further than this from the mean, in sds, did not come in pairs. Rounding leaves far less.
MAX_IMBALANCE = 0.01
# Gradients that miss their checksum by more than this share were altered. Even a compressed all-reduce rounds less.
MAX_MISMATCH = 0.01


class Gradients(NamedTuple):
    """The estimates in ``.grad``."""

    gradient: Tensor
    """b, the estimate of E∇V."""
    cross: Tensor
    """The average of `Factor.training_cross`."""
    noise: float = 0.0
    """The relative variance that too few draws leave in W."""
    unpaired: bool = False
    """Whether the draws came singly."""
    altered: bool = False
    """Whether something has changed the gradients in a way that cannot be undone."""


def size(root: Factor) -> int:
    """The length of the tally."""
    return root.tensor.numel() + root.dim + 3


def is_empty(tally: Tensor | None) -> bool:
    """Whether no backward pass has reached it since the gradients were zeroed."""
    return tally is None or not tally[_COUNT]


def _tally(root: Factor, gradient: Tensor, cross: Tensor, noise: float) -> Tensor:
    tally = gradient.new_zeros(size(root))
    tally[_NOISE] = noise * _SMALL
    tally[_COUNT] = _SMALL
    tally[_CHECKSUM] = (gradient.sum() + cross.sum()) * _SMALL
    return tally


class Draw(torch.autograd.Function):
    """x = m + L(I + A)z at A = 0. By Stein's identity the gradient in A estimates the whitened Hessian."""

    @staticmethod
    def forward(ctx: Any, mean: Tensor, stretch: Tensor, tally: Tensor, q: Any, white: Tensor, noise: float) -> Tensor:
        # The factor is not saved for backward: DistributedDataParallel rewrites buffers, unchanged, at every call.
        ctx.q = q
        ctx.root = q._root
        ctx.noise = noise
        ctx.white = white
        ctx.save_for_backward(white)
        with torch.autocast(mean.device.type, enabled=False):
            return mean + ctx.root.color(white)

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        root = ctx.root
        white = ctx.white
        (recomputed,) = ctx.saved_tensors
        if recomputed.data_ptr() != white.data_ptr() and not torch.equal(recomputed, white):
            raise FitError(
                "Activation checkpointing recomputed q(n) with other draws, since q was called again in between. "
                "Call q(n) outside the checkpointed function, and pass the draws in."
            )
        gradient = gradients.sum(0)
        cross = root.training_cross(white, gradients)
        tally = _tally(root, gradient, cross, ctx.noise)
        if ctx.noise:
            excess = root.draw_excess(white)
            tally[:_NOISE] = torch.cat([excess.reshape(-1), white.mean(0)]) * _SMALL
        ctx.q._count_pass()
        return gradient, cross, tally, None, None, None


class Estimate(torch.autograd.Function):
    """E V, whose gradients are the given estimates."""

    @staticmethod
    def forward(ctx: Any, mean: Tensor, stretch: Tensor, tally: Tensor, q: Any, expectations: Any) -> Tensor:
        value, ctx.gradient, ctx.cross = (part.to(mean.dtype) for part in expectations)
        ctx.q = q
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        gradient = weight * ctx.gradient
        cross = weight * ctx.cross
        ctx.q._count_pass()
        return gradient, cross, _tally(ctx.q._root, gradient, cross, 0.0), None, None


def read(root: Factor, gradient: Tensor, cross: Tensor, tally: Tensor, passes: int, unscaled: bool) -> Gradients:
    """The estimates from `passes` backward passes, with any clipping by norm undone.

    Clipping scales the count like the rest, and so shows its factor. A loss scaler, if it has `unscaled` the
    gradients, has done so too, by a power of two that must stay.
    """
    total = gradient.abs().sum() + cross.abs().sum()
    mismatch = (gradient.sum() + cross.sum() - tally[_CHECKSUM] / _SMALL).abs() / total
    averages = tally / tally[_COUNT].clamp(min=torch.finfo(tally.dtype).tiny)
    excess, drift = averages[:_NOISE].split([cross.numel(), root.dim])
    numbers = torch.stack([tally[_COUNT] / _SMALL, mismatch, averages[_NOISE], drift.norm()])
    count, mismatch, noise, imbalance = numbers.tolist()  # one wait for the device

    altered = mismatch > MAX_MISMATCH
    shrinkage = count / max(passes, 1)
    is_shrunk = 0 < shrinkage < 1 - 1e-6
    if is_shrunk and unscaled:
        altered = altered or not _is_power_of_two(shrinkage)
    elif is_shrunk:
        gradient = gradient / shrinkage
        cross = cross / shrinkage
    if not noise:
        return Gradients(gradient, cross, altered=altered)
    # Control variates: near the optimum the estimates err as the sample mean and covariance of the draws do.
    gradient = gradient - root.push(drift)
    cross = cross - excess.reshape(cross.shape)
    return Gradients(gradient, cross, noise, unpaired=imbalance > MAX_IMBALANCE, altered=altered)


def _is_power_of_two(number: float) -> bool:
    exponent = math.log2(number)
    return abs(exponent - round(exponent)) <= 1e-3
