"""Whether the script's loss is the ELBO of the guide's own model, and whether that model stays the same.

The gradient that reaches a draw is compared with the model's gradient at that draw. While they agree, the guide may
run the model on as many draws as it likes. Comparisons grow rarer while their result stays the same.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..engine.calls import try_out
from ..families import Factor
from .backward import Call, Draws, Feedback
from .own_model import OtherLatentsError, OwnModel, Snapshot, arguments_of

T = TypeVar("T")


@dataclass(frozen=True)
class Tolerance:
    """How far two whitened gradients may differ. The three parts add up."""

    absolute: float = 0.02
    """A difference of this size moves a mean by as many sds."""
    relative: float = 1e-3
    rounding: float = 8.0
    """Times the change in the gradient when the point moves by its last few digits."""


@dataclass(frozen=True)
class Timing:
    """When to compare, and what to conclude."""

    longest_gap: int = 13
    """A prime, so that the comparisons do not fall in step with a cycle of batches or losses."""
    longest_idle_gap: int = 61
    """The same while the guide makes no use of its model."""
    least_patience: int = 3
    """The steps of agreement that undo a disagreement."""
    patience_factor: int = 10
    """A disagreement after k steps of agreement may come back as rarely. It takes this many times k to undo."""
    most_patience: int = 400
    steady_steps: int = 50
    """A density that has stayed the same for this many steps has stopped changing."""
    rebuild_steps: int = 5
    """Arguments of a new size must last this many steps before the model is examined anew for them."""
    most_screened: int = 32
    """The most draws, of those since the last comparison, among which the least agreeable is picked."""


TOLERANCE = Tolerance()
TIMING = Timing()


class _Sample(NamedTuple):
    """One draw, and the loss's gradient there, scaled as ∇V."""

    draws: Draws
    point: Tensor
    gradient: Tensor


class Comparison:
    """Follows the script from step to step.

    Attributes:
        model: Bound to the latest step that has been compared, or that `bind` was called for.
        agrees: Whether the loss is the ELBO of `model`.
        on_batches: Whether the data have changed between steps, so that no one call stands for the posterior.
        draws_discrete: Whether the loss draws the discrete latents from their priors. The model still sums them out.
        num_runs: The plain runs of the model so far.
    """

    def __init__(self, model: OwnModel) -> None:
        self.model = model
        self.agrees = False
        self.on_batches = False
        self.draws_discrete = False
        self.num_runs = 0
        self._steps = 0
        self._last_change: int | None = None
        self._last_new_arguments = 0
        self._call: Call | None = None
        self._is_bound = False
        self._arguments: Snapshot | None = None
        self._held: Snapshot | None = None
        """The model's parameters, and the draws of the rest of the guide."""
        self._unchecked: list[_Sample] = []
        self._probe: _Sample | None = None
        """The last draw compared, with the model's own gradient."""
        self._next_check = 1
        self._streak = 0
        """How many comparisons in a row have had the same result."""
        self._last_result: bool | None = None
        self._last_disagreement = 0
        self._patience = 1

    @property
    def is_steady(self) -> bool:
        """Whether the model's density is the same at each step."""
        return self._last_change is None or self._steps - self._last_change >= TIMING.steady_steps

    def follow(self, feedback: Feedback, factor: Factor, in_use: bool) -> None:
        """Take in one step. The model is `in_use` if the guide is learning from it."""
        self._steps += 1
        is_comparable = feedback.is_an_average and self._take_arguments(feedback)
        if not is_comparable:
            self._conclude(False, in_use)
            return
        scale = feedback.num_draws / feedback.entropy_weight
        samples = [_Sample(draws, draws.points[0], scale * draws.gradients[0]) for draws in feedback.draws]
        if not ((in_use or self._is_on_probation) and self._can_screen):
            self._unchecked = []
        self._unchecked = [*self._unchecked, *samples][-TIMING.most_screened :]
        if self._steps >= self._next_check:
            self.check(factor, in_use)

    def check(self, factor: Factor, in_use: bool = True) -> None:
        """Compare now, unless that has been done for the latest step."""
        if not self._unchecked:
            return
        result = bool(_unless_it_fails(lambda: self._compare(factor)))
        self._unchecked = []
        self._conclude(result, in_use)

    def distrust(self) -> None:
        """Count as one disagreement something that the gradients at the draws do not show."""
        self._last_result = None
        self._conclude(False, in_use=True)

    def bind(self) -> None:
        """Bring the model to the latest step."""
        if self._call is not None and not self._is_bound:
            self.model.bind(self._call)
            self._is_bound = True

    @property
    def _is_on_probation(self) -> bool:
        return bool(self._last_result) and not self.agrees

    @property
    def _can_screen(self) -> bool:
        """Whether the loss has had the whole of one density at each draw, so that one batch can compare them all."""
        potential = self.model.potential
        is_subsampled = potential.density.plates or (self._call is not None and self._call.subsamples)
        return self.is_steady and not self.draws_discrete and not is_subsampled and not potential.cost.looped

    def _take_arguments(self, feedback: Feedback) -> bool:
        """Note what has changed, and say whether the step's calls all stand for one model that the copy can run."""
        self._call = feedback.draws[-1].call
        arguments = arguments_of(self._call)
        if not all(arguments.matches(arguments_of(draws.call)) for draws in feedback.draws[:-1]):
            return False
        potential = self.model.potential
        parameters = potential.parameters.flat(potential.start) if len(potential.parameters) else None
        held = Snapshot([parameters, self.model.others(self._call)])
        has_new_arguments = self._arguments is not None and not self._arguments.matches(arguments)
        if has_new_arguments or self.model.is_random:
            self._last_new_arguments = self._steps
            self._note_change(of_data=True)
        elif self._held is not None and not self._held.matches(held):
            self._note_change(of_data=False)
        elif self.is_steady:
            self.on_batches = False
        self._arguments, self._held = arguments, held
        if not self.model.fits(arguments) and self._steps - self._last_new_arguments == TIMING.rebuild_steps:
            self.model = _unless_it_fails(functools.partial(self.model.rebuilt, self._call)) or self.model
        return self.model.fits(arguments)

    def _note_change(self, of_data: bool) -> None:
        if of_data and any(latent.active is not None for latent in self.model.potential.layout.latents.values()):
            raise OtherLatentsError(
                "A mask on a latent site must stay the same at every step. Pass all the data each time."
            )
        self.on_batches |= of_data
        self._last_change = self._steps
        self._is_bound = False
        self._unchecked = self._unchecked[-1:]
        self._probe = None

    def _compare(self, factor: Factor) -> bool:
        self.bind()
        if self._probe is not None and self._has_moved(self._probe):
            self._note_change(of_data=True)
        sample = self._least_agreeable(factor) if self._can_screen else self._unchecked[-1]
        choices = (self.draws_discrete, not self.draws_discrete) if self.model.has_discrete else (False,)
        for draws_discrete in choices:
            own = self._gradient(sample, sample.point, draws_discrete)
            if self._matches(sample, own, draws_discrete, factor):
                self.draws_discrete = draws_discrete
                self._probe = sample._replace(gradient=own)
                return True
        self._is_bound = False  # An array that the copy has converted may have been changed in place.
        self._probe = None
        return False

    def _has_moved(self, probe: _Sample) -> bool:
        """Whether the density has changed by other means than its arguments, such as a global variable."""
        now = self._gradient(probe, probe.point, self.draws_discrete)
        slack = 16 * self.model.potential.epsilon * float(probe.gradient.nan_to_num(0.0, 0.0, 0.0).abs().max())
        return not torch.allclose(now, probe.gradient, rtol=0.0, atol=slack, equal_nan=True)

    def _least_agreeable(self, factor: Factor) -> _Sample:
        """So a term of the loss that acts on few draws is noticed as soon as it acts."""
        if len(self._unchecked) == 1:
            return self._unchecked[0]
        points = torch.stack([sample.point for sample in self._unchecked])
        gradients = torch.stack([sample.gradient for sample in self._unchecked])
        differences = factor.pull(self.model.potential.gradients(points) - gradients)
        return self._unchecked[int(differences.abs().nan_to_num(0.0).amax(1).argmax())]

    def _gradient(self, sample: _Sample, point: Tensor, draws_discrete: bool) -> Tensor:
        self.num_runs += 1
        return self.model.gradient(sample.draws, point, draws_discrete)

    def _matches(self, sample: _Sample, own: Tensor, draws_discrete: bool, factor: Factor) -> bool:
        def size(gradient: Tensor) -> float:
            return float(factor.pull(gradient).abs().max())

        if not sample.gradient.isfinite().all():
            return True  # The loss has said nothing at this draw.
        excess = size(own - sample.gradient) - TOLERANCE.absolute - TOLERANCE.relative * size(sample.gradient)
        if excess <= 0:
            return True
        signs = torch.arange(len(own), dtype=own.dtype, device=own.device).cos().sign()
        nudged = sample.point * (1 + 2 * self.model.potential.epsilon * signs)
        return excess <= TOLERANCE.rounding * size(self._gradient(sample, nudged, draws_discrete) - own)

    def _conclude(self, result: bool, in_use: bool) -> None:
        steps_of_agreement = self._steps - self._last_disagreement
        if not result:
            earned = TIMING.patience_factor * steps_of_agreement if self._last_result else TIMING.least_patience
            self._patience = max(self._patience, min(earned, TIMING.most_patience))
            self._unchecked = []
        if not (result and self._last_result):  # The steps since the last comparison count as disagreeing.
            self._last_disagreement = self._steps - 1 if result else self._steps
        self._streak = self._streak + 1 if result == self._last_result else 1
        self._last_result = result
        self.agrees = result and self._steps - self._last_disagreement >= self._patience
        if in_use or self._is_on_probation:
            gap = min(TIMING.longest_gap, self._streak)
        else:
            gap = min(TIMING.longest_idle_gap, self._streak**2)
        self._next_check = self._steps + gap


def _unless_it_fails(call: Callable[[], T]) -> T | None:
    """The script's own run has succeeded. So a copy of the model that always raises is merely another model."""
    found = try_out(call)
    if isinstance(found, OtherLatentsError):
        raise found
    return None if isinstance(found, Exception) else found
