"""Running a one-point function on many points: by vmap where it can, in chunks that bound memory."""

from __future__ import annotations

import itertools
import operator
import re
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import FBGVIError, warn
from ..tensors import CPU, list_tensors, map_tensors

# Bytes of intermediate results in one chunk. On a CPU, chunks that stay in cache measure fastest.
CPU_CHUNK_BYTES = 2**24
# An accelerator wants few large kernels. The value is a guess that fits any current GPU.
ACCELERATOR_CHUNK_BYTES = 2**29
# A chunk may grow to this many points, up to the accelerator's budget, to spread the cost of a call.
MIN_CHUNK_POINTS = 4
# Caps the harm of intermediate results that autograd does not save, and the measurement therefore misses.
MAX_CHUNK_POINTS = 4096
# Just under 32 MiB, the largest release from which glibc's allocator learns.
LARGE_BLOCK_BYTES = 31 * 2**20
_PROBE_POINTS = 2

_BUG = re.compile(r"shape|size|dimension|dtype|scalar type|device|memory|in-?place|vmap|numpy|requires? grad", re.I)


def is_numerical_failure(error: Exception) -> bool:
    """Whether `error` says that a point is out of the model's range, as opposed to a bug in the model."""
    if isinstance(error, (FBGVIError, NotImplementedError, RecursionError)):
        return False
    if isinstance(error, (torch.linalg.LinAlgError, ArithmeticError)) or "to satisfy the constraint" in str(error):
        return True
    if "to be within the support" in str(error):
        return True
    return isinstance(error, (ValueError, RuntimeError, AssertionError)) and not _BUG.search(str(error))


def is_dtype_mismatch(error: Exception) -> bool:
    """Whether `error` is torch's complaint about float32 meeting float64."""
    pattern = r"dtype|scalar type|same type|(?:float|double).*(?:float|double)"
    return isinstance(error, RuntimeError) and bool(re.search(pattern, str(error), re.I))


@contextmanager
def validation_off() -> Iterator[None]:
    """Turn off the argument checks of torch and Pyro, which branch on values and so fail under vmap."""
    torch_setting = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            yield
    finally:
        # Pyro restores its own flag and copies it to torch, which may have had another.
        Distribution.set_default_validate_args(torch_setting)


@dataclass(frozen=True)
class Batching:
    """How a function of one point of shape (d,) runs on points of shape (n, d)."""

    native: bool
    """The function takes a batch by itself."""
    obstacle: str | None
    """What vmap failed on. The function then runs in a loop."""
    point_bytes: int
    """Memory that the intermediate results of one point take."""
    draws_numbers: bool = False
    """The function calls a random operation. It may ignore the result, as ``pyro.param(name, torch.randn(3))`` does."""

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        """`points`, split evenly into chunks that fit the memory budget."""
        most = ACCELERATOR_CHUNK_BYTES // self.point_bytes
        if points.device.type == "cpu":
            most = min(most, max(CPU_CHUNK_BYTES // self.point_bytes, MIN_CHUNK_POINTS))
        return points.tensor_split(-(-len(points) // max(1, min(most, MAX_CHUNK_POINTS))))

    def run(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        """Apply `function`, which returns tensors, to each of `points`."""
        if self.native:
            return function(points)
        if self.obstacle is None and len(points) > 1:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.vmap(function, randomness="same" if self.draws_numbers else "error")(points)
        return join(torch.stack, [function(point) for point in points])

    def run_in_chunks(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        """`run` on posterior draws, a chunk at a time and without a graph.

        The posterior has no mass where the model fails, so a draw that lands there is replaced by another.
        """
        results: list[Any] = []
        failures: list[Exception] = []
        pending = list(reversed(self.chunks(points)))
        with torch.no_grad():
            while pending:
                chunk = pending.pop()
                try:
                    results.append(self.run(function, chunk))
                except Exception as error:
                    if not is_numerical_failure(error) or len(failures) > len(points) // 2:
                        raise
                    if len(chunk) > 1:
                        pending += reversed(chunk.tensor_split(2))
                    else:
                        failures.append(error)
                        results.append(None)
        working = [result for result in results if result is not None]
        if not working:
            raise failures[0]
        if failures:
            warn(f"The model failed at {len(failures)} of {len(points)} draws, which are replaced: {failures[0]}")
        whole = join(torch.cat, working)
        spares = (
            map_tensors(operator.itemgetter(slice(i, i + 1)), whole)
            for i in itertools.cycle(range(len(points) - len(failures)))
        )
        return (
            join(torch.cat, [next(spares) if result is None else result for result in results]) if failures else whole
        )


def join(combine: Callable[[list[Tensor]], Tensor], results: list[Any]) -> Any:
    """Combine like-shaped results leaf by leaf. A key that some result lacks is dropped."""
    first = results[0]
    if isinstance(first, dict):
        return {k: join(combine, [r[k] for r in results]) for k in first if all(k in r for r in results)}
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
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        # Data is shared by the points and needs no gradient, unless vmap has made a stack of copies.
        if tensor.layout == torch.strided and (tensor.requires_grad or tensor.ndim > 2):
            saved[id(tensor)] = tensor.numel() * tensor.element_size()
        return tensor

    def measure(obstacle: str | None, draws_numbers: bool) -> Batching:
        saved.clear()
        points = point.detach().expand(_PROBE_POINTS, -1).clone().requires_grad_()
        result = Batching(native, obstacle, 1, draws_numbers).run(function, points)
        for tensor in (points, *list_tensors(result)):
            saved[id(tensor)] = tensor.numel() * tensor.element_size()
        # The backward pass holds the largest of them and its gradient at once.
        total = max(sum(saved.values()), 2 * max(saved.values()))
        return Batching(native, obstacle, max(1, total // _PROBE_POINTS), draws_numbers)

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        for draws_numbers in (False, True):
            try:
                return measure(None, draws_numbers)
            except Exception as error:
                if native:
                    raise
                obstacle = _describe(error)
        return measure(obstacle, False)


def _describe(error: Exception) -> str:
    """The first sentences of `error`, and the line that raised it."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not re.search("_functorch|autograd", f.filename)]
    reason = re.split(r" (?:We don't|Please|If you)", str(error).strip().split("\n")[0])[0][:200]
    return f"`{frames[-1].line}` in {frames[-1].name} ({frames[-1].filename}:{frames[-1].lineno}): {reason}"
