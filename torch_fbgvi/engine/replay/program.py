"""Recorded steps as Python functions, with torch's slowest kernels replaced."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .pruning import needed_steps, without_repeats
from .recorder import Sizes, Slot, Step, record
from .rows import in_blocks

aten = torch.ops.aten

# On a CPU, the largest intermediate result of a chunk may take this much. Its neighbours then share the cache.
CACHED_BYTES = 2**20
# No chunk is so small that the operations' own overhead outweighs their work.
BYTES_PER_STEP = 2**18
# The most points that share one read of a matrix of data, and the most that one of their results may then take.
MAX_SHARING = 8
SHARING_BYTES = 2**26


class Replay:
    """A batched function that takes points (n, d) and further tensors, and returns tensors, for any n.

    Args:
        call: Computes the results from `inputs`.
        inputs: The points first. Their number must be a prime that divides no other dimension in the call.

    Attributes:
        most_points: The chunk that suits a CPU's cache.
    """

    def __init__(self, call: Callable[[], Sequence[Tensor]], inputs: Sequence[Tensor]) -> None:
        self._count, self._itemsize, self._num_inputs = len(inputs[0]), inputs[0].element_size(), len(inputs)
        steps, self._outputs = record(call, inputs, self._count)
        self._whole = needed_steps(without_repeats(steps, self._count), self._outputs)
        self._use(in_blocks(self._whole, inputs, [slot for slot, _ in self._outputs], self._count) or self._whole)

    def join_blocks(self) -> bool:
        """Take all the rows at once from now on, and say whether that is a change."""
        split = self._steps is not self._whole
        self._use(self._whole)
        return split

    def _use(self, steps: list[Step]) -> None:
        sizes = [s.numel() for step in steps if not step.function.is_view for s in step.shapes]
        numbers = [size // self._count for size in sizes if size and size % self._count == 0]
        point_bytes = self._itemsize * max(numbers, default=1)
        spread = BYTES_PER_STEP * len(steps) // (self._itemsize * max(1, sum(numbers)))
        # A large matrix of data is read once for each chunk, so that must not be much smaller.
        read = [x.numel() for s in steps if s.function is aten.mm.default for x in s.args if isinstance(x, Tensor)]
        shared = min(MAX_SHARING, max(read, default=0) // max(numbers, default=1), SHARING_BYTES // point_bytes)
        self._steps, self.most_points = steps, max(2, CACHED_BYTES // point_bytes, spread, shared)
        self._functions: dict[int, Callable[..., Any]] = {}
        self._matrices: dict[Any, Tensor] = {}

    def _by_columns(self, matrix: Tensor) -> Tensor:
        """One copy of a constant, in the layout in which its products are up to three times as fast."""
        key = matrix.data_ptr(), matrix.shape, matrix.stride()
        if key not in self._matrices:
            self._matrices[key] = matrix.mT.contiguous().mT
        return self._matrices[key]

    def __call__(self, num_outputs: int, *inputs: Tensor) -> Sequence[Tensor]:
        """The first `num_outputs` results. Only the steps that they need are run."""
        if num_outputs not in self._functions:
            self._functions[num_outputs] = self._compiled(self._outputs[:num_outputs])
        with torch.inference_mode():
            return self._functions[num_outputs](len(inputs[0]), *inputs)

    def _compiled(self, outputs: list[tuple[int, int]]) -> Callable[..., Any]:
        """Straight-line source, which frees each result after its last use. It holds numbered names alone."""
        names: dict[str, Any] = {}
        needed, lines = {slot for slot, _ in outputs}, []

        def text(thing: Any, used: list[int]) -> str:
            if isinstance(thing, Slot):
                used.append(thing.number)
                return f"x{thing.number}"
            if isinstance(thing, Sizes):
                return f"[{','.join(f'{size}*n' if each else str(size) for size, each in thing.entries)}]"
            if isinstance(thing, list):
                return f"[{','.join(text(item, used) for item in thing)}]"
            names[name := f"c{len(names)}"] = thing
            return name

        for step in reversed(needed_steps(self._steps, outputs)):
            (function, args), used = _faster(step, self._by_columns), list[int]()
            arguments = [text(x, used) for x in args] + ([f"**{text(step.kwargs, used)}"] if step.kwargs else [])
            several = (
                len(step.results) > 1 or str(step.function._schema.returns[0].type if step.results else "") != "Tensor"
            )
            target = "".join(f"x{slot}{',' * several}" for slot in step.results) or "_"
            freed = "".join(f";del x{slot}" for slot in set(used) - needed)
            lines.append(f" {target}={text(function, used)}({','.join(arguments)}){freed}")
            needed.update(used)
        head = f"def run(n,{','.join(f'x{slot}' for slot in range(self._num_inputs))}):"
        exec("\n".join([head, *reversed(lines), f" return [{','.join(f'x{slot}' for slot, _ in outputs)}]"]), names)
        return names.pop("run")


def _faster(step: Step, by_columns: Callable[[Tensor], Tensor]) -> tuple[Any, list[Any]]:
    """The step's function and arguments, or others that give the same result sooner."""
    function, args = step.function, step.args
    if function in (aten.view.default, aten._unsafe_view.default):
        return Tensor.reshape, args  # The strides may be others than those recorded.
    if function.overloadpacket is aten.arange and isinstance(args[0], Sizes):
        return lambda size, **options: torch.arange(*size, **options), args
    if function is aten.mm.default and isinstance(args[0], Tensor):
        return _rows_by_point, [by_columns(args[0]).mT, args[1]]
    if function is aten.mm.default and isinstance(args[1], Tensor):
        return Tensor.mm, [args[0], by_columns(args[1])]
    if function in (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default):
        *skipped, index = args[1]
        if (
            isinstance(index, Tensor)
            and index.dtype == torch.long
            and index.ndim == 1
            and not any(x is not None for x in skipped)
        ):
            if function is aten.index.Tensor:
                return functools.partial(_gather, len(skipped), index), args[:1]
            if len(args) > 3 and args[3]:
                add = Tensor.scatter_add_ if step.mutates else Tensor.scatter_add
                return functools.partial(_scatter_add, add, len(skipped), index), [args[0], args[2]]
    return _DIRECT.get(function, function._op), args


def _rows_by_point(transposed: Tensor, columns: Tensor) -> Tensor:
    """vmap puts the points last in a product with a constant, and first everywhere else. Mixing the two is slow."""
    return (columns.mT @ transposed).mT


def _spread(index: Tensor, dim: int, like: Tensor) -> Tensor:
    return index.view(-1, *[1] * (like.ndim - dim - 1)).expand(*like.shape[:dim], -1, *like.shape[dim + 1 :])


def _gather(dim: int, index: Tensor, source: Tensor) -> Tensor:
    return source.gather(dim, _spread(index, dim, source))


def _scatter_add(add: Callable[..., Tensor], dim: int, index: Tensor, target: Tensor, values: Tensor) -> Tensor:
    index = _spread(index, dim, target)
    return add(target, dim, index, values.expand_as(index))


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
