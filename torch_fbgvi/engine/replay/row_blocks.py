"""Recorded steps, rewritten to take the rows of large data a block at a time.

Results with an entry for each of a million rows fit no cache, and the allocator maps their memory anew for each
operation. Where every operation on the rows treats each by itself or sums over them, blocks give the same sums.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from math import prod
from typing import Any

import torch
from torch import Tensor

from .recorder import PointAxis, Sizes, Slot, Step


@dataclass(frozen=True)
class _Blocks:
    rows: int = 4096
    """Thirty-two points on this many rows fill a core's cache."""
    fewest: int = 2
    """Even this few gain a tenth."""
    most: int = 256
    """More take longer to set up than they save, so the blocks grow instead."""


_BLOCKS = _Blocks()

# Besides those that torch tags as pointwise, these treat each row by itself whenever their result has the rows.
_BY_ROW = {
    *("log_sigmoid_forward", "log_sigmoid_backward", "softplus", "softplus_backward", "masked_fill", "_to_copy"),
    *("zeros", "full", "all", "any", "permute", "t", "transpose", "unsqueeze", "squeeze", "expand"),
    *("mm", "bmm", "sum", "mean", "amax", "logsumexp", "select", "unbind"),
}
# These do if all their tensors have the rows.
_JOINS = {"cat", "stack", "slice", "select_backward", "slice_backward"}
# These do unless they run along the rows. The number is the place of the argument that says so.
_ALONG = {"gather": 1, "scatter_add": 1, "cumsum": 1, "_softmax": 1, "_log_softmax": 1, "_log_softmax_backward_data": 2}


class _Kind(Enum):
    PLAIN = "touches no rows"
    BY_ROW = "has a result for each row"
    SUM = "sums over the rows"
    ADDS = "adds something for each row to its first argument"


def in_blocks(
    steps: list[Step], inputs: Sequence[Tensor], outputs: Sequence[int], axis: PointAxis
) -> list[Step] | None:
    """Other steps with the same `outputs`, or None if blocks cannot work or would not pay."""
    shapes = {slot: x.shape for slot, x in enumerate(inputs)}
    shapes.update(pair for step in steps for pair in zip(step.results, step.shapes, strict=True))
    rows = max((size for shape in shapes.values() for size in shape if not axis.scales(size)), default=0)
    if rows < _BLOCKS.fewest * _BLOCKS.rows or any(rows in shapes[slot] for slot in (*range(len(inputs)), *outputs)):
        return None
    # Each block pays anew for the results that have no rows, such as the gradients of all the groups.
    widest = max(shape.numel() // axis.num_points for shape in shapes.values() if rows not in shape)
    blocks = min(_BLOCKS.most, rows // max(_BLOCKS.rows, 2 * widest))
    kinds = [_kind(step, shapes, rows) for step in steps]
    passes = None if blocks < _BLOCKS.fewest or None in kinds else _passes(steps, kinds)
    if passes is None:
        return None
    edges = [rows * block // blocks for block in range(blocks + 1)]
    fresh_slots = itertools.count(max(shapes) + 1)
    planned = list(zip(steps, kinds, passes, strict=True))
    rewritten = []
    for now in range(max(passes) + 1):
        rewritten += [step for step, kind, due in planned if kind is _Kind.PLAIN and due == now]
        body = [(step, kind) for step, kind, due in planned if _runs_in_pass(kind, due, now)]
        if any(kind is not _Kind.BY_ROW for _, kind in body):
            rewritten += _one_pass(body, rows, edges, fresh_slots)
    return rewritten


def _runs_in_pass(kind: _Kind | None, due: int, now: int) -> bool:
    """A sum is taken once. Results by row are not kept, so each later pass computes them again."""
    if kind is _Kind.BY_ROW:
        return due <= now
    return kind is not _Kind.PLAIN and due == now


def _kind(step: Step, shapes: dict[int, torch.Size], rows: int) -> _Kind | None:
    """How a step treats the rows, or None if it mixes them in some other way."""
    things = step.flat_args()
    read = [shapes[x.number] if isinstance(x, Slot) else x.shape for x in things if isinstance(x, (Slot, Tensor))]
    name = step.function.overloadpacket.__name__
    num_row_axes = max((shape.count(rows) for shape in read + step.shapes), default=0)
    if num_row_axes == 0:
        return _Kind.PLAIN
    if num_row_axes > 1:
        return None
    if not any(rows in shape for shape in step.shapes):
        if name in ("sum", "mm", "bmm"):
            return _Kind.SUM
        adds = name == "scatter_add" or (name == "index_put" and step.args[3:4] == [True])
        return _Kind.ADDS if adds and torch.bool not in [x.dtype for x in things if isinstance(x, Tensor)] else None
    if name in ("view", "_unsafe_view"):
        by_row = rows in read[0] and len({prod(x[: x.index(rows)]) for x in (read[0], step.shapes[0])}) == 1
    elif name == "index":
        by_row = rows not in read[0]
    elif name in _ALONG:
        by_row = read[0][step.args[_ALONG[name]]] != rows
    elif name in _JOINS:
        by_row = all(rows in shape for shape in read)
    else:
        by_row = name in _BY_ROW or torch.Tag.pointwise in step.function.tags
    return _Kind.BY_ROW if by_row else None


def _passes(steps: list[Step], kinds: list[_Kind | None]) -> list[int] | None:
    """For each step, how many passes over the rows must come first. None if a write in place forbids reordering."""
    ready = defaultdict[int, int](int)  # By storage, the first pass that may read it.
    used = defaultdict[int, int](int)  # By storage, the last pass that has read it.
    seen_by_rows: set[int] = set()
    passes = []
    for step, kind in zip(steps, kinds, strict=True):
        now = max((ready[storage] for storage in step.reads), default=0)
        if step.mutates:
            if kind is _Kind.PLAIN and step.reads & seen_by_rows:
                return None
            now = max(now, *(used[storage] for storage in step.reads))
        for storage in step.reads:
            used[storage] = max(used[storage], now)
        ready.update(dict.fromkeys(step.writes, now + (kind in (_Kind.SUM, _Kind.ADDS))))
        if kind is not _Kind.PLAIN:
            seen_by_rows |= step.reads
        passes.append(now)
    return passes


def _one_pass(body: list[tuple[Step, Any]], rows: int, edges: list[int], numbers: Iterator[int]) -> Iterator[Step]:
    """The steps of `body` on each block. The totals of the last take the slots of the original sums."""
    totals: dict[int, Slot] = {}
    for start, stop in itertools.pairwise(edges):
        slots: dict[int, int] = {}
        for whole, kind in body:
            step = whole._replace(
                args=_cut(whole.args, rows, start, stop, slots),
                results=[next(numbers) for _ in whole.results],
                shapes=[torch.Size(stop - start if size == rows else size for size in x) for x in whole.shapes],
            )
            if kind is _Kind.BY_ROW:
                slots.update(zip(whole.results, step.results, strict=True))
                yield step
                continue
            total = totals.get(whole.results[0])
            results = whole.results if stop == rows else [next(numbers)]
            if total is not None and kind is _Kind.SUM:
                yield step
                step = step._replace(function=torch.ops.aten.add.Tensor, args=[total, Slot(step.results[0])], kwargs={})
            elif total is not None:
                step = step._replace(args=[total, *step.args[1:]])
            totals[whole.results[0]] = Slot(results[0])
            yield step._replace(results=results)


def _cut(thing: Any, rows: int, start: int, stop: int, slots: dict[int, int]) -> Any:
    """An argument, for one block."""
    if isinstance(thing, Slot):
        return Slot(slots.get(thing.number, thing.number))
    if isinstance(thing, Sizes):
        return Sizes(tuple((stop - start, False) if entry == (rows, False) else entry for entry in thing.entries))
    if isinstance(thing, list):
        return [_cut(item, rows, start, stop, slots) for item in thing]
    if isinstance(thing, Tensor) and rows in thing.shape:
        return thing.narrow(thing.shape.index(rows), start, stop - start)
    return thing
