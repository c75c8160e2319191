"""The FB-GVI step, which `fit` and `FBGVIOptimizer` share.

`plain_step` is the paper's Algorithm 1, and `whitened_step` is the same step in the coordinates that whiten the
iterate. The default solver checks each whitened step against the ELBO. A run that cannot do so, such as the
optimizer's, takes the safeguarded step of `trust_region.py`.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from . import Factor, Spectrum, from_plain
from .base import jko_scales
from .bures import forward_step, jko_step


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
