"""Which coordinates of a density interact, read from the operations of one run.

Each number that the run computes gets the set of coordinates that it depends on. A product couples the sets of its
two factors, and any other non-linear operation couples its set with itself. So a coupling shows even where it is
zero, and so does a kink, whose second derivative is zero almost everywhere. An unknown operation couples all it sees.
"""

from .propagation import find_couplings

__all__ = ["find_couplings"]
