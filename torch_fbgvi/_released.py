"""The modules that pickles from earlier releases name, under the names that they had."""

import sys

from .basics import errors
from .engine import batching, layout, parameters
from .gaussian import optimizer

_MOVED = {
    "errors": errors,
    "optimizer": optimizer,
    "potentials.batching": batching,
    "potentials.layout": layout,
    "potentials.parameters": parameters,
}

sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
