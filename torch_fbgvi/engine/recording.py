"""The recording of one term: when it is made, and how it earns the right to stand in for the model."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .agreement import Reference
from .batching import Batching
from .calls import try_out
from .model import Term
from .replay import PointAxis, Replay, UnrepeatableError
from .runner import Runner, join_chunks, with_gradients


@dataclass(frozen=True)
class _Attempts:
    """How a recording is made, and how often."""

    primes: tuple[int, ...] = (7, 11, 13, 17, 19, 23)
    """The numbers of points to record with. A prime is easy to tell from the model's own sizes, and their products."""
    offsets: tuple[float, ...] = (0.1, 1e-3, 1e-5)
    """A recording is made this far from where it is compared with the model, so that a frozen number shows. Each try
    after the first stays nearer, in case the model failed there."""
    most_renewals: int = 3
    """A term that has changed this often will go on changing, and recording it again would not pay."""


_ATTEMPTS = _Attempts()


class Recording:
    """Evaluates a term from a recording, where one can be made that agrees with the model.

    Attributes:
        used: Whether it has been asked for in the present block of shortcuts.
    """

    def __init__(self) -> None:
        self._checked = False
        self.used = False
        self._replay: Replay | None = None
        self._renewals_left = _ATTEMPTS.most_renewals

    def __call__(self, runner: Runner, term: Term, points: Tensor, wanted: range) -> list[Tensor] | None:
        """The `wanted` results of `Runner.differentiate`, or None if the model itself has to run."""
        leaves = list(runner.model.parameters.leaves.values())
        self.used = True
        if not self._checked and self._renewals_left:
            self._check(runner, term, points[[0, -1]].detach(), leaves)
        if self._replay is None or not self._checked:
            return None
        if points.is_cpu:
            most = min(self._replay.most_points, runner.batching.max_points)
        else:
            most = runner.batching.most_points(points.device)
        return _replayed(self._replay, wanted, points, leaves, most)

    def distrust(self) -> None:
        """Say that the user has had a chance to change the model."""
        self._checked = False
        if self._replay is not None:
            self._replay.unbind()

    def _check(self, runner: Runner, term: Term, trial: Tensor, leaves: list[Tensor]) -> None:
        """Keep the recording if it agrees with the model at `trial`, and otherwise make a new one."""
        plain = functools.partial(runner.differentiate, term, leaves=leaves)
        expected = plain(trial)
        if not all(part.isfinite().all() for part in expected):
            return  # These points show nothing. The next call may bring better ones.
        reference = Reference(plain, trial, expected, runner.model.epsilon)
        if self._replay is None or not _agrees(self._replay, reference, leaves):
            self._replay = None
            self._replay = _record(runner, term, reference, leaves)
            self._renewals_left = self._renewals_left - 1 if self._replay else 0
        self._checked = True


def _record(runner: Runner, term: Term, reference: Reference, leaves: list[Tensor]) -> Replay | None:
    """A recording that agrees with `reference`, or None."""
    parameters = runner.model.parameters
    point = reference.points[0]

    def record_with(axis: PointAxis, offset: float) -> Replay | None:
        inputs = _moved(point, offset).expand(axis.num_points, -1).clone().requires_grad_()
        with parameters.at({name: _moved(value, offset) for name, value in parameters.values().items()}):
            try:
                return Replay(
                    lambda: with_gradients(runner.run(term, inputs).to(inputs.dtype), inputs, leaves),
                    [inputs, *leaves],
                    axis,
                )
            except UnrepeatableError:
                return None

    for axis, offset in zip(_axes(runner.batching), _ATTEMPTS.offsets, strict=False):
        replay = try_out(functools.partial(record_with, axis, offset))
        if replay is None:
            return None
        if isinstance(replay, Exception):
            continue
        if _agrees(replay, reference, leaves) or (replay.join_blocks() and _agrees(replay, reference, leaves)):
            return replay
    return None


def _moved(values: Tensor, offset: float) -> Tensor:
    return values + offset * (1 + values.abs())


def _axes(batching: Batching) -> list[PointAxis]:
    """The numbers of points that cannot be mistaken for one of the model's own sizes, the best first."""
    sizes = batching.sizes

    def could_be_mistaken(prime: int) -> bool:
        return any(prime * size in sizes for size in (1, *sizes) if size)

    primes = [prime for prime in _ATTEMPTS.primes if not could_be_mistaken(prime)]
    # A prime that divides no size is the safer. Where points take much memory, the smaller matters more.
    if batching.most_points(torch.device("cpu")) >= max(_ATTEMPTS.primes):
        primes.sort(key=lambda prime: any(size % prime == 0 for size in sizes if size))
    return [PointAxis(prime, sizes) for prime in primes]


def _agrees(replay: Replay, reference: Reference, leaves: Sequence[Tensor]) -> bool:
    everything = range(len(reference.results))
    found = _replayed(replay, everything, reference.points, leaves, len(reference.points))
    return found is not None and reference.agrees_with(found)


def _replayed(
    replay: Replay, wanted: range, points: Tensor, leaves: Sequence[Tensor], most_points: int
) -> list[Tensor] | None:
    """None if an operation raises. No code of the user's has run then, and the model will raise it again."""
    try:
        if len(points) <= most_points:
            return replay(wanted, [points, *leaves])
        chunks = points.tensor_split(math.ceil(len(points) / most_points))
        return join_chunks([replay(wanted, [chunk, *leaves]) for chunk in chunks])
    except (RuntimeError, LookupError, ValueError, TypeError):
        return None
