"""Fit the best Gaussian to a posterior, with Forward-Backward Gaussian variational inference."""

from . import _released, estimators, geometry  # noqa: F401
from .basics.errors import FBGVIError, FBGVIWarning
from .estimators.hessian import smoothness
from .fitting import bwgd, fit, infer, laplace
from .gaussian import FBGVIOptimizer, GaussianVariational
from .guide import AutoFBGVI
from .posterior import Posterior, Refined, load
from .potentials.base import Potential
from .potentials.closed_form import GaussianPotential, LogisticPotential
from .potentials.data import from_data
from .potentials.log_prob import from_log_prob
from .potentials.module import from_module
from .potentials.pyro.potential import from_pyro

__version__ = "0.1.0"

__all__ = [
    "AutoFBGVI",
    "FBGVIError",
    "FBGVIOptimizer",
    "FBGVIWarning",
    "GaussianPotential",
    "GaussianVariational",
    "LogisticPotential",
    "Posterior",
    "Potential",
    "Refined",
    "bwgd",
    "estimators",
    "fit",
    "from_data",
    "from_log_prob",
    "from_module",
    "from_pyro",
    "geometry",
    "infer",
    "laplace",
    "load",
    "smoothness",
]
