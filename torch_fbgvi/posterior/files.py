"""The outcome of a fit as plain data, and the file that holds it."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..basics.tensors import irregular, map_tensors, working_dtype
from ..families import Factor, restore
from ..potentials.base import Potential
from ..solvers.base import Step
from ..solvers.modes import Survey
from . import archive, integrity
from .archive import PathLike


@dataclass(frozen=True)
class _FingerprintTolerance:
    """How far two fingerprints of the same density may differ."""

    ulps: int = 300
    """Rounding moves V by some hundreds of units in the last place between devices. Other data move it more."""
    nats: float = 1e-3
    """This much is allowed too, since V may be near zero while its terms are not."""
    shift: float = 0.05
    """The most that other data may move a mean, in sds. It is of the order of a fit's own error."""


FINGERPRINT = _FingerprintTolerance()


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
    """See the function `fingerprint`. None if it has not been taken."""
    survey: Survey | None = None
    """The other optima, if the fit looked for them. It is not saved."""
    refinement: Any = None
    """What `refine` made of the fit, as tensors and plain data."""


def fingerprint(result: Result, potential: Potential) -> Tensor:
    """2 + d numbers by which a density can be recognised, for the cost of one evaluation.

    They are V at the mean, V about one sd from it, and the whitened gradient Lᵀ∇V at the mean. The gradient shows a
    change in the data that the rounding of a large V would hide.
    """
    mean = result.mean.to(working_dtype(potential.device))
    direction = irregular(len(mean), mean)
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
    content = archive.load(path)
    name = repr(os.fspath(path))
    try:
        integrity.check(content)
    except integrity.DamageError as error:
        raise InputError(f"{name} is damaged: {error}. Restore it from a copy, or fit again.") from error
    content = map_tensors(lambda tensor: tensor.to(potential.device, _dtype_on(potential.device, tensor)), content)
    result = Result(
        **{field: content[field] for field in ("mean", "parameters", "method", "status", "message", "elbo")},
        factor=restore(content["factor"]),
        history=[Step(*step) for step in content["history"]],
        refinement=content.get("refinement"),
    )
    _check_names_and_shapes(name, content, potential)
    # The potential takes on the limits that the fit had put on it, unless the file is refused.
    with ExitStack() as undo:
        undo.callback(vars(potential).update, violation=potential.violation, windows=potential.windows)
        potential.violation = content.get("violation", potential.violation)
        potential.windows = tuple(content.get("windows", ()))
        if strict:
            result = result._replace(fingerprint=fingerprint(result, potential))
            _check_density(name, content, result, potential)
        undo.pop_all()
    return result, content["checkpoint"]


def _check_names_and_shapes(name: str, content: dict[str, Any], potential: Potential) -> None:
    def shapes(parameters: dict[str, Tensor]) -> list[Any]:
        return [(key, list(value.shape)) for key, value in parameters.items()]

    held = [*content["layout"], *shapes(content["parameters"])]
    own = [*potential.layout.signature(), *shapes(potential.parameters.leaves)]
    if held != own:
        raise InputError(
            f"{name} comes from a different model: it holds {_describe(held, own)}, where the potential has "
            f"{_describe(own, held)}. Load it with the potential that it was fitted to."
        )


def _check_density(name: str, content: dict[str, Any], result: Result, potential: Potential) -> None:
    """Compare the file's fingerprint with that of `result`, which was taken with this potential."""
    found = result.fingerprint
    assert found is not None
    saved = content["fingerprint"].to(found)
    rounding = FINGERPRINT.ulps * max(content["epsilon"], potential.epsilon)
    has_gradient = len(saved) > 2  # Format 1 holds none.
    shift = float((found - saved)[2:].abs().max()) if has_gradient else 0.0
    same_values = torch.allclose(found[:2], saved[:2], rtol=rounding, atol=FINGERPRINT.nats)
    if not (same_values and shift <= FINGERPRINT.shift):
        raise InputError(
            f"{name} comes from a different model, or from different data: the log density at its mean was "
            f"{-float(saved[0]):.8g} and is {-float(found[0]):.8g} under this potential, whose mean lies about "
            f"{shift:.2g} sd away. Use the potential that it was fitted to, or load it with strict=False."
        )


def _dtype_on(device: torch.device, tensor: Tensor) -> torch.dtype:
    return working_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype


def _describe(entries: list[Any], others: list[Any]) -> str:
    differing = [entry for entry in entries if entry not in others] or entries
    return ", ".join(f"{entry[0]!r} of shape {tuple(entry[1])}" for entry in differing[:6])
