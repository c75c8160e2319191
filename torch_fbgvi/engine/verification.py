"""Which shortcut, if any, is wrong at the draws of an answer.

Each is compared with the next plainer way to run the model. A batch is compared with the user's code on one point
alone. Widening and recording are compared with that batch, at all its draws.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import torch
from torch import Tensor

from .agreement import Reference, Results
from .model import Term
from .runner import Runner

VERIFIED_DRAWS = 16
"""The most draws that are compared. They show a fault that acts on a tenth of the posterior, four times in five."""

# The obstacle to batching, as it ends the sentence "The obstacle is ...".
BATCHES_DIFFER = "that a batch gives other values than its points do one at a time."


@dataclass(frozen=True)
class _Budget:
    """How many draws a dear model is compared at."""

    fewest_draws: int = 3
    """This many are compared whatever they cost."""
    batch_bytes: int = 2**21
    """More draws are compared for as long as their batch is this small, and so costs about what one draw does."""


_BUDGET = _Budget()


class Shortcut(Enum):
    """A faster way to evaluate a model."""

    BATCHING = auto()
    WIDENING = auto()
    RECORDING = auto()


def faulty_shortcut(
    plain: Runner, term: Term, draws: Tensor, may_widen: bool, replayed: Callable[[bool, Tensor], Results | None]
) -> Shortcut | None:
    """The first shortcut that changes `term` or its gradients at some of `draws`. Use it within `user_code`.

    Args:
        plain: Runs the model in its own precision.
        term: One summand of V.
        draws: Of shape (n, d).
        may_widen: Whether the answer rests on any evaluation in float64.
        replayed: The results at some points from the recording in float64, or from the other. None if there is none.
    """
    reference = _reference(plain, term, _affordable(draws, plain))
    if reference is None:
        return None
    if plain.batching.obstacle is None and not _batch_agrees(plain, term, reference):
        return Shortcut.BATCHING
    if (found := replayed(False, reference.points)) and not reference.agrees_with(found):
        return Shortcut.RECORDING
    if not may_widen:
        return None
    found = replayed(True, reference.points)
    if found and reference.agrees_with(found, across_dtypes=True):
        return None
    widened = _differentiate(plain._replace(in_double=True), term, reference.points)
    if not reference.agrees_with(widened, across_dtypes=True):
        return Shortcut.WIDENING
    return Shortcut.RECORDING if found else None


def _affordable(draws: Tensor, plain: Runner) -> Tensor:
    """Some of `draws`, evenly spaced."""
    batching = plain.batching
    free = 0 if batching.obstacle is not None else _BUDGET.batch_bytes // batching.point_bytes
    count = min(VERIFIED_DRAWS, max(_BUDGET.fewest_draws, free))
    return draws[:: max(1, len(draws) // count)][:count]


def _differentiate(runner: Runner, term: Term, points: Tensor) -> Results:
    return runner.differentiate(term, points, list(runner.model.parameters.leaves.values()))


def _reference(plain: Runner, term: Term, points: Tensor) -> Reference | None:
    """The model's results at those of `points` at which it gives a value."""
    run = functools.partial(_differentiate, plain, term)
    results = run(points)
    if results[0].isnan().any():
        points = points[~plain.values(term, points.clone().requires_grad_()).isnan()]
        if not len(points):
            return None
        results = run(points)
    return Reference(run, points, results, plain.model.epsilon)


def _batch_agrees(plain: Runner, term: Term, batch: Reference) -> bool:
    looped = plain._replace(batching=replace(plain.batching, obstacle=BATCHES_DIFFER))
    value, gradient = looped.differentiate(term, batch.points[-1:], leaves=[])
    values, gradients, *others = batch.results
    # The other draws stay in, since one alone does not show the scale of each coordinate of the gradient.
    return batch.agrees_with([torch.cat([values[:-1], value]), torch.cat([gradients[:-1], gradient]), *others])
