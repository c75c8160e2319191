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
        self.storage, self.length = address(tensor), tensor.untyped_storage().nbytes() // tensor.element_size()
        self.shape, self.geometry = tensor.shape, (tensor.shape, tensor.stride(), tensor.storage_offset())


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
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__.rstrip("_")
        if function.is_view or name in _CONSTANT or name.startswith("new_") or name.endswith("_like"):
            return result
        if name == "_unsafe_view" or torch.Tag.inplace_view in function.tags:
            return result
        inputs: list[View] = []

        def as_view(tensor: Tensor) -> Any:
            if address(tensor) not in self._reached:
                return tensor
            inputs.append(View(tensor))
            return inputs[-1]

        schema = function._schema.arguments
        given = {x.name: x.default_value for x in schema} | {x.name: y for x, y in zip(schema, args, strict=False)}
        arguments = map_tensors(as_view, given | (kwargs or {}))
        if inputs and (outputs := [View(x) for x in list_tensors(result) if x.layout == torch.strided and x.numel()]):
            self._reached.update(output.storage for output in outputs)
            self.entries.append(Entry(function, name, arguments, inputs, outputs))
        return result
