"""Gaussians whose precision has the pattern of the model's Hessian.

At the optimum Σ⁻¹ = E∇²V, so this family holds the best of all Gaussians, in memory near-linear in that pattern.

It is plain torch, and so follows the device. CHOLMOD, cholespy and qdldl would each add a compiled dependency, run
on the CPU alone or factorise only there, and give neither marginal variances nor a say over indefinite pivots.
"""

from .factor import Sparse
from .family import Pattern

__all__ = ["Pattern", "Sparse"]
