"""Starting the two learners that run the guide's own model, and paying for their steps.

Both need a `Comparison` that agrees, and credit in the `Budget`. A learner that the budget does not cover is not
started, and a step that it does not cover is left out. Either is tried again at the script's next step.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import families
from ..basics.errors import FitError, InputError, warn
from ..basics.tensors import derive_seed, working_dtype
from ..engine.calls import user_code
from ..families import Dense, Diagonal, Factor, Family
from ..potentials.base import Potential
from ..potentials.pyro.potential import PyroPotential
from ..solvers.base import Iterate
from ..solvers.start import START_SD
from .backward import Feedback
from .comparison import Comparison
from .own_model import OwnModel
from .solving import Solving
from .source import Source
from .tracking import Tracker, num_tracking_draws
from .work_budget import Budget

# A fit is checked for overfitting once in this many steps. Most fits end sooner, and never pay for the check.
SLOW_FIT_STEPS = 50


@dataclass(frozen=True)
class _Thinning:
    """How stochastic steps are kept within the budget."""

    most_terms: int = 2
    """A step evaluates V whole if it has at most this many terms, as a subsampled plate and its short last block do.
    Of any more, it takes one at random."""
    reserve_steps: int = 16
    """Once the credit covers fewer steps than this, the chance of taking a step falls in proportion to the credit."""


THINNING = _Thinning()


class Start(NamedTuple):
    """The Gaussian from which a learner would begin."""

    mean: Tensor
    factor: Factor
    is_new: bool
    """Whether only this loop has trained it, so that nobody has chosen its optimum on purpose."""
    is_early: bool
    """Whether it is new, and has had too few steps to be of any use."""

    def as_iterate(self) -> Iterate:
        """The Gaussian in the solver's dtype. The script's own optimizer learns any parameters of the model."""
        dtype = working_dtype(self.mean.device)
        return Iterate(self.mean.to(dtype), self.factor.to(dtype), self.mean.new_zeros(0, dtype=dtype))


class ModelSteps:
    """The guide's own model, the check that it matches the loss, and the budget for running it.

    Args:
        model: The guide's own copy of the model.
        first: What the script's first step has brought.
        source: The guide's options.
        seed: Decides all draws but the script's own.

    Attributes:
        before_solving: The mean and the factor that the guide had when the latest fit began.
    """

    def __init__(self, model: OwnModel, first: Feedback, source: Source, seed: int) -> None:
        self.comparison = Comparison(model)
        self.before_solving: tuple[Tensor, Factor] | None = None
        self._budget = Budget(model.potential, model.share_of_rows(first.draws[0].call))
        self._options = source.fit_options
        self._picks_its_mode = source.picks_its_mode
        self._seed = seed
        self._families: dict[bool, Family | None] = {}
        """The family that has been chosen, by whether the data come in batches. None rules out any learner there."""

    def take_in(self, feedback: Feedback, factor: Factor, in_use: bool) -> None:
        """Earn the credit for one of the script's steps, and pay for any comparison that is due."""
        self._budget.earn(len(feedback.draws), feedback.num_draws)
        runs_before = self.comparison.num_runs
        self.comparison.follow(feedback, factor, in_use)
        num_runs = self.comparison.num_runs - runs_before
        self._budget.spend(num_runs * self._budget.evaluation_cost(1))

    # The steps of `fit`

    def new_solving(self, start: Start) -> Solving | None:
        """A fit of the model, or None if the budget does not cover one."""
        budget = self._budget
        dim = len(start.mean)
        num_terms = _count_terms(self._potential)
        # Choosing a family has a cost of its own. A model that is too dear even for the diagonal one is spared it.
        if not budget.covers_a_fit(budget.evaluation_cost(2 * Diagonal.least_pairs(dim), num_terms)):
            return None
        family = self._family()
        if family is None or not budget.covers_a_fit(budget.step_cost(2 * family.least_pairs(dim), family, num_terms)):
            return None
        self.before_solving = start.mean.clone(), start.factor.map_tensors(torch.clone)
        searches = start.is_new and not self._picks_its_mode
        return Solving(self._potential, family, self._warm_start(start), searches, self._options, self._seed)

    def solve(self, solving: Solving) -> bool:
        """Take one step if the credit covers it, and say whether it did. A fit that fails or overfits is abandoned."""
        potential = solving.potential
        family = solving.solver.family
        num_terms = _count_terms(potential)
        must_wait = self._budget.step_cost(solving.num_points, family, num_terms) > self._budget.credit
        is_slow = must_wait or (len(solving.history) + 1) % SLOW_FIT_STEPS == 0
        if is_slow and solving.is_overfitted():
            self._abandon(solving)
            return False
        if must_wait:
            return False
        gradients_before = potential.num_gradients
        try:
            solving.step()
        except FitError as error:
            warn(f"The guide goes on with the gradient of the loss alone, since a fit of its model failed. {error}")
            self._abandon(solving)
            return False
        num_points = potential.num_gradients - gradients_before
        self._budget.spend(self._budget.step_cost(num_points, family, num_terms))
        return True

    def _warm_start(self, start: Start) -> Iterate | None:
        """Where a fit begins. None leaves that to the solver, as in `fit`."""
        if not start.is_early:
            return start.as_iterate()
        if not self._picks_its_mode:
            return None
        return start._replace(factor=Diagonal(torch.full_like(start.mean, START_SD))).as_iterate()

    def _abandon(self, solving: Solving) -> None:
        """No other fit is begun, since it would go the same way."""
        solving.is_abandoned = True
        self._families[False] = None

    # Stochastic steps

    def new_tracker(self, start: Start) -> Tracker | None:
        """Stochastic steps, or None if they would cost too much."""
        budget = self._budget
        num_points = num_tracking_draws(len(start.mean))
        if not budget.covers_tracking(budget.evaluation_cost(num_points)):
            return None
        family = self._family()
        if family is None or not budget.covers_tracking(budget.step_cost(num_points, family)):
            return None
        iterate = start.as_iterate()
        shown_share = self.comparison.model.shown_share
        # A rough fit to the present batch saves many stochastic steps, if that batch shows every latent.
        if start.is_early and shown_share == 1 and (solving := self.new_solving(start)):
            solving.fit_roughly()
            iterate = solving.solver.iterate
            family = solving.solver.family
            budget.spend(sum(budget.step_cost(step.num_gradients, family) for step in solving.history))
        on_batches = self.comparison.changes.on_batches
        return Tracker(iterate.mean, family.adopt(iterate.factor), shown_share, on_batches, self._seed)

    def track(self, tracker: Tracker, step: int) -> tuple[Tensor, Factor] | None:
        """The mean and the factor after a stochastic step, or None if the script's `step` has to go without one."""
        self.comparison.bind()
        potential, weight = self._part_to_track(step)
        cost = self._budget.step_cost(num_tracking_draws(potential.dim), tracker.family, _count_terms(potential))
        # Steps are left out at random, since a regular pattern could always miss the same batches.
        uniform = derive_seed(self._seed, step, "skip") % 1024 / 1024
        if self._budget.credit < THINNING.reserve_steps * cost * uniform:
            return None
        self._budget.spend(cost)
        has_partner = bool(self.comparison.model.given)
        is_noisy = self.comparison.changes.on_batches or has_partner or weight > 1
        with user_code(seed=0):
            tracker.step(potential, is_noisy, weight)
        return tracker.mean_and_factor

    def _part_to_track(self, step: int) -> tuple[Potential, int]:
        """The potential or one of its many terms, and the weight that makes it an estimate of the whole."""
        potential = self._potential
        terms = list(potential.terms())
        if len(terms) <= THINNING.most_terms or potential.has_subsampled_latents:
            return potential, 1
        part = copy.copy(potential)
        part._terms = [terms[derive_seed(self._seed, step) % len(terms)]]
        return part, len(terms)

    # The family of both

    @property
    def _potential(self) -> PyroPotential:
        return self.comparison.model.potential

    def _family(self) -> Family | None:
        """The family for the model at the latest step. None if there is none, or the budget cannot yet find one.

        The couplings of one batch are not those of the others, so data in batches get a dense or a diagonal family.
        """
        self.comparison.bind()
        on_batches = self.comparison.changes.on_batches
        if on_batches in self._families:
            return self._families[on_batches]
        option = self._options.get("family")
        needs_couplings = not on_batches and option not in (Dense.name, Diagonal.name)
        if needs_couplings and not self._budget.covers_choosing_a_family(self._potential):
            return None
        rank = None if on_batches else self._options.get("rank")
        try:
            self._families[on_batches] = families.choose(option, self._potential, plain=on_batches, rank=rank)
        except InputError:  # No family fits in memory.
            if option not in (None, "auto"):
                raise
            self._families[on_batches] = None
        return self._families[on_batches]


def _count_terms(potential: Potential) -> int:
    return len(list(potential.terms()))
