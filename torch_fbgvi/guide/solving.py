"""The steps of `fit`, one at a time, for a density that stays the same."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch

from ..basics.clock import Clock
from ..basics.errors import FitError, warn
from ..basics.tensors import make_generator
from ..families import Family
from ..families.normal_draws import normal
from ..fitting.methods import MAX_STEPS, TOLERANCE
from ..potentials.base import Potential
from ..solvers.adaptive import MAX_DRAWS, AdaptiveSolver, Stage
from ..solvers.base import Iterate, Outcome, Step
from ..solvers.modes import ROUGH_DRAWS, ROUGH_TOLERANCE, Mode, Survey, better_mode, survey

# A rough fit, from which stochastic steps start, takes at most this many steps.
ROUGH_STEPS = 60
# The draws at which the engine's shortcuts are compared with the model when a fit ends.
VERIFIED_DRAWS = 4
# The new draws on which an unfinished fit is judged, and the nats by which its ELBO may fall on them.
FRESH_DRAWS = 64
OVERFIT_PER_COORDINATE = 0.25


class Solving:
    """A solver, and the search for a better optimum that follows it.

    Args:
        potential: The target.
        family: What to fit.
        start: A warm start, or None.
        searches: Whether to look for a better optimum than the first.
        options: Those for `fit`, of which it obeys the tolerance and the most draws.
        seed: Decides all draws.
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
        is_warming_up = self.solver.state_dict()["stage"] in (Stage.WARM_UP.value, Stage.PILOT.value)
        if is_warming_up or self._judged_after == len(self.history):
            return False
        self._judged_after = len(self.history)
        mean, factor, _ = self.solver.iterate
        half = normal(FRESH_DRAWS // 2, len(mean), make_generator(mean.device, self._seed, "fresh"), mean.dtype)
        white = torch.cat([half, -half])
        log_ratios = -self.potential.values(mean + factor.color(white)) - factor.log_density(white)
        return self.solver.elbo() - float(log_ratios.mean()) > 1 + OVERFIT_PER_COORDINATE * len(mean)

    def fit_roughly(self) -> None:
        """Get near the optimum, in one go."""
        self._limits = self.solver.limits = ROUGH_TOLERANCE, ROUGH_DRAWS
        # One batch may leave free a direction that the others constrain.
        with suppress(FitError), self.potential.shortcuts():
            while self.outcome is None and len(self.history) < ROUGH_STEPS:
                self._advance()

    def _new_solver(self, start: Iterate | None, family: Family) -> AdaptiveSolver:
        return AdaptiveSolver(self.potential, start, family, False, *self._limits, self._seed)

    def _advance(self) -> None:
        before = self.potential.num_gradients
        elbo, distance = self.solver.step()
        self.history.append(Step(elbo, distance, self.potential.num_gradients - before))
        outcome, iterate = self.solver.outcome, self.solver.iterate
        if outcome is None:
            self.outcome = self.solver.out_of_steps() if len(self.history) >= MAX_STEPS else None
        elif not self.potential.verify(iterate.factor.even_draws(iterate.mean, VERIFIED_DRAWS, self._seed)):
            self.solver = self._new_solver(iterate, iterate.factor.family)
        elif self._searches and outcome.at_rest and (better := self._better_mode()):
            self.solver = self._new_solver(
                Iterate(better.mean, better.factor, iterate.parameters), better.factor.family
            )
            self.survey = None
        else:
            self.outcome = outcome

    def _better_mode(self) -> Mode | None:
        mean, factor, _ = self.solver.iterate
        self.survey = survey(self.potential, mean, factor, self._seed, Clock())
        return better_mode(self.potential, Mode(mean, factor, self.solver.elbo()), self.survey, self._seed, Clock())
