"""Which coordinates of a density interact, read from the operations of one run.

Each number that the run computes gets the set of coordinates that it depends on. A product couples the sets of its
two factors, and any other non-linear operation couples its set with itself. So a coupling shows even where it is
zero, and so does a kink, whose second derivative is zero almost everywhere. An unknown operation couples all it sees.

A sum over many coordinates would couple them all. But by the chain rule, what passes through one number adds a matrix
of rank at most two to the Hessian. So such sums can be counted and left out, for the low-rank family to take up.

`search` runs the function under a `tape`, and hands its `operations` to `propagation`, which works on `sets`.
"""

from .search import Couplings, find_couplings, merged

__all__ = ["Couplings", "find_couplings", "merged"]
