"""A program bound to fixed memory, for a small batch whose size keeps coming back, as in a sampler.

On small tensors the time goes into calling operations and not into their work. Once every result has a fixed buffer,
a view or a constant needs no call at all. Nor does a step that repeats an earlier one, or that changes nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .in_place import Call, InPlaceCalls
from .program import Program
from .recorder import Step, traits_of

aten = torch.ops.aten

# With this number as their second operand, these give their first.
_NEUTRAL = {
    **dict.fromkeys([aten.add.Tensor, aten.add.Scalar, aten.sub.Tensor, aten.sub.Scalar], 0),
    **dict.fromkeys([aten.mul.Tensor, aten.mul.Scalar, aten.div.Tensor, aten.div.Scalar, aten.pow.Tensor_Scalar], 1),
}


class BoundProgram:
    """`program`, for inputs on the CPU with the shapes and dtypes of `inputs`. Use it in inference mode."""

    def __init__(self, program: Program, inputs: Sequence[Tensor]) -> None:
        self._inputs = [tensor.clone() for tensor in inputs]
        self._calls: list[Call] = []
        self._in_place = InPlaceCalls(self._inputs)
        self._earlier: dict[Hashable, tuple[Any, Any]] = {}
        """The result of each step by its function and the identities of its operands, which are kept alive."""
        steps = [instruction.step for instruction in program.instructions if instruction.step]
        self._mutated = {storage for step in steps if step.mutates for storage in step.writes}
        self._varying = set(range(len(inputs)))
        registers = program.registers(self._inputs)
        for function, fetch, place, _, step in program.instructions:
            operands = fetch(registers)
            registers[place] = function(*operands) if step is None else self._bind(step, function, operands)
        self._outputs = [registers[slot] for slot in program.outputs]

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The outputs, in buffers that the next call overwrites."""
        for buffer, tensor in zip(self._inputs, inputs, strict=True):
            buffer.copy_(tensor)
        with np.errstate(all="ignore"):
            for call in self._calls:
                call()
        return self._outputs

    def _bind(self, step: Step, function: Any, operands: Sequence[Any]) -> Any:
        """Run a step once, and add whatever call renews its result."""
        overwritten = not step.writes.isdisjoint(self._mutated)
        if step.reads.isdisjoint(self._varying) and not overwritten:
            return function(*operands)
        self._varying |= step.writes
        may_share_memory = not overwritten and step.reads.isdisjoint(self._mutated) and not step.kwargs
        signature = step.function, _identities(operands)
        if may_share_memory and signature in self._earlier:
            return self._earlier[signature][0]

        result = function(*operands)
        if may_share_memory and self._changes_nothing(step, operands, result):
            result = operands[0].view(result.shape)
        elif not _is_view(step, operands, result):
            calls = self._in_place.find(step, function, operands, result, overwritten)
            self._calls += calls or [_copied(step, functools.partial(function, *operands), result)]
        self._in_place.add_buffers(result)
        if may_share_memory:
            self._earlier[signature] = result, operands
        return result

    def _changes_nothing(self, step: Step, operands: Sequence[Any], result: Any) -> bool:
        if step.function is aten.sum.dim_IntList:
            return operands[0].numel() == result.numel() and operands[0].dtype is result.dtype
        if step.function not in _NEUTRAL or len(operands) != 2:
            return False
        first, second = operands
        if not isinstance(first, Tensor) or (first.shape, first.dtype) != (result.shape, result.dtype):
            return False
        if isinstance(second, Tensor) and (second.numel() != 1 or self._in_place.is_buffer(second)):
            return False
        return bool(second == _NEUTRAL[step.function])


def _identities(things: Sequence[Any]) -> Hashable:
    return tuple(
        id(x) if isinstance(x, Tensor) else _identities(x) if isinstance(x, (list, tuple)) else repr(x) for x in things
    )


def _is_view(step: Step, operands: Sequence[Any], result: Any) -> bool:
    traits = traits_of(step.function)
    if not traits.aliases or traits.mutates:
        return False
    may_copy = step.function in (aten.view.default, aten._unsafe_view.default)
    return not may_copy or result.data_ptr() == operands[0].data_ptr()


def _copied(step: Step, call: Call, result: Any) -> Call:
    """`call`, followed by a copy of what it returns into the buffers of `result`."""
    if step.mutates or result is None:
        return call
    if isinstance(result, Tensor):
        return lambda: result.copy_(call())
    return lambda: [buffer.copy_(new) for buffer, new in zip(result, call(), strict=True) if buffer is not None]
