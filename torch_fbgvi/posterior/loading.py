"""Opening a saved answer."""

from __future__ import annotations

from ..basics.errors import warn
from ..basics.tensors import ordinary_modes
from ..potentials.base import Potential, check_potential
from ..refining.answer import Answer
from . import files
from .files import PathLike
from .posterior import Posterior, Refined


@ordinary_modes()
def load(path: PathLike, potential: Potential, *, strict: bool = True) -> Posterior:
    """Open a file from `Posterior.save`, or a checkpoint, on the potential's device. It runs no code from the file.

    Like a fit, it sets any learned parameters of the model to their fitted values. A refined answer opens as one.

    Args:
        path: The file.
        potential: The same model, with the same data.
        strict: False skips the check that the log density is the same, and compares only names and shapes.
    """
    result = files.read(path, check_potential(potential), strict)[0]
    posterior = Posterior(potential, result)
    if result.refinement is not None:
        status = result.refinement.pop("status")
        posterior = Refined(posterior, Answer(**result.refinement), status)
    if not posterior.converged:
        warn(f"The saved fit had not converged ({posterior.status}). {posterior.message}")
    potential.parameters.assign(posterior.params)
    return posterior
