"""Which sites of a model read which, found by following each site's value through the operations of one run.

Gradients could not show this, because a discrete value has none. The answer errs on the safe side: a site may be listed
as a parent where it was read to no effect, but no parent is missed.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ...basics.tensors import list_tensors
from ...engine.calls import try_out
from .run import Program
from .scoring import site_log_prob
from .sites import Site, is_derived, tensors_in

# These hand a tensor's numbers to Python, after which any later site may depend on them.
_TO_PYTHON = frozenset(["__bool__", "__int__", "__float__", "__index__", "__array__", "item", "tolist", "numpy"])
# These read the numbers of their first argument alone, and only the shape or the dtype of the other.
_CONVERSIONS = frozenset(["to", "type_as", "expand_as", "view_as", "reshape_as"])
# These fill a new tensor with a given value. Other functions that make a tensor like another read no numbers at all.
_FILLED_WITH_A_VALUE = frozenset(["full_like", "new_full", "new_tensor"])
# Tensors that come from no site are followed too, under these two names, if their entries are not all alike.
NUMBERS = "<numbers>"
INDICES = "<indices or masks>"


class _Sources(TorchFunctionMode):
    """Keeps, for each tensor, the names of the sites that it was computed from."""

    def __init__(self) -> None:
        super().__init__()
        self.names = WeakIdKeyDictionary()
        self.in_python: frozenset[str] = frozenset()
        """The sites whose numbers the model has taken out of torch, as a Python `if` does."""
        self.in_model = True
        """False while Pyro handles a site. What a distribution does in Python goes no further than that site."""

    def of(self, tensors: Iterable[Tensor]) -> frozenset[str]:
        # A view shows whatever has been written into its base since it was taken.
        holders = [holder for tensor in tensors for holder in (tensor, tensor._base) if holder is not None]
        return frozenset().union(*(self.names.get(holder, ()) for holder in holders))

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        operation = getattr(function, "__name__", "")
        if operation == "broadcast_tensors":
            for given, broadcast in zip(list_tensors(args), result, strict=True):
                self.names[broadcast] = self.of([given])
        elif operation in _CONVERSIONS:
            self._follow(operation, list_tensors(args[:1]), result)
        elif _reads_numbers(operation):
            self._follow(operation, list_tensors([args, kwargs]), result)
        return result

    def _follow(self, operation: str, inputs: list[Tensor], result: Any) -> None:
        sources = self.of(inputs)
        if not sources:
            return
        sources |= {_kind_of(tensor) for tensor in inputs if not self.of([tensor]) and _varies(tensor)}
        if operation in _TO_PYTHON and self.in_model:
            self.in_python |= sources
        is_in_place = operation == "__setitem__" or result is inputs[0]
        written = [inputs[0], inputs[0]._base] if is_in_place else []
        for tensor in list_tensors([result, written]):
            self.names[tensor] = sources | self.names.get(tensor, frozenset())


def _reads_numbers(operation: str) -> bool:
    makes_a_like_tensor = operation.endswith("_like") or operation.startswith("new_")
    return not makes_a_like_tensor or operation in _FILLED_WITH_A_VALUE


def _varies(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and tensor.numel() > 1 and bool((tensor != tensor.flatten()[0]).any())


def _kind_of(tensor: Tensor) -> str:
    return NUMBERS if tensor.is_floating_point() else INDICES


class Dependence(Messenger):
    """Watches one run. Give the run `watching(program)`, and read the results afterwards."""

    def __init__(self) -> None:
        super().__init__()
        self._sources = _Sources()
        self.parents: dict[str, frozenset[str]] = {}
        """For each site that is not derived, the sites that its density reads directly."""
        self.tensor_parents: dict[str, frozenset[str]] = {}
        """The same without those that the model has read in Python, which may have nothing to do with the site."""
        self.constants: dict[str, frozenset[str]] = {}
        """For each site, which of `NUMBERS` and `INDICES` its density combines with other sites."""
        self.value_parents: dict[str, frozenset[str]] = {}
        """For each observed site, the sites that its value was computed from. Real data has none."""

    def watching(self, program: Program) -> Program:
        """`program` with this handler around the others."""
        return replace(program, handlers=(self, *program.handlers))

    def children(self, name: str) -> list[str]:
        """The sites that read this one."""
        return [child for child, parents in self.parents.items() if name in parents]

    def ancestors(self, names: Iterable[str], among: Container[str]) -> set[str]:
        """The sites in `among` that any of `names` reads, directly or through others in `among`."""
        found: set[str] = set()
        pending = list(names)
        while pending:
            new = {parent for parent in self.parents[pending.pop()] if parent in among} - found
            found |= new
            pending.extend(new)
        return found

    def __enter__(self) -> Any:
        self._sources.__enter__()
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self._sources.__exit__(*exception)

    def _process_message(self, msg: Any) -> None:
        self._sources.in_model = False

    def _postprocess_message(self, msg: Any) -> None:
        is_site = msg["type"] == "sample" and not site_is_subsample(msg)
        if is_site and not is_derived(msg) and isinstance(msg["value"], Tensor):
            self._record(msg)
        self._sources.in_model = True

    def _record(self, site: Site) -> None:
        name = site["name"]
        sources = self._sources
        read = tensors_in([site["fn"], site["value"], site["mask"], site["scale"]])
        score = try_out(lambda: site_log_prob(site))  # A user's own distribution may keep its tensors anywhere.
        found = sources.of([*read, *list_tensors(score)])
        constants = frozenset([NUMBERS, INDICES])
        self.constants[name] = found & constants
        self.tensor_parents[name] = found - constants
        self.parents[name] = (found | sources.in_python) - constants
        if site["is_observed"]:
            self.value_parents[name] = sources.of([site["value"]]) - constants
        site["value"] = site["value"].clone()
        sources.names[site["value"]] = frozenset([name])
