"""Potentials from a torch function that returns a log density."""

from __future__ import annotations

import functools
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..basics.errors import InputError, warn
from ..basics.tensors import make_generator, ordinary_modes
from ..engine.calls import (
    failing_operation,
    first_contact,
    is_numerical,
    may_be_numerical,
    succeeds,
    try_out,
    user_code,
)
from ..engine.model import Term
from ..families.normal_draws import normal
from .base import Potential
from .variables import Variables

# Where the density is not finite at the start, random points are tried at these distances from it, nearest first.
START_SPREADS = (0.1, 1.0, 2.0, 5.0)
# This many are tried at each distance, which most often finds a region that holds a tenth of the points.
TRIES_PER_SPREAD = 16

_NOT_DIFFERENTIABLE = (
    "log_prob is not differentiable: its result does not depend on its argument through torch operations. "
    "Remove .item(), .detach(), float(), torch.tensor(...) and NumPy calls from it."
)


@ordinary_modes()
def from_log_prob(
    log_prob: Callable[[Any], Tensor], init: Any, constraints: Any = None, batched: bool = False
) -> Potential:
    """Turn a torch log density into a potential.

    Args:
        log_prob: Takes one point shaped like `init` and returns its unnormalised log density, a scalar.
        init: A dimension, a tensor or a dict of tensors, in your own (constrained) space. It sets the
            shapes, dtype, device and starting point. Lists, NumPy arrays and integers work too.
        constraints: A ``torch.distributions`` constraint, or a dict of them by name. The log Jacobians
            are added for you.
        batched: Whether `log_prob` takes a leading batch of n points and returns shape (n,).
    """
    return LogProbPotential(log_prob, Variables(init, constraints), batched)


class _BadDataError(InputError):
    """Observations lie outside a fixed support."""


class LogProbPotential(Potential):
    """V(x) = -log_prob(constrain(x)) - log Jacobian."""

    _validates = False
    """Whether torch's validation passes at the start, so that it can be trusted to find violations elsewhere."""

    def __init__(self, log_prob: Callable[[Any], Tensor], variables: Variables, batched: bool = False) -> None:
        if not callable(log_prob):
            raise InputError(f"log_prob must be a function, but got {log_prob!r:.80}.")
        self._log_prob = log_prob
        self.variables = variables
        self._batched = batched
        wants_validation = Distribution._validate_args
        with first_contact() as watcher, watcher:
            if not variables.typed:
                self._choose_dtype()
            variables.restart(self._find_start())
            self._validates = self._find_valid_start(wants_validation)
        super().__init__(variables.layout)
        self._plan(self._term, native=batched)

    def terms(self) -> Iterable[Term]:
        summands = self._summands()
        return summands if self.violation is None else (functools.partial(_validated, term) for term in summands)

    def _summands(self) -> Iterable[Term]:
        return [self._term]

    def constrain(self, points: Tensor) -> Any:
        return self.variables.constrain(points)[0]

    def bijections(self) -> dict[str, Transform]:
        return self.variables.transforms

    @property
    def repeats_its_terms(self) -> bool:  # type: ignore[override]
        return self.violation is None  # A recording would leave out the validation.

    def _find_violation(self, points: Tensor) -> str | None:
        """Ask torch's own validation."""
        if not self._validates:
            return None
        runner = self._evaluator.runner(self)
        with self._evaluator.user_code(grad=False):
            for term in self._summands():
                run = functools.partial(runner.run, functools.partial(_validated, term))
                for chunk in runner.batching.chunks(points):
                    if error := _first_validation_error(run, chunk):
                        return f"torch's validation says: {' '.join(str(error).split())[:300]}"
        return None

    def _find_valid_start(self, refuses_bad_data: bool) -> bool:
        """Move the start to where torch's validation passes, and say whether there is such a place."""
        start = self.variables.layout.start()
        with user_code(validate=True):
            try:
                fault = _validation_error(self._call_once, start)
            except _BadDataError as error:
                if refuses_bad_data:
                    raise
                fault = error
            if fault is None:
                return True
            valid_start = try_out(self._find_start)
        if isinstance(valid_start, Tensor):
            self.variables.restart(valid_start)
            return True
        warn(f"A distribution in the log density has an argument or a value outside its support: {fault}"[:400])
        return False

    def _term(self, points: Tensor) -> Tensor:
        values, log_jacobian = self.variables.constrain(points)
        return -(as_log_density("log_prob", self._log_prob(values), points.shape[:-1]) + log_jacobian)

    def _call_once(self, point: Tensor) -> Any:
        point = point if point.requires_grad else point.clone().requires_grad_()
        return self._log_prob(self.constrain(point[None] if self._batched else point))

    def _choose_dtype(self) -> None:
        """With no dtype from the user, follow the data that `log_prob` closes over."""
        start = self.variables.layout.start()
        other = torch.float32 if start.dtype == torch.float64 else torch.float64
        found = try_out(lambda: self._call_once(start))
        if isinstance(found, Exception):
            wants_other = failing_operation(lambda: self._call_once(start)).mixes_dtypes
        else:
            wants_other = other == torch.float64 and getattr(found, "dtype", None) == torch.float64
        if wants_other:
            self.variables.restart(start, other)
            if failing_operation(lambda: self._call_once(start)).mixes_dtypes:
                self.variables.restart(start, start.dtype)

    def _find_start(self) -> Tensor:
        """The user's start if V and ∇V are finite there, or else a nearby point where they are."""
        start = self.variables.layout.start()
        failure = None
        always_raises = True
        for point in _starts_around(start):
            found = try_out(functools.partial(self._is_finite_at, point))
            if found is True:
                return point
            always_raises &= isinstance(found, Exception) and not is_numerical(found)
            if not isinstance(found, Exception):
                continue
            if failure is None and failing_operation(lambda: self._is_finite_at(start)).leaves_torch:
                raise InputError(_NOT_DIFFERENTIABLE) from found
            if not may_be_numerical(found):
                raise found
            failure = failure or found
        if failure is not None and always_raises:
            # An exception everywhere is a bug in the function, and its traceback is the best report.
            raise failure
        raise InputError(
            "Found no finite point to start from: the log density or its gradient is NaN or infinite at init "
            "and all around it. Check the data for NaN, declare any bounds through constraints=, "
            "or pass a better init." + (f" At init, log_prob raised {failure!r:.200}." if failure else "")
        ) from failure

    def _is_finite_at(self, point: Tensor) -> bool:
        point = point.clone().requires_grad_()
        value = as_log_density("log_prob", self._call_once(point), (1,) if self._batched else ())
        if not value.isfinite().all():
            return False
        gradient = torch.autograd.grad(value.sum(), point, allow_unused=True)[0] if value.requires_grad else None
        if gradient is None:
            raise InputError(_NOT_DIFFERENTIABLE)
        return bool(gradient.isfinite().all())


def _starts_around(start: Tensor) -> Iterator[Tensor]:
    """`start` itself, and then random points further and further from it."""
    yield start
    generator = make_generator(start.device, "start")
    for spread in START_SPREADS:
        for _ in range(TRIES_PER_SPREAD):
            yield start + spread * normal(1, len(start), generator, start.dtype)[0]


def _validated(term: Term, point: Tensor) -> Tensor:
    with user_code(validate=True, draws=False):
        return term(point)


def _first_validation_error(run: Callable[[Tensor], Any], chunk: Tensor) -> Exception | None:
    """Run the whole chunk, and only if that fails each point alone."""
    if succeeds(functools.partial(run, chunk)):
        return None
    errors = (_validation_error(run, point[None]) for point in chunk)
    return next(filter(None, errors), None)


def _validation_error(function: Callable[[Tensor], Any], point: Tensor) -> Exception | None:
    """What torch's validation raises at `point`. If it is the data that it objects to, that is refused."""
    with torch.enable_grad():
        error = try_out(lambda: function(point.clone().requires_grad_()))
    if not isinstance(error, Exception):
        return None
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_from_validation = frame.f_globals is vars(torch.distributions.distribution)
    if not is_from_validation:
        return None
    if frame.f_code is Distribution._validate_sample.__code__:
        fn = frame.f_locals["self"]
        value = frame.f_locals["value"]
        bounds = [bound for bound in vars(fn.support).values() if isinstance(bound, Tensor)]
        is_fixed = isinstance(value, Tensor) and not any(tensor.requires_grad for tensor in (value, *bounds))
        if is_fixed:  # Neither the value nor its bounds depend on the point, so no other point would do.
            raise _BadDataError(
                f"The data given to {type(fn).__name__} is outside its support, {fn.support}. Correct the "
                "data, or build that distribution with validate_args=False if you mean it."
            ) from error
    return error


def as_log_density(name: str, value: Any, batch_shape: tuple[int, ...]) -> Tensor:
    """Check that the user's function `name` returned one number for each point."""
    if not isinstance(value, Tensor):
        raise InputError(
            f"{name} must return a differentiable scalar tensor, but returned {type(value).__name__}. "
            "Compute it with torch operations, without .item(), float() or NumPy."
        )
    if value.shape[: len(batch_shape)] != batch_shape or value.numel() != torch.Size(batch_shape).numel():
        remedy = f"one scalar for each point, shape {tuple(batch_shape)}," if batch_shape else "a scalar,"
        raise InputError(
            f"{name} must return {remedy} but returned shape {tuple(value.shape)}. "
            "Sum the log probabilities of all variables and observations."
        )
    return value.reshape(batch_shape)
