"""The default estimator: E∇V and E∇²V from gradients alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from ..basics.errors import InputError, check_count
from ..engine.target import Target
from ..families import Expectations, Factor, Pairs, from_plain
from ..families.normal_draws import MIN_PAIRS
from ..gaussian import GaussianVariational
from ..potentials.base import Potential
from .base import Estimator


class SteinEstimate(NamedTuple):
    """The expectations, and by-products of the same evaluations."""

    expectations: Expectations
    parameter_gradient: Tensor
    """The gradient of E V in the model's parameters, if asked for."""
    mismatch: Tensor
    """For each whitened coordinate, by how much the slope of V's values differs from that of its gradients,
    beyond what noise explains. It is positive only where ∇V is not the derivative of V."""
    spread: Tensor
    """The sd of log q + V over the draws. The noise in the estimates is of that order, and zero for an exact fit."""


# Standard errors that a mismatch must exceed. Noise does not reach this even among a million coordinates.
_MISMATCH_ERRORS = 6.0


def stein_estimate(
    potential: Target, mean: Tensor, factor: Factor, pairs: Pairs, with_parameters: bool = False
) -> SteinEstimate:
    """Estimate by Stein's identity, W = E[(Lᵀ∇V) zᵀ], on the points m ± Lz. It is exact for a Gaussian target."""
    value = mean.new_zeros(())
    gradient = torch.zeros_like(mean)
    cross = torch.zeros_like(factor.tensor)
    unexplained = torch.zeros_like(mean)
    unexplained_squares = torch.zeros_like(mean)
    parameter_gradients = []
    excesses = []
    for white, offsets in pairs.under(factor):
        found = potential.evaluate(torch.cat([mean + offsets, mean - offsets]), with_parameters)
        above, below = found.values.chunk(2)
        gradients_above, gradients_below = found.gradients.chunk(2)
        value += found.values.sum()
        block_gradient = found.gradients.sum(0)
        gradient += block_gradient
        cross += 2 * factor.cross(white, (gradients_above - gradients_below).div_(2), offsets)
        parameter_gradients.append(found.parameter_gradient)
        excesses.append(found.values - torch.linalg.vector_norm(white, dim=1).square().repeat(2) / 2)
        # The odd part of V that the mean gradient leaves unexplained. Its slope is zero if ∇V is V's derivative.
        odd = (above - below) / 2 - offsets @ (block_gradient / len(found.values))
        unexplained += odd @ white
        unexplained_squares += odd.square() @ white.square()
    count = 2 * pairs.size
    whitened_hessian = factor.curvature(cross / count)
    mismatch = (unexplained.abs() - _MISMATCH_ERRORS * unexplained_squares.sqrt()) / pairs.size
    expectations = Expectations(value / count, gradient / count, whitened_hessian)
    return SteinEstimate(
        expectations, torch.stack(parameter_gradients).sum(0) / count, mismatch, torch.cat(excesses).std()
    )


@dataclass(frozen=True)
class Stein(Estimator):
    """Gradients alone, on antithetic draws with unit sample covariance. This is the default.

    Args:
        num_draws: Fresh draws for each step, at least 2d in the dense family. By default `fit` chooses the number,
            and raises it as it nears the optimum.
    """

    num_draws: int | None = None

    def __post_init__(self) -> None:
        if self.num_draws is not None:
            check_count("num_draws", self.num_draws, minimum=2)

    def __call__(self, potential: Potential, mean: Tensor, factor: Tensor, seed: int) -> Expectations:
        return self.estimate(potential, mean, from_plain(factor), seed)

    def estimate(self, potential: Potential, mean: Tensor, factor: Factor, seed: int) -> Expectations:
        count = factor.family.least_pairs(len(mean)) if self.num_draws is None else self.num_draws // 2
        if count < factor.fewest_pairs():
            raise InputError(
                f"Stein needs num_draws >= {2 * factor.fewest_pairs()} here (2d in the dense family), "
                f"but got {self.num_draws}. Raise it, or leave it out."
            )
        return stein_estimate(potential, mean, factor, factor.pairs(count, seed)).expectations

    def _loss(self, potential: Potential, q: GaussianVariational, caller: Module) -> Tensor:
        if q._root.has_plain_form:
            return super()._loss(potential, q, caller)
        return potential(caller(self.num_draws or 2 * MIN_PAIRS)).mean()
