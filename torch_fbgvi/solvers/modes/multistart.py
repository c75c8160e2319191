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
class _Search:
    max_calls: int = 150
    """The most calls of the model, for a start that has come within reach of the fit's height."""
    within_reach: float = 15.0
    """Nats below the fit's own optimum at which another may still hold mass, by being wider."""
    home: float = 3.0
    """A start that is this near the fit's own optimum in every whitened coordinate has come back."""
    predicted: float = 0.1
    """A start will come back if the fit predicts V and its gradient there to this relative error."""
    settled: float = 0.1
    """A start has settled when no entry of its whitened gradient is larger."""
    stuck: float = 1e-6
    """A start gives up when its line search has shrunk the step by this factor."""
    sufficient_decrease: float = 1e-4
    """Armijo's constant."""
    num_secants: int = 4


SEARCH = _Search()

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
    """Descend from `count` starts. After `patience` calls, only those go on that are within reach of the fit."""
    generator = make_generator(mean.device, "search", seed, count)
    offset = factor.color(normal(1, len(mean), generator, mean.dtype).sign())

    def value_and_gradient(points: Tensor) -> Tensor:
        return torch.column_stack(potential.evaluate_apart(points))

    def objective(white: Tensor) -> tuple[Tensor, Tensor]:
        centres = mean + factor.color(white)
        found = far_out(potential, value_and_gradient, torch.cat([centres + offset, centres - offset]), mean)
        average = found.view(2, len(white), -1).mean(0)
        return average[:, 0], factor.pull(average[:, 1:].nan_to_num(0.0, 0.0, 0.0))

    starts = torch.cat([mean[None], _dispersed(potential, mean, count, generator)])
    descents = _Descents(objective, factor.whiten(starts - mean))
    ended = []
    for call in range(1, SEARCH.max_calls + 1):
        clock.check()
        descents.step()
        elsewhere = descents.are_elsewhere()
        settled = descents.gradients.abs().amax(1) < SEARCH.settled
        going = elsewhere & ~settled & (descents.lengths > SEARCH.stuck) & (call < SEARCH.max_calls)
        if call >= patience:
            going &= descents.values - descents.values[0] < SEARCH.within_reach + math.sqrt(len(mean))
        finished = elsewhere & ~going
        going[0] = True
        if not going.all():
            ended.append((descents.white[finished], settled[finished]))
            descents.keep(going)
        if len(descents.white) == 1:
            break
    white, settled = (torch.cat(parts) for parts in zip(*ended, strict=True))
    return Ends(mean + factor.color(white), settled)


def _dispersed(potential: Potential, mean: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Starts around the potential's own, of four kinds in turn.

    The first kind is unit noise. The second is noise at the scale on which the fit moved each site. The third is the
    same, but keeps a random half of the fit's coordinates. The fourth keeps half too, and negates the others.
    """
    start = potential.start.to(mean)
    moved = mean - start
    by_site = moved.split(potential.layout.sizes)
    reach = torch.cat([part.square().mean().sqrt().clamp(min=1.0).expand(len(part)) for part in by_site])
    kind = torch.arange(count, device=mean.device)[:, None] % 4
    noise = normal(count, len(mean), generator, mean.dtype) * torch.where(kind == 0, 1.0, 1.5 * reach)
    fresh = torch.where(kind == 3, -mean - start, noise)
    kept = (kind >= 2) & (torch.rand(noise.shape, generator=generator, device=mean.device) < 0.5)
    return start + torch.where(kept, moved, fresh)


def far_out(potential: Potential, evaluate: Callable[[Tensor], Tensor], points: Tensor, home: Tensor) -> Tensor:
    """`evaluate` of `points`, a row for each. Where the model raises anything, but works at `home`, the row is ∞."""
    if potential.collective:  # The other ranks have raised too.
        return evaluate(points)
    found = try_out(lambda: evaluate(points))
    if not isinstance(found, Exception):
        return found
    if len(points) == 1:
        return torch.full_like(evaluate(home[None]), math.inf)
    return torch.cat([far_out(potential, evaluate, half, home) for half in points.tensor_split(2)])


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
        accepted = rise <= SEARCH.sufficient_decrease * slope
        curved = self._learn_curvature(step, gradients - self.gradients, accepted)

        longer = torch.where(curved, (4 * self.lengths).clamp(max=1.0), 3 * self.lengths)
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
        predicted = torch.maximum(value_errors, gradient_errors) < SEARCH.predicted * squared_distances
        return (offsets.abs().amax(1) > SEARCH.home) & ~predicted & self.values.isfinite()

    def keep(self, rows: Tensor) -> None:
        """Drop all rows but those of a mask."""
        self.white = self.white[rows]
        self.values = self.values[rows]
        self.gradients = self.gradients[rows]
        self.lengths = self.lengths[rows]
        self._inverse_curvatures = self._inverse_curvatures[rows]
        self._secants = [(step[rows], change[rows]) for step, change in self._secants]

    def _learn_curvature(self, step: Tensor, change: Tensor, accepted: Tensor) -> Tensor:
        """Remember the secant of each accepted step that met positive curvature, and say which did."""
        curvature = torch.linalg.vecdot(step, change)
        curved = accepted & (curvature > 0)
        weight = torch.where(curved, curvature.rsqrt(), 0.0)[:, None]
        self._secants.append(((step * weight).nan_to_num_(), (change * weight).nan_to_num_()))
        del self._secants[: -SEARCH.num_secants]
        self._inverse_curvatures = torch.where(curved, curvature / change.square().sum(1), self._inverse_curvatures)
        return curved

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
