"""A record of the operations that depend on a point."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import list_tensors, map_tensors
from ..watching import Watcher

# Their results depend on no value of their arguments. `all` and `any` only decide whether there is a density.
_CONSTANT = {"all", "any", "_is_all_true", "bernoulli", "normal", "uniform"}


class View:
    """A tensor that depends on the point, as a place in its storage. Views and in-place writes then need no rules."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor  # Keeps the storage, and so its address, from being used again.
        self.storage = address(tensor)
        self.length = tensor.untyped_storage().nbytes() // tensor.element_size()
        self.shape = tensor.shape
        self.geometry = tensor.shape, tensor.stride(), tensor.storage_offset()


class Entry(NamedTuple):
    """One operation. Arguments that do not depend on the point are still tensors."""

    function: Any
    name: str
    arguments: dict[str, Any]
    inputs: list[View]
    outputs: list[View]


def address(tensor: Tensor) -> int:
    """What a tensor shares with its views."""
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


class Tape(Watcher):
    """Records the operations that `point` reaches."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self._reached = {address(point)}

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__.rstrip("_")
        is_view = function.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in function.tags
        is_constant = name in _CONSTANT or name.startswith("new_") or name.endswith("_like")
        if is_view or is_constant:
            return result
        inputs: list[View] = []

        def as_view(tensor: Tensor) -> Any:
            if address(tensor) not in self._reached:
                return tensor
            inputs.append(View(tensor))
            return inputs[-1]

        arguments = map_tensors(as_view, _by_name(function, args, kwargs or {}))
        if not inputs:
            return result
        outputs = [View(tensor) for tensor in list_tensors(result) if tensor.layout == torch.strided and tensor.numel()]
        if outputs:
            self._reached.update(output.storage for output in outputs)
            self.entries.append(Entry(function, name, arguments, inputs, outputs))
        return result


def _by_name(function: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Every argument of an operation, those that were left at their defaults included."""
    schema = function._schema.arguments
    defaults = {argument.name: argument.default_value for argument in schema}
    positional = {argument.name: value for argument, value in zip(schema, args, strict=False)}
    return defaults | positional | kwargs
