"""Why a fit does not settle: an improper posterior, too few digits, a wall, a jump."""

from __future__ import annotations

import torch
from torch import Tensor

from ..errors import FitError, InputError
from ..geometry import conditional_sds, marginal_sds
from ..potentials.base import RANDOM_DENSITY, Potential
from .base import Iterate

# No proper prior is still flat this many times further out than the fit has gone.
FAR_OUT = 1e12
# Marginal over conditional sd, times the model's epsilon. Beyond this, a contrast is lost in rounding.
COLLINEAR_ROUNDING = 0.03
# Spacing of the model's floats, in conditional sds, beyond which even a settled fit is not believed.
MAX_ROUNDING = 0.25
# Slope of V, in whitened units, that its gradient may fail to explain. It moves the optimum by as many sds.
MAX_MISMATCH = 0.05

_PROPER_PRIOR = "Give it a proper prior, or remove it from the model."


def refuse_improper(potential: Potential, iterate: Iterate) -> None:
    """Raise if the iterate is running off along a direction that nothing constrains."""
    mean, factor, _ = iterate
    sds, names_along = marginal_sds(factor), potential.layout.names_along
    widest = torch.zeros_like(mean).index_fill_(0, sds.argmax(), 1.0)
    drift = mean / mean.abs().max().clamp(min=1e-30)
    rays = torch.stack([widest, -widest, drift * (drift.abs() > 0.01), drift])
    reach = torch.maximum(FAR_OUT * mean.abs().max().clamp(min=1.0), 100 * sds.max())
    reach = reach.clamp(max=torch.finfo(potential.dtype).max ** 0.9)
    values = potential.values(torch.cat([mean[None], mean + reach * rays]))
    for ray, value in zip(rays, values[1:], strict=True):
        if ray.any() and value.isfinite() and value <= values[0] + 1:
            raise FitError(
                f"The posterior is improper: nothing constrains {names_along(ray)}, where the density never falls "
                f"off. A site with no density, or separable data under a flat prior, does that. {_PROPER_PRIOR}"
            )
    inflation = sds / conditional_sds(factor)
    if inflation.max() * potential.epsilon > COLLINEAR_ROUNDING:
        raise FitError(
            f"The posterior is improper: nothing constrains a combination of {names_along(inflation, 0.01)}"
            f", as with collinear predictors under flat priors. {_PROPER_PRIOR}{float64_advice(potential)}"
        )


def float64_advice(potential: Potential) -> str:
    """A sentence that suggests float64, if the model is not in it already."""
    if potential.epsilon <= torch.finfo(torch.float64).eps:
        return ""
    return (
        " The model runs in float32, which may have too few digits for it: convert the data to float64, "
        "or centre and scale the predictors."
    )


def too_few_digits(potential: Potential, iterate: Iterate) -> str | None:
    """A message, if the posterior is narrower than the model's floats can resolve."""
    mean, factor, _ = iterate
    rounding = potential.epsilon * (mean.abs() + marginal_sds(factor)) / conditional_sds(factor)
    if rounding.max() <= MAX_ROUNDING:
        return None
    return (
        f"The posterior of {potential.layout.names_along(rounding)} is narrower than the model's floating-point "
        f"numbers can resolve.{float64_advice(potential) or ' Centre and scale the model, or check that it is proper.'}"
    )


def unexplained_slope(potential: Potential, mismatch: Tensor) -> str | None:
    """A message, if the values of V contradict its gradients."""
    if not mismatch.max() > MAX_MISMATCH:
        return None
    return (
        f"The log density is not differentiable in {potential.layout.names_along(mismatch.clamp(min=0))}: its values "
        "change in a way that its gradient does not show. Look for a jump, a .detach(), an .item() or a rounding."
    )


def refuse_random(potential: Potential, iterate: Iterate) -> None:
    """Raise if two evaluations at one point differ by more than rounding."""
    first, second = (potential.values(iterate.mean[None]) for _ in range(2))
    if not torch.allclose(first, second, rtol=100 * potential.epsilon):
        raise InputError(RANDOM_DENSITY)


def wall(potential: Potential) -> str:
    """The message for a fit that keeps meeting points where V is not finite."""
    failure = f" The model raised {potential.last_failure}" if potential.last_failure else ""
    return (
        "The log density is not finite in the tails of the Gaussian. Give each bounded latent a prior or a constraint "
        f"with that support, and add jitter to any matrix that is factorised.{failure}"
    )
