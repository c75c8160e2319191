"""The solver for a fixed step size: the paper's algorithms, and their preconditioned form.

Each step takes a fresh estimate, and there is no line search. A short step is then no evidence of convergence. So the
result is compared with a reference, which the default solver fits from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ..basics.errors import FBGVIError
from ..basics.tensors import derive_seed
from ..estimators import Estimator
from ..families import Expectations
from ..families.step import bwgd_step, plain_step
from ..families.trust_region import DEFAULT_LR, Trust, preconditioned_step
from ..potentials.base import Potential
from . import checkpoint
from .base import Iterate, Outcome, Solver, gap, is_check_due
from .measurement import measure


@dataclass(frozen=True)
class _Monitoring:
    """When a run is compared with the reference, and when it has diverged."""

    first_check: int = 50
    """A run that stops by itself is first checked after this many steps. The default step size needs tens of steps."""
    max_reference_steps: int = 200
    """The reference fit may take this many steps. A well-posed fit takes 10 to 100."""
    max_failures: int = 20
    """A preconditioned run halves its sds after a non-finite step. It diverges after this many such steps in a row,
    which have narrowed it by a factor of a million."""


_MONITORING = _Monitoring()

PLAIN_STEPS = {"plain": plain_step, "bwgd": bwgd_step}


class _State(NamedTuple):
    iterate: Iterate
    trust: Trust
    steps: int = 0
    failures: int = 0
    """The number of steps in a row that were not finite."""
    average: Iterate | None = None
    """The average of the iterates since the last check."""
    averaged: int = 0
    """The number of iterates in `average`."""
    reference: Iterate | None = None
    """The best Gaussian, once the default solver has found it."""
    outcome: Outcome | None = None


class FixedStepSolver:
    """Steps at a fixed size, and claims convergence only where the default solver confirms it.

    Args:
        potential: The target.
        start: The first iterate.
        rule: "preconditioned", or a key of `PLAIN_STEPS`.
        lr: The step size, for a run of exactly the loop's budget with no averaging. With None, a preconditioned
            run averages noisy iterates and stops by itself.
        estimator: Gives the expectations.
        default_solver: Builds the default solver from a warm start, to fit the reference.
        tolerance: As for the default solver. The reference has an error of that size too, so twice it is allowed.
        seed: Decides all draws.
    """

    def __init__(
        self,
        potential: Potential,
        start: Iterate,
        rule: str,
        lr: float | None,
        estimator: Estimator,
        default_solver: Callable[[Iterate], Solver],
        tolerance: float,
        seed: int,
    ) -> None:
        self.potential = potential
        self.rule = rule
        self.lr = lr
        self.estimator = estimator
        self.default_solver = default_solver
        self.tolerance = tolerance
        self.seed = seed
        self._state = _State(start, Trust.initial(start.mean))

    @property
    def iterate(self) -> Iterate:
        return self._state.average or self._state.iterate

    @property
    def outcome(self) -> Outcome | None:
        return self._state.outcome

    @property
    def located(self) -> bool:
        return False

    def elbo(self) -> float:
        return measure(self.potential, self.iterate, self.estimator)[0]

    def step(self) -> tuple[float, float]:
        state = self._state._replace(steps=self._state.steps + 1)
        mean, factor, _ = state.iterate
        found = self.estimator.estimate(self.potential, mean, factor, derive_seed(self.seed, state.steps))
        elbo = float(factor.entropy() - found.value)
        is_finite = math.isfinite(elbo + float(found.gradient.sum() + found.whitened_hessian.sum()))
        moved = self._move(state, found) if is_finite else None
        if moved is None:
            self._state = self._after_failure(state)
            return elbo, math.inf
        length = gap(state.iterate, moved.iterate)
        stops_by_itself = self.lr is None
        self._state = self._monitored(moved, length) if stops_by_itself else moved
        return elbo, length

    def out_of_steps(self) -> Outcome:
        _, outcome = self._compared_with_reference(self._state)
        return outcome

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.encode(**self._state._asdict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = _State(**{**checkpoint.decode(state), "trust": Trust(*state["trust"])})

    def _move(self, state: _State, found: Expectations) -> _State | None:
        """The state after one step, or None if the step is singular or not finite."""
        mean, factor, parameters = state.iterate
        trust = state.trust
        try:
            if self.rule in PLAIN_STEPS:
                assert self.lr is not None
                step = PLAIN_STEPS[self.rule]
                mean, stepped = step(mean, factor.plain(), found.gradient, found.whitened_hessian, self.lr)
                factor = factor.like(stepped)
            else:
                spectrum = factor.spectrum(found.whitened_hessian)
                lr = self.lr or DEFAULT_LR
                mean, factor, trust = preconditioned_step(mean, factor, found.gradient, spectrum, lr, trust)
        except torch.linalg.LinAlgError:
            return None
        factor = factor.canonical()
        dtype = self.potential.dtype
        is_finite_for_the_model = (mean.to(dtype).square().sum() + factor.to(dtype).entropy()).isfinite()
        if not is_finite_for_the_model:
            return None
        return state._replace(iterate=Iterate(mean, factor, parameters), trust=trust, failures=0)

    def _after_failure(self, state: _State) -> _State:
        """Narrow the Gaussian for another try, or end the run. The paper's own algorithms get no other try."""
        may_retry = self.rule not in PLAIN_STEPS and state.failures < _MONITORING.max_failures
        if may_retry:
            narrowed = state.iterate._replace(factor=state.iterate.factor.scaled(0.5))
            return state._replace(iterate=narrowed, failures=state.failures + 1)
        message = (
            f"Step {state.steps} gave a non-finite or singular result. Lower lr, or leave it out to let fit choose."
        )
        return state._replace(outcome=Outcome("diverged", message))

    def _monitored(self, state: _State, length: float) -> _State:
        """Average noisy iterates between checks, and stop at a check that the run passes."""
        is_deterministic = self.estimator.deterministic
        if not is_deterministic and state.steps > _MONITORING.first_check // 2:
            state = _with_iterate_averaged(state)
        is_at_fixed_point = is_deterministic and length < math.sqrt(self.potential.epsilon)
        if not (is_at_fixed_point or is_check_due(state.steps, _MONITORING.first_check)):
            return state
        state, outcome = self._compared_with_reference(state)
        if outcome.status == "converged":
            return state._replace(outcome=outcome)
        if is_at_fixed_point:
            first_sentence = outcome.message.split(". ")[0]
            message = f"{first_sentence}, where this estimator has its fixed point. Use a more exact one."
            return state._replace(outcome=Outcome("stalled", message))
        return state._replace(averaged=0)

    def _compared_with_reference(self, state: _State) -> tuple[_State, Outcome]:
        """The state with its reference fitted, and the outcome if the run were to end here."""
        iterate = state.average or state.iterate
        reference = state.reference
        if reference is None:
            solver = self.default_solver(iterate)
            outcome = _run_to_the_end(solver)
            if outcome.status != "converged":
                return state, Outcome("max_steps", f"A default fit could not confirm the result. {outcome.message}")
            reference = solver.iterate
            state = state._replace(reference=reference)
        distance = gap(reference, iterate)
        where = f"The result is about {distance:.2g} sd from the best Gaussian"
        if distance <= 2 * self.tolerance:
            return state, Outcome("converged", f"{where}.")
        return state, Outcome("max_steps", f"{where}. Raise max_steps, or use the default settings.")


def _with_iterate_averaged(state: _State) -> _State:
    """Add the current iterate to the running average."""
    mean, factor, parameters = state.iterate
    old = state.average if state.average and state.averaged else state.iterate
    weight = 1 / (state.averaged + 1)
    average_factor = factor.like(old.factor.tensor.lerp(factor.tensor, weight))
    average = Iterate(old.mean.lerp(mean, weight), average_factor, parameters)
    return state._replace(average=average, averaged=state.averaged + 1)


def _run_to_the_end(solver: Solver) -> Outcome:
    """Step the solver of the reference. A refusal becomes an outcome, since the user's own run has not failed."""
    try:
        for _ in range(_MONITORING.max_reference_steps):
            if solver.outcome is not None:
                break
            solver.step()
        return solver.outcome or solver.out_of_steps()
    except FBGVIError as error:
        return Outcome("refused", str(error))
