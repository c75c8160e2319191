"""The one loop: it steps a solver, and owns the budget, the progress bar, the callback, Ctrl-C and checkpoints."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..basics.clock import Clock, OutOfTimeError
from ..basics.errors import FitError, InputError, warn
from ..engine.verification import VERIFIED_DRAWS
from ..posterior import files
from ..posterior.files import PathLike, Result
from ..potentials.base import Potential
from ..solvers.base import Iterate, Outcome, Solver, Step
from ..solvers.measurement import measure
from ..solvers.modes import Mode, Survey, better_mode, survey

# Nats within which the ELBO on a first set of draws cannot rank two optima.
CLOSE_CALL = 3.0

_RUNNING = Outcome("running", "It had not finished when this snapshot was taken.")
_INTERRUPTED = Outcome("interrupted", "It was interrupted. Continue with fit(potential, init=posterior).")
_OUT_OF_TIME = Outcome("max_seconds", "Its time ran out. Continue with fit(potential, init=posterior).")
_STOPPED = Outcome("stopped", "The callback stopped it. Continue with fit(potential, init=posterior).")


@dataclass
class Loop:
    """One run of a solver. `settings` are the options that a resumed run must share with its checkpoint."""

    potential: Potential
    method: str
    settings: dict[str, Any]
    max_steps: int
    progress: bool
    record: bool
    callback: Callable[[Result], Any] | None
    checkpoint: PathLike | None
    checkpoint_every: int
    clock: Clock
    verifies: bool = True
    """False if the result is only a start for work that will check the shortcuts itself."""
    history: list[Step] = field(default_factory=list)
    _warned: bool = False
    _survey: Survey | None = None

    def saved_state(self) -> dict[str, Any] | None:
        """Take over the history and the seed of the checkpoint file, if there is one, and return its solver state."""
        if self.checkpoint is None or not os.path.exists(self.checkpoint):
            return None
        result, saved = files.read(self.checkpoint, self.potential)
        if saved is None:
            raise InputError(
                f"{os.fspath(self.checkpoint)!r} is a saved posterior, not a checkpoint. Load it and pass it as init=."
            )
        for name, value in self.settings.items():
            if not (name == "seed" and value is None):
                _check_setting(name, saved["settings"].get(name), value)
        self.settings = saved["settings"]
        self.history = result.history
        return saved["solver"]

    def set_family(self, name: str) -> None:
        """Note the family that was chosen, which must be that of any checkpoint taken over."""
        _check_setting("family", self.settings.setdefault("family", name), name)

    def run(self, solver: Solver, restart: Callable[[Iterate], Solver] | None = None) -> Result:
        """Step until the solver, the budget or the user ends it. With `restart`, go on from any better optimum."""
        self._solver = solver
        self._restart = restart
        with self.potential.shortcuts():
            try:
                outcome = self._verified_steps()
                # Saved before the verdict on a spent budget, which is no part of the run and may raise.
                self._save(self._solver, outcome or _RUNNING)
                outcome = outcome or self._solver.out_of_steps()
            except (KeyboardInterrupt, OutOfTimeError) as error:
                outcome = _OUT_OF_TIME if isinstance(error, OutOfTimeError) else _INTERRUPTED
                self._save(self._solver, outcome)
            return self._result(self._solver, outcome, self._solver.elbo())._replace(survey=self._survey)

    def _verified_steps(self) -> Outcome | None:
        """All the steps. If a shortcut proves wrong where they end, they are taken again without it."""
        first_solver = self._solver
        first_state = first_solver.state_dict()
        num_earlier_steps = len(self.history)
        while True:
            try:
                outcome = self._steps()
            except FitError:
                # Between processes, the error may be that contact was lost.
                if self.potential.collective or self._shortcuts_hold():
                    raise
            else:
                if outcome is _STOPPED or not self.verifies or self._shortcuts_hold():
                    return outcome
            first_solver.load_state_dict(first_state)
            self._solver = first_solver
            self._survey = None
            del self.history[num_earlier_steps:]

    def _shortcuts_hold(self) -> bool:
        mean, factor, values = self._solver.iterate
        with self._parameters_at(values):
            return self.potential.verify(factor.even_draws(mean, VERIFIED_DRAWS, 0))

    def _parameters_at(self, values: Tensor) -> AbstractContextManager[None]:
        parameters = self.potential.parameters
        return parameters.at(parameters.values(values))

    def _steps(self) -> Outcome | None:
        """None if the budget of steps ran out."""
        total = self.max_steps if self.settings["lr"] is not None else None
        with _progress_bar(self.progress, self.method, len(self.history), total) as show:
            while self._solver.outcome is None and len(self.history) < self.max_steps:
                if self.history:
                    self.clock.check()
                was_located = self._solver.located
                self.history.append(self._step(self._solver))
                if self._restart is not None:
                    self._look_further(self._restart, just_located=self._solver.located and not was_located)
                show(self.history[-1])
                if len(self.history) % self.checkpoint_every == 0:
                    self._save(self._solver, _RUNNING)
                if self._callback_stops():
                    return self._solver.outcome or _STOPPED
        return self._solver.outcome

    def _callback_stops(self) -> bool:
        if self.callback is None:
            return False
        with self.potential.paused():
            return _is_true(self.callback(self._result(self._solver, _RUNNING)))

    def _look_further(self, restart: Callable[[Iterate], Solver], just_located: bool) -> None:
        """Search as soon as an optimum is located, before polishing it. Close calls wait for the final ELBO."""
        outcome = self._solver.outcome
        is_due = just_located if outcome is None else outcome.at_rest
        if not is_due:
            return
        potential = self.potential
        seed = self.settings["seed"]
        mean, factor, values = self._solver.iterate
        was_searched = outcome is not None and outcome.status == "converged"
        with self._parameters_at(values):
            # A resumed run has lost its survey. An unbroken one has counted those gradients in an earlier step.
            kept = (self._survey or survey(potential, mean, factor, seed, self.clock)) if was_searched else None
            gradients_before = potential.num_gradients
            self._survey = kept or survey(potential, mean, factor, seed, self.clock)
            margin = CLOSE_CALL if outcome is None else 0.0
            own = Mode(mean, factor, self._solver.elbo() + margin)
            better = better_mode(potential, own, self._survey, seed, self.clock)
        last = self.history[-1]
        self.history[-1] = last._replace(num_gradients=last.num_gradients + potential.num_gradients - gradients_before)
        if better is not None:
            self._solver = restart(Iterate(better.mean, better.factor, values))
            self._survey = None

    def _step(self, solver: Solver) -> Step:
        measured = None
        if self.record:
            with self._parameters_at(solver.iterate.parameters):
                measured = measure(self.potential, solver.iterate, solver.estimator)
        before = self.potential.num_gradients
        elbo, distance = solver.step()
        step = Step(elbo, distance, self.potential.num_gradients - before)
        if measured is None:
            return step
        elbo, gradient_norm_squared = measured
        return step._replace(elbo=elbo, gradient_norm_squared=gradient_norm_squared)

    def _result(self, solver: Solver, outcome: Outcome, elbo: float | None = None) -> Result:
        mean, factor, values = solver.iterate
        if elbo is None:
            elbo = self.history[-1].elbo if self.history else math.nan
        parameters = self.potential.parameters.values(values)
        return Result(mean, factor.canonical(), parameters, self.method, *outcome, elbo, list(self.history))

    def _save(self, solver: Solver, outcome: Outcome) -> None:
        if self.checkpoint is not None:
            saved = {"settings": self.settings, "solver": solver.state_dict()}
            try:
                files.write(self.checkpoint, self._result(solver, outcome), self.potential, saved)
            except (OSError, InputError) as error:
                if not self._warned:
                    self._warned = True
                    warn(f"A checkpoint could not be written, and the fit goes on without it: {error}")


@contextmanager
def _progress_bar(shown: bool, name: str, done: int, total: int | None) -> Iterator[Callable[[Step], None]]:
    """Gives a function that shows one more step."""
    if not shown:
        yield lambda step: None
        return
    with tqdm(total=total, initial=done, desc=name, unit=" steps") as bar:

        def show(step: Step) -> None:
            bar.set_postfix_str(f"ELBO {step.elbo:.6g}, {step.distance:.2g} sd to go", refresh=False)
            bar.update()

        yield show


def _is_true(answer: Any) -> bool:
    """Whether a callback returned True, be it Python's, torch's or NumPy's. Any other value is not an answer."""
    return answer is True or ("bool" in str(getattr(answer, "dtype", "")) and answer.reshape(-1).tolist() == [True])


def _check_setting(name: str, saved: Any, now: Any) -> None:
    if saved != now:
        raise InputError(
            f"The checkpoint was written with {name}={saved!r}, not {now!r}. "
            "Resume with the same options, or load it and pass it as init=."
        )
