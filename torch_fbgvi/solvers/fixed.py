"""One unchecked step on each fresh estimate: the paper's algorithms, and their preconditioned form."""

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
from ..families.step import DEFAULT_LR, Trust, bwgd_step, plain_step, preconditioned_step
from ..potentials.base import Potential
from . import checkpoint
from .base import Iterate, Outcome, Solver, gap
from .measurement import measure


@dataclass(frozen=True)
class _Checks:
    first_step: int = 50
    """With no step size given, the run is checked after this many steps, and each time that the count doubles."""
    reference_steps: int = 200
    """That the reference fit of a check may take."""
    most_failures: int = 20
    """Steps in a row whose estimate may be non-finite, in a preconditioned run, which narrows q and draws again."""


_CHECKS = _Checks()

PLAIN_STEPS = {"plain": plain_step, "bwgd": bwgd_step}


class _State(NamedTuple):
    iterate: Iterate
    trust: Trust
    steps: int = 0
    failures: int = 0
    average: Iterate | None = None
    """Over the steps since the last check."""
    averaged: int = 0
    reference: Iterate | None = None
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
        referee: Builds the default solver from a warm start.
        tolerance: As for the default solver. The referee has an error of that size too, so twice it is allowed.
        seed: Decides all draws.
    """

    def __init__(
        self,
        potential: Potential,
        start: Iterate,
        rule: str,
        lr: float | None,
        estimator: Estimator,
        referee: Callable[[Iterate], Solver],
        tolerance: float,
        seed: int,
    ) -> None:
        self.potential = potential
        self.rule = rule
        self.lr = lr
        self.estimator = estimator
        self.referee = referee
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
        self._state = moved if self.lr is not None else self._monitor(moved, length)
        return elbo, length

    def out_of_steps(self) -> Outcome:
        return self._judge(self._state)[1]

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.encode(**self._state._asdict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = _State(**{**checkpoint.decode(state), "trust": Trust(*state["trust"])})

    def _move(self, state: _State, found: Expectations) -> _State | None:
        mean, factor, values = state.iterate
        trust = state.trust
        try:
            if self.rule in PLAIN_STEPS:
                assert self.lr is not None
                mean, stepped = PLAIN_STEPS[self.rule](mean, factor.plain(), *found[1:], self.lr)
                factor = factor.like(stepped)
            else:
                mean, factor, trust = preconditioned_step(
                    mean, factor, found.gradient, factor.spectrum(found.whitened_hessian), self.lr or DEFAULT_LR, trust
                )
        except torch.linalg.LinAlgError:
            return None
        factor = factor.canonical()
        # The result must survive the cast to the model's dtype.
        if not (mean.to(self.potential.dtype).square().sum() + factor.to(self.potential.dtype).entropy()).isfinite():
            return None
        return state._replace(iterate=Iterate(mean, factor, values), trust=trust, failures=0)

    def _after_failure(self, state: _State) -> _State:
        if self.rule not in PLAIN_STEPS and state.failures < _CHECKS.most_failures:
            return state._replace(
                iterate=state.iterate._replace(factor=state.iterate.factor.scaled(0.5)), failures=state.failures + 1
            )
        message = (
            f"Step {state.steps} gave a non-finite or singular result. Lower lr, or leave it out to let fit choose."
        )
        return state._replace(outcome=Outcome("diverged", message))

    def _monitor(self, state: _State, length: float) -> _State:
        """Average noisy iterates between checks, and stop at a check that the run passes."""
        settled = self.estimator.deterministic and length < math.sqrt(self.potential.epsilon)
        if not self.estimator.deterministic and state.steps > _CHECKS.first_step // 2:
            old = state.average if state.average and state.averaged else state.iterate
            weight = 1 / (state.averaged + 1)
            mean, factor, values = state.iterate
            average = Iterate(
                old.mean.lerp(mean, weight), factor.like(old.factor.tensor.lerp(factor.tensor, weight)), values
            )
            state = state._replace(average=average, averaged=state.averaged + 1)
        doublings = math.log2(state.steps / _CHECKS.first_step)
        is_due = doublings >= 0 and doublings.is_integer()
        if not (settled or is_due):
            return state
        state, outcome = self._judge(state)
        if outcome.status == "converged":
            return state._replace(outcome=outcome)
        if settled:
            message = (
                f"{outcome.message.split('. ')[0]}, where this estimator has its fixed point. Use a more exact one."
            )
            return state._replace(outcome=Outcome("stalled", message))
        return state._replace(averaged=0)

    def _judge(self, state: _State) -> tuple[_State, Outcome]:
        """Measure the distance to the best Gaussian. A short step is no evidence of that."""
        iterate = state.average or state.iterate
        if state.reference is None:
            referee = self.referee(iterate)
            try:
                for _ in range(_CHECKS.reference_steps):
                    if referee.outcome is None:
                        referee.step()
                verdict = referee.outcome or referee.out_of_steps()
            except FBGVIError as error:
                verdict = Outcome("refused", str(error))
            if verdict.status != "converged":
                return state, Outcome("max_steps", f"A default fit could not confirm the result. {verdict.message}")
            state = state._replace(reference=referee.iterate)
        assert state.reference is not None
        distance = gap(state.reference, iterate)
        where = f"The result is about {distance:.2g} sd from the best Gaussian"
        if distance <= 2 * self.tolerance:
            return state, Outcome("converged", f"{where}.")
        return state, Outcome("max_steps", f"{where}. Raise max_steps, or use the default settings.")
