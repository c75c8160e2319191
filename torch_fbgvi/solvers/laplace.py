"""The Laplace approximation: Newton's method to a mode, and the inverse Hessian there."""

from __future__ import annotations

import torch
from torch import Tensor

from ..basics.errors import FitError
from ..estimators.hessian import whitened_hessian_at
from ..families import Dense
from ..families.base import MAX_STEP_SIZE
from ..potentials.base import Potential
from . import causes
from .base import Iterate
from .descent import NOISE_ULPS, RAY_POWER
from .start import cold_start

# At a regular mode the Newton step vanishes and the Hessian stops changing, both far below this (in sds).
MODE_TOLERANCE = 1e-3
# Steps in a row with no lower point along the Newton direction. The whitening may still be improving.
MAX_IDLE_STEPS = 30


def find_mode(potential: Potential, max_steps: int) -> tuple[Iterate, list[float]]:
    """N(mode, inverse Hessian), and the length of each Newton step in sds."""
    mean, sds = cold_start(potential, 0)
    factor = Dense(sds.diag())
    tolerance = max(MODE_TOLERANCE, 100 * potential.epsilon**0.5)
    lengths: list[float] = []
    idle = 0
    while len(lengths) < max_steps and idle < MAX_IDLE_STEPS:
        (value,), (gradient,), _ = potential.evaluate(mean[None])
        hessian = whitened_hessian_at(potential, mean, factor)
        if not (value + gradient.sum() + hessian.square().sum()).isfinite():
            break
        spectrum = factor.spectrum(hessian)
        curvatures = spectrum.values
        step_sizes = spectrum.step_sizes(MAX_STEP_SIZE)
        shift = -spectrum.apply(step_sizes, factor.pull(gradient))
        step = factor.color(shift)
        factor = Dense(factor.tensor @ spectrum.matrix(step_sizes.sqrt()))
        lengths.append(float(shift.abs().max()))
        if lengths[-1] < tolerance and (curvatures - 1).abs().max() < tolerance:
            found = Iterate(mean + step, factor, mean.new_zeros(0))
            if causes.too_few_digits(potential, found):
                break
            return found, lengths
        mean, improved = _line_search(potential, mean, step, value)
        idle = 0 if improved else idle + 1
    raise _no_laplace(potential, factor, still_rising=idle == 0)


def _line_search(potential: Potential, point: Tensor, step: Tensor, value: Tensor) -> tuple[Tensor, bool]:
    """The lowest point at a power of two times `step`, and whether it is below `value` by more than rounding."""
    powers = torch.arange(-4 * RAY_POWER, RAY_POWER + 1, dtype=point.dtype, device=point.device)
    trials = point + 2.0 ** powers[:, None] * step
    values = potential.values(trials)
    lowest = values.min()
    noise = NOISE_ULPS * potential.epsilon * value.abs()
    if lowest > value + noise:
        return point, False
    # Where rounding hides the differences, the whole Newton step is the best guess.
    whole_step = 4 * RAY_POWER
    chosen = whole_step if values[whole_step] <= lowest + noise else int(values.argmin())
    return trials[chosen], bool(lowest < value - noise)


def _no_laplace(potential: Potential, factor: Dense, still_rising: bool) -> FitError:
    log_sds = factor.marginal_sds().log()
    names = potential.layout.names_along(log_sds, 0.7)
    collapsed = -log_sds.min() > log_sds.max()
    if still_rising or collapsed:
        cause = f"found no mode: the density keeps rising, or spikes, in {names}, as in a centred hierarchical model"
    else:
        cause = f"has no regular mode: at the peak, the Hessian is singular or not positive definite in {names}"
    return FitError(
        f"The Laplace approximation {cause}. Use fit, which needs no mode.{causes.float64_advice(potential)}"
    )
