"""Evaluating any description of a model, by the fastest means that gives what the user's own code gives.

There are three shortcuts. The terms are batched, by vmap. A float32 model may run in float64. And within `shortcuts`
a recording stands in for each term. `verify` compares all three with the user's code at an answer's draws.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import InputError, warn
from ..basics.tensors import working_dtype
from .batching import Batching, plan_batching
from .calls import LongBlock, succeeds, user_code
from .model import Description, Term
from .precision import loses_digits
from .recording import Recording
from .runner import Runner
from .target import RANDOM_DENSITY, Evaluation
from .verification import BATCHES_DIFFER, Shortcut, faulty_shortcut

# A model with more terms has only the first of them checked. The others run the same code on other rows.
VERIFIED_TERMS = 17

# Positions among the results of `Runner.differentiate`.
_ONLY_VALUES = range(1)
_ONLY_GRADIENTS = range(1, 2)


class Evaluator:
    """The state of the shortcuts for one model. Copies of the model on part of its data share it.

    Attributes:
        batching: How the terms run on many points.
        in_double: Whether a float32 model runs in float64 at present.
    """

    def __init__(self, batching: Batching, in_double: bool = False) -> None:
        self.batching = batching
        self.in_double = in_double
        self._may_widen: bool | None = in_double or None
        """Whether the model can run in float64. None until that has been tried."""
        self._may_record = True
        self._recordings: dict[tuple[Term, bool, torch.dtype], Recording] = {}
        self._block: LongBlock | None = None
        """The block of `shortcuts`, while it lasts."""
        self._has_widened = False
        """Whether any call in this block of `shortcuts` has run in float64."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recordings": {}, "_block": None}

    @classmethod
    def plan(cls, model: Description, term: Term, native: bool = False) -> Evaluator:
        """Choose the batching and the precision, from a `term` that is known to work at the start."""
        evaluator = cls(plan_batching(term, model.start, native))
        batching = evaluator.batching
        point = model.start[None] if native else model.start
        with evaluator.user_code(grad=True):
            run_once = functools.partial(term, point.clone().requires_grad_())
            may_be_random = batching.draws_numbers or not batching.vectorised
            if may_be_random and not torch.allclose(run_once(), run_once(), rtol=100 * model.epsilon, equal_nan=True):
                raise InputError(RANDOM_DENSITY)
            if _lacks_digits(model) and loses_digits(run_once):
                evaluator.in_double = evaluator._can_widen(model)
        if batching.obstacle is not None:
            warn(
                "vmap cannot run this model, so it is evaluated one point at a time, which is slower. "
                f"The obstacle is {batching.obstacle}"
            )
        return evaluator

    def user_code(self, grad: bool | None = None) -> AbstractContextManager:
        """The block in which this model's terms may run."""
        return user_code(grad=grad, draws=self.batching.draws_numbers)

    def runner(self, model: Description) -> Runner:
        """Runs the model itself, with the present batching and precision."""
        self._has_widened |= self.in_double
        return Runner(model, self.batching, self.in_double)

    def evaluate(self, model: Description, points: Tensor, with_parameters: bool) -> Evaluation:
        """V, ∇V and, if asked for, the gradient of the sum in the parameters."""
        leaves = list(model.parameters.leaves.values()) if with_parameters else []

        def of_term(runner: Runner, term: Term) -> list[Tensor]:
            if replayed := self._replayed(runner, term, points, range(2 + len(leaves))):
                return replayed
            return runner.differentiate(term, points, leaves)

        values, gradients, *others = self._sum_over_terms(model, of_term, points, leaves)
        flat = torch.cat([part.reshape(-1).to(points) for part in others]) if others else points.new_empty(0)
        return Evaluation(values, gradients, flat)

    def values(self, model: Description, points: Tensor) -> Tensor:
        """V, with no graph. It is infinite wherever the model fails."""

        def of_term(runner: Runner, term: Term) -> list[Tensor]:
            if replayed := self._replayed(runner, term, points, _ONLY_VALUES):
                return replayed
            with torch.no_grad():
                return [runner.values(term, points)]

        return self._sum_over_terms(model, of_term, points)[0].nan_to_num(torch.inf, torch.inf, torch.inf)

    def gradients(self, model: Description, points: Tensor) -> Tensor:
        """∇V. A recording then leaves out the steps that only V needs."""

        def of_term(runner: Runner, term: Term) -> list[Tensor]:
            return self._replayed(runner, term, points, _ONLY_GRADIENTS) or runner.differentiate(term, points, [])[1:]

        return self._sum_over_terms(model, of_term, points)[-1]

    def values_with_graph(self, model: Description, points: Tensor) -> Tensor:
        """V, differentiable if the caller tracks gradients. It is NaN wherever the model fails."""
        total = points.new_zeros(len(points))
        with self.user_code():
            for term in model.terms() if len(points) else ():
                total = total + self.runner(model).values(term, points)
        return total

    def hessian_products(self, model: Description, points: Tensor, vectors: Tensor) -> Tensor:
        """∇²V(x) v, for each row x of `points` and the matching row v of `vectors`."""

        def of_term(runner: Runner, term: Term) -> list[Tensor]:
            return [points.new_zeros(len(points)), runner.hessian_products(term, points, vectors)]

        return self._sum_over_terms(model, of_term, points)[1]

    @contextmanager
    def shortcuts(self, keep: bool = False) -> Iterator[None]:
        """Within this, recordings stand in for the model. See `Potential.shortcuts`."""
        if self._block is not None:
            with self.user_code():
                yield
            return
        with LongBlock(self.batching.draws_numbers) as block:
            if not keep:
                self._recordings.clear()
            for recording in self._recordings.values():
                recording.used = False
            self._block = block
            self._has_widened = False
            try:
                yield
            finally:
                self._block = None
                self._has_widened = False
                self._recordings = {key: each for key, each in self._recordings.items() if each.used}
                self._distrust_recordings()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Hand control to the user. They may change the model, so each recording is compared with it afterwards."""
        try:
            self._distrust_recordings()
            with nullcontext() if self._block is None else self._block.paused():
                yield
        finally:
            self._distrust_recordings()

    @contextmanager
    def doubled(self, model: Description) -> Iterator[bool]:
        """Evaluate in float64 for a while, if the model has fewer digits and can run with more."""
        before = self.in_double
        self.in_double = before or (_lacks_digits(model) and self._can_widen(model))
        try:
            yield self.in_double
        finally:
            self.in_double = before and bool(self._may_widen)

    def verify(self, model: Description, draws: Tensor) -> bool:
        """Whether the shortcuts agree with the user's own code at a few of `draws`. Those that do not are dropped."""
        draws = draws.detach().to(working_dtype(draws.device))
        may_widen = bool(self._may_widen) and (self.in_double or self._has_widened)
        if self.batching.obstacle is not None and not may_widen:
            return True
        plain = Runner(model, self.batching)
        with self.user_code(grad=True):
            for term in itertools.islice(model.terms(), VERIFIED_TERMS):
                replayed = functools.partial(self._from_recording_in_use, model, term)
                if shortcut := faulty_shortcut(plain, term, draws, may_widen, replayed):
                    self._drop(shortcut)
                    return False
        return True

    def _sum_over_terms(
        self,
        model: Description,
        of_term: Callable[[Runner, Term], list[Tensor]],
        points: Tensor,
        leaves: Sequence[Tensor] = (),
    ) -> list[Tensor]:
        """The sums of each term's results, with the chunks halved for as long as the device runs out of memory."""
        if self._block is not None:
            self._block.let_others_in()
        while True:
            try:
                with self.user_code(grad=True):
                    runner = self.runner(model)
                    totals = None
                    for term in model.terms() if len(points) else ():
                        found = of_term(runner, term)
                        totals = found if totals is None else list(map(torch.add, totals, found))
                return totals or [points.new_zeros(len(points)), *map(torch.zeros_like, (points, *leaves))]
            except torch.OutOfMemoryError:
                most_points = self.batching.most_points(points.device)
                if most_points == 1:
                    raise
            self.batching = replace(self.batching, max_points=most_points // 2)

    def _distrust_recordings(self) -> None:
        for recording in self._recordings.values():
            recording.distrust()

    def _records(self, model: Description) -> bool:
        may_record = self._block is not None and self._may_record
        return may_record and self.batching.vectorised and model.repeats_its_terms

    def _replayed(self, runner: Runner, term: Term, points: Tensor, wanted: range) -> list[Tensor] | None:
        """The `wanted` results of `Runner.differentiate` from a recording, or None if the model has to run."""
        if not self._records(runner.model):
            return None
        key = term, runner.in_double, points.dtype
        if key not in self._recordings:
            self._recordings[key] = Recording()
        return self._recordings[key](runner, term, points, wanted)

    def _can_widen(self, model: Description) -> bool:
        if self._may_widen is None:
            runner = Runner(model, self.batching, in_double=True)
            with self.user_code(grad=False):
                term = next(iter(model.terms()))
                self._may_widen = succeeds(lambda: runner.run(term, model.start.expand(2, -1)))
        return self._may_widen

    def _from_recording_in_use(
        self, model: Description, term: Term, in_double: bool, points: Tensor
    ) -> list[Tensor] | None:
        recording = self._recordings.get((term, in_double, points.dtype))
        if recording is None or not (recording.used and self._records(model)):
            return None
        return recording(Runner(model, self.batching, in_double), term, points, range(2 + len(model.parameters)))

    def _drop(self, shortcut: Shortcut) -> None:
        """Stop using a shortcut, for good."""
        self._recordings.clear()
        if shortcut is Shortcut.RECORDING:
            self._may_record = False
        elif shortcut is Shortcut.WIDENING:
            self._may_widen = False
            self.in_double = False
        else:
            self.batching = replace(self.batching, obstacle=BATCHES_DIFFER)
            warn(
                "The model gives other values for a batch of points than for each point alone, so it is now evaluated "
                "one point at a time, which is slower. Look for an operation that mixes the points of a batch."
            )


def _lacks_digits(model: Description) -> bool:
    return model.epsilon > torch.finfo(working_dtype(model.start.device)).eps
