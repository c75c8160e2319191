"""The status of a fit that has ended, and its cause.

The stop rule sees only numbers. These functions ask the model why a fit did not settle: its posterior may be improper,
its floats may have too few digits, or its density may jump or have a wall, beyond which it is not finite.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.errors import FitError, InputError
from ..engine.target import RANDOM_DENSITY, Target
from ..estimators.stein import SteinEstimate
from .base import Iterate, Outcome


@dataclass(frozen=True)
class _Thresholds:
    """Where each cause is taken to be present."""

    far_out: float = 1e12
    """No proper prior is still flat this many times further out than the fit has gone."""
    collinear: float = 0.03
    """The limit on a marginal sd over its conditional sd, times the model's epsilon. Beyond it, the curvature of some
    combination of the latents is lost in rounding."""
    coarse_floats: float = 0.25
    """The limit on the spacing of the model's floats, in conditional sds. Beyond it, the draws fall on so few distinct
    numbers that even a settled fit is not believed."""
    unexplained_slope: float = 0.05
    """The limit on a whitened slope of V that its gradient does not show. It moves the optimum by as many sds."""


_THRESHOLDS = _Thresholds()

_PROPER_PRIOR = "Give it a proper prior, or remove it from the model."


class Ending(NamedTuple):
    """How descent on a set of draws ended. The error and the distance are in posterior sds."""

    error: float
    """The estimated Monte Carlo error."""
    distance: float
    """The distance still to go to the optimum on this set."""
    num_draws: int
    stalled: bool
    """Whether no step helped, although the optimum was still far."""
    met_wall: bool
    """Whether the last line search met a point where V is not finite."""
    estimate: SteinEstimate
    """The estimates from which the last step was proposed."""
    wandering: Tensor | None = None
    """How far each mean has moved since the set before, in sds, if that gained next to nothing."""


def verdict(potential: Target, iterate: Iterate, ending: Ending, tolerance: float) -> Outcome:
    """The status of a fit that the stop rule has ended, with its cause."""
    error = ending.error
    distance = ending.distance
    imprecise = too_few_digits(potential, iterate)
    jump = unexplained_slope(potential, ending.estimate.mismatch)
    if error <= tolerance and not imprecise and not jump:
        return Outcome("converged", f"The estimated error in any mean or sd is at most {max(error, distance):.1g} sd.")
    if is_random(potential, iterate.mean):
        raise InputError(RANDOM_DENSITY)
    refuse_improper(potential, iterate)
    if imprecise:
        return Outcome("imprecise", imprecise)

    advice = float64_advice(potential)
    is_at_a_wall = ending.met_wall or potential.violation is not None
    if ending.wandering is not None and not (jump or is_at_a_wall):
        return Outcome(
            "flat",
            f"The ELBO is final, but it is nearly flat along {potential.layout.names_along(ending.wandering)}, where "
            f"the optimum still moves by {error:.1g} sd. Either the model has a symmetry, as in a factor model or a "
            "network, and what does not depend on it can be used, or the posterior is far from Gaussian. Constrain "
            "those sites, call refine(), or raise max_draws to go on regardless.",
        )
    if jump or ending.stalled or potential.violation:
        stuck = f"No step improves the ELBO, with about {distance:.2g} sd still to go. Reparameterise the model."
        cause = wall(potential) if is_at_a_wall else jump or stuck
        return Outcome("stalled", cause + advice)
    return Outcome(
        "max_draws",
        f"With {ending.num_draws:,} draws a step the Monte Carlo error is still about {error:.2g} sd, so the "
        f"posterior is far from Gaussian. Reparameterise the model, or raise tolerance or max_draws.{advice}",
    )


def is_random(potential: Target, point: Tensor) -> bool:
    """Whether two evaluations at `point` differ by more than rounding."""
    first = potential.values(point[None])
    second = potential.values(point[None])
    return not torch.allclose(first, second, rtol=100 * potential.epsilon)


def refuse_improper(potential: Target, iterate: Iterate) -> None:
    """Raise if the iterate is running off along a direction that nothing constrains."""
    sds = iterate.factor.marginal_sds()
    names_along = potential.layout.names_along
    ray = _ray_without_decay(potential, iterate.mean, sds)
    if ray is not None:
        raise FitError(
            f"The posterior is improper: nothing constrains {names_along(ray)}, where the density never falls "
            f"off. A site with no density, or separable data under a flat prior, does that. {_PROPER_PRIOR}"
        )
    inflation = sds / iterate.factor.conditional_sds()
    if inflation.max() * potential.epsilon > _THRESHOLDS.collinear:
        raise FitError(
            f"The posterior is improper: nothing constrains a combination of {names_along(inflation, 0.01)}"
            f", as with collinear predictors under flat priors. {_PROPER_PRIOR}{float64_advice(potential)}"
        )


def _ray_without_decay(potential: Target, mean: Tensor, sds: Tensor) -> Tensor | None:
    """A direction in which the density is no lower far out than at the mean, if one of the likely ones is such.

    The likely ones are the widest coordinate, and the direction in which the mean has drifted from the origin.
    """
    widest = torch.zeros_like(mean).index_fill_(0, sds.argmax(), 1.0)
    drift = mean / mean.abs().max().clamp(min=1e-30)
    main_drift = drift * (drift.abs() > 0.01)
    rays = torch.stack([widest, -widest, main_drift, drift])
    reach = torch.maximum(_THRESHOLDS.far_out * mean.abs().max().clamp(min=1.0), 100 * sds.max())
    reach = reach.clamp(max=torch.finfo(potential.dtype).max ** 0.9)
    value_at_mean, *far_values = potential.values(torch.cat([mean[None], mean + reach * rays]))
    for ray, value in zip(rays, far_values, strict=True):
        is_no_higher = value.isfinite() and value <= value_at_mean + 1
        if ray.any() and is_no_higher:
            return ray
    return None


def float64_advice(potential: Target) -> str:
    """A sentence that suggests float64, if the model is not in it already."""
    if potential.epsilon <= torch.finfo(torch.float64).eps:
        return ""
    return (
        " The model runs in float32, which may have too few digits for it: convert the data to float64, "
        "or centre and scale the predictors."
    )


def too_few_digits(potential: Target, iterate: Iterate) -> str | None:
    """A message, if the posterior is narrower than the model's floats can resolve."""
    mean, factor, _ = iterate
    rounding = potential.epsilon * (mean.abs() + factor.marginal_sds()) / factor.conditional_sds()
    if rounding.max() <= _THRESHOLDS.coarse_floats:
        return None
    return (
        f"The posterior of {potential.layout.names_along(rounding)} is narrower than the model's floating-point "
        f"numbers can resolve.{float64_advice(potential) or ' Centre and scale the model, or check that it is proper.'}"
    )


def unexplained_slope(potential: Target, mismatch: Tensor) -> str | None:
    """A message, if the values of V contradict its gradients."""
    if not mismatch.max() > _THRESHOLDS.unexplained_slope:
        return None
    return (
        f"The log density is not differentiable in {potential.layout.names_along(mismatch.clamp(min=0))}: its values "
        "change in a way that its gradient does not show. Look for a jump, a .detach(), an .item() or a rounding."
    )


def wall(potential: Target) -> str:
    """The message for a fit that keeps meeting points where V is not finite."""
    detail = ""
    if potential.violation:
        detail = f" Where the Gaussian has mass, {potential.violation}."
    elif potential.last_failure:
        detail = f" The model raised {potential.last_failure}"
    return (
        "The log density is not finite in the tails of the Gaussian. Give each bounded latent a prior or a constraint "
        f"with that support, and add jitter to any matrix that is factorised.{detail}"
    )
