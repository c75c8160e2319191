"""Where a Pyro model keeps its parameters: in the param store, or in its own modules."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyro
import torch
from pyro.params.param_store import normalize_param_name
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.distributions.constraints import Constraint

from ...basics.errors import warn
from ...engine.parameters import Parameters
from .run import Program


def find_parameters(program: Program, value: Tensor) -> Parameters:
    """The leaves that `value` depends on, among the model's `pyro.param`s and its own module parameters."""
    names = {id(leaf): name for name, leaf in _own(program.model).items()}
    names.update({id(leaf): name for name, (leaf, _) in program.params.items()})
    leaves = _graph_leaves(value)
    strangers = [tuple(leaf.shape) for leaf in leaves if isinstance(leaf, nn.Parameter) and id(leaf) not in names]
    if strangers:
        warn(
            f"The model uses nn.Parameters of shapes {strangers[:6]} that Pyro does not know of, so they are held "
            "fixed. Register their module with pyro.module to learn them, or call requires_grad_(False)."
        )
    return Parameters(dict(sorted((names[id(leaf)], leaf) for leaf in leaves if id(leaf) in names)))


def restore_parameters(model: Any, saved: Mapping[str, tuple[Tensor, Constraint | None]]) -> None:
    """Write saved unconstrained values into the model's own parameters and the param store."""
    own = _own(model)
    store = pyro.get_param_store()
    if not is_global():
        own.update(_by_pyro_name(own, saved))
    for name, (value, constraint) in saved.items():
        if name in own:
            own[name].data.copy_(value)
            continue
        if name not in store and constraint is not None:
            store.setdefault(name, torch.distributions.transform_to(constraint)(value.clone()), constraint)
        if name in store:
            store[name].unconstrained().data.copy_(value)


def is_global() -> bool:
    """Whether a `PyroModule` keeps its parameters in the store, and not to itself."""
    return not pyro.settings.get("module_local_params")


class Reclaim(Messenger):
    """Copies restored values into the modules that a model registers with ``pyro.module``, as it meets them.

    Such a module computes with its own tensors, whatever the param store holds, and only a run shows where they are.
    """

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__()
        self._names = set(names)

    def _pyro_param(self, msg: Any) -> None:
        name = msg["name"]
        store = pyro.get_param_store()
        own = msg["args"][1] if len(msg["args"]) > 1 else None  # As in pyro.param(name, parameter).
        if name in self._names and name in store and isinstance(own, nn.Parameter):
            restored = store[name].unconstrained()
            if restored is not own and restored.shape == own.shape:
                own.data.copy_(restored)
                del store[name]


def _own(model: Callable[..., Any]) -> dict[str, Tensor]:
    return dict(model.named_parameters()) if isinstance(model, nn.Module) else {}


def _by_pyro_name(own: Mapping[str, Tensor], names: Iterable[str]) -> dict[str, Tensor]:
    """A module's parameters under those of Pyro's `names` that mean them. Such a name may have a prefix."""
    paths = {path.removesuffix("_unconstrained"): leaf for path, leaf in own.items()}
    found = {}
    for name in names:
        matches = [path for path in paths if f".{normalize_param_name(name)}".endswith(f".{path}")]
        if matches:
            found[name] = paths[max(matches, key=len)]
    return found


def _graph_leaves(output: Tensor) -> list[Tensor]:
    seen = set()
    pending = [output.grad_fn]
    leaves = []
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
    return leaves
