"""The operations of one call, cut down to those that depend on its inputs."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..couplings.tape import Watcher, address

# The arguments in which the number of points can appear.
_SIZES = {"size", "sizes", "shape", "stride", "input_sizes", "input_size", "repeats", "self_sizes"}
_RESHAPES = {getattr(torch.ops.aten, name).default for name in ("detach", "alias", "view", "expand", "_unsafe_view")}
# These read only the shape or the dtype of a tensor, and need not wait for its numbers.
_FILLS = {
    torch.ops.aten.ones_like.default: 1,
    torch.ops.aten.zeros_like.default: 0,
    torch.ops.aten.new_zeros.default: 0,
}
_thread = threading.local()


class UnrepeatableError(Exception):
    """The call does something that a list of operations cannot repeat."""


class Slot(NamedTuple):
    """A tensor that each run computes anew."""

    number: int


class Sizes(NamedTuple):
    """A shape in which some entries are multiples of the number of points: (entry, whether per point)."""

    entries: tuple[tuple[int, bool], ...]


class Step(NamedTuple):
    """One operation. Its arguments hold constants, `Slot`s, lists of those, and `Sizes`."""

    function: Any
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[int]
    shapes: list[torch.Size]
    """Of its results, when recorded."""
    reads: set[int]
    writes: set[int]
    """The storages that it reads, and those that it makes or changes."""

    @property
    def mutates(self) -> bool:
        return bool(self.function._schema.is_mutable)

    def flat_args(self) -> list[Any]:
        """The arguments, with the items of any list in its place."""
        return [x for argument in self.args for x in (argument if type(argument) is list else [argument])]


def is_recording() -> bool:
    """Whether the model is being recorded. Only its first derivatives matter then."""
    return getattr(_thread, "recording", False)


class _Recorder(Watcher):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Any, Any, Any, Any]] = []

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if function in _FILLS:
            function, args = torch.ops.aten.full.default, (list(result.shape), _FILLS[function])
            kwargs = {"dtype": result.dtype, "device": result.device}
        self.calls.append((function, args, kwargs or {}, result))
        return result


def _tensors(things: Any) -> list[Tensor]:
    found = []
    for thing in things:
        if isinstance(thing, Tensor):
            found.append(thing)
        elif isinstance(thing, (list, tuple)):
            found += [item for item in thing if isinstance(item, Tensor)]
    return found


def record(
    call: Callable[[], Sequence[Tensor]], inputs: Sequence[Tensor], count: int
) -> tuple[list[Step], list[tuple[int, int]]]:
    """The steps of `call`, and the slot and the storage of each of its results. `inputs` take the first slots.

    `count` is the number of points. It must be a prime that divides no other dimension in the call.
    """
    _thread.recording = True
    try:
        with _Recorder() as recorder:
            outputs = call()
    finally:
        _thread.recording = False
    calls = [
        (
            function,
            marked(function, args, count),
            kwargs,
            _tensors([*args, *kwargs.values()]),
            _tensors([result]),
            result,
        )
        for function, args, kwargs, result in recorder.calls
    ]
    storages = [({address(x) for x in read}, {address(x) for x in made}) for *_, read, made, _ in calls]
    # A storage varies if anything that varies is ever written to it, and then it must be made anew from its start.
    # A constant that is expanded to the number of points is a new view in each run, of a storage that does not vary.
    varying, expanded = {address(x) for x in inputs}, set[int]()
    for _ in range(1 + any(call[0]._schema.is_mutable for call in calls)):
        for (function, args, _, read, made, _), (reads, writes) in zip(calls, storages, strict=True):
            if reads & varying or any(isinstance(x, Sizes) for x in args) or expanded.intersection(map(id, read)):
                if writes <= reads - varying and not function._schema.is_mutable:
                    expanded.update(map(id, made))
                else:
                    varying |= writes
    slots, steps, numbers = {id(x): number for number, x in enumerate(inputs)}, [], itertools.count(len(inputs))

    def slotted(thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return [slotted(item) for item in thing]
        if not isinstance(thing, Tensor):
            return thing
        if id(thing) not in slots and address(thing) in varying:
            raise UnrepeatableError
        return Slot(slots[id(thing)]) if id(thing) in slots else thing.detach()

    for (function, args, kwargs, read, made, result), (reads, writes) in zip(calls, storages, strict=True):
        if not (reads | writes) & varying and expanded.isdisjoint(map(id, read + made)):
            continue
        if (result is not None and not made) or torch.Tag.inplace_view in function.tags or _tensors(kwargs.values()):
            raise UnrepeatableError  # Python has read a number, and may have branched on it.
        args = slotted(args)
        if function in _RESHAPES and isinstance(args[0], Slot) and read[0].shape == result.shape:
            slots[id(result)] = args[0].number
            continue
        if function is torch.ops.aten.lift_fresh.default:
            raise UnrepeatableError
        results = [next(numbers) for _ in made]
        slots.update(zip(map(id, made), results, strict=True))
        steps.append(Step(function, args, kwargs, results, [x.shape for x in made], reads, writes))
    if any(id(x) not in slots for x in outputs):
        raise UnrepeatableError
    return steps, [(slots[id(x)], address(x)) for x in outputs]


def marked(function: Any, args: Any, count: int) -> list[Any]:
    """`args`, with each shape that depends on the number of points as `Sizes`."""
    found = list(args)
    for place, value in enumerate(args):
        is_shape = type(value) is list and value and type(value[0]) is int
        if (
            is_shape
            and any(x > 0 and x % count == 0 for x in value)
            and function._schema.arguments[place].name in _SIZES
        ):
            found[place] = Sizes(tuple((x // count, True) if x > 0 and x % count == 0 else (x, False) for x in value))
    if function.overloadpacket is torch.ops.aten.arange and list(args) == [count]:
        found[0] = Sizes(((1, True),))
    return found
