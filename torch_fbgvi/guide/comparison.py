"""Whether the script's loss is the ELBO of the guide's own model.

The gradient that reaches a draw is compared with the model's gradient at that draw. While they agree, the guide may
run the model on as many draws as it likes. `trust` says when to compare and what to conclude, and `changes` notes
whether the density stays the same.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..basics.tensors import irregular
from ..engine.calls import try_out
from ..families import Factor
from .backward import Call, Draws, Feedback
from .changes import Change, Changes
from .own_model import OtherLatentsError, OwnModel
from .snapshot import Snapshot, arguments_of
from .trust import Trust

T = TypeVar("T")


@dataclass(frozen=True)
class _Tolerance:
    """How far two gradients may differ. For the loss and the model, the first three parts add up."""

    absolute: float = 0.02
    """A difference of this size in a whitened gradient moves a mean by as many sds, which is below a fit's error."""
    relative: float = 1e-3
    """This share of the gradient is allowed too, since it is huge while the guide is far from the optimum."""
    roundings: float = 8.0
    """So is this many times the model's rounding, which is the change in its gradient when the point barely moves."""
    repeat_ulps: float = 16.0
    """Two runs of the model at one point may differ by this many units in the last place, as parallel sums do."""


TOLERANCE = _Tolerance()
# Arguments of a new size must last this many steps before the model is examined anew, which costs many runs of it.
REBUILD_STEPS = 5
# At most this many draws are kept between two comparisons. One batch of them costs little more than one draw.
MOST_KEPT_DRAWS = 32


class _Sample(NamedTuple):
    """One draw, and a gradient there that is scaled as ∇V."""

    draws: Draws
    point: Tensor
    gradient: Tensor


class Comparison:
    """Follows the script from step to step.

    Attributes:
        model: The guide's own. It has the arguments of the last comparison, or of the last call of `bind`.
        changes: Whether its density stays the same.
        draws_discrete: Whether the loss draws the discrete latents from their priors. The model still sums them out.
        num_runs: The plain runs of the model so far.
    """

    def __init__(self, model: OwnModel) -> None:
        self.model = model
        self.changes = Changes()
        self.draws_discrete = False
        self.num_runs = 0
        self._trust = Trust()
        self._call: Call | None = None
        self._is_bound = False
        self._unchecked: list[_Sample] = []
        """Draws since the last comparison, with the loss's gradients."""
        self._last_checked: _Sample | None = None
        """The draw of the last comparison, with the model's own gradient."""

    @property
    def agrees(self) -> bool:
        """Whether the loss is the ELBO of `model`."""
        return self._trust.agrees

    def follow(self, feedback: Feedback, factor: Factor, in_use: bool) -> None:
        """Take in one step. The model is `in_use` if the guide is learning from it."""
        self._trust.count_step()
        self.changes.count_step()
        is_comparable = feedback.is_an_average and self._take_arguments(feedback)
        if not is_comparable:
            self._unchecked = []
            self._trust.record(False, in_use)
            return
        self._keep_samples(feedback, in_use)
        if self._trust.is_due:
            self.check(factor, in_use)

    def check(self, factor: Factor, in_use: bool = True) -> None:
        """Compare now, unless that has been done for the latest step."""
        if not self._unchecked:
            return
        agreed = bool(_unless_it_fails(lambda: self._compare(factor)))
        self._unchecked = []
        self._trust.record(agreed, in_use)

    def distrust(self) -> None:
        """Count as one disagreement something that the gradients at the draws do not show."""
        self._unchecked = []
        self._trust.withdraw()

    def bind(self) -> None:
        """Bring the model to the latest step."""
        if self._call is not None and not self._is_bound:
            self.model.bind(self._call)
            self._is_bound = True

    # Taking in a step

    def _take_arguments(self, feedback: Feedback) -> bool:
        """Note what has changed, and say whether the step's calls all stand for one density that `model` can run."""
        *earlier, latest = (draws.call for draws in feedback.draws)
        self._call = latest
        arguments = arguments_of(latest)
        if not all(arguments.matches(arguments_of(call)) for call in earlier):
            return False
        given_values = Snapshot([self.model.parameter_values(), self.model.others(latest)])
        if change := self.changes.look_for_change(arguments, given_values, self.model.is_random):
            self._note(change)
        if not self.model.fits(arguments) and self.changes.steps_on_arguments == REBUILD_STEPS:
            self.model = _unless_it_fails(functools.partial(self.model.rebuilt, latest)) or self.model
        return self.model.fits(arguments)

    def _note(self, change: Change) -> None:
        if change is Change.DATA and self.model.has_masked_latents:
            raise OtherLatentsError(
                "A mask on a latent site must stay the same at every step. Pass all the data each time."
            )
        self.changes.note(change)
        self._is_bound = False
        self._unchecked = self._unchecked[-1:]
        self._last_checked = None

    def _keep_samples(self, feedback: Feedback, in_use: bool) -> None:
        """Keep the first draw of each call. Those of earlier steps stay too, if they matter and can be screened."""
        scale = feedback.gradient_scale
        samples = [_Sample(draws, draws.points[0], scale * draws.gradients[0]) for draws in feedback.draws]
        every_step_matters = in_use or self._trust.is_on_probation
        earlier = self._unchecked if every_step_matters and self._can_screen else []
        self._unchecked = [*earlier, *samples][-MOST_KEPT_DRAWS:]

    @property
    def _can_screen(self) -> bool:
        """Whether the loss has had the whole of one density at each draw, so that one batch can compare them all."""
        assert self._call is not None
        sees_part = self.draws_discrete or self.model.is_subsampled(self._call)
        return self.changes.is_steady and not sees_part and not self.model.potential.cost.looped

    # Comparing

    def _compare(self, factor: Factor) -> bool:
        self.bind()
        if self._last_checked is not None and self._has_moved(self._last_checked):
            self._note(Change.DATA)
        sample = self._least_agreeable(factor) if self._can_screen else self._unchecked[-1]
        ways = (self.draws_discrete, not self.draws_discrete) if self.model.has_discrete else (False,)
        for draws_discrete in ways:
            own = self._gradient(sample, sample.point, draws_discrete)
            if self._matches(sample, own, draws_discrete, factor):
                self.draws_discrete = draws_discrete
                self._last_checked = sample._replace(gradient=own)
                return True
        self._is_bound = False  # An array that the model has converted to a tensor may have been changed in place.
        self._last_checked = None
        return False

    def _has_moved(self, checked: _Sample) -> bool:
        """Whether the density has changed by other means than its arguments, such as a global variable."""
        now = self._gradient(checked, checked.point, self.draws_discrete)
        largest = float(checked.gradient.nan_to_num(0.0, 0.0, 0.0).abs().max())
        slack = TOLERANCE.repeat_ulps * self.model.potential.epsilon * largest
        return not torch.allclose(now, checked.gradient, rtol=0.0, atol=slack, equal_nan=True)

    def _least_agreeable(self, factor: Factor) -> _Sample:
        """Screen all the kept draws in one batch, so that a term of the loss that acts on few draws is noticed."""
        if len(self._unchecked) == 1:
            return self._unchecked[0]
        points = torch.stack([sample.point for sample in self._unchecked])
        gradients = torch.stack([sample.gradient for sample in self._unchecked])
        differences = factor.pull(self.model.potential.gradients(points) - gradients)
        worst = differences.abs().nan_to_num(0.0).amax(1).argmax()
        return self._unchecked[int(worst)]

    def _gradient(self, sample: _Sample, point: Tensor, draws_discrete: bool) -> Tensor:
        self.num_runs += 1
        return self.model.gradient(sample.draws, point, draws_discrete)

    def _matches(self, sample: _Sample, own: Tensor, draws_discrete: bool, factor: Factor) -> bool:
        """Whether the loss's gradient in `sample` is the model's `own`, within the tolerance."""

        def whitened_size(gradient: Tensor) -> float:
            return float(factor.pull(gradient).abs().max())

        if not sample.gradient.isfinite().all():
            return True  # The loss has said nothing at this draw.
        difference = whitened_size(own - sample.gradient)
        excess = difference - TOLERANCE.absolute - TOLERANCE.relative * whitened_size(sample.gradient)
        if excess <= 0:
            return True
        # Measuring the rounding takes another run, so it is done only where it could change the result.
        signs = irregular(len(own), own, first=0).sign()
        nudged = sample.point * (1 + 2 * self.model.potential.epsilon * signs)
        rounding = whitened_size(self._gradient(sample, nudged, draws_discrete) - own)
        return excess <= TOLERANCE.roundings * rounding


def _unless_it_fails(call: Callable[[], T]) -> T | None:
    """The script's own run has succeeded. So a copy of the model that always raises is merely another model."""
    found = try_out(call)
    if isinstance(found, OtherLatentsError):
        raise found
    return None if isinstance(found, Exception) else found
