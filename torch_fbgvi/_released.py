"""The modules that pickles from earlier releases name, under the names that they had."""

import sys

from .basics import errors
from .engine import batching, layout, parameters
from .gaussian import optimizer, variational
from .posterior import posterior
from .potentials import closed_form, matrix_bijections

_MOVED = {
    "errors": errors,
    "gaussian.module": variational,
    "optimizer": optimizer,
    "posterior.refined": posterior,
    "potentials.batching": batching,
    "potentials.layout": layout,
    "potentials.matrices": matrix_bijections,
    "potentials.parameters": parameters,
    "potentials.targets": closed_form,
}

sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
