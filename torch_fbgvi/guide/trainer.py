"""The choice, at each of the script's steps, among three ways to learn.

- `NaturalGradient` needs only the gradient that the loss has sent. It is always right, and costs next to nothing.
- `Solving` takes the steps of `fit`, where the loss is the ELBO of the guide's own model and that stays the same.
- `Tracker` takes stochastic FB-GVI steps, where the loss is that ELBO and the model changes from step to step.

The last two run the model on many draws, so they also need the consent of the `Budget`.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from .. import families
from ..basics.errors import FitError, InputError, warn
from ..basics.tensors import derive_seed, working_dtype
from ..engine.calls import user_code
from ..families import Dense, Diagonal, Factor, Family
from ..posterior import Posterior
from ..posterior.files import Result
from ..potentials.base import Potential
from ..solvers.base import Iterate, Outcome
from ..solvers.start import START_SD
from .backward import Feedback
from .comparison import Comparison
from .natural_gradient import NaturalGradient
from .own_model import OwnModel, has_random_partner
from .solving import Solving
from .source import Source
from .tracking import Tracker, num_tracking_draws
from .work_budget import Budget

# Up to this dimension, steps on the loss's gradient alone are dense. Beyond it they would cost more than the script's.
MOST_DENSE = 256
# Within this many steps of the start, the guide has learned too little for a fit to begin from it.
EARLY_STEPS = 10
# Beside another guide that draws at random, the model's steps wait this long. Spreads that fit its untrained draws at
# once would leave both guides in a funnel, out of which they only creep.
PARTNER_STEPS = 300
# A fit that takes this many steps, or has to wait for credit, is checked for overfitting.
SLOW_FIT_STEPS = 50
# With more groups of subsampled rows than this, a stochastic step takes one of them.
MOST_TERMS = 2
# Once the credit is below this many stochastic steps, the chance of taking one falls in proportion.
SKIP_RESERVE = 16
# The draws behind the ELBO that a report quotes, where no solver has measured it.
ELBO_DRAWS = 128

_RUNNING = Outcome("running", "The loop has not brought it to rest yet. Take more steps, or call guide.fit.")
_SETTLED = Outcome("converged", "Its steps have come to rest, to within about 0.1 sd.")


def plain_family(option: str | None, dim: int) -> Family:
    """The family in which the guide learns from the loss's gradient alone."""
    is_dense = option == Dense.name or (option != Diagonal.name and dim <= MOST_DENSE)
    return Dense if is_dense else Diagonal


class Trainer:
    """The state of training.

    Args:
        model: The guide's own copy of the model, or None if the model cannot be a potential.
        source: For the options.
        constrained: As for `NaturalGradient`.
        is_new: Whether the guide is still at its start.
        seed: Decides all draws but the script's own.
    """

    def __init__(self, model: OwnModel | None, source: Source, constrained: Tensor, is_new: bool, seed: int) -> None:
        self._comparison = None if model is None else Comparison(model)
        self._options = source.fit_options
        self._constrained = constrained
        self._seed = seed
        self._is_new = is_new
        self._picks_its_mode = source.picks_its_mode
        self._steps = 0
        self._learner: NaturalGradient | Solving | Tracker | None = None
        self._budget: Budget | None = None
        self._families: dict[bool, Family | None] = {}
        """By whether the data come in batches. None where no family fits in memory, or a fit has failed."""
        self._tracks_batches = False
        self._before_solving: tuple[Tensor, Factor] | None = None

    @property
    def outcome(self) -> Outcome:
        learner, comparison = self._learner, self._comparison
        if isinstance(learner, Solving):
            return learner.outcome or _RUNNING
        # The optimum of a loss that draws discrete latents from their priors is not the posterior.
        follows_a_flaw = isinstance(learner, NaturalGradient) and comparison and comparison.draws_discrete
        # The directions of a low-rank family were found for the target as it was at first.
        may_lack_directions = isinstance(learner, Tracker) and learner.family.name == "low_rank"
        is_at_rest = learner is not None and learner.converged
        return _SETTLED if is_at_rest and not (follows_a_flaw or may_lack_directions) else _RUNNING

    def step(self, feedback: Feedback, mean: Tensor, factor: Factor) -> tuple[Tensor, Factor] | None:
        """The guide's new mean and factor, or None if they stay as they are."""
        self._steps += 1
        if self._comparison is not None:
            self._follow(self._comparison, feedback, mean, factor)
        if isinstance(self._learner, Solving):
            return self._solve(self._learner, factor)
        if isinstance(self._learner, Tracker):
            return self._track(self._learner)
        if self._would_lose_a_fit(feedback, factor):
            return None
        factor = plain_family(self._options.get("family"), len(mean)).adopt(factor).to(mean.dtype)
        if self._learner is None:
            self._learner = NaturalGradient(mean, factor, self._constrained, self._is_new and self._steps == 1)
        return self._learner.step(feedback, mean, factor)

    def interrupt(self) -> None:
        """Note that the script has changed the Gaussian by itself."""
        self._is_new = False
        if isinstance(self._learner, NaturalGradient):
            self._learner.converged = False
        else:
            self._learner = None
        if self._comparison is not None:
            self._comparison.distrust()

    def confirm(self, factor: Factor) -> None:
        """Make any comparison that is still due, before an outcome is reported."""
        if self._comparison is not None and isinstance(self._learner, (Solving, Tracker)):
            self._comparison.check(factor)
            if not self._still_serves(self._comparison):
                self._learner = None

    def posterior(self, mean: Tensor, factor: Factor, needs_density: bool) -> Posterior:
        """The guide as a `Posterior` of the last step's model and arguments."""
        comparison, learner = self._comparison, self._learner
        if comparison is None or (needs_density and not comparison.agrees):
            raise FitError(
                "The loss that trained the guide is not known to be the ELBO of the guide's model on one set of "
                "arguments, so there is no density to judge it by. Read guide.quantiles, or put all of the loss in "
                "the model, with pyro.factor, and call guide.fit."
            )
        if needs_density and comparison.on_batches:
            raise FitError(
                "The guide was trained on data that changed from step to step, so it does not hold all the rows that "
                "this needs. Call guide.fit on all the data first."
            )
        if comparison.agrees:
            comparison.bind()
        potential = comparison.model.for_reports()
        values = potential.parameters.values()
        if isinstance(learner, Solving):
            mean, factor, _ = learner.solver.iterate
            elbo, history, survey = learner.solver.elbo(), list(learner.history), learner.survey
        else:
            elbo = float(factor.entropy() - potential.values(factor.even_draws(mean, ELBO_DRAWS, self._seed)).mean())
            history, survey = [], None
        result = Result(mean, factor.canonical(), values, "FB-GVI", *self.outcome, elbo, history)
        return Posterior(potential, result._replace(survey=survey))

    def _follow(self, comparison: Comparison, feedback: Feedback, mean: Tensor, factor: Factor) -> None:
        """Compare the loss with the model, and change the learner if that calls for it."""
        if self._budget is None:
            self._budget = Budget(comparison.model.potential, _share_of_rows(comparison.model, feedback))
        self._budget.earn(len(feedback.draws), feedback.num_draws)
        uses_model = isinstance(self._learner, (Solving, Tracker))
        runs_before = comparison.num_runs
        comparison.follow(feedback, factor, uses_model)
        self._budget.credit -= (comparison.num_runs - runs_before) * self._budget.evaluation_cost(1)
        if uses_model and not self._still_serves(comparison):
            self._learner = None
        # Only a second step shows whether the model changes.
        if not comparison.agrees or self._steps == 1 or isinstance(self._learner, Solving):
            return
        if comparison.is_steady:
            self._learner = self._new_solving(comparison, mean, factor) or self._learner
        elif not isinstance(self._learner, Tracker) and not self._waits_for_partner(feedback):
            self._learner = self._new_tracker(comparison, mean, factor) or self._learner

    def _would_lose_a_fit(self, feedback: Feedback, factor: Factor) -> bool:
        """Whether a sparse or low-rank Gaussian still suits the loss. It then waits for a solver, which can keep it."""
        comparison = self._comparison
        if factor.has_plain_form or comparison is None or not (comparison.agrees and comparison.is_steady):
            return False
        draws, scale = feedback.draws[-1], feedback.num_draws / feedback.entropy_weight
        residuals = scale * factor.pull(draws.gradients) - draws.white
        is_too_noisy_to_tell = draws.call.subsamples or comparison.model.potential.density.plates
        return bool(is_too_noisy_to_tell or residuals.square().mean() < 1)

    def _still_serves(self, comparison: Comparison) -> bool:
        if isinstance(self._learner, Solving):
            return comparison.agrees and comparison.is_steady
        return comparison.agrees and (self._tracks_batches or not comparison.on_batches)

    # Beginning

    @property
    def _is_early(self) -> bool:
        return self._is_new and self._steps <= EARLY_STEPS

    def _waits_for_partner(self, feedback: Feedback) -> bool:
        return self._is_new and self._steps <= PARTNER_STEPS and has_random_partner(feedback.draws[-1].call)

    def _family(self, comparison: Comparison) -> Family | None:
        """A pattern that one batch shows misses the couplings of the others, so batches get a plain family."""
        assert self._budget is not None
        budget, potential, on_batches = self._budget, comparison.model.potential, comparison.on_batches
        if on_batches in self._families:
            return self._families[on_batches]
        option = self._options.get("family")
        rank = None if on_batches else self._options.get("rank")
        needs_pattern = not on_batches and option not in (Dense.name, Diagonal.name)
        is_small = budget.covers_a_fit(budget.step_cost(2 * potential.dim, Dense))
        if needs_pattern and not is_small and not budget.covers_a_pattern(potential):
            return None
        try:
            family = families.choose(option, potential, plain=on_batches, rank=rank)
        except InputError:
            if option not in (None, "auto"):
                raise
            family = None
        self._families[on_batches] = family
        return family

    def _new_solving(self, comparison: Comparison, mean: Tensor, factor: Factor) -> Solving | None:
        """None if the budget does not cover a fit."""
        assert self._budget is not None
        budget, potential = self._budget, comparison.model.potential
        num_terms = len(list(potential.terms()))
        # Choosing a family has a cost of its own, which a model too dear for any family is spared.
        if not budget.covers_a_fit(budget.evaluation_cost(2 * Diagonal.least_pairs(len(mean)), num_terms)):
            return None
        comparison.bind()
        family = self._family(comparison)
        if family is None:
            return None
        if not budget.covers_a_fit(budget.step_cost(2 * family.least_pairs(len(mean)), family, num_terms)):
            return None
        self._before_solving = mean.clone(), factor.map_tensors(torch.clone)
        if self._is_early and self._picks_its_mode:
            factor = Diagonal(torch.full_like(mean, START_SD))
        is_cold = self._is_early and not self._picks_its_mode
        searches = self._is_new and not self._picks_its_mode
        start = None if is_cold else _iterate(mean, factor)
        return Solving(potential, family, start, searches, self._options, self._seed)

    def _new_tracker(self, comparison: Comparison, mean: Tensor, factor: Factor) -> Tracker | None:
        """None if its steps would cost too much."""
        assert self._budget is not None
        budget, model = self._budget, comparison.model
        num_points = num_tracking_draws(len(mean))
        if not budget.covers_tracking(budget.evaluation_cost(num_points)):
            return None
        comparison.bind()
        family = self._family(comparison)
        if family is None or not budget.covers_tracking(budget.step_cost(num_points, family)):
            return None
        start = _iterate(mean, factor)
        if self._is_early and model.shown_share == 1 and (solving := self._new_solving(comparison, mean, factor)):
            solving.fit_roughly()
            start, family = solving.solver.iterate, solving.solver.family
            budget.credit -= sum(budget.step_cost(step.num_gradients, family) for step in solving.history)
        self._tracks_batches = comparison.on_batches
        return Tracker(start.mean, family.adopt(start.factor), model.shown_share, self._seed)

    # Stepping

    def _solve(self, solving: Solving, factor: Factor) -> tuple[Tensor, Factor] | None:
        assert self._budget is not None
        if solving.outcome is not None:
            return None
        budget, potential, family = self._budget, solving.potential, solving.solver.family
        num_terms = len(list(potential.terms()))
        must_wait = budget.step_cost(solving.num_points, family, num_terms) > budget.credit
        is_slow = must_wait or (len(solving.history) + 1) % SLOW_FIT_STEPS == 0
        if is_slow and solving.is_overfitted():
            return self._give_up_solving()
        if must_wait:
            return None
        gradients_before = potential.num_gradients
        try:
            solving.step()
        except FitError as error:
            warn(f"The guide goes on with the gradient of the loss alone, since a fit of its model failed. {error}")
            return self._give_up_solving()
        num_points = potential.num_gradients - gradients_before
        budget.credit -= budget.step_cost(num_points, family, num_terms)
        if solving.outcome is not None:
            self._is_new = False
            self.confirm(factor)
        mean, factor, _ = solving.solver.iterate
        return mean, factor.canonical()

    def _give_up_solving(self) -> tuple[Tensor, Factor] | None:
        """Go back to the Gaussian from before the solver, and to the loss's gradient for good."""
        self._learner = self._families[False] = None
        return self._before_solving

    def _track(self, tracker: Tracker) -> tuple[Tensor, Factor] | None:
        assert self._budget is not None
        assert self._comparison is not None
        budget, comparison = self._budget, self._comparison
        comparison.bind()
        potential, weight = self._part_to_track(comparison.model)
        cost = budget.step_cost(num_tracking_draws(potential.dim), tracker.family, len(list(potential.terms())))
        # Steps are left out at random, since a regular pattern could always miss the same batches.
        chance = derive_seed(self._seed, self._steps, "skip") % 1024 / 1024
        if budget.credit < SKIP_RESERVE * cost * chance:
            return None
        budget.credit -= cost
        with user_code(seed=0):
            tracker.step(potential, comparison.on_batches or bool(comparison.model.given) or weight > 1, weight)
        return tracker.mean_and_factor

    def _part_to_track(self, model: OwnModel) -> tuple[Potential, int]:
        """The potential, or one of its many terms, with the number that makes that an estimate of the whole."""
        potential = model.potential
        terms = list(potential.terms())
        if len(terms) <= MOST_TERMS or potential.has_subsampled_latents:
            return potential, 1
        part = copy.copy(potential)
        part._terms = [terms[derive_seed(self._seed, self._steps) % len(terms)]]
        return part, len(terms)


def _iterate(mean: Tensor, factor: Factor) -> Iterate:
    dtype = working_dtype(mean.device)
    return Iterate(mean.to(dtype), factor.to(dtype), mean.new_zeros(0, dtype=dtype))


def _share_of_rows(model: OwnModel, feedback: Feedback) -> float:
    """What the guide's own subsamples leave of plates that the model declares whole."""
    subsamples = feedback.draws[0].call.subsamples if feedback.draws else {}
    sizes = {frame.name: frame.size for site in model.potential.sites.values() for frame in site["cond_indep_stack"]}
    return math.prod(min(1.0, len(rows) / sizes[name]) for name, rows in subsamples.items() if name in sizes)
