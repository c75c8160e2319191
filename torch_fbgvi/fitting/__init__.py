"""From options to a solver, and the loop that runs it."""

from .inference import infer
from .methods import bwgd, fit, laplace

__all__ = ["bwgd", "fit", "infer", "laplace"]
