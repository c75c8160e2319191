"""The module that a pickled `Refined` of an earlier release names."""

from .posterior import Refined

__all__ = ["Refined"]
