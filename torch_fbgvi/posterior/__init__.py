"""What a fit and a refinement return, and their files.

`posterior` has the two classes that the user holds, whose methods hand the work to `reports/` and `prediction/`.
`files` turns a result into plain data and back, `archive` writes that data safely, and `integrity` checks it on the way
in. `binding` notices if the model's data change after the fit.
"""

from .loading import load
from .posterior import Posterior, Refined

__all__ = ["Posterior", "Refined", "load"]
