"""The operations of one call, cut down to those that depend on its inputs.

Each tensor that depends on an input carries a note of its slot. The recorder holds on to no such tensor, so recording
takes no more memory than the call does.
"""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..watching import Watcher

aten = torch.ops.aten

# The arguments in which the number of points can appear.
_SIZES = {"size", "sizes", "shape", "stride", "input_sizes", "input_size", "repeats", "self_sizes"}
# These change nothing if they keep the shape.
_RESHAPES = {getattr(aten, name).default for name in ("detach", "alias", "view", "expand", "_unsafe_view")}
# These read only the shape or the dtype of a tensor, and need not wait for its numbers.
_FILLS = {
    aten.ones_like.default: 1,
    aten.zeros_like.default: 0,
    aten.new_zeros.default: 0,
    aten.full_like.default: None,
}
_NOTE = "_recorded_as"
_thread = threading.local()


class UnrepeatableError(Exception):
    """The call does something that a list of operations cannot repeat."""


class Slot(NamedTuple):
    """A tensor that each run computes anew."""

    number: int


class Sizes(NamedTuple):
    """A shape in which some entries are multiples of the number of points: (entry, whether per point)."""

    entries: tuple[tuple[int, bool], ...]

    def at(self, count: int) -> list[int]:
        """The shape for `count` points."""
        return [size * count if per_point else size for size, per_point in self.entries]


class PointAxis(NamedTuple):
    """Tells the sizes that grow with the number of points from the model's own, by that number being a prime."""

    num_points: int
    own_sizes: frozenset[int]
    """Sizes that the model is known to have at any number of points."""

    def scales(self, size: int) -> bool:
        """Whether `size` is a multiple of the number of points for any such number."""
        return size > 0 and size % self.num_points == 0 and size not in self.own_sizes

    def marked(self, shape: Sequence[int]) -> Sequence[int] | Sizes:
        """`shape`, as `Sizes` if it depends on the number of points."""
        entries = tuple([(size // self.num_points, True) if self.scales(size) else (size, False) for size in shape])
        return Sizes(entries) if any(per_point for _, per_point in entries) else shape


class Traits(NamedTuple):
    """What an operation's schema says."""

    mutates: bool
    aliases: bool
    """Whether its results may share memory with its first argument."""
    size_places: tuple[int, ...]
    """The arguments that are shapes."""
    repeatable: bool
    """False if it draws random numbers, changes a shape in place, or has a shape that depends on values."""
    returns_several: bool


@functools.cache
def traits_of(function: Any) -> Traits:
    """The traits of one overload of an operation."""
    schema = function._schema
    tags = set(function.tags)
    if function is aten.index.Tensor:
        tags.discard(torch.Tag.dynamic_output_shape)  # That holds only for a mask, and vmap refuses one that varies.
    unrepeatable = {torch.Tag.nondeterministic_seeded, torch.Tag.inplace_view, torch.Tag.dynamic_output_shape}
    return Traits(
        mutates=schema.is_mutable,
        aliases=function.is_view or schema.is_mutable or function is aten._unsafe_view.default,
        size_places=tuple(place for place, argument in enumerate(schema.arguments) if argument.name in _SIZES),
        repeatable=tags.isdisjoint(unrepeatable),
        returns_several=[str(each.type) for each in schema.returns] not in ([], ["Tensor"]),
    )


class Step(NamedTuple):
    """One operation. Its arguments hold constants, `Slot`s, lists of those, and `Sizes`."""

    function: Any
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[int]
    """Consecutive slots."""
    shapes: list[torch.Size]
    """Of its results, when recorded."""
    reads: set[int]
    writes: set[int]
    """The storages that it reads, and those that it makes or changes. Each has the number of its first slot."""

    @property
    def mutates(self) -> bool:
        return traits_of(self.function).mutates

    def flat_args(self) -> list[Any]:
        """The arguments, with the items of any list in its place."""
        return [x for argument in self.args for x in (argument if type(argument) is list else [argument])]


class Place(NamedTuple):
    """Where a tensor lives in a recording."""

    slot: int
    storage: int


def is_recording() -> bool:
    """Whether the model is being recorded. Only its first derivatives matter then."""
    return getattr(_thread, "recording", False)


def record(
    call: Callable[[], Sequence[Tensor]], inputs: Sequence[Tensor], axis: PointAxis
) -> tuple[list[Step], list[Place]]:
    """The steps of `call`, and the place of each of its results. `inputs` take the first slots."""
    _thread.recording = True
    try:
        with _Recorder(inputs, axis) as recorder:
            outputs = call()
    finally:
        _thread.recording = False
    places = [place for output in outputs if (place := recorder.place_of(output))]
    if not recorder.repeatable or len(places) < len(outputs):
        raise UnrepeatableError
    return recorder.steps, places


class _Recorder(Watcher):
    def __init__(self, inputs: Sequence[Tensor], axis: PointAxis) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.repeatable = True
        self._axis = axis
        self._numbers = itertools.count(len(inputs))
        # The inputs may be the user's parameters, which get no notes.
        self._inputs = {id(tensor): Place(number, number) for number, tensor in enumerate(inputs)}
        self._signature = object()

    def place_of(self, tensor: Tensor) -> Place | None:
        """None for a constant."""
        signature, place = getattr(tensor, _NOTE, (None, None))
        return place if signature is self._signature else self._inputs.get(id(tensor))

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        reads: set[int] = set()
        slotted = self._slotted(args, reads)
        varies = bool(reads)
        if function in _FILLS:
            reads.clear()
            fill = args[1] if function is aten.full_like.default else _FILLS[function]
            function = aten.full.default
            slotted = [list(result.shape), fill]
            kwargs = {"dtype": result.dtype, "device": result.device}
        if self._mark_sizes(function, slotted) or varies:
            self._add_step(function, slotted, kwargs, args, result, reads)
        return result

    def _slotted(self, things: Sequence[Any], reads: set[int]) -> list[Any]:
        """`things`, with a slot for each tensor that varies. Their storages are added to `reads`."""
        slotted = list(things)
        for index, thing in enumerate(things):
            if isinstance(thing, Tensor):
                if place := self.place_of(thing):
                    slotted[index] = Slot(place.slot)
                    reads.add(place.storage)
            elif type(thing) in (list, tuple):
                slotted[index] = self._slotted(thing, reads)
        return slotted

    def _mark_sizes(self, function: Any, args: list[Any]) -> bool:
        """Turn each shape that depends on the number of points into `Sizes`, and say whether there was one."""
        if function is aten.arange.default and args == [self._axis.num_points]:
            args[0] = self._axis.marked(args)
            return True
        found = False
        for place in traits_of(function).size_places:
            if place < len(args) and type(args[place]) is list:
                args[place] = self._axis.marked(args[place])
                found |= type(args[place]) is Sizes
        return found

    def _add_step(
        self, function: Any, slotted: list[Any], kwargs: dict[str, Any], args: Any, result: Any, reads: set[int]
    ) -> None:
        traits = traits_of(function)
        source = self.place_of(args[0]) if traits.aliases and isinstance(args[0], Tensor) else None
        if source and function in _RESHAPES and args[0].shape == result.shape:
            setattr(result, _NOTE, (self._signature, source))
            return
        made = list(result) if traits.returns_several and type(result) in (list, tuple) else [result]
        # Python may branch on a number that it has read.
        gives_number = any(x is not None and not isinstance(x, Tensor) for x in made)
        changes_constant = traits.mutates and (source is None or source.storage < len(self._inputs))
        has_named_tensors = any(isinstance(x, Tensor) for x in kwargs.values())
        if gives_number or changes_constant or has_named_tensors or not traits.repeatable:
            self.repeatable = False
            return
        step = Step(function, slotted, kwargs, [], [], reads, set())
        for tensor in () if result is None else made:
            slot = next(self._numbers)
            place = Place(slot, source.storage if source else slot)
            step.results.append(slot)
            step.shapes.append(torch.Size() if tensor is None else tensor.shape)
            step.writes.add(place.storage)
            if tensor is not None:
                setattr(tensor, _NOTE, (self._signature, place))
        self.steps.append(step)
