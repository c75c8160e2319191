"""The other optima of a posterior.

`multistart` descends from dispersed starts. `surveying` sorts the places where they end into distinct optima, and
`relabelling` tells it which are one answer with its components in another order. `weighing` fits a Gaussian at each.
"""

from .surveying import Survey, survey
from .weighing import ROUGH_DRAWS, ROUGH_TOLERANCE, Mode, Modes, better_mode, weigh_modes

__all__ = [
    "ROUGH_DRAWS",
    "ROUGH_TOLERANCE",
    "Mode",
    "Modes",
    "Survey",
    "better_mode",
    "survey",
    "weigh_modes",
]
