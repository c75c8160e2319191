"""Calls that write a step's result straight into its fixed buffer.

NumPy works on the same memory, in a quarter of the time that a call of torch takes. It gets only operations whose
rounding IEEE 754 fixes, so the results are the program's own to the last bit.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kernels import gather, scatter_add, spread_index
from .recorder import Step

aten = torch.ops.aten

# Beyond this many numbers in a result, torch's kernels are the faster.
NUMPY_NUMBERS = 4096

Call = Callable[[], Any]


def _overloads(name: str, kinds: str) -> list[Any]:
    return [getattr(getattr(aten, name), kind) for kind in kinds.split()]


_UFUNCS = {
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
        ("le", "Tensor Scalar", np.less_equal),
        ("lt", "Tensor Scalar", np.less),
        ("ge", "Tensor Scalar", np.greater_equal),
        ("gt", "Tensor Scalar", np.greater),
        ("eq", "Tensor Scalar", np.equal),
        ("ne", "Tensor Scalar", np.not_equal),
        ("logical_and", "default", np.logical_and),
        ("logical_and_", "default", np.logical_and),
    ]
    for overload in _overloads(name, kinds)
}
# The functions of torch with these names take the operation's arguments, and write to `out`.
_WITH_OUT = {
    overload: getattr(torch, name)
    for kinds, names in {
        "Tensor Scalar": "add sub mul div le lt ge gt eq ne",
        "default": "neg abs sgn exp log log1p expm1 sqrt sigmoid tanh lgamma digamma reciprocal clamp cat stack bmm",
        "Tensor_Scalar Tensor_Tensor": "pow",
        "dim_IntList": "sum",
        "Tensor": "xlogy",
        "self": "where",
    }.items()
    for name in names.split()
    for overload in _overloads(name, kinds)
}
_WITH_OUT[aten.softplus.default] = torch.nn.functional.softplus


class InPlaceCalls:
    """Finds the calls for the steps of one program. It has to be told which tensors are buffers, and not constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self._buffers: dict[int, Tensor] = {}
        self._arrays: dict[int, np.ndarray] = {}
        self.add_buffers(inputs)

    def add_buffers(self, result: Any) -> None:
        """Note the tensor or tensors of a step that varies."""
        self._buffers.update({id(x): x for x in (result if isinstance(result, (list, tuple)) else [result])})

    def is_buffer(self, tensor: Tensor) -> bool:
        return id(tensor) in self._buffers

    def find(self, step: Step, kernel: Any, operands: Sequence[Any], result: Any, overwritten: bool) -> list[Call]:
        """The calls that renew `result`, or none. A later step may have `overwritten` it since the last run."""
        self.add_buffers(result)
        function = step.function
        if function in (aten._to_copy.default, aten.clone.default) and result.is_floating_point():
            return [self._copy(result, operands[0])]
        if step.kwargs:
            return []
        if function is aten.sum.dim_IntList and operands[0].numel() == result.numel():
            return [self._copy(result.view(operands[0].shape), operands[0])]
        # The zeros around the gradient stay as they are.
        if function is aten.select_backward.default and not overwritten:
            return [self._copy(result.select(*operands[2:]), operands[0])]
        if function is aten.slice_backward.default and not overwritten:
            return [self._copy(aten.slice.Tensor(result, *operands[2:]), operands[0])]
        if kernel in (gather, scatter_add):
            return [_lookup(kernel, operands, result)]
        if calls := self._by_numpy(function, operands, result):
            return calls
        return [functools.partial(_WITH_OUT[function], *operands, out=result)] if function in _WITH_OUT else []

    def _by_numpy(self, function: Any, operands: Sequence[Any], result: Any) -> list[Call]:
        if function in _UFUNCS and len(operands) == _UFUNCS[function].nin:
            return self._ufunc(_UFUNCS[function], operands, result)
        if function is aten.rsub.Scalar and len(operands) == 2:
            return self._ufunc(np.subtract, operands[::-1], result)
        if function is aten.pow.Tensor_Scalar and operands[1] == 2:
            return self._ufunc(np.square, operands[:1], result)
        return []

    def _ufunc(self, ufunc: np.ufunc, operands: Sequence[Any], result: Tensor) -> list[Call]:
        """Only if the operands share one ordinary dtype, so that no rule of promotion comes into it."""
        dtypes = {x.dtype for x in operands if isinstance(x, Tensor)}
        allowed = [torch.bool] if ufunc is np.logical_and else [torch.float64, torch.float32]
        if len(dtypes) != 1 or dtypes.isdisjoint(allowed) or not _suits_numpy([*operands, result]):
            return []
        (dtype,) = dtypes
        arrays = [self._array(x, result) if isinstance(x, Tensor) else _number(x, dtype) for x in (*operands, result)]
        return [functools.partial(ufunc, *arrays)]

    def _copy(self, target: Tensor, source: Tensor) -> Call:
        if _suits_numpy([target, source]):
            return functools.partial(target.numpy().__setitem__, Ellipsis, self._array(source, target))
        return functools.partial(target.copy_, source)

    def _array(self, operand: Tensor, result: Tensor) -> np.ndarray:
        """`operand` for NumPy. A buffer shares its memory. A constant may be the user's, and is copied."""
        if not self.is_buffer(operand):
            return (operand.expand_as(result) if operand.ndim else operand).detach().clone().numpy()
        if id(operand) not in self._arrays:
            self._arrays[id(operand)] = operand.numpy()
        return self._arrays[id(operand)]


def _lookup(kernel: Any, operands: Sequence[Any], result: Tensor) -> Call:
    tensor, dim, index, *values = operands
    index = spread_index(index, dim, tensor)
    if kernel is gather:
        return functools.partial(torch.gather, tensor, dim, index, out=result)
    return functools.partial(torch.scatter_add, tensor, dim, index, values[0].expand_as(index), out=result)


def _suits_numpy(things: Sequence[Any]) -> bool:
    return all(_is_small_array(x) if isinstance(x, Tensor) else type(x) in (int, float) for x in things)


def _is_small_array(tensor: Tensor) -> bool:
    is_ordinary = tensor.layout is torch.strided and tensor.dtype in (torch.float64, torch.float32, torch.bool)
    return is_ordinary and tensor.numel() <= NUMPY_NUMBERS


def _number(number: float, dtype: torch.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.array(number, np.float64 if dtype is torch.float64 else np.float32)
