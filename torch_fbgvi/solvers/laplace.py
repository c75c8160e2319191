"""The Laplace approximation: Newton's method to a mode, and the inverse Hessian there."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.errors import FitError
from ..estimators.hessian import whitened_hessian_at
from ..families import Dense
from ..families.base import MAX_STEP_SIZE
from ..potentials.base import Potential
from . import causes
from .base import Iterate
from .descent import NOISE_ULPS
from .start import cold_start


@dataclass(frozen=True)
class _Newton:
    """When Newton's method ends, and which lengths its line search tries."""

    tolerance: float = 1e-3
    """At a regular mode, the step in sds and the relative change of the Hessian both fall far below this."""
    max_idle_steps: int = 30
    """It gives up after this many steps in a row that find no lower point. Each may still improve the whitening."""
    num_halvings: int = 24
    """The line search halves the Newton step up to this many times, which covers the digits of a float32."""
    num_doublings: int = 6
    """It also doubles the step up to this many times, since Newton's steps are too short on an exponential slope."""


_NEWTON = _Newton()


def find_mode(potential: Potential, max_steps: int) -> tuple[Iterate, list[float]]:
    """N(mode, inverse Hessian), and the length of each Newton step in sds."""
    mean, sds = cold_start(potential, 0)
    factor = Dense(sds.diag())
    tolerance = max(_NEWTON.tolerance, 100 * potential.epsilon**0.5)
    lengths: list[float] = []
    idle_steps = 0
    while len(lengths) < max_steps and idle_steps < _NEWTON.max_idle_steps:
        (value,), (gradient,), _ = potential.evaluate(mean[None])
        hessian = whitened_hessian_at(potential, mean, factor)
        if not (value + gradient.sum() + hessian.square().sum()).isfinite():
            break
        spectrum = factor.spectrum(hessian)
        step_sizes = spectrum.step_sizes(MAX_STEP_SIZE)
        shift = -spectrum.apply(step_sizes, factor.pull(gradient))
        step = factor.color(shift)
        factor = Dense(factor.tensor @ spectrum.matrix(step_sizes.sqrt()))
        lengths.append(float(shift.abs().max()))
        hessian_has_settled = (spectrum.values - 1).abs().max() < tolerance
        if lengths[-1] < tolerance and hessian_has_settled:
            found = Iterate(mean + step, factor, mean.new_zeros(0))
            if causes.too_few_digits(potential, found):
                break
            return found, lengths
        mean, improved = _line_search(potential, mean, step, value)
        idle_steps = 0 if improved else idle_steps + 1
    raise _no_laplace(potential, factor, still_rising=idle_steps == 0)


def _line_search(potential: Potential, point: Tensor, step: Tensor, value: Tensor) -> tuple[Tensor, bool]:
    """The lowest point at a power of two times `step`, and whether it is below `value` by more than rounding."""
    powers = torch.arange(-_NEWTON.num_halvings, _NEWTON.num_doublings + 1, dtype=point.dtype, device=point.device)
    trials = point + 2.0 ** powers[:, None] * step
    values = potential.values(trials)
    lowest = values.min()
    noise = NOISE_ULPS * potential.epsilon * value.abs()
    if lowest > value + noise:
        return point, False
    # Where rounding hides the differences, the whole Newton step is the best guess.
    whole_step = _NEWTON.num_halvings
    chosen = whole_step if values[whole_step] <= lowest + noise else int(values.argmin())
    return trials[chosen], bool(lowest < value - noise)


def _no_laplace(potential: Potential, factor: Dense, still_rising: bool) -> FitError:
    """The refusal for a search that found no regular mode. It names the sites with the widest sds."""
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
