"""Which sites of a model read which, found by following each site's value through the operations of one run.

Gradients could not show this, because a discrete value has none. The answer errs on the safe side: a site may be listed
as a parent where only its shape was read, but no parent is missed.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ...basics.tensors import list_tensors
from .run import Program
from .scoring import site_log_prob
from .sites import Site, is_derived, tensors_in

# These hand a tensor's numbers to Python, after which any later site may depend on them.
_TO_PYTHON = frozenset(["__bool__", "__int__", "__float__", "__index__", "__array__", "item", "tolist", "numpy"])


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
        sources = self.of(list_tensors([args, kwargs]))
        if not sources:
            return result
        if operation in _TO_PYTHON and self.in_model:
            self.in_python |= sources
        is_in_place = operation == "__setitem__" or (bool(args) and result is args[0])
        written = [args[0], args[0]._base] if is_in_place and isinstance(args[0], Tensor) else []
        for tensor in list_tensors([result, written]):
            self.names[tensor] = sources | self.names.get(tensor, frozenset())
        return result


class Dependence(Messenger):
    """Watches one run. Give the run `watching(program)`, and read the results afterwards."""

    def __init__(self) -> None:
        super().__init__()
        self._sources = _Sources()
        self.parents: dict[str, frozenset[str]] = {}
        """For each site that is not derived, the sites that its density reads directly."""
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
        name, sources = site["name"], self._sources
        read = tensors_in([site["fn"], site["value"], site["mask"], site["scale"]])
        with suppress(NotImplementedError):  # A user's own distribution may keep its tensors anywhere.
            read += list_tensors(site_log_prob(site))
        self.parents[name] = sources.of(read) | sources.in_python
        if site["is_observed"]:
            self.value_parents[name] = sources.of([site["value"]])
        site["value"] = site["value"].clone()
        sources.names[site["value"]] = frozenset([name])
