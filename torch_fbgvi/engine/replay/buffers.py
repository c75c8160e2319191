"""A program bound to fixed memory, for a small batch whose size keeps coming back, as in a sampler.

On small tensors the time goes into calling operations and not into their work. Once every result has a fixed buffer,
a view or a constant needs no call at all. NumPy does the arithmetic on the same memory, in a quarter of the time that
a call of torch takes. It gets only operations whose rounding IEEE 754 fixes, so the results are the program's own.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .program import Program
from .recorder import Step, traits_of

aten = torch.ops.aten

# Beyond this many numbers in a result, torch's kernels are the faster.
NUMPY_NUMBERS = 4096

Call = Callable[[], object]


def _overloads(name: str, kinds: str) -> list[Any]:
    return [getattr(getattr(aten, name), kind) for kind in kinds.split()]


_ARITHMETIC = {
    overload: ufunc
    for name, kinds, ufunc in [
        ("add", "Tensor Scalar", np.add),
        ("add_", "Tensor", np.add),
        ("sub", "Tensor Scalar", np.subtract),
        ("mul", "Tensor Scalar", np.multiply),
        ("div", "Tensor Scalar", np.divide),
        ("neg", "default", np.negative),
        ("abs", "default", np.absolute),
        ("reciprocal", "default", np.reciprocal),
    ]
    for overload in _overloads(name, kinds)
}
# The functions of torch with these names take the operation's arguments, and write to `out`.
_WITH_OUT = {
    overload: getattr(torch, name)
    for kinds, names in {
        "Tensor Scalar": "add sub mul div le lt ge gt eq ne",
        "default": "neg abs sgn exp log log1p expm1 sqrt sigmoid tanh lgamma digamma reciprocal clamp cat bmm",
        "Tensor_Scalar Tensor_Tensor": "pow",
        "dim_IntList": "sum",
        "Tensor": "xlogy",
        "self": "where",
    }.items()
    for name in names.split()
    for overload in _overloads(name, kinds)
}


class BoundProgram:
    """`program`, for inputs on the CPU with the shapes and dtypes of `inputs`. Use it in inference mode."""

    def __init__(self, program: Program, inputs: Sequence[Tensor]) -> None:
        self._inputs = [tensor.clone() for tensor in inputs]
        self._calls: list[Call] = []
        steps = [instruction.step for instruction in program.instructions if instruction.step]
        mutated = {storage for step in steps if step.mutates for storage in step.writes}
        varying = set(range(len(inputs)))
        registers = program.registers(self._inputs)
        self._buffers = {id(tensor) for tensor in self._inputs}
        self._arrays: dict[int, np.ndarray] = {}
        for function, fetch, place, _, step in program.instructions:
            operands = fetch(registers)
            registers[place] = result = function(*operands)
            if step is None or (step.reads.isdisjoint(varying) and step.writes.isdisjoint(mutated)):
                continue
            varying |= step.writes
            self._buffers.update(map(id, result) if isinstance(place, slice) else [id(result)])
            if not _is_view(step, operands, result):
                overwritten = not step.writes.isdisjoint(mutated)
                call = None if step.kwargs else self._in_place(step, operands, result, overwritten)
                self._calls.append(call or _copied(step, functools.partial(function, *operands), result))
        self._outputs = [registers[slot] for slot in program.outputs]

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The outputs, in buffers that the next call overwrites."""
        for buffer, tensor in zip(self._inputs, inputs, strict=True):
            buffer.copy_(tensor)
        with np.errstate(all="ignore"):
            for call in self._calls:
                call()
        return self._outputs

    def _in_place(self, step: Step, operands: Sequence[Any], result: Any, overwritten: bool) -> Call | None:
        """A call that writes straight into `result`, if there is one. Another step may have `overwritten` it."""
        function = step.function
        if function in _ARITHMETIC and len(operands) == _ARITHMETIC[function].nin and _suits_numpy(operands, result):
            arrays = [self._array(operand, result) for operand in operands]
            return functools.partial(_ARITHMETIC[function], *arrays, self._array(result, result))
        if function is aten.sum.dim_IntList and operands[0].numel() == result.numel():
            return self._copy(result.view(operands[0].shape), operands[0])
        # The zeros around the gradient stay as they are.
        if function is aten.select_backward.default and not overwritten:
            return self._copy(result.select(*operands[2:]), operands[0])
        if function is aten.slice_backward.default and not overwritten:
            return self._copy(aten.slice.Tensor(result, *operands[2:]), operands[0])
        if function in _WITH_OUT:
            return functools.partial(_WITH_OUT[function], *operands, out=result)
        return None

    def _copy(self, target: Tensor, source: Tensor) -> Call:
        if _suits_numpy([source], target):
            return functools.partial(target.numpy().__setitem__, Ellipsis, self._array(source, target))
        return functools.partial(target.copy_, source)

    def _array(self, operand: Tensor | float, result: Tensor) -> np.ndarray:
        """`operand` for NumPy. A buffer shares its memory. A constant may be the user's, and is copied."""
        if not isinstance(operand, Tensor):
            return np.array(operand, self._array(result, result).dtype)
        if id(operand) not in self._buffers:
            return (operand.expand_as(result) if operand.ndim else operand).detach().clone().numpy()
        if id(operand) not in self._arrays:
            self._arrays[id(operand)] = operand.numpy()
        return self._arrays[id(operand)]


def _is_view(step: Step, operands: Sequence[Any], result: Any) -> bool:
    traits = traits_of(step.function)
    if not traits.aliases or traits.mutates:
        return False
    may_copy = step.function in (aten.view.default, aten._unsafe_view.default)
    return not may_copy or result.data_ptr() == operands[0].data_ptr()


def _suits_numpy(operands: Sequence[Any], result: Tensor) -> bool:
    """Whether the result is small, and all is of one ordinary dtype, so that no rule of promotion comes into it."""
    dtype = result.dtype
    if dtype not in (torch.float64, torch.float32) or result.numel() > NUMPY_NUMBERS:
        return False
    return all(
        x.dtype is dtype and x.layout is torch.strided if isinstance(x, Tensor) else type(x) in (int, float)
        for x in operands
    )


def _copied(step: Step, call: Callable[[], Any], result: Any) -> Call:
    """`call`, followed by a copy of what it returns into the buffers of `result`."""
    if step.mutates or result is None:
        return call
    if isinstance(result, Tensor):
        return lambda: result.copy_(call())
    return lambda: [buffer.copy_(new) for buffer, new in zip(result, call(), strict=True) if buffer is not None]
