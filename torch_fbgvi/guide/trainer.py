"""The choice, at each of the script's steps, among three learners.

- `NaturalGradient` needs only the gradient that the loss has sent. It is always right, and costs next to nothing.
- `Solving` takes the steps of `fit`. It needs a loss that is the ELBO of the guide's own model, and a density that
  stays the same.
- `Tracker` takes stochastic FB-GVI steps. It needs that loss too, but the density may change from step to step.

The last two run the model on many draws, so `ModelSteps` starts them and pays for their steps.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..basics.errors import FitError
from ..families import Dense, Diagonal, Factor, Family
from ..posterior import Posterior
from ..posterior.files import Result
from ..solvers.base import Outcome
from .backward import Feedback
from .comparison import Comparison
from .model_steps import ModelSteps, Start
from .natural_gradient import NaturalGradient
from .own_model import OwnModel, has_random_partner
from .solving import Solving
from .source import Source
from .tracking import Tracker


@dataclass(frozen=True)
class _Beginning:
    """How the first steps of a new guide differ from later ones."""

    early_steps: int = 10
    """Within this many steps, the guide has learned too little for a fit to begin from its Gaussian."""
    partner_steps: int = 300
    """Beside another guide that draws at random, stochastic steps wait this long. Spreads that were fitted at once to
    the other guide's untrained draws would leave both guides in a funnel, out of which they only creep."""


BEGINNING = _Beginning()
# Natural-gradient steps are dense up to this dimension. Beyond it, a dense step would cost more than the script's own.
MOST_DENSE = 256
# A report estimates the ELBO on this many draws, where no solver has measured it. It is only printed.
ELBO_DRAWS = 128

_RUNNING = Outcome("running", "The loop has not brought it to rest yet. Take more steps, or call guide.fit.")
_SETTLED = Outcome("converged", "Its steps have come to rest, to within about 0.1 sd.")


def plain_family(option: str | None, dim: int) -> Family:
    """The family in which the guide learns from the loss's gradient alone. `option` is the user's ``family=``."""
    if option == Dense.name:
        return Dense
    if option == Diagonal.name or dim > MOST_DENSE:
        return Diagonal
    return Dense


class Trainer:
    """Holds the present learner, and changes it when the loss or the model calls for another.

    Args:
        model: The guide's own copy of the model, or None if the model cannot be a potential.
        first: What the script's first step has brought.
        source: The guide's options.
        constrained: As for `NaturalGradient`.
        is_new: Whether the guide is still at its start.
        seed: Decides all draws but the script's own.
    """

    def __init__(
        self, model: OwnModel | None, first: Feedback, source: Source, constrained: Tensor, is_new: bool, seed: int
    ) -> None:
        self._model_steps = None if model is None else ModelSteps(model, first, source, seed)
        self._family_option = source.options.get("family")
        self._constrained = constrained
        self._seed = seed
        self._is_new = is_new
        self._steps = 0
        self._learner: NaturalGradient | Solving | Tracker | None = None

    @property
    def outcome(self) -> Outcome:
        """Whether training has converged, as the present learner judges it."""
        learner = self._learner
        if isinstance(learner, Solving):
            return learner.outcome or _RUNNING
        if learner is None or not learner.converged:
            return _RUNNING
        if isinstance(learner, Tracker):
            # The directions of a low-rank family were found for the density as it was at first, and may be too few.
            return _RUNNING if learner.family.name == "low_rank" else _SETTLED
        # The optimum of a loss that draws discrete latents from their priors is not the posterior.
        loss_draws_discrete = self._comparison is not None and self._comparison.draws_discrete
        return _RUNNING if loss_draws_discrete else _SETTLED

    def step(self, feedback: Feedback, mean: Tensor, factor: Factor) -> tuple[Tensor, Factor] | None:
        """The guide's new mean and factor, or None if they stay as they are."""
        self._steps += 1
        if self._model_steps is not None:
            self._choose_learner(self._model_steps, feedback, mean, factor)
            if isinstance(self._learner, Solving):
                return self._solve(self._model_steps, self._learner, factor)
            if isinstance(self._learner, Tracker):
                return self._model_steps.track(self._learner, self._steps)
        return self._follow_gradient(feedback, mean, factor)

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
        if self._comparison is not None and self._runs_model:
            self._comparison.check(factor)
            self._drop_unsuitable_learner(self._comparison)

    def posterior(self, mean: Tensor, factor: Factor, needs_density: bool) -> Posterior:
        """The guide as a `Posterior` of the last step's model and arguments.

        A report that `needs_density` is refused unless that model is known to be the whole posterior.
        """
        comparison = self._comparison
        if comparison is None or (needs_density and not comparison.agrees):
            raise FitError(
                "The loss that trained the guide is not known to be the ELBO of the guide's model on one set of "
                "arguments, so there is no density to judge it by. Read guide.quantiles, or put all of the loss in "
                "the model, with pyro.factor, and call guide.fit."
            )
        if needs_density and comparison.changes.on_batches:
            raise FitError(
                "The guide was trained on data that changed from step to step, so it does not hold all the rows that "
                "this needs. Call guide.fit on all the data first."
            )
        if comparison.agrees:
            comparison.bind()
        potential = comparison.model.for_reports()
        if isinstance(self._learner, Solving):
            mean, factor, _ = self._learner.solver.iterate
            elbo = self._learner.solver.elbo()
            history = list(self._learner.history)
            survey = self._learner.survey
        else:
            draws = factor.even_draws(mean, ELBO_DRAWS, self._seed)
            elbo = float(factor.entropy() - potential.values(draws).mean())
            history = []
            survey = None
        parameters = potential.parameters.values()
        status, message = self.outcome
        result = Result(mean, factor.canonical(), parameters, "FB-GVI", status, message, elbo, history, survey=survey)
        return Posterior(potential, result)

    @property
    def _comparison(self) -> Comparison | None:
        return None if self._model_steps is None else self._model_steps.comparison

    @property
    def _runs_model(self) -> bool:
        return isinstance(self._learner, (Solving, Tracker))

    # Choosing the learner

    def _choose_learner(self, model_steps: ModelSteps, feedback: Feedback, mean: Tensor, factor: Factor) -> None:
        """Compare the loss with the model, and take the fastest learner that the result and the budget allow."""
        comparison = model_steps.comparison
        model_steps.take_in(feedback, factor, in_use=self._runs_model)
        self._drop_unsuitable_learner(comparison)
        is_first_step = self._steps == 1  # Only a second step shows whether the density changes.
        if is_first_step or not comparison.agrees or isinstance(self._learner, Solving):
            return
        is_early = self._is_new and self._steps <= BEGINNING.early_steps
        start = Start(mean, factor, self._is_new, is_early)
        if comparison.changes.is_steady:
            self._learner = model_steps.new_solving(start) or self._learner
        elif not isinstance(self._learner, Tracker) and not self._waits_for_partner(feedback):
            self._learner = model_steps.new_tracker(start) or self._learner

    def _drop_unsuitable_learner(self, comparison: Comparison) -> None:
        learner = self._learner
        if isinstance(learner, Solving):
            still_suits = comparison.changes.is_steady
        elif isinstance(learner, Tracker):
            still_suits = learner.suits_batches or not comparison.changes.on_batches
        else:
            return
        if not (comparison.agrees and still_suits):
            self._learner = None

    def _waits_for_partner(self, feedback: Feedback) -> bool:
        is_young = self._is_new and self._steps <= BEGINNING.partner_steps
        return is_young and has_random_partner(feedback.draws[-1].call)

    # Stepping

    def _solve(self, model_steps: ModelSteps, solving: Solving, factor: Factor) -> tuple[Tensor, Factor] | None:
        if solving.outcome is not None:
            return None
        has_stepped = model_steps.solve(solving)
        if solving.is_abandoned:
            self._learner = None
            return model_steps.before_solving
        if not has_stepped:
            return None
        if solving.outcome is not None:
            self.confirm(factor)
        mean, factor, _ = solving.solver.iterate
        return mean, factor.canonical()

    def _follow_gradient(self, feedback: Feedback, mean: Tensor, factor: Factor) -> tuple[Tensor, Factor] | None:
        if self._would_lose_a_fit(feedback, factor):
            return None
        factor = plain_family(self._family_option, len(mean)).adopt(factor).to(mean.dtype)
        if not isinstance(self._learner, NaturalGradient):
            is_at_start = self._is_new and self._steps == 1
            self._learner = NaturalGradient(mean, factor, self._constrained, is_at_start)
        return self._learner.step(feedback, mean, factor)

    def _would_lose_a_fit(self, feedback: Feedback, factor: Factor) -> bool:
        """Whether the guide holds a sparse or low-rank Gaussian that still suits the loss.

        A natural-gradient step would throw its structure away. So the guide waits for a solver, which can keep it.
        """
        comparison = self._comparison
        if factor.has_plain_form or comparison is None:
            return False
        if not (comparison.agrees and comparison.changes.is_steady):
            return False
        draws = feedback.draws[-1]
        if comparison.model.is_subsampled(draws.call):  # The gradient is too noisy to tell.
            return True
        # For a Gaussian that is the posterior, the whitened gradient at m + Lz is z.
        residuals = feedback.gradient_scale * factor.pull(draws.gradients) - draws.white
        return bool(residuals.square().mean() < 1)
