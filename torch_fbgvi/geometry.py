"""Bures-Wasserstein geometry, as pure functions of a mean and a square-root factor.

A Gaussian N(m, Σ) is a pair ``(mean, factor)`` with Σ = L Lᵀ. A dense factor L has shape (d, d) and
need not be triangular. A factor of shape (d,) stands for a diagonal matrix, and then every other
matrix argument and result is a diagonal of shape (d,) too. No function forms Σ, because that would
square the condition number.

For a potential V, ``gradient`` is b = E∇V and ``whitened_hessian`` is W = Lᵀ S L with S = E∇²V.
"""

from .families.bures import *  # noqa: F403
from .families.bures import __all__  # noqa: F401
