"""What the user holds after a fit, and its files."""

from .posterior import Posterior, load

__all__ = ["Posterior", "load"]
