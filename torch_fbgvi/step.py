"""The FB-GVI step, which `fit` and `FBGVIOptimizer` share."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import color, forward_step, identity_like, is_diagonal, jko_scales, jko_step, symmetrize, times

# The default preconditioned step size. Half a Newton step converges in tens of steps and tolerates noise.
DEFAULT_LR = 0.5
# The least trust radius, in sds of the iterate. Steps near the optimum are far shorter, so noise never meets it.
MIN_RADIUS = 10.0
# A larger excess curvature shrinks an axis no faster, and its square would drown the other eigenvalues.
MAX_EXCESS = 1e4


class Expectations(NamedTuple):
    """What a step needs to know of the potential V, under q = N(m, L Lᵀ)."""

    value: Tensor
    """E V."""
    gradient: Tensor
    """b = E∇V, of shape (d,)."""
    whitened_hessian: Tensor
    """W = Lᵀ (E∇²V) L, symmetric and shaped like L. It is the identity at the best Gaussian."""


def plain_step(
    mean: Tensor, factor: Tensor, gradient: Tensor, whitened_hessian: Tensor, lr: float
) -> tuple[Tensor, Tensor]:
    """One iteration of the paper's Algorithm 1, with step size η = `lr`."""
    mean, half = forward_step(mean, factor, gradient, whitened_hessian, lr)  # m - ηb, and Σ½ = (I - ηS) Σ (I - ηS)
    return mean, jko_step(half, lr)  # Σ = ½(Σ½ + 2ηI + [Σ½(Σ½ + 4ηI)]^½)


class Spectrum(NamedTuple):
    """W = U diag(λ) Uᵀ. For a diagonal W the axes are the coordinates, and `axes` is None."""

    values: Tensor
    axes: Tensor | None

    @classmethod
    def of(cls, whitened_hessian: Tensor) -> Spectrum:
        """Decompose W."""
        if is_diagonal(whitened_hessian):
            return cls(whitened_hessian, None)
        return cls(*torch.linalg.eigh(whitened_hessian))

    def matrix(self, values: Tensor) -> Tensor:
        """U diag(`values`) Uᵀ."""
        return values if self.axes is None else (self.axes * values) @ self.axes.mT

    def apply(self, values: Tensor, vector: Tensor) -> Tensor:
        """U diag(`values`) Uᵀ `vector`."""
        return values * vector if self.axes is None else self.axes @ (values * (vector @ self.axes))

    def step_sizes(self, largest: float, damping: float = 1.0) -> Tensor:
        """The paper's η = 1/β along each axis, where β is |λ|, times `damping` and at most `largest`."""
        return (damping / self.values.abs()).clamp(max=largest)


class Move(NamedTuple):
    """A step in the coordinates z that whiten the iterate, x = m + Lz: N(0, I) becomes N(shift, U diag(scales²) Uᵀ)."""

    shift: Tensor
    scales: Tensor
    spectrum: Spectrum

    def apply(self, mean: Tensor, factor: Tensor, keep_frame: bool = False) -> tuple[Tensor, Tensor]:
        """The new mean and factor.

        With `keep_frame` the factor is stretched without being rotated, at the price of one more matrix
        product. Each fixed draw z then moves only as far as the Gaussian does.
        """
        mean, axes = mean + color(self.shift, factor), self.spectrum.axes
        if keep_frame or axes is None:
            return mean, times(factor, self.spectrum.matrix(self.scales))
        return mean, (factor @ axes) * self.scales


def whitened_step(whitened_gradient: Tensor, spectrum: Spectrum, lr: Tensor) -> Move:
    """Algorithm 1 in whitened coordinates, with a step size ``lr[i]`` along the i-th axis of W.

    There Σ = I commutes with W, so both half-steps act on each axis alone. Unequal step sizes are a
    further rescaling of the axes, which leaves the fixed points where they are.
    """
    shift = -spectrum.apply(lr, whitened_gradient)  # forward step on the mean
    half = 1 - lr * spectrum.values  # forward step on the scales
    return Move(shift, jko_scales(half, lr), spectrum)  # JKO step of the entropy


def complete_hessian(estimate: Tensor, noise: float, lr: float) -> Tensor:
    """A W that is safe to step with, from an unsymmetrised Stein estimate on fewer than 2d draws.

    Such an estimate sees a few directions, magnified by about 1 + `noise`, and is scaled back by as much.
    Its symmetric part pairs each stiff direction with a spurious negative one. Completing the square, so that
    I + η(W - I) = (I + ηD/2)(I + ηD/2)ᵀ, turns the stiff direction onto the true one, and adds only O(η).
    """
    identity = identity_like(estimate)
    excess = (estimate - identity) / (1 + noise)
    if is_diagonal(estimate):
        return identity + excess
    excess = excess * (MAX_EXCESS / excess.norm()).clamp(max=1.0)
    return identity + symmetrize(excess) + lr / 4 * excess @ excess.mT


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
    mean: Tensor, factor: Tensor, gradient: Tensor, whitened_hessian: Tensor, lr: float, trust: Trust, partial: bool
) -> tuple[Tensor, Tensor, Trust]:
    """`whitened_step`, safeguarded without any value of V and without a host synchronisation of its own.

    `partial` says that W misses some curvature, because it is diagonal or comes from fewer than 2d draws.
    """
    spectrum = Spectrum.of(whitened_hessian)
    # A small lr gives every axis the same step size, and that keeps noise in W from biasing the fixed point.
    step_sizes = spectrum.step_sizes(lr, damping=min(1.0, max(lr, DEFAULT_LR)))
    move = whitened_step(times(gradient, factor), spectrum, step_sizes)

    slope, gain = gradient @ trust.displacement, trust.gain
    # What W misses shows as an overshoot. Unseen correlations raise the curvature by a factor of at most d.
    gain = (gain * torch.where(slope > -trust.slope, 0.5, 1.05)).clamp(1 / len(mean) if partial else 1.0, 1.0)
    # The radius doubles while the last step still points downhill, and halves when it went too far.
    radius = (trust.radius * torch.where(slope < 0, 2.0, 0.5)).clamp(min=MIN_RADIUS)
    length = gain * move.shift.norm()
    move = move._replace(shift=move.shift * gain * (radius / length).clamp(max=1.0))

    new_mean, factor = move.apply(mean, factor)
    displacement = new_mean - mean
    return new_mean, factor, Trust(torch.minimum(radius, length), gain, displacement, gradient @ displacement)
