"""The default estimator: E∇V and E∇²V from gradients alone.

For x = m + Lz with a standard normal z, Stein's identity gives the whitened Hessian as W = E[(Lᵀ∇V) zᵀ]. The draws come
in antithetic pairs ±z with unit sample covariance, which makes the estimates exact for a Gaussian target.
"""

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
    log_weight_sd: Tensor
    """The sd of log q + V over the draws. The noise in the estimates is of that order, and zero for an exact fit."""


# A mismatch counts only beyond this many standard errors. Noise does not reach that even among a million coordinates.
_MISMATCH_ERRORS = 6.0


def stein_estimate(
    potential: Target, mean: Tensor, factor: Factor, pairs: Pairs, with_parameters: bool = False
) -> SteinEstimate:
    """The estimates from V and ∇V at the points m ± Lz, which are evaluated one block at a time."""
    value_sum = mean.new_zeros(())
    gradient_sum = torch.zeros_like(mean)
    cross_sum = torch.zeros_like(factor.tensor)
    slope_check = _SlopeCheck(mean)
    parameter_gradients = []
    negative_log_weights = []
    for white, offsets in pairs.under(factor):
        found = potential.evaluate(torch.cat([mean + offsets, mean - offsets]), with_parameters)
        block_gradient = found.gradients.sum(0)
        gradients_above, gradients_below = found.gradients.chunk(2)
        value_sum += found.values.sum()
        gradient_sum += block_gradient
        cross_sum += 2 * factor.cross(white, (gradients_above - gradients_below).div_(2), offsets)
        slope_check.add(white, offsets, found.values, block_gradient / len(found.values))
        parameter_gradients.append(found.parameter_gradient)
        negative_log_weights.append(found.values - torch.linalg.vector_norm(white, dim=1).square().repeat(2) / 2)
    num_draws = 2 * pairs.size
    whitened_hessian = factor.curvature(cross_sum / num_draws)
    return SteinEstimate(
        expectations=Expectations(value_sum / num_draws, gradient_sum / num_draws, whitened_hessian),
        parameter_gradient=torch.stack(parameter_gradients).sum(0) / num_draws,
        mismatch=slope_check.mismatch(pairs.size),
        log_weight_sd=torch.cat(negative_log_weights).std(),
    )


class _SlopeCheck:
    """Compares the slope of V's values with its gradients. A jump or a detached term makes the two differ.

    It takes the odd part of V over each pair, less what the average gradient explains. If ∇V is the derivative of V,
    that residual is uncorrelated with each whitened coordinate.
    """

    def __init__(self, mean: Tensor) -> None:
        self._sums = torch.zeros_like(mean)
        self._square_sums = torch.zeros_like(mean)

    def add(self, white: Tensor, offsets: Tensor, values: Tensor, average_gradient: Tensor) -> None:
        """Count one block of pairs. `values` holds V at m + `offsets`, and then at m - `offsets`."""
        above, below = values.chunk(2)
        residuals = (above - below) / 2 - offsets @ average_gradient
        self._sums += residuals @ white
        self._square_sums += residuals.square() @ white.square()

    def mismatch(self, num_pairs: int) -> Tensor:
        """The slope of the residuals along each whitened coordinate, less what noise can explain."""
        return (self._sums.abs() - _MISMATCH_ERRORS * self._square_sums.sqrt()) / num_pairs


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
