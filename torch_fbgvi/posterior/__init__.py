"""What a fit and a refinement return, and their files."""

from .loading import load
from .posterior import Posterior, Refined

__all__ = ["Posterior", "Refined", "load"]
