"""The Gaussian as a torch module, and the optimizer that updates it in place."""

from .module import GaussianVariational
from .optimizer import FBGVIOptimizer

__all__ = ["FBGVIOptimizer", "GaussianVariational"]
