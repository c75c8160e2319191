"""A fit, as a Pyro guide."""

# Pickles name `_Source` here.
from .guide import AutoFBGVI, _Source

__all__ = ["AutoFBGVI", "_Source"]
