"""The outcome of a fit as plain data, and the file that holds it."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..basics.tensors import map_tensors, working_dtype
from ..families import Factor, restore
from ..potentials.base import Potential
from ..solvers.base import Step
from ..solvers.modes import Survey
from . import archive
from .archive import PathLike

# Rounding moves V by some hundreds of units in the last place between devices. Other data or priors move it more.
FINGERPRINT_ULPS = 300
FINGERPRINT_NATS = 1e-3
# The most that other data may move a mean, in sds. It is of the order of a fit's own error.
FINGERPRINT_SHIFT = 0.05


class Result(NamedTuple):
    """Everything about a fit but its potential."""

    mean: Tensor
    factor: Factor
    parameters: dict[str, Tensor]
    method: str
    status: str
    message: str
    elbo: float
    history: list[Step]
    fingerprint: Tensor | None = None
    """V at two points of the posterior and its whitened gradient at the first, by which a file recognises its model."""
    survey: Survey | None = None
    """The other optima, if the fit looked for them. It is not saved."""
    refinement: Any = None
    """What `refine` made of the fit, as tensors and plain data."""


def fingerprint(result: Result, potential: Potential) -> Tensor:
    """V at the mean, and one sd from it in a fixed direction. Then Lᵀ∇V at the mean, which rounding hides less."""
    mean = result.mean.to(working_dtype(potential.device))
    direction = torch.arange(1, len(mean) + 1, dtype=mean.dtype, device=mean.device).cos()
    with potential.parameters.at(result.parameters), potential.doubled():
        factor = result.factor.to(mean)
        values, gradients, _ = potential.evaluate(torch.stack([mean, mean + factor.color(direction)]))
    return torch.cat([values.nan_to_num(torch.inf, torch.inf), factor.pull(gradients[0]).nan_to_num(0.0, 0.0, 0.0)])


def write(path: PathLike, result: Result, potential: Potential, checkpoint: dict[str, Any] | None = None) -> None:
    """Write a file of the current format. Whatever happens, `path` holds the old file or the new one, whole."""
    content = {
        **{field: value for field, value in result._asdict().items() if field != "survey"},
        "factor": result.factor.store(),
        "parameters": {str(name): value for name, value in result.parameters.items()},
        "history": [tuple(step) for step in result.history],
        "fingerprint": fingerprint(result, potential) if result.fingerprint is None else result.fingerprint,
        "epsilon": potential.epsilon,
        "layout": potential.layout.signature(),
        "violation": potential.violation,
        "windows": list(potential.windows),
        "checkpoint": checkpoint,
    }
    archive.save(path, content)


def read(path: PathLike, potential: Potential, strict: bool = True) -> tuple[Result, dict[str, Any] | None]:
    """The result and the checkpoint in a file, on the potential's device, if the file belongs to that potential."""
    name = repr(os.fspath(path))
    content = archive.load(path)
    try:
        content = map_tensors(lambda tensor: tensor.to(potential.device, _dtype_on(potential.device, tensor)), content)
        result = Result(*(content[field] for field in Result._fields[:-2]))._replace(
            refinement=content.get("refinement")
        )
        result = result._replace(factor=restore(result.factor), history=[Step(*step) for step in result.history])
        layout, epsilon, checkpoint = content["layout"], content["epsilon"], content["checkpoint"]
    except (KeyError, TypeError) as error:
        raise InputError(f"{name} is damaged: it lacks {error}. Restore it from a copy, or fit again.") from error
    held = [*layout, *((key, list(value.shape)) for key, value in result.parameters.items())]
    own = [
        *potential.layout.signature(),
        *((key, list(value.shape)) for key, value in potential.parameters.leaves.items()),
    ]
    if held != own:
        raise InputError(
            f"{name} comes from a different model: it holds {_describe(held, own)}, where the potential has "
            f"{_describe(own, held)}. Load it with the potential that it was fitted to."
        )
    before = potential.violation, potential.windows
    potential.violation, potential.windows = content.get("violation", before[0]), tuple(content.get("windows", ()))
    if not strict:
        return result._replace(fingerprint=None), checkpoint
    found, rounding = fingerprint(result, potential), FINGERPRINT_ULPS * max(epsilon, potential.epsilon)
    saved = content["fingerprint"].to(found)
    # Format 1 holds no gradient.
    shift = float((found[: len(saved)] - saved)[2:].abs().max()) if len(saved) > 2 else 0.0
    if shift > FINGERPRINT_SHIFT or not torch.allclose(found[:2], saved[:2], rtol=rounding, atol=FINGERPRINT_NATS):
        potential.violation, potential.windows = before
        raise InputError(
            f"{name} comes from a different model, or from different data: the log density at its mean was "
            f"{-float(saved[0]):.8g} and is {-float(found[0]):.8g} under this potential, whose mean lies about "
            f"{shift:.2g} sd away. Use the potential that it was fitted to, or load it with strict=False."
        )
    return result._replace(fingerprint=found), checkpoint


def _dtype_on(device: torch.device, tensor: Tensor) -> torch.dtype:
    return working_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype


def _describe(entries: list[Any], others: list[Any]) -> str:
    differing = [entry for entry in entries if entry not in others] or entries
    return ", ".join(f"{entry[0]!r} of shape {tuple(entry[1])}" for entry in differing[:6])
