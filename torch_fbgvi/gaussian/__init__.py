"""The Gaussian as a torch module, and the optimizer that updates it in place."""

from .optimizer import FBGVIOptimizer
from .variational import GaussianVariational

__all__ = ["FBGVIOptimizer", "GaussianVariational"]
