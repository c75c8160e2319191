"""Whether the entries of a saved answer have the types and sizes that belong together.

The archive's checksums show a flipped bit. They do not show a file that was edited, or put together from two.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..families import Factor, restore
from ..refining.answer import Answer
from ..solvers import checkpoint
from ..solvers.adaptive import Stage
from ..solvers.base import Iterate, Step

_NUMBER = (int, float)
_NOTHING = type(None)

_SETTINGS = {
    "rule": str,
    "lr": (float, _NOTHING),
    "learn_params": bool,
    "tolerance": _NUMBER,
    "max_draws": int,
    "estimator": str,
    "seed": int,
    "family": str,
}
_ADAPTIVE_COUNTS = ("steps", "pairs", "previous_pairs", "stalls")
_ADAPTIVE_NUMBERS = ("length", "previous_error", "flatness", "elbo", "distance")
_FIXED_STEP_COUNTS = ("steps", "failures", "averaged")


class DamageError(Exception):
    """Its message names the entry that is missing or wrong."""


def check(content: dict[str, Any]) -> None:
    """Raise `DamageError` unless `content` is a whole answer or checkpoint. No code of the user's is run."""
    with _entry("layout"):
        for name, shape, size in content["layout"]:
            _require(isinstance(name, str) and all(map(_is_count, [*shape, size])))
        dim = sum(size for _, _, size in content["layout"])
    for name in ("method", "status", "message"):
        with _entry(name):
            _require(isinstance(content[name], str))
    with _entry("elbo"):
        _require(isinstance(content["elbo"], _NUMBER))
    with _entry("epsilon"):
        _require(isinstance(content["epsilon"], float) and 0 < content["epsilon"] < 1)
    with _entry("mean"):
        _require_finite(content["mean"], dim)
    with _entry("factor"):
        _check_factor(restore(content["factor"]), dim)
    with _entry("parameters"):
        for name, value in content["parameters"].items():
            _require(isinstance(name, str) and (value.is_floating_point() or value.is_complex()))
    with _entry("history"):
        for step in map(Step._make, content["history"]):
            _require(all(isinstance(number, _NUMBER) for number in step[:-1]))
    with _entry("fingerprint"):  # Format 1 holds no gradient.
        _require_shape(content["fingerprint"], (2,), (2 + dim,))
    with _entry("violation"):
        _require(isinstance(content.get("violation"), (str, _NOTHING)))
    with _entry("windows"):
        _require(set(content.get("windows", ())) <= {name for name, _, _ in content["layout"]})
    with _entry("refinement"):
        if content.get("refinement") is not None:
            _check_refinement(dict(content["refinement"]), dim)
    with _entry("checkpoint"):
        if content["checkpoint"] is not None:
            num_parameters = sum(value.numel() for value in content["parameters"].values())
            _check_checkpoint(content["checkpoint"], dim, num_parameters)


@contextmanager
def _entry(name: str) -> Iterator[None]:
    """Blame this entry for a failed `_require` within the block, or for anything else that bad data can raise."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise DamageError(f"its {name} entry is missing, or has the wrong size, type or values") from error


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("A check failed.")


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 0


def _require_shape(tensor: Tensor, *shapes: tuple[int, ...]) -> None:
    _require(tensor.is_floating_point() and tensor.shape in shapes)


def _require_finite(tensor: Tensor, *shape: int) -> None:
    _require_shape(tensor, shape)
    _require(tensor.isfinite().all())


def _check_factor(factor: Factor, dim: int) -> None:
    """It must hold a Gaussian in `dim` dimensions, whatever its family."""
    _require(factor.tensor.is_floating_point() and factor.entropy().isfinite())
    if factor.structure() is None:
        _require_shape(factor.tensor, (dim,), (dim, dim))
    _require_finite(factor.color(factor.tensor.new_ones(1, dim)), 1, dim)


def _check_refinement(saved: dict[str, Any], dim: int) -> None:
    status = saved.pop("status")
    answer = Answer(**saved)
    _require(all(isinstance(text, str) for text in (status, answer.method, answer.doubt)))
    with _entry("evidence"):
        for name, value in answer.evidence.items():
            _require(isinstance(value, (str, _NOTHING)) if name == "witness" else _is_numeric(value))
    if answer.method == "Gaussian" and answer.offsets is None:
        _require(answer.centre is None and answer.weights is None and answer.statistics is None)
        return
    with _entry("draws"):
        centre: Any = answer.centre
        offsets: Any = answer.offsets
        _require_finite(centre, dim)
        _require(offsets.is_floating_point() and offsets.shape[1:] == (dim,) and len(offsets) > 0)
    with _entry("weights"):
        if answer.weights is not None:
            _require_finite(answer.weights, len(offsets))
            _require(answer.weights.min() >= 0 and answer.weights.max() > 0)
    with _entry("statistics"):
        if answer.statistics is not None:
            transitions, chains = answer.statistics["diverging"].shape
            _require(transitions * chains == len(offsets))
            _require(all(values.shape == (transitions, chains) for values in answer.statistics.values()))


def _is_numeric(value: Any) -> bool:
    numbers = value if isinstance(value, (list, tuple)) else [value]
    return value is None or all(isinstance(number, _NUMBER) for number in numbers)


def _check_checkpoint(saved: dict[str, Any], dim: int, num_parameters: int) -> None:
    _require(all(isinstance(saved["settings"][name], kinds) for name, kinds in _SETTINGS.items()))  # type: ignore[arg-type]
    state = checkpoint.decode(saved["solver"])
    _require(state["outcome"] is None or all(isinstance(text, str) for text in state["outcome"]))
    _check_iterate(state["iterate"], dim, num_parameters)
    if "trust" in state:
        _check_fixed_step_solver(state, dim, num_parameters)
    else:
        _check_adaptive_solver(state, dim, num_parameters)


def _check_fixed_step_solver(state: dict[str, Any], dim: int, num_parameters: int) -> None:
    _require(all(_is_count(state[name]) for name in _FIXED_STEP_COUNTS))
    for name in ("average", "reference"):
        if state[name] is not None:
            _check_iterate(state[name], dim, num_parameters)
    radius, gain, displacement, slope = state["trust"]
    _require(displacement.shape == (dim,) and radius.numel() == gain.numel() == slope.numel() == 1)


def _check_adaptive_solver(state: dict[str, Any], dim: int, num_parameters: int) -> None:
    _require(all(_is_count(state[name]) for name in _ADAPTIVE_COUNTS))
    _check_iterate(state["start"], dim, num_parameters)
    if state["previous"] is not None:
        _check_iterate(state["previous"], dim, num_parameters)
    mean, factor, parameters = state["iterate"]
    Stage(state["stage"])  # It raises for a name that is not a stage.
    _require(state["pairs"] > 0 and isinstance(state["local"], bool))
    _require(_is_numeric([*state["objectives"], *(state[name] for name in _ADAPTIVE_NUMBERS)]))
    _require_shape(state["metric"], (len(parameters),), (len(parameters), len(parameters)))
    num_unknowns = len(mean) + factor.tensor.numel() + len(parameters)
    for step, change in state["secants"]:
        _require_shape(step, (num_unknowns,))
        _require_shape(change, (num_unknowns,))


def _check_iterate(iterate: Iterate, dim: int, num_parameters: int) -> None:
    _require_finite(iterate.mean, dim)
    _check_factor(iterate.factor, dim)
    _require_shape(iterate.parameters, (0,), (num_parameters,))
