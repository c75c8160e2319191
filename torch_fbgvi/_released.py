"""The modules that pickles from earlier releases name, under the names that they had."""

import sys

from .basics import errors
from .engine import batching, layout, parameters
from .gaussian import optimizer
from .potentials import closed_form

_MOVED = {
    "errors": errors,
    "optimizer": optimizer,
    "potentials.batching": batching,
    "potentials.layout": layout,
    "potentials.parameters": parameters,
    "potentials.targets": closed_form,
}

sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
