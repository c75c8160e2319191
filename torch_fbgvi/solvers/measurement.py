"""The paper's two measures of progress, taken apart from the noise of the steps."""

from __future__ import annotations

from ..estimators import Estimator, Exact, Stein
from ..estimators.stein import least_pairs
from ..geometry import bw_gradient_norm_squared, entropy, is_diagonal
from ..potentials.base import Potential
from ..potentials.targets import ClosedFormPotential
from .base import Iterate

# The same draws serve every measurement, so a recorded curve is smooth.
MEASURING_PAIRS = 256


def measure(potential: Potential, iterate: Iterate, estimator: Estimator | None = None) -> tuple[float, float]:
    """The ELBO and the squared BW gradient norm: exact if the potential or `estimator` has closed forms."""
    mean, factor, _ = iterate
    if isinstance(potential, ClosedFormPotential):
        estimator = Exact()
    elif not isinstance(estimator, Exact):
        estimator = Stein(2 * max(MEASURING_PAIRS, least_pairs(len(mean), is_diagonal(factor))))
    value, gradient, hessian = estimator(potential, mean, factor, 0)
    return float(entropy(factor) - value), float(bw_gradient_norm_squared(factor, gradient, hessian))
