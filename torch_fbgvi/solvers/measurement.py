"""The paper's two measures of progress, taken apart from the noise of the steps."""

from __future__ import annotations

from ..estimators import Estimator, Exact, Stein
from ..potentials.base import Potential
from ..potentials.closed_form import ClosedFormPotential
from .base import Iterate

# The pairs of draws in a measurement. The same ones serve every time, so even this few give a smooth curve.
MEASURING_PAIRS = 256


def measure(potential: Potential, iterate: Iterate, estimator: Estimator | None = None) -> tuple[float, float]:
    """The ELBO and the squared BW gradient norm: exact if the potential or `estimator` has closed forms."""
    mean, factor, _ = iterate
    if isinstance(potential, ClosedFormPotential):
        estimator = Exact()
    elif not isinstance(estimator, Exact):
        estimator = Stein(2 * max(MEASURING_PAIRS, factor.family.least_pairs(len(mean))))
    value, gradient, hessian = estimator.estimate(potential, mean, factor, 0)
    return float(factor.entropy() - value), float(factor.gradient_norm_squared(gradient, hessian))
