"""Running a one-point function on many points: by vmap where it can, in chunks that bound memory."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import warn
from ..basics.tensors import CPU, list_tensors, map_tensors
from .calls import attempt, try_out, user_code
from .randomness import seeded_on_demand
from .vmap_stand_ins import batchable


@dataclass(frozen=True)
class _Chunks:
    """How many points run at once."""

    cpu_bytes: int = 2**24
    """The memory for the intermediate results of one chunk on a CPU, where chunks that stay in cache are fastest."""
    accelerator_bytes: int = 2**29
    """The same on an accelerator, which wants few large kernels. The value is a guess that fits any current GPU."""
    fewest_points: int = 4
    """A chunk may grow to this many points, up to the accelerator's budget, to spread the cost of a call."""
    most_points: int = 4096
    """No chunk is larger, since the measurement misses the intermediate results that autograd does not save."""
    unmeasured_points: int = 64
    """The chunk on a CPU, for a model in which the memory of a point cannot be measured."""
    probe_points: int = 2
    """The memory is measured on a batch of this size, the smallest that goes through vmap."""


_CHUNKS = _Chunks()

# Just under 32 MiB, the largest release from which glibc's allocator learns.
LARGE_BLOCK_BYTES = 31 * 2**20


@dataclass(frozen=True)
class Batching:
    """How a function of one point of shape (d,) runs on points of shape (n, d)."""

    native: bool
    """The function takes a batch by itself."""
    obstacle: str | None
    """Why the function runs on one point at a time, if it does."""
    point_bytes: int
    """Memory that the intermediate results of one point take."""
    draws_numbers: bool = False
    """The function calls a random operation. It may ignore the result, as ``pyro.param(name, torch.randn(3))`` does."""
    num_saved: int = 0
    """How many tensors autograd keeps. It grows with the number of operations."""
    max_points: int = _CHUNKS.most_points
    """A limit on any chunk, which is lowered if the device runs out of memory."""
    sizes: frozenset[int] = frozenset()
    """The lengths of the dimensions of the tensors that autograd keeps."""

    def most_points(self, device: torch.device) -> int:
        """How many points fit the memory budget."""
        most = _CHUNKS.accelerator_bytes // self.point_bytes
        if device.type == "cpu":
            most = min(most, max(_CHUNKS.cpu_bytes // self.point_bytes, _CHUNKS.fewest_points))
        return max(1, min(most, self.max_points))

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        """`points`, split evenly into chunks that fit the memory budget."""
        return points.tensor_split(math.ceil(len(points) / self.most_points(points.device)))

    @property
    def vectorised(self) -> bool:
        """Whether vmap runs the function."""
        return not self.native and self.obstacle is None

    def run(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        """Apply `function`, which returns tensors, to each of `points`.

        A model may differentiate a function of its own, so it always runs with gradients on.
        """
        if not torch.is_grad_enabled():
            with torch.enable_grad():
                inputs = points if self.vectorised and len(points) > 1 else points.detach().requires_grad_()
                return map_tensors(Tensor.detach, self.run(function, inputs))
        if self.native and self.obstacle is None:
            return function(points)
        if self.native:
            return join(torch.cat, [function(point) for point in points.split(1)])
        if self.vectorised and len(points) > 1:
            with quiet_vmap():
                return torch.vmap(function, randomness="same" if self.draws_numbers else "error")(points)
        return join(torch.stack, [function(point) for point in points])

    def run_in_chunks(self, function: Callable[[Tensor], Any], points: Tensor, good: Tensor, seed: int = 0) -> Any:
        """`run` on posterior draws, a chunk at a time and without a graph. It is known to work at `good`.

        The posterior has no mass where the model fails, so a draw that lands there is replaced by another.
        """
        results: list[Any] = []
        failures: list[Exception] = []
        pending = list(reversed(self.chunks(points)))
        with user_code(grad=False, seed=seed if self.draws_numbers else None, draws=False):
            while pending:
                chunk = pending.pop()
                run = functools.partial(self.run, function)
                found = attempt(functools.partial(run, chunk), functools.partial(run, good.expand_as(chunk)))
                if not isinstance(found, Exception):
                    results.append(found)
                elif len(failures) > len(points) // 2:
                    raise found
                elif len(chunk) > 1:
                    pending += reversed(chunk.tensor_split(2))
                else:
                    failures.append(found)
                    results.append(None)
        if len(failures) == len(points):
            raise failures[0]
        if failures:
            warn(f"The model failed at {len(failures)} of {len(points)} draws, which are replaced: {failures[0]}")
            results = _with_replacements(results, len(points) - len(failures))
        return join(torch.cat, results)


def _with_replacements(results: list[Any], num_good_draws: int) -> list[Any]:
    """`results`, with each None replaced by the result for one of the good draws, in turn."""
    good = join(torch.cat, [result for result in results if result is not None])
    rows = itertools.cycle(slice(row, row + 1) for row in range(num_good_draws))
    return [map_tensors(operator.itemgetter(next(rows)), good) if result is None else result for result in results]


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """Within this, vmap runs more of Pyro, and does not warn of the operations that it runs one point at a time."""
    with warnings.catch_warnings(), batchable():
        warnings.filterwarnings("ignore", "There is a performance drop")
        yield


def join(combine: Callable[[list[Tensor]], Tensor], results: list[Any]) -> Any:
    """Combine like-shaped results leaf by leaf. A key that some result lacks is dropped."""
    first = results[0]
    if isinstance(first, dict):
        shared = [key for key in first if all(key in result for result in results)]
        return {key: join(combine, [result[key] for result in results]) for key in shared}
    if isinstance(first, (tuple, list)):
        return tuple(join(combine, list(column)) for column in zip(*results, strict=True))
    return combine(results)


def plan_batching(function: Callable[[Tensor], Any], point: Tensor, native: bool = False) -> Batching:
    """Find out whether vmap can run `function`, and how much memory a point takes.

    `function` must be known to work at `point`, so that any failure here is a limit of vmap.
    """
    # glibc hands freed memory back to the system until it has seen a large block released, and the page faults that
    # follow cost a third of a fit. This block is never touched, so it costs nothing.
    torch.empty(LARGE_BLOCK_BYTES, dtype=torch.uint8, device=CPU)
    with user_code(grad=True, draws=False):
        found = try_out(lambda: _measure(function, point, Batching(native, None, 1)))
        if not isinstance(found, Exception):
            return found
        # The model may draw random numbers, or use torch.func.grad, which refuses the hooks that measure memory.
        for draws_numbers, hooks in ((False, False), (True, True), (True, False)):
            batching = Batching(native, None, 1, draws_numbers)
            with user_code(draws=draws_numbers):
                found = try_out(functools.partial(_measure, function, point, batching, hooks))
            if not isinstance(found, Exception):
                return found
        if native:
            raise found
        looped = Batching(native, _describe(found), 1)
        found = try_out(lambda: _measure(function, point, looped))
        return _measure(function, point, looped, hooks=False) if isinstance(found, Exception) else found


def _measure(function: Callable[[Tensor], Any], point: Tensor, batching: Batching, hooks: bool = True) -> Batching:
    """`batching`, with what one run shows. Autograd's `hooks` see the tensors that it saves."""
    saved: dict[int, Tensor] = {}
    lengths = {len(point)}

    def count(tensor: Tensor) -> Tensor:
        lengths.update(tensor.shape)
        # Data is shared by the points and needs no gradient, unless vmap has made a stack of copies.
        if tensor.layout == torch.strided and (tensor.requires_grad or tensor.ndim > 2):
            saved[id(tensor)] = tensor
        # A graph that held its own output would never be freed.
        return tensor.detach()

    points = point.detach().expand(_CHUNKS.probe_points, -1).clone().requires_grad_()
    watcher = None
    with ExitStack() as stack:
        stack.callback(saved.clear)
        if hooks:
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor))
        if not batching.vectorised:  # vmap tells of a draw by itself, by refusing it.
            watcher = stack.enter_context(seeded_on_demand(0))
            stack.enter_context(watcher)
        result = batching.run(function, points)
        sizes = [x.numel() * x.element_size() for x in (*saved.values(), points, *list_tensors(result))]
    # The backward pass holds the largest of them and its gradient at once.
    measured_bytes = max(sum(sizes), 2 * max(sizes)) // len(points)
    return replace(
        batching,
        point_bytes=max(1, measured_bytes) if hooks else _CHUNKS.cpu_bytes // _CHUNKS.unmeasured_points,
        draws_numbers=batching.draws_numbers or (watcher is not None and watcher.has_drawn),
        num_saved=len(sizes),
        sizes=frozenset(lengths),
    )


def _describe(error: Exception) -> str:
    """The line that raised `error`, and its first sentence."""
    frames = traceback.extract_tb(error.__traceback__)
    last = [frame for frame in frames if "_functorch" not in frame.filename and "autograd" not in frame.filename][-1]
    sentence = str(error).strip().split(". ")[0][:200]
    return f"`{last.line}` in {last.name} ({last.filename}:{last.lineno}): {sentence}"
