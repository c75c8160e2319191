"""Descent from many dispersed starts at once, to find optima that a fit has missed.

Each start descends on the average of V at a fixed pair of offsets drawn from the fit. That is the ELBO as a function
of the mean, roughly. V alone would lead down the neck of any funnel, where the density is high and there is no mass.
The method is L-BFGS in the coordinates that whiten the fit, and all the starts share each call of the model.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.clock import Clock
from ...basics.tensors import make_generator
from ...engine.calls import try_out
from ...families import Factor
from ...families.normal_draws import normal
from ...potentials.base import Potential


@dataclass(frozen=True)
class _Multistart:
    """When a start stops descending, and how it steps."""

    max_calls: int = 150
    """No start gets more calls of the model than this. One that needs more is reported as not settled."""
    within_reach: float = 15.0
    """An optimum this many nats below the fit's own may still hold mass, by being wider."""
    same_optimum: float = 3.0
    """A start has come back to the fit's own optimum if it is within this many sds in every whitened coordinate."""
    prediction_error: float = 0.1
    """A start is sure to come back if the fit predicts V and its gradient there to this relative error."""
    settled_gradient: float = 0.1
    """A start has settled when no entry of its whitened gradient is larger. A fit from there does the rest."""
    sufficient_decrease: float = 1e-4
    """A step must gain this share of what its slope promises. It is the usual constant of Armijo's condition."""
    num_secants: int = 4
    """The memory of L-BFGS. It is short, since the curvature changes along so long a way."""


@dataclass(frozen=True)
class _Reprieve:
    """More time for the starts that were too low, in case the fit is in a poor basin that draws few of them."""

    returning_share: float = 1 / 6
    """It ends once this share of all the starts has come back to the fit."""
    most_calls: int = 28
    """It also ends after this many calls of the model in all."""
    recent_calls: int = 4
    """The progress of the starts is judged over this many calls."""
    slow_ratio: float = 0.7
    """It ends early if the leading quarter of the starts has this share left of its gap of `recent_calls` ago."""
    least_gain: float = 5.0
    """Only a start that rises this many nats above the fit, beyond noise, then counts. Funnels hold lesser optima."""


MULTISTART = _Multistart()
REPRIEVE = _Reprieve()

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From whitened points of shape (n, d) to values and gradients."""


class Ends(NamedTuple):
    """Where the starts ended that did not come back."""

    points: Tensor
    """Shape (n, d)."""
    settled: Tensor
    """Whether each is an optimum, as opposed to a point that was still descending."""


def search(
    potential: Potential, mean: Tensor, factor: Factor, count: int, patience: int, clock: Clock, seed: int
) -> Ends:
    """Descend from `count` starts. After `patience` calls, those out of reach of the fit end, or are reprieved."""
    generator = make_generator(mean.device, "search", seed, count)
    objective = _smoothed_potential(potential, mean, factor, generator)
    starts = torch.cat([mean[None], _dispersed_starts(potential, mean, count, generator)])
    descents = _Descents(objective, factor.whiten(starts - mean))
    ends = _EndList(descents)
    reprieve = _ReprieveRule(descents)
    for call in range(1, MULTISTART.max_calls + 1):
        clock.check()
        descents.step()
        is_impatient = call >= patience
        is_elsewhere = descents.are_elsewhere()
        can_go_on = is_elsewhere & ~descents.are_settled() & (call < MULTISTART.max_calls)
        is_promising = can_go_on & descents.are_within_reach() if is_impatient else can_go_on
        ends.note(is_elsewhere & ~is_promising)

        has_reprieve = reprieve.lasts(is_elsewhere, may_end=is_impatient)
        goes_on = can_go_on if has_reprieve else is_promising & ~ends.is_noted
        goes_on[0] = True  # The others are compared with the fit's own row.
        if not goes_on.all():
            descents.keep(goes_on)
            ends.keep(goes_on)
        if len(descents.white) == 1:
            break
    return Ends(mean + factor.color(torch.cat(ends.white)), torch.cat(ends.settled))


def _smoothed_potential(potential: Potential, mean: Tensor, factor: Factor, generator: torch.Generator) -> Objective:
    """The average of V at one antithetic pair of offsets, in the coordinates that whiten the fit."""
    offset = factor.color(normal(1, len(mean), generator, mean.dtype).sign())

    def value_and_gradient(points: Tensor) -> Tensor:
        return torch.column_stack(potential.evaluate_apart(points))

    def objective(white: Tensor) -> tuple[Tensor, Tensor]:
        centres = mean + factor.color(white)
        points = torch.cat([centres + offset, centres - offset])
        average = evaluate_far_out(potential, value_and_gradient, points, mean).view(2, len(white), -1).mean(0)
        values = average[:, 0]
        gradients = average[:, 1:].nan_to_num(0.0, 0.0, 0.0)
        return values, factor.pull(gradients)

    return objective


def _dispersed_starts(potential: Potential, mean: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` starts, which are of four kinds in turn.

    - Near: the potential's own start plus unit noise.
    - Far: that start plus noise at the scale on which the fit has moved each site.
    - Mixed: a random half of the fit's coordinates, and a far start in the others.
    - Mirrored: a random half of the fit's coordinates, and the negatives of the others.
    """
    kinds = torch.arange(count, device=mean.device)[:, None] % 4
    is_near, _, is_mixed, is_mirrored = (kinds == kind for kind in range(4))
    start = potential.start.to(mean)
    to_the_fit = mean - start
    by_site = to_the_fit.split(potential.layout.sizes)
    site_scales = torch.cat([part.square().mean().sqrt().clamp(min=1.0).expand(len(part)) for part in by_site])
    noise = normal(count, len(mean), generator, mean.dtype) * torch.where(is_near, 1.0, 1.5 * site_scales)
    offsets = torch.where(is_mirrored, -mean - start, noise)
    is_in_the_half = torch.rand(noise.shape, generator=generator, device=mean.device) < 0.5
    keeps_the_fit = (is_mixed | is_mirrored) & is_in_the_half
    return start + torch.where(keeps_the_fit, to_the_fit, offsets)


def evaluate_far_out(
    potential: Potential, evaluate: Callable[[Tensor], Tensor], points: Tensor, safe_point: Tensor
) -> Tensor:
    """`evaluate` of `points`, a row for each. The row is ∞ where the model raises, if it works at `safe_point`.

    Far from the posterior a model may raise anything. The points at which it does are found by halving the batch.
    """
    if potential.collective:  # The other ranks have raised too.
        return evaluate(points)
    found = try_out(lambda: evaluate(points))
    if not isinstance(found, Exception):
        return found
    if len(points) == 1:
        return torch.full_like(evaluate(safe_point[None]), math.inf)
    return torch.cat([evaluate_far_out(potential, evaluate, half, safe_point) for half in points.tensor_split(2)])


class _Descents:
    """L-BFGS on each row, with one trial of its line search in each step. Row 0 starts at the fit.

    Attributes:
        white: The points, of shape (n, d).
        values: The objective at each.
        gradients: Its gradient at each.
        lengths: The share of its next step that each will try.
    """

    def __init__(self, objective: Objective, white: Tensor) -> None:
        self.white = white
        self.values, self.gradients = objective(white)
        self.lengths = torch.ones_like(self.values)
        self._objective = objective
        # The curvature far out is unknown. That of a bowl through the start is a good first guess.
        self._inverse_curvatures = (white.norm(dim=1) / self.gradients.norm(dim=1)).nan_to_num(1.0, 1.0)
        self._inverse_curvatures[0] = 1.0
        self._secants: list[tuple[Tensor, Tensor]] = []
        """Steps and their changes of gradient, scaled to unit curvature. A row without curvature holds zeros."""

    def step(self) -> None:
        """Move each row whose trial lowers the objective, and shorten the step of the others."""
        step = self.lengths[:, None] * self._direction()
        trial = self.white + step
        values, gradients = self._objective(trial)
        slope = torch.linalg.vecdot(self.gradients, step)
        rise = values - self.values
        accepted = rise <= MULTISTART.sufficient_decrease * slope
        self._learn_curvature(step, gradients - self.gradients, accepted)

        longer = (4 * self.lengths).clamp(max=1.0)
        parabola_minimum = (-slope / (2 * (rise - slope))).nan_to_num_(0.0).clamp_(0.1, 0.5)
        self.lengths = torch.where(accepted, longer, self.lengths * parabola_minimum)
        self.white = torch.where(accepted[:, None], trial, self.white)
        self.values = torch.where(accepted, values, self.values)
        self.gradients = torch.where(accepted[:, None], gradients, self.gradients)

    def are_elsewhere(self) -> Tensor:
        """Whether each row has a density, and is neither at the fit's optimum nor on the way back to it."""
        offsets = self.white - self.white[0]
        squared_distances = torch.linalg.vecdot(offsets, offsets)
        value_errors = (2 * (self.values - self.values[0]) - squared_distances).abs()
        gradient_errors = (self.gradients - offsets).square().sum(1)
        is_predicted = torch.maximum(value_errors, gradient_errors) < MULTISTART.prediction_error * squared_distances
        return self.are_apart() & ~is_predicted & self.values.isfinite()

    def are_apart(self) -> Tensor:
        """Whether each row is too far from the fit's own to be at the same optimum."""
        return (self.white - self.white[0]).abs().amax(1) > MULTISTART.same_optimum

    def are_settled(self) -> Tensor:
        """Whether each row is at an optimum."""
        return self.gradients.abs().amax(1) < MULTISTART.settled_gradient

    def are_within_reach(self) -> Tensor:
        """Whether each row is nearly as low as the fit. One pair of offsets leaves a noise of about √d in that."""
        dim = self.white.shape[1]
        return self.values - self.values[0] < MULTISTART.within_reach + math.sqrt(dim)

    def are_far_higher(self) -> Tensor:
        """Whether each row has a far higher density than the fit."""
        dim = self.white.shape[1]
        return self.values[0] - self.values > REPRIEVE.least_gain + math.sqrt(dim)

    def keep(self, rows: Tensor) -> None:
        """Drop all rows but those of a mask."""
        self.white = self.white[rows]
        self.values = self.values[rows]
        self.gradients = self.gradients[rows]
        self.lengths = self.lengths[rows]
        self._inverse_curvatures = self._inverse_curvatures[rows]
        self._secants = [(step[rows], change[rows]) for step, change in self._secants]

    def _learn_curvature(self, step: Tensor, change: Tensor, accepted: Tensor) -> None:
        """Remember the secant of each accepted step that met positive curvature."""
        curvature = torch.linalg.vecdot(step, change)
        curved = accepted & (curvature > 0)
        weight = torch.where(curved, curvature.rsqrt(), 0.0)[:, None]
        self._secants.append(((step * weight).nan_to_num_(), (change * weight).nan_to_num_()))
        del self._secants[: -MULTISTART.num_secants]
        self._inverse_curvatures = torch.where(curved, curvature / change.square().sum(1), self._inverse_curvatures)

    def _direction(self) -> Tensor:
        """The two-loop recursion."""
        direction = -self.gradients
        shares = []
        for step, change in reversed(self._secants):
            shares.append(torch.linalg.vecdot(step, direction)[:, None])
            direction.addcmul_(shares[-1], change, value=-1)
        direction *= self._inverse_curvatures[:, None]
        for (step, change), share in zip(self._secants, reversed(shares), strict=True):
            direction.addcmul_(share - torch.linalg.vecdot(change, direction)[:, None], step)
        return direction


class _EndList:
    """Where the rows have ended. One that goes on under the reprieve is noted again only if it rises far above the fit.

    Attributes:
        white: The whitened ends, in batches.
        settled: Whether each is an optimum, in the same batches.
        is_noted: For each row, whether its end is in the list.
    """

    def __init__(self, descents: _Descents) -> None:
        self._descents = descents
        self.white: list[Tensor] = []
        self.settled: list[Tensor] = []
        self.is_noted = torch.zeros_like(descents.values, dtype=torch.bool)

    def note(self, is_at_an_end: Tensor) -> None:
        """Add the rows of a mask, but for those that are noted already."""
        self.is_noted &= ~self._descents.are_far_higher()
        is_new = is_at_an_end & ~self.is_noted
        self.white.append(self._descents.white[is_new])
        self.settled.append(self._descents.are_settled()[is_new])
        self.is_noted |= is_new

    def keep(self, rows: Tensor) -> None:
        """Follow `_Descents.keep`."""
        self.is_noted = self.is_noted[rows]


class _ReprieveRule:
    """Whether the starts that were too low still go on. Once the reprieve has ended, it stays so."""

    def __init__(self, descents: _Descents) -> None:
        self._descents = descents
        num_starts = len(descents.white) - 1
        num_never_left = int((~descents.are_apart())[1:].sum())
        self._returns_wanted = REPRIEVE.returning_share * num_starts + num_never_left
        self._leading_gaps: list[float] = []
        self._has_ended = False

    def lasts(self, is_elsewhere: Tensor, may_end: bool) -> bool:
        """Call it after each step. Slow progress counts only if it `may_end`."""
        if self._has_ended:
            return False
        values = self._descents.values
        self._returns_wanted -= int((~is_elsewhere & values.isfinite())[1:].sum())
        gaps = values[1:] - values[0]
        self._leading_gaps.append(float(gaps.kthvalue(1 + len(gaps) // 4).values))
        earlier_gap = self._leading_gaps[-1 - REPRIEVE.recent_calls :][0]
        is_slow = self._leading_gaps[-1] > REPRIEVE.slow_ratio * earlier_gap
        has_stalled = may_end and is_slow and not (gaps[is_elsewhere[1:]] < 0).any()
        self._has_ended = self._returns_wanted <= 0 or has_stalled or len(self._leading_gaps) >= REPRIEVE.most_calls
        return not self._has_ended
