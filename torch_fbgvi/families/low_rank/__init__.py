"""Gaussians whose precision is a sparse matrix S plus a matrix of low rank: S + Uᵀ K U.

At the optimum Σ⁻¹ = E∇²V. A model with fewer rows than coefficients, or with a few sums over many latents, has a
Hessian of this form, so the family holds the best of all Gaussians, in memory of d times the rank.

The rows of U, its *directions*, belong to the family, and `growth` tests them before each set of draws. A member
is a chain of two parts: the r numbers t = U x have any covariance, and given t the rest follows the precision S.
"""

from .factor import LowRank
from .family import Subspace

__all__ = ["LowRank", "Subspace"]
