"""Faster calls for some recorded operations."""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import Any

import torch
from torch import Tensor

from .recorder import Sizes, Step

aten = torch.ops.aten

_INDEX_PUTS = (aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
# Called by their own bindings, these take half the time that the general route does.
_DIRECT = {
    getattr(getattr(aten, name), overload): getattr(Tensor, name)
    for overload, names in {
        "Tensor": "add sub mul div",
        "Scalar": "mul div",
        "default": "neg exp log reciprocal permute unsqueeze expand sigmoid log1p sqrt t",
        "dim_IntList": "sum",
        "dim": "squeeze",
        "int": "select transpose",
        "Tensor_Scalar": "pow",
    }.items()
    for name in names.split()
}
# The strides may be others than those recorded, so a view may have to be a copy.
_DIRECT |= dict.fromkeys([aten.view.default, aten._unsafe_view.default], Tensor.reshape)


class Kernels:
    """Chooses the call for each step. It keeps one copy of each constant matrix, in the layout that suits products."""

    def __init__(self) -> None:
        self._matrices: dict[Any, Tensor] = {}

    def choose(self, step: Step, needed: Container[int]) -> tuple[Callable[..., Any], list[Any]]:
        """The step's function and positional arguments, or others that give its `needed` slots sooner."""
        function = step.function
        args = step.args
        if function in _DIRECT:
            return _DIRECT[function], args
        if function is aten.log_sigmoid_forward.default and step.results[0] not in needed:
            return _log_sigmoid_buffer, args
        if function is aten.arange.default and isinstance(args[0], Sizes):
            return _arange, args
        if function is aten.mm.default and isinstance(args[0], Tensor):
            return _rows_by_point, [self._by_columns(args[0]).mT, args[1]]
        if function is aten.mm.default and isinstance(args[1], Tensor):
            return Tensor.mm, [args[0], self._by_columns(args[1])]
        if function is aten.index.Tensor and _is_plain_lookup(args[1]):
            return gather, [args[0], len(args[1]) - 1, args[1][-1]]
        if function in _INDEX_PUTS and args[3:4] == [True] and _is_plain_lookup(args[1]):
            return _scatter_add_ if step.mutates else scatter_add, [args[0], len(args[1]) - 1, args[1][-1], args[2]]
        return function._op, args

    def _by_columns(self, matrix: Tensor) -> Tensor:
        """In this layout the products of a tall, narrow constant are up to twice as fast."""
        key = matrix.data_ptr(), matrix.shape, matrix.stride()
        if key not in self._matrices:
            self._matrices[key] = matrix.detach().mT.contiguous().mT
        return self._matrices[key]


def _is_plain_lookup(indices: list[Any]) -> bool:
    """Whether they are one constant vector along one axis. `gather` refuses an index that counts from the end."""
    *skipped, index = indices
    is_vector = isinstance(index, Tensor) and index.dtype == torch.long and index.ndim == 1
    return is_vector and all(x is None for x in skipped) and not bool((index < 0).any())


def _arange(size: list[int], **options: Any) -> Tensor:
    return torch.arange(*size, **options)


def _log_sigmoid_buffer(inputs: Tensor) -> tuple[None, Tensor]:
    """Only what the derivative of a log sigmoid reads, which takes a third of the time."""
    return None, inputs.abs().neg_().exp_()


def _rows_by_point(transposed: Tensor, columns: Tensor) -> Tensor:
    """vmap puts the points last in a product with a constant, and first everywhere else. Mixing the two is slow."""
    return (columns.mT @ transposed).mT


def spread_index(index: Tensor, dim: int, like: Tensor) -> Tensor:
    """A vector of indices along `dim`, repeated over the other dimensions of `like`."""
    return index.view(-1, *[1] * (like.ndim - dim - 1)).expand(*like.shape[:dim], -1, *like.shape[dim + 1 :])


def gather(source: Tensor, dim: int, index: Tensor) -> Tensor:
    """`source` at a vector of indices along `dim`."""
    return source.gather(dim, spread_index(index, dim, source))


def scatter_add(target: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    """`target`, plus `values` at a vector of indices along `dim`."""
    index = spread_index(index, dim, target)
    return target.scatter_add(dim, index, values.expand_as(index))


def _scatter_add_(target: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    index = spread_index(index, dim, target)
    return target.scatter_add_(dim, index, values.expand_as(index))
