"""The modules that pickles from earlier releases name, under the names that they had."""

import sys

from .basics import errors
from .gaussian import optimizer

sys.modules.update({f"{__package__}.errors": errors, f"{__package__}.optimizer": optimizer})
