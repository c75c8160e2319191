"""The default solver, which chooses its own start, step sizes and numbers of draws.

It holds one set of draws fixed and descends to the optimum on that set. Then it does the same on larger, fresh sets,
until their optima agree.

    solver.py     One step from beginning to end. Start here.
    state.py      The stages of a fit, and all that it carries from one step to the next.
    warm_up.py    The cheap first stages, on a diagonal Gaussian and on part of the data.
    set_step.py   A step on a set of draws, which may be the last on that set.
    stopping.py   The stop rule, on plain numbers.
    revision.py   The tests of whether the family and the target are what they were taken for.
"""

from .solver import AdaptiveSolver
from .state import Stage
from .stopping import MAX_DRAWS

__all__ = ["MAX_DRAWS", "AdaptiveSolver", "Stage"]
