"""Interchangeable ways to get E∇V and E∇²V under a Gaussian."""

from .base import Estimator
from .deterministic import Cubature, Exact
from .hessian import Hessian
from .stein import Stein

__all__ = ["Cubature", "Estimator", "Exact", "Hessian", "Stein"]
