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

_RUNNING = Outcome("running", "It had not finished when this snapshot was taken.")
_INTERRUPTED = Outcome("interrupted", "It was interrupted. Continue with fit(potential, init=posterior).")
_OUT_OF_TIME = Outcome("max_seconds", "Its time ran out. Continue with fit(potential, init=posterior).")
_STOPPED = Outcome("stopped", "The callback stopped it. Continue with fit(potential, init=posterior).")


@dataclass
class Loop:
    """One run of a solver.

    Attributes:
        method: The name that the progress bar and the result show.
        settings: The options that a resumed run must share with its checkpoint.
        record: Whether to measure the ELBO and the gradient's norm apart from the steps, for the history.
        verifies: False if the result is only a start for work that will check the shortcuts itself.
        history: The steps so far, with those of any checkpoint that was taken over.
    """

    potential: Potential
    method: str
    settings: dict[str, Any]
    max_steps: int
    progress: bool
    record: bool = False
    callback: Callable[[Result], Any] | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: int = 1
    clock: Clock = field(default_factory=Clock)
    verifies: bool = True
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
            takes_the_saved_seed = name == "seed" and value is None
            if not takes_the_saved_seed:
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
        """Step until something ends the run, and return the outcome. It is None if the budget of steps ran out."""
        total = self.max_steps if self.settings["lr"] is not None else None
        with _progress_bar(self.progress, self.method, len(self.history), total) as show:
            while self._solver.outcome is None and len(self.history) < self.max_steps:
                if self.history:
                    self.clock.check()
                was_located = self._solver.located
                self.history.append(self._step(self._solver))
                if self._restart is not None:
                    self._seek_better_optimum(self._restart, was_located)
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

    def _seek_better_optimum(self, restart: Callable[[Iterate], Solver], was_located: bool) -> None:
        """Survey the other optima if that is due, and go on with a new solver from any that is better.

        It is due twice. The first time is as soon as an optimum is located, which saves polishing a poor one. The
        second is at the end, when the ELBO is more exact.
        """
        outcome = self._solver.outcome
        is_newly_located = outcome is None and self._solver.located and not was_located
        is_at_rest = outcome is not None and outcome.at_rest
        if not (is_newly_located or is_at_rest):
            return
        potential = self.potential
        seed = self.settings["seed"]
        mean, factor, values = self._solver.iterate
        # A converged fit is still where it was first surveyed. Any other may have wandered, and is surveyed again.
        keeps_survey = outcome is not None and outcome.status == "converged"
        with self._parameters_at(values):
            if keeps_survey and self._survey is None:
                # A resumed run has lost its survey. Its history has counted those gradients already.
                self._survey = survey(potential, mean, factor, seed, self.clock)
            gradients_before = potential.num_gradients
            if self._survey is None or not keeps_survey:
                self._survey = survey(potential, mean, factor, seed, self.clock)
            own = Mode(mean, factor, self._solver.elbo())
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
        """Write the checkpoint, if there is one. A failure is worth one warning, and not the loss of the fit."""
        if self.checkpoint is None:
            return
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
    is_boolean_array = "bool" in str(getattr(answer, "dtype", ""))
    return answer is True or (is_boolean_array and answer.reshape(-1).tolist() == [True])


def _check_setting(name: str, saved: Any, now: Any) -> None:
    if saved != now:
        raise InputError(
            f"The checkpoint was written with {name}={saved!r}, not {now!r}. "
            "Resume with the same options, or load it and pass it as init=."
        )
