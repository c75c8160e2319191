"""The outcome of a fit as plain data, and the file that holds it."""

from __future__ import annotations

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..basics.tensors import map_tensors, working_dtype
from ..families import Factor, restore
from ..potentials.base import Potential
from ..solvers.base import Step

FORMAT = "torch_fbgvi"
VERSION = 2
# Rounding moves V by some hundreds of units in the last place between devices. Other data or priors move it more.
FINGERPRINT_ULPS = 300
FINGERPRINT_NATS = 1e-3

PathLike = str | os.PathLike[str]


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
    """V at two points of the posterior, by which a file recognises its model."""


def fingerprint(result: Result, potential: Potential) -> Tensor:
    """V at the mean, and one sd from it in a fixed direction."""
    mean = result.mean.to(working_dtype(potential.device))
    direction = torch.arange(1, len(mean) + 1, dtype=mean.dtype, device=mean.device).cos()
    with potential.parameters.at(result.parameters):
        return potential.values(torch.stack([mean, mean + result.factor.to(mean).color(direction)]))


def write(path: PathLike, result: Result, potential: Potential, checkpoint: dict[str, Any] | None = None) -> None:
    """Write a file of the current format. Whatever happens, `path` holds the old file or the new one, whole."""
    content = {
        **result._asdict(),
        "factor": result.factor.store(),
        "format": FORMAT,
        "version": VERSION,
        "history": [tuple(step) for step in result.history],
        "fingerprint": fingerprint(result, potential) if result.fingerprint is None else result.fingerprint,
        "epsilon": potential.epsilon,
        "layout": potential.layout.signature(),
        "checkpoint": checkpoint,
    }
    target = check_destination(path)
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            torch.save(map_tensors(lambda tensor: tensor.detach().cpu(), content), file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            os.chmod(temporary, target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def check_destination(path: PathLike) -> Path:
    """The file that `path` stands for, if its folder exists."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"Expected the path of a file, but got {path!r:.80}.")
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {os.fspath(path)!r}: it must name a file in a folder that exists.")
    return target


def read(path: PathLike, potential: Potential, strict: bool = True) -> tuple[Result, dict[str, Any] | None]:
    """The result and the checkpoint in a file, on the potential's device, if the file belongs to that potential."""
    name = repr(os.fspath(path))
    content = _open(path, name)
    try:
        content = map_tensors(lambda tensor: tensor.to(potential.device, _dtype_on(potential.device, tensor)), content)
        result = Result(*(content[field] for field in Result._fields))
        result = result._replace(factor=restore(result.factor), history=[Step(*step) for step in result.history])
        layout, epsilon, checkpoint = content["layout"], content["epsilon"], content["checkpoint"]
    except (KeyError, TypeError) as error:
        raise InputError(f"{name} is damaged: it lacks {error}. Restore it from a copy, or fit again.") from error
    saved = [*layout, *((key, list(value.shape)) for key, value in result.parameters.items())]
    own = [
        *potential.layout.signature(),
        *((key, list(value.shape)) for key, value in potential.parameters.leaves.items()),
    ]
    if saved != own:
        raise InputError(
            f"{name} comes from a different model: it holds {_describe(saved, own)}, where the potential has "
            f"{_describe(own, saved)}. Load it with the potential that it was fitted to."
        )
    if not strict:
        return result._replace(fingerprint=None), checkpoint
    found = fingerprint(result, potential)
    rounding = FINGERPRINT_ULPS * max(epsilon, potential.epsilon)
    if not torch.allclose(found, content["fingerprint"].to(found), rtol=rounding, atol=FINGERPRINT_NATS):
        raise InputError(
            f"{name} comes from a different model, or from different data: the log density at its mean was "
            f"{-float(content['fingerprint'][0]):.8g}, and is {-float(found[0]):.8g} under this potential. "
            "Use the potential that it was fitted to, or load it with strict=False."
        )
    return result, checkpoint


def _open(path: PathLike, name: str) -> dict[str, Any]:
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot open {name}: {error.strerror}. Check the path.") from error
    with file:
        try:
            # torch.load ignores the archive's checksums, and would hand back flipped bits as numbers.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise InputError(
                f"{name} is truncated, corrupt or not a torch_fbgvi file. Restore it from a copy, or fit again."
            ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT or not isinstance(content.get("version"), int):
        raise InputError(
            f"{name} is not a torch_fbgvi file. Pass one written by posterior.save or by fit(checkpoint=...)."
        )
    if content["version"] > VERSION:
        raise InputError(
            f"{name} has format version {content['version']}, newer than the {VERSION} known here. Upgrade torch_fbgvi."
        )
    return content


def _dtype_on(device: torch.device, tensor: Tensor) -> torch.dtype:
    return working_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype


def _describe(entries: list[Any], others: list[Any]) -> str:
    differing = [entry for entry in entries if entry not in others] or entries
    return ", ".join(f"{entry[0]!r} of shape {tuple(entry[1])}" for entry in differing[:6])
