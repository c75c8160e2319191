"""The interface between a model and everything that fits it."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..basics.errors import InputError, warn
from ..basics.tensors import check_device, working_dtype
from ..engine.acceleration import Accelerator
from ..engine.batching import Batching, plan_batching
from ..engine.calls import attempt, succeeds, user_code
from ..engine.couplings import Couplings, find_couplings, merged
from ..engine.layout import Layout
from ..engine.parameters import Parameters
from ..engine.precision import InDouble, loses_digits
from ..engine.target import RANDOM_DENSITY, Cost, Evaluation, Target
from .variables import by_name

T = TypeVar("T")

Term = Callable[[Tensor], Tensor]
"""One summand of V, as a function of one point of shape (d,)."""

# Rows in a pilot fit. Its optimum is within the reach of Newton-like steps on the full data.
PILOT_ROWS = 20_000

# Saved tensors up to which a recording pays for itself within one fit.
SHORT_PROGRAM = 120


class Potential(Target):
    """V = -log density, on unconstrained Rᵈ, with the Jacobians of the constraints included.

    ``potential(x)`` maps (..., d) to (...) and is differentiable. Build one with `from_pyro`,
    `from_log_prob`, `from_module` or `from_data`.

    Attributes:
        dim: The number d of unconstrained coordinates.
        dtype: The widest dtype of any latent.
        device: The device of the latents.
    """

    collective = False
    """Whether every evaluation needs other processes to take part."""
    repeats_its_terms = True
    """Whether `terms` gives the same few functions each time, so that recording them pays."""
    _accelerated = False
    in_double = False
    """Whether a float32 model is evaluated in float64."""
    windows: tuple[str, ...] = ()
    """The angles that `confine` has limited to about one turn."""

    def __init__(self, layout: Layout) -> None:
        check_device(layout.start().device)
        super().__init__(layout)
        self.batching = Batching(native=True, obstacle=None, point_bytes=8 * self.dim)
        self._accelerators: dict[Any, Accelerator] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_accelerators"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _accelerators={}, _accelerated=False)
        if isinstance(state["parameters"], dict):  # As the first release pickled them.
            self.parameters = Parameters(state["parameters"])

    @abstractmethod
    def terms(self) -> Iterable[Term]:
        """The summands of V. Each is evaluated, and its memory freed, before the next is asked for."""

    @abstractmethod
    def constrain(self, points: Tensor) -> Any:
        """Map points of shape (n, d) to the user's own space: a tensor, or a dict of them by name."""

    def scalars(self, points: Tensor) -> Tensor:
        """The latents in the user's own space, side by side, of shape (n, k). Equal rows mean the same thing."""
        values = by_name(self.constrain(points))
        return torch.cat([values[name].reshape(len(points), -1).to(points) for name in self.layout.latents], 1)

    def recentred(self, mean: Tensor, conditional_sds: Tensor) -> tuple[Potential, Tensor] | None:
        """The same posterior in coordinates that suit a Gaussian better, if any are known, and `mean` in those."""
        return None

    def original(self, points: Tensor) -> Tensor:
        """Points of a `recentred` potential, in the coordinates of the one that the user built."""
        return points

    def predict(self, points: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any], seed: int) -> Any:
        """The model's output on new inputs, at each of the points of shape (n, d)."""
        raise InputError(
            "predict needs a potential from from_pyro or from_module. Apply your own function to posterior.sample(n)."
        )

    def run_together(self, job: Callable[[Potential], T]) -> T:
        """Return ``job(self)``. A potential that spans several processes runs it once, for all of them."""
        return job(self)

    def pilot(self) -> Potential | None:
        """A much cheaper approximation of V on part of the data, to get near the optimum with."""
        return None

    def confine(self, points: Tensor) -> bool:
        """Change V if it has no meaning at some of these draws, of shape (n, d), and say whether it was changed.

        Validation is off during a fit, so a formula can return numbers where the model has no density.
        """
        if self.violation is None and self._find_violation(points):
            with self.doubled():  # Rounding alone can put an argument just outside.
                self.violation = self._find_violation(points)
            return self.violation is not None
        return False

    def _find_violation(self, points: Tensor) -> str | None:
        """What is out of bounds at some of `points`, if anything."""
        return None

    def check_context(self) -> None:
        """Warn if a fit is called within something that it would be expected to obey, and cannot."""
        return

    @contextmanager
    def doubled(self) -> Iterator[None]:
        """Evaluate in float64 for a while, if the model has fewer digits and can run with more."""
        before = self.in_double
        try:
            if not before and self.epsilon > torch.finfo(working_dtype(self.device)).eps:
                self.in_double = True
                with user_code(grad=False):
                    self.in_double = succeeds(lambda: self._run(next(iter(self.terms())), self.start.expand(2, -1)))
            yield
        finally:
            self.in_double = before

    def __call__(self, x: Tensor) -> Tensor:
        """V at points of shape (..., d). Where the model fails, the value and its gradient are NaN."""
        points = self._as_points(x)
        total = points.new_zeros(len(points))
        with user_code():
            for term in self.terms() if len(points) else ():
                total = total + torch.cat([self._isolate(term, chunk) for chunk in self.batching.chunks(points)])
        return total.reshape(x.shape[:-1])

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        """V and ∇V at points of shape (n, d), in bounded memory and without touching any ``.grad``."""
        leaves = list(self.parameters.leaves.values()) if with_parameters else []

        def run() -> Evaluation:
            size = sum(leaf.numel() for leaf in leaves)
            result = Evaluation(points.new_zeros(len(points)), torch.zeros_like(points), points.new_zeros(size))

            def add(rows: slice, values: Tensor, gradients: Tensor, *others: Tensor) -> None:
                result.values[rows] += values
                result.gradients[rows] += gradients
                if leaves:
                    result.parameter_gradient.add_(torch.cat([part.reshape(-1) for part in others]))

            def from_graph(rows: slice, inputs: Tensor, outputs: Tensor) -> None:
                add(rows, *_with_gradients(outputs, inputs, leaves))

            with user_code(grad=True):
                for term in self.terms():
                    replayed = self._replayed(term, points, 2 + len(leaves))
                    for rows, found in replayed:
                        add(rows, *found)
                    if not replayed and not self._differentiate(term, points, from_graph):
                        result.values.fill_(torch.nan)
                        break
            return result

        self.num_gradients += len(points)
        return self._within_memory(run)

    def values(self, points: Tensor) -> Tensor:
        """V at points of shape (n, d), with no graph. It is infinite wherever the model fails."""

        def run() -> Tensor:
            total = points.new_zeros(len(points))
            with user_code(grad=False):
                for term in self.terms():
                    parts = [found[0] for _, found in self._replayed(term, points, 1)]
                    total += torch.cat(parts or [self._isolate(term, chunk) for chunk in self.batching.chunks(points)])
            return total

        return self._within_memory(run).nan_to_num(torch.inf, torch.inf, torch.inf)

    @property
    def cost(self) -> Cost:
        return Cost(self.batching.point_bytes, self.batching.obstacle is not None)

    @property
    def branches(self) -> bool:  # type: ignore[override]
        """Whether the model's operations can differ from one point to another. Under vmap they cannot."""
        return self.batching.native or self.batching.obstacle is not None or len(self.parameters) > 0

    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        """The pairs i < j that interact in a run at `point`, of shape (2, e), or None if there are more."""
        found = self._couplings(point, most_edges, False)
        return None if found is None else found.edges

    def couplings_without_sums(self, point: Tensor, most_edges: int) -> Couplings | None:
        return self._couplings(point, most_edges, True)

    def _couplings(self, point: Tensor, most_edges: int, without_sums: bool) -> Couplings | None:
        def of_term(term: Term) -> Couplings | Exception | None:
            run = functools.partial(self.batching.run, term)
            at_point, at_start = (
                functools.partial(find_couplings, run, x[None], most_edges, without_sums) for x in (point, self.start)
            )
            return attempt(at_point, at_start)

        with user_code(grad=True):
            parts = (found for found in map(of_term, self.terms()) if not isinstance(found, Exception))
            return merged(parts, point, most_edges)

    def hessian_products(self, points: Tensor, vectors: Tensor) -> Tensor:
        """∇²V(x) v by autograd, for each row x of `points` and the matching row v of `vectors`."""

        def run() -> Tensor:
            products = torch.zeros_like(points)

            def add(rows: slice, inputs: Tensor, outputs: Tensor) -> None:
                if outputs.requires_grad:
                    (first,) = torch.autograd.grad(outputs.sum(), inputs, create_graph=True, materialize_grads=True)
                    if first.requires_grad:
                        products[rows] += torch.autograd.grad(first, inputs, vectors[rows], materialize_grads=True)[0]

            with user_code(grad=True):
                finite = all(self._differentiate(term, points, add) for term in self.terms())
            return products if finite else products.fill_(torch.nan)

        self.num_gradients += 2 * len(points)
        return self._within_memory(run)

    @contextmanager
    def accelerated(self, many_calls: bool = False) -> Iterator[None]:
        """Within this, `evaluate` and `values` may replay a recording of the model, once it has been checked anew.

        A long program takes long to record and gains less, so it needs `many_calls`: hundreds.
        """
        before = self._accelerated
        self._accelerated = before or many_calls or self.batching.num_saved <= SHORT_PROGRAM
        if not before:
            self.recheck()
        try:
            yield
        finally:
            self._accelerated = before

    def shortcuts(self, many_calls: bool = False) -> AbstractContextManager[None]:
        """Within this, the model may be evaluated by faster means. Call `verify` before reporting an answer."""
        return self.accelerated(many_calls)

    def verify(self, points: Tensor) -> bool:
        """Whether the shortcuts agree with the user's own code at a few of `points`. If not, they are dropped."""
        points = points[:: max(1, len(points) // 4)][:4]
        fast = self.evaluate_apart(points)
        before, self._accelerated = self._accelerated, False
        try:
            plain = self.evaluate_apart(points)
        finally:
            self._accelerated = before
        tolerance = 1000 * self.epsilon
        if all(torch.allclose(a, b, tolerance, tolerance) for a, b in zip(fast, plain, strict=True)):
            return True
        self._accelerators, self._accelerated = {}, False
        return False

    def recheck(self) -> None:
        """Say that the user has had control, and may have changed what the model reads."""
        for accelerator in self._accelerators.values():
            accelerator.checked = False

    def _replayed(self, term: Term, points: Tensor, num_outputs: int) -> list[tuple[slice, Sequence[Tensor]]]:
        """For each chunk, its rows and its results from a recording. Nothing if the model itself has to run."""
        if not (self._accelerated and self.repeats_its_terms) or self.batching.native or self.batching.obstacle:
            return []
        leaves = list(self.parameters.leaves.values())

        def model(inputs: Tensor) -> Sequence[Tensor]:
            with torch.enable_grad():
                return _with_gradients(self._run(term, inputs).to(inputs.dtype), inputs, leaves)

        key = term, self.in_double, points.dtype
        accelerator = self._accelerators.get(key) or self._accelerators.setdefault(
            key, Accelerator(self.batching.sizes)
        )
        replay = accelerator.prepare(model, points, leaves, self.epsilon)
        if replay is None:
            return []
        most = replay.most_points if points.device.type == "cpu" else self.batching.most_points(points.device)
        size = -(-len(points) // -(-len(points) // min(most, self.batching.max_points)))
        try:
            spans = [slice(start, start + size) for start in range(0, len(points), size)]
            return [(rows, replay(num_outputs, points[rows].detach(), *leaves)) for rows in spans]
        except (RuntimeError, IndexError):
            return []  # The model will raise it again, to be judged.

    def _differentiate(self, term: Term, points: Tensor, use: Callable[[slice, Tensor, Tensor], None]) -> bool:
        """Hand `use` the rows, the inputs and the outputs of `term` on each chunk. False if the model fails."""
        start = 0
        for chunk in self.batching.chunks(points):
            inputs = chunk.detach().requires_grad_()
            outputs = self._attempt(term, inputs)
            if outputs is None:
                return False
            use(slice(start, start := start + len(chunk)), inputs, outputs)
        return True

    def _within_memory(self, run: Callable[[], T]) -> T:
        """`run`, with the chunks halved for as long as the device runs out of memory."""
        while True:
            try:
                return run()
            except torch.OutOfMemoryError:
                if self.batching.most_points(self.device) == 1:
                    raise
            self.batching = replace(self.batching, max_points=self.batching.most_points(self.device) // 2)

    def _as_points(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.ndim == 0 or x.shape[-1] != self.dim:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"This potential takes a tensor of shape (..., {self.dim}), but got {got}.")
        return x.reshape(-1, self.dim).to(x.dtype if x.is_floating_point() else self.dtype)

    def _plan(self, term: Term, native: bool = False) -> None:
        """Choose how to batch, from a term that is known to work at the start."""
        self.batching = plan_batching(term, self.start, native)
        if native or self.batching.draws_numbers or self.batching.obstacle is not None:
            point = self.start[None] if native else self.start
            with user_code(grad=False):
                if not torch.allclose(term(point), term(point), rtol=100 * self.epsilon, equal_nan=True):
                    raise InputError(RANDOM_DENSITY)
        if self.epsilon > torch.finfo(torch.float64).eps:
            point = (self.start[None] if native else self.start).clone().requires_grad_()
            with user_code(grad=True):
                needed = loses_digits(lambda: term(point))
            with self.doubled() if needed else nullcontext():
                possible = self.in_double
            self.in_double = possible
        if self.batching.obstacle is not None:
            warn(
                "vmap cannot run this model, so it is evaluated one point at a time, which is slower. "
                f"The obstacle is {self.batching.obstacle}"
            )

    def _run(self, term: Callable[[Tensor], Any], points: Tensor) -> Any:
        with InDouble() if self.in_double else nullcontext():
            return self.batching.run(term, points)

    def _attempt(self, term: Term, points: Tensor) -> Tensor | None:
        def at_start() -> None:
            with self.parameters.at(self.parameters.initial):
                self._run(term, self.start.to(points).expand_as(points).clone().requires_grad_())

        found = attempt(lambda: self._run(term, points), at_start)
        if isinstance(found, Exception):
            self.last_failure = f"{type(found).__name__}: {found}"[:300]
            return None
        return found.to(points.dtype)

    def _isolate(self, term: Term, points: Tensor) -> Tensor:
        """One failed Cholesky aborts a whole batch, so halve the batch until the failures stand alone."""
        values = self._attempt(term, points)
        if values is not None:
            return values
        if len(points) == 1:
            return points.sum(-1) * torch.nan
        return torch.cat([self._isolate(term, half) for half in points.tensor_split(2)])


def _with_gradients(values: Tensor, inputs: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    if not values.requires_grad:
        return [values, *map(torch.zeros_like, (inputs, *leaves))]
    return [values.detach(), *torch.autograd.grad(values.sum(), [inputs, *leaves], materialize_grads=True)]


def check_potential(potential: object) -> Potential:
    """Refuse anything but a potential, such as a model that has not been through an adapter."""
    if not isinstance(potential, Potential):
        raise InputError(
            f"Expected a potential, but got {type(potential).__name__}. Wrap a Pyro model with "
            "from_pyro(model, *args), and a torch function with from_log_prob(log_prob, init)."
        )
    return potential
