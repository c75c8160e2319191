"""The steps of `fit`, one at a time, for a density that stays the same."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch

from ..basics.clock import Clock
from ..basics.errors import FitError, warn
from ..basics.tensors import make_generator
from ..families import Family
from ..families.normal_draws import normal
from ..fitting.methods import MAX_STEPS, TOLERANCE
from ..potentials.base import Potential
from ..solvers.adaptive import MAX_DRAWS, AdaptiveSolver
from ..solvers.base import Iterate, Outcome, Step
from ..solvers.modes import ROUGH_DRAWS, ROUGH_TOLERANCE, Mode, Survey, better_mode, survey

# A rough fit, from which stochastic steps start, takes at most this many steps. It sees only one batch of the data.
ROUGH_STEPS = 60
# The engine's shortcuts are compared with the model at this many draws when a fit ends. The budget pays for each.
VERIFIED_DRAWS = 4


@dataclass(frozen=True)
class _Overfitting:
    """When an unfinished fit counts as overfitted to the solver's own draws."""

    fresh_draws: int = 64
    """The new draws on which the ELBO is measured again. They cost about as much as one step."""
    nats: float = 1.0
    """The ELBO may be this much lower on them, for the noise in both estimates."""
    nats_per_coordinate: float = 0.25
    """It may also be this much lower for each coordinate, since each is fitted a little to the solver's draws."""


OVERFITTING = _Overfitting()


class Solving:
    """A solver, and the search for a better optimum that follows it.

    Args:
        potential: The target.
        family: What to fit.
        start: A warm start, or None.
        searches: Whether to look for a better optimum than the first.
        options: The user's options for `fit`, of which it obeys `tolerance` and `max_draws`.
        seed: Decides all draws.

    Attributes:
        outcome: How the fit has ended, or None while it runs.
        is_abandoned: Whether the guide has given it up.
    """

    def __init__(
        self,
        potential: Potential,
        family: Family,
        start: Iterate | None,
        searches: bool,
        options: dict[str, Any],
        seed: int,
    ) -> None:
        self.potential = potential
        self._searches = searches
        self._seed = seed
        self._limits = options.get("tolerance", TOLERANCE), options.get("max_draws", MAX_DRAWS)
        self.solver = self._new_solver(start, family)
        self._judged_after = 0
        self.history: list[Step] = []
        self.survey: Survey | None = None
        self.outcome: Outcome | None = None
        self.is_abandoned = False

    @property
    def num_points(self) -> int:
        """The draws on which the next step works."""
        return 2 * self.solver.state_dict()["pairs"]

    def step(self) -> None:
        """Take one step, and warn if the fit ends with it and has not converged."""
        with self.potential.shortcuts(keep=True):
            self._advance()
        if self.outcome is not None and self.outcome.status != "converged":
            warn(f"The guide has not converged ({self.outcome.status}). {self.outcome.message}")

    def is_overfitted(self) -> bool:
        """Whether the Gaussian does far worse on new draws than on the solver's own, as that of a network can.

        More draws would mend that, but until they have, a loop would see a poor guide. Each iterate is judged once.
        """
        if self.solver.warming_up or self._judged_after == len(self.history):
            return False
        self._judged_after = len(self.history)
        mean, factor, _ = self.solver.iterate
        generator = make_generator(mean.device, self._seed, "fresh")
        half = normal(OVERFITTING.fresh_draws // 2, len(mean), generator, mean.dtype)
        white = torch.cat([half, -half])
        log_ratios = -self.potential.values(mean + factor.color(white)) - factor.log_density(white)
        fresh_elbo = float(log_ratios.mean())
        return self.solver.elbo() - fresh_elbo > OVERFITTING.nats + OVERFITTING.nats_per_coordinate * len(mean)

    def fit_roughly(self) -> None:
        """Get near the optimum, in one go."""
        self._limits = self.solver.limits = ROUGH_TOLERANCE, ROUGH_DRAWS
        # The fit may fail, since one batch may leave free a direction that the others constrain.
        with suppress(FitError), self.potential.shortcuts():
            while self.outcome is None and len(self.history) < ROUGH_STEPS:
                self._advance()

    def _new_solver(self, start: Iterate | None, family: Family) -> AdaptiveSolver:
        return AdaptiveSolver(self.potential, start, family, False, *self._limits, self._seed)

    def _advance(self) -> None:
        before = self.potential.num_gradients
        elbo, distance = self.solver.step()
        self.history.append(Step(elbo, distance, self.potential.num_gradients - before))
        if self.solver.outcome is not None:
            self._end_or_restart(self.solver.outcome)
        elif len(self.history) >= MAX_STEPS:
            self.outcome = self.solver.out_of_steps()

    def _end_or_restart(self, outcome: Outcome) -> None:
        """The solver has stopped. The fit goes on if a shortcut has misled it, or if there is a better optimum."""
        iterate = self.solver.iterate
        draws = iterate.factor.even_draws(iterate.mean, VERIFIED_DRAWS, self._seed)
        if not self.potential.verify(draws):
            self.solver = self._new_solver(iterate, iterate.factor.family)
        elif self._searches and outcome.at_rest and (better := self._better_mode()):
            start = Iterate(better.mean, better.factor, iterate.parameters)
            self.solver = self._new_solver(start, better.factor.family)
            self.survey = None
        else:
            self.outcome = outcome

    def _better_mode(self) -> Mode | None:
        mean, factor, _ = self.solver.iterate
        self.survey = survey(self.potential, mean, factor, self._seed, Clock())
        return better_mode(self.potential, Mode(mean, factor, self.solver.elbo()), self.survey, self._seed, Clock())
