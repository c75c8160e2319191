"""One recording, and the choice of how to run it on a batch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .buffers import BoundProgram
from .kernels import Kernels
from .program import Program
from .pruning import needed_steps, without_repeats
from .recorder import PointAxis, Step, record, traits_of
from .rows import in_blocks

# On a CPU, the largest intermediate result of a chunk may take this much. Its neighbours then share the cache.
CACHED_BYTES = 2**20
# No chunk is so small that the operations' own overhead outweighs their work.
BYTES_PER_STEP = 2**18
# The most points that share one read of a matrix of data, and the most that one of their results may then take.
MAX_SHARING = 8
SHARING_BYTES = 2**26
# Binding a program to buffers costs about what this many calls would save.
CALLS_BEFORE_BINDING = 10
# Buffers pay while the average result takes less than this. The latest few bindings are kept, each up to a size.
BOUND_STEP_BYTES = 2**15
BOUND_BYTES = 2**24
MAX_BINDINGS = 4
# Near enough to one that the model works there too.
BINDING_SCALE = 1 + 2**-10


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

    def __call__(self, num_outputs: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The first `num_outputs` results, as new tensors. Only the steps that they need are run."""
        key = num_outputs, len(inputs[0])
        with torch.inference_mode():
            run = self._bound.get(key) or self._choose(key, inputs)
            outputs = run(inputs)
        return [output.clone(memory_format=torch.contiguous_format) for output in outputs]

    def _choose(self, key: tuple[int, int], inputs: Sequence[Tensor]) -> Program | BoundProgram:
        num_outputs, count = key
        if num_outputs not in self._programs:
            outputs = self._outputs[:num_outputs]
            steps = self._steps if outputs == self._outputs else needed_steps(self._steps, outputs)
            self._programs[num_outputs] = Program(steps, len(inputs), [x.slot for x in outputs], self._kernels)
        program = self._programs[num_outputs]
        self._calls[key] += 1
        if self._calls[key] <= CALLS_BEFORE_BINDING or count > self._most_bound or not inputs[0].is_cpu:
            return program
        # Bound at other inputs, so that a result that it fails to renew shows.
        bound = BoundProgram(program, [BINDING_SCALE * tensor for tensor in inputs])
        pairs = zip(bound(inputs), program(inputs), strict=True)
        if not all(torch.allclose(found, expected, rtol=0, atol=0, equal_nan=True) for found, expected in pairs):
            self._most_bound = 0
            return program
        if len(self._bound) == MAX_BINDINGS:
            oldest = next(iter(self._bound))
            del self._bound[oldest], self._calls[oldest]
        self._bound[key] = bound
        return bound

    def _use(self, steps: list[Step]) -> None:
        self._steps, self._kernels = steps, Kernels()
        self._programs: dict[int, Program] = {}
        self._bound: dict[tuple[int, int], BoundProgram] = {}
        self._calls = Counter[tuple[int, int]]()

        shapes = [shape for step in steps if not traits_of(step.function).aliases for shape in step.shapes]
        numbers = [x.numel() // self._axis.num_points for x in shapes if any(map(self._axis.scales, x))]
        largest = max([1, *numbers])
        largest_bytes = self._itemsize * largest
        total_bytes = self._itemsize * max(1, sum(numbers))
        # A large matrix of data is read once for each chunk, so that must not be much smaller.
        products = [step for step in steps if step.function is torch.ops.aten.mm.default]
        matrix = max((x.numel() for step in products for x in step.args if isinstance(x, Tensor)), default=0)
        sharing = min(MAX_SHARING, matrix // largest, SHARING_BYTES // largest_bytes)
        self.most_points = max(2, CACHED_BYTES // largest_bytes, BYTES_PER_STEP * len(steps) // total_bytes, sharing)
        self._most_bound = min(BOUND_BYTES, BOUND_STEP_BYTES * len(steps)) // total_bytes if steps is self._whole else 0
