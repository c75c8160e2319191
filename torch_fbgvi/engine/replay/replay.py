"""One recording, and the choice of how to run it on a batch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .buffers import BoundProgram
from .kernels import Kernels
from .program import Program
from .pruning import needed_steps, without_repeats
from .recorder import PointAxis, Step, record, traits_of
from .row_blocks import in_blocks


@dataclass(frozen=True)
class _Chunking:
    """How many points to replay at once on a CPU."""

    cached_bytes: int = 2**20
    """The largest intermediate result of a chunk may take this much. Its neighbours then share the cache."""
    bytes_per_step: int = 2**18
    """No chunk is so small that the operations' own overhead outweighs their work."""
    most_sharing: int = 8
    """A large matrix of data is read once for each chunk, so up to this many points should share that read."""
    sharing_bytes: int = 2**26
    """The most that one of their results may then take."""


@dataclass(frozen=True)
class _Binding:
    """When to bind a program to fixed buffers."""

    calls_before: int = 10
    """Binding costs about what this many calls would save."""
    bytes_per_step: int = 2**15
    """Buffers pay while the average result takes less than this."""
    most_bytes: int = 2**24
    most_kept: int = 4
    """Bindings, each for one size of batch."""
    input_scale: float = 1 + 2**-10
    """It is bound at other inputs than it is tested at, so that a result that it fails to renew shows."""


_CHUNKING = _Chunking()
BINDING = _Binding()


class Replay:
    """A batched function that takes points (n, d) and further tensors, and returns tensors, for any n.

    Args:
        call: Computes the results from `inputs`.
        inputs: The points first.
        axis: How to tell their number in a shape.

    Attributes:
        most_points: The chunk that suits a CPU's cache.

    Raises:
        UnrepeatableError: If `call` cannot be recorded.
    """

    def __init__(self, call: Callable[[], Sequence[Tensor]], inputs: Sequence[Tensor], axis: PointAxis) -> None:
        self._axis = axis
        self._itemsize = inputs[0].element_size()
        self._bound: dict[tuple[range, int], BoundProgram] = {}
        self._calls = Counter[tuple[range, int]]()
        """Both by the results that are wanted, and the number of points."""
        self._most_bound = 0
        """The largest batch for which buffers pay."""
        steps, self._outputs = record(call, inputs, axis)
        self._whole = needed_steps(without_repeats(steps, axis), self._outputs)
        self._use(in_blocks(self._whole, inputs, [place.slot for place in self._outputs], axis) or self._whole)

    def join_blocks(self) -> bool:
        """Take all the rows at once from now on, and say whether that is a change."""
        split = self._steps is not self._whole
        self._use(self._whole)
        return split

    def unbind(self) -> None:
        """Drop the bound programs. They hold copies of the constants, which the user may since have changed."""
        self._bound.clear()
        self._calls.clear()

    def __call__(self, wanted: range, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The results at those positions, as new tensors. Only the steps that they need are run."""
        key = wanted, len(inputs[0])
        with torch.inference_mode():
            run = self._bound.get(key) or self._choose(key, inputs)
            outputs = run(inputs)
        return [output.clone(memory_format=torch.contiguous_format) for output in outputs]

    def _choose(self, key: tuple[range, int], inputs: Sequence[Tensor]) -> Program | BoundProgram:
        wanted, count = key
        if wanted not in self._programs:
            outputs = self._outputs[wanted.start : wanted.stop]
            steps = self._steps if outputs == self._outputs else needed_steps(self._steps, outputs)
            self._programs[wanted] = Program(steps, len(inputs), [x.slot for x in outputs], self._kernels)
        program = self._programs[wanted]
        self._calls[key] += 1
        is_worth_binding = self._calls[key] > BINDING.calls_before and count <= self._most_bound and inputs[0].is_cpu
        bound = self._bind(key, program, inputs) if is_worth_binding else None
        return bound or program

    def _bind(self, key: tuple[range, int], program: Program, inputs: Sequence[Tensor]) -> BoundProgram | None:
        """None, now and later, unless it gives the results of `program` to the last bit."""
        bound = BoundProgram(program, [BINDING.input_scale * tensor for tensor in inputs])
        pairs = zip(bound(inputs), program(inputs), strict=True)
        if not all(torch.allclose(found, expected, rtol=0, atol=0, equal_nan=True) for found, expected in pairs):
            self._most_bound = 0
            return None
        if len(self._bound) == BINDING.most_kept:
            oldest = next(iter(self._bound))
            del self._bound[oldest], self._calls[oldest]
        self._bound[key] = bound
        return bound

    def _use(self, steps: list[Step]) -> None:
        self._steps = steps
        self._kernels = Kernels()
        self._programs: dict[range, Program] = {}
        self.unbind()

        shapes = [shape for step in steps if not traits_of(step.function).aliases for shape in step.shapes]
        by_point = [shape for shape in shapes if any(map(self._axis.scales, shape))]
        result_bytes = [self._itemsize * shape.numel() // self._axis.num_points for shape in by_point]
        largest_bytes = max([1, *result_bytes])
        total_bytes = max(1, sum(result_bytes))
        self.most_points = max(
            2,
            _CHUNKING.cached_bytes // largest_bytes,
            _CHUNKING.bytes_per_step * len(steps) // total_bytes,
            self._points_that_share_a_matrix(largest_bytes),
        )
        if steps is self._whole:
            self._most_bound = min(BINDING.most_bytes, BINDING.bytes_per_step * len(steps)) // total_bytes

    def _points_that_share_a_matrix(self, result_bytes: int) -> int:
        products = [step for step in self._steps if step.function is torch.ops.aten.mm.default]
        matrices = [x for step in products for x in step.args if isinstance(x, Tensor)]
        matrix_bytes = self._itemsize * max((matrix.numel() for matrix in matrices), default=0)
        return min(_CHUNKING.most_sharing, min(matrix_bytes, _CHUNKING.sharing_bytes) // result_bytes)
