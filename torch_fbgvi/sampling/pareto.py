"""Pareto-smoothed importance weights, after Vehtari, Simpson, Gelman, Yao and Gabry.

A generalised Pareto distribution is fitted to the largest weights, and its quantiles replace them. Its shape, k-hat,
tells whether averages under the weights can be believed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ..basics.errors import FitError
from ..basics.tensors import CPU

# Above this Pareto shape, importance sampling needs more draws than anyone can afford.
MAX_K_HAT = 0.7
# While no weight is this many times the average, the tail holds too little for its shape to matter.
HARMLESS_PEAK = 10.0
# Fewer effective draws than this cannot place a mean to 0.1 sd.
MIN_EFFECTIVE_DRAWS = 100


class Weights(NamedTuple):
    """Pareto-smoothed importance weights."""

    normalized: Tensor
    k_hat: float
    """The shape of the raw weights' tail. It is -inf if they have no tail."""
    log_sd: float
    """The sd of the raw log weights, among draws where the density is positive."""

    @property
    def effective_draws(self) -> float:
        """The importance-sampling effective sample size."""
        return float(1 / self.normalized.square().sum())

    @property
    def has_harmless_peak(self) -> bool:
        """Whether even the largest weight is so small that the shape of the tail does not matter."""
        return float(self.normalized.max()) * len(self.normalized) <= HARMLESS_PEAK

    @property
    def collapsed(self) -> bool:
        """Whether a few draws carry so much weight that averages under them are not to be believed."""
        has_few_draws = self.effective_draws < min(MIN_EFFECTIVE_DRAWS, len(self.normalized) / 4)
        has_heavy_tail = self.k_hat > MAX_K_HAT and not self.has_harmless_peak
        return has_few_draws or has_heavy_tail


def smooth(log_weights: Tensor) -> Weights:
    """Normalise the weights, with their tail smoothed."""
    finite = log_weights[log_weights.isfinite()]
    if len(finite) < 2:
        raise FitError("The density is not finite at the Gaussian's draws, so they have no weights. Fit again.")
    ascending, order = (log_weights - finite.max()).exp().cpu().double().sort()
    k_hat = _smooth_tail(ascending)
    normalized = torch.empty_like(ascending).index_copy_(0, order, ascending / ascending.sum())
    return Weights(normalized.to(log_weights), k_hat, float(finite.std()))


def _smooth_tail(ascending: Tensor) -> float:
    """Smooth the last of these weights in place, and return k-hat. The largest weight must be one."""
    size = math.ceil(min(len(ascending) / 5, 3 * math.sqrt(len(ascending))))
    cutoff = ascending[-size - 1]
    excess = ascending[-size:] - cutoff
    # The fit divides by the first quartile. It is zero for equal weights, and when most have underflowed.
    first_quartile = excess[max(0, size // 4 - 1)]
    can_be_fitted = first_quartile > 0 and excess[-1] > 1e-6
    if not can_be_fitted:
        return -math.inf if cutoff > 0 else math.inf
    with CPU:
        k_hat, scale = fit_generalized_pareto(excess / excess[-1])
    if not math.isfinite(k_hat):
        return math.inf
    levels = (torch.arange(size, dtype=torch.float64, device=CPU) + 0.5) / size
    quantiles = cutoff + excess[-1] * scale * torch.expm1(-k_hat * torch.log1p(-levels)) / k_hat
    if quantiles.isfinite().all():
        ascending[-size:] = quantiles.clamp(max=1.0)
    return k_hat
