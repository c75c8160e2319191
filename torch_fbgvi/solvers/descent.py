"""Minimising the objective F = E V - entropy on one fixed set of draws.

Fixed draws make F an ordinary smooth function, so every step can be checked and shortened. Far from
the optimum a step is `whitened_step` with η = 1/|λ| along each axis. Near it, L-BFGS first corrects
the estimates that the step is given.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine.target import Target
from ..estimators.stein import SteinEstimate, stein_estimate
from ..families import Matrix, Pairs, Spectrum
from ..families.base import MAX_STEP_SIZE
from ..families.step import Move, whitened_step
from . import secants
from .base import Iterate
from .metric import update_metric

# L-BFGS takes over once the eigenvalues of W are within this factor of one. Whitening then changes little.
LOCAL_RANGE = 4.0
# A step that promises more nats than this is beyond the reach of a quadratic model, and gets a ray search.
FAR_NATS = 20.0
# A ray search tries the multiples 2^-6 to 2^6 of the mean's step, in one call of the model.
RAY_POWER = 6
# A failed ray step is tried again with the sds times this. One step wins that factor back.
NARROWING = 0.2
# Each backtrack shortens a step two- to tenfold.
MAX_BACKTRACKS = 12
# Rounding in the model's sum is a few units in the last place.
NOISE_ULPS = 4.0


class Search(NamedTuple):
    """What descent carries from step to step, and from one set of draws to the next."""

    iterate: Iterate
    metric: Matrix
    """Whitens the learned parameters, as the factor does the latents."""
    secants: secants.Secants = ()
    local: bool = False
    length: float = 1.0
    """The fraction of the last proposal that was accepted."""


class Point(NamedTuple):
    """An iterate and what the draws say of it."""

    iterate: Iterate
    objective: float
    """Infinite if any value or gradient is not finite."""
    estimate: SteinEstimate
    spectrum: Spectrum

    def gradient(self, metric: Matrix) -> Tensor:
        """The gradient of F as one whitened vector: mean, covariance, parameters."""
        for_mean = self.iterate.factor.pull(self.estimate.expectations.gradient)
        return torch.cat([for_mean, self.spectrum.excess, metric.pull(self.estimate.parameter_gradient)])


class Proposal(NamedTuple):
    """A step that has not been tried."""

    search: Search
    gradient: Tensor
    move: Callable[[float], tuple[Move, Tensor]]
    """A fraction of the step: the Gaussian's move, and the whitened move of the parameters."""
    first_length: float
    distance: float
    """How far the optimum on these draws still is, in sds."""
    steepness: float
    """The largest entry of the gradient."""

    def iterate_at(self, move: Move, change: Tensor) -> Iterate:
        """Where a result of `move` leads."""
        mean, factor, values = self.search.iterate
        return Iterate(*move.apply(mean, factor), values + self.search.metric.color(change))


class Descent:
    """Proposes and checks steps for one potential and one set of draws."""

    def __init__(self, potential: Target, pairs: Pairs) -> None:
        self.potential, self.pairs = potential, pairs
        self.met_wall = False
        """Whether the last attempt to advance met a point where V is not finite."""
        self._last: Point | None = None

    def at(self, iterate: Iterate) -> Point:
        """Evaluate `iterate`, unless it was the last one evaluated."""
        if self._last is None or self._last.iterate is not iterate:
            self._last = self._evaluate(iterate)
        return self._last

    def last_estimate(self) -> SteinEstimate:
        """The estimate at the last iterate that was accepted."""
        assert self._last is not None
        return self._last.estimate

    def noise(self, point: Point) -> float:
        """The change in the objective that the model's rounding alone can make."""
        return NOISE_ULPS * self.potential.epsilon * abs(point.objective)

    def propose(self, search: Search) -> Proposal:
        """The next step from a finite iterate."""
        point = self.at(search.iterate)
        mean, factor, values = search.iterate
        sizes = [len(mean), factor.tensor.numel(), len(values)]
        gradient = point.gradient(search.metric)
        first_length = min(1.0, 4 * search.length)

        if search.local and gradient.split(sizes)[1].abs().max() < LOCAL_RANGE:
            for_mean, for_covariance, for_values = secants.correct(search.secants, gradient).split(sizes)
            corrected = factor.from_excess(for_covariance)
            first_length = min(first_length, float(2 / (corrected.values - 1).abs().max()))

            def move(length: float) -> tuple[Move, Tensor]:
                spectrum = corrected if length == 1 else corrected.shortened(length)
                return whitened_step(length * for_mean, spectrum, torch.ones_like(mean)), -length * for_values

        else:
            spectrum = point.spectrum
            local = bool(((spectrum.values > 1 / LOCAL_RANGE) & (spectrum.values < LOCAL_RANGE)).all())
            metric = search.metric
            if len(values):
                metric, settled = self._update_metric(point, metric)
                local, gradient = local and settled, point.gradient(metric)
            search = search._replace(metric=metric, secants=(), local=local)
            for_mean, _, for_values = gradient.split(sizes)

            def move(length: float) -> tuple[Move, Tensor]:
                return whitened_step(
                    for_mean, spectrum, length * spectrum.step_sizes(MAX_STEP_SIZE)
                ), -length * for_values

        move = functools.cache(move)
        whole, steepness = move(1.0)[0], gradient.abs().max()
        # The step alone understates the distance along a slow direction that the memory has only half learned.
        distance = max(
            whole.size(factor),
            float(steepness * secants.flatness(search.secants)),
        )
        return Proposal(search, gradient, move, first_length, distance, float(steepness))

    def advance(self, proposal: Proposal) -> Search | None:
        """Take as much of `proposal` as lowers the objective, or return None if no part does."""
        search, gradient, length = proposal.search, proposal.gradient, proposal.first_length
        start, ray, self.met_wall = self.at(search.iterate), None, False
        if not search.local:
            whole = proposal.move(1.0)[0]
            # On a ridge the mean must get away before the sd has grown to span the modes on both sides.
            on_ridge = bool(whole.spectrum.values.min() < 0)
            if on_ridge or search.length < 1 or -float(gradient[: len(whole.shift)] @ whole.shift) > FAR_NATS:
                ray, length = self._search_ray(search.iterate, whole), 1.0
        for _ in range(MAX_BACKTRACKS):
            move, change = proposal.move(length)
            if ray is not None:
                move = move.shifted(length * ray)
            trial = self._evaluate(proposal.iterate_at(move, change))
            step = torch.cat([move.tangent(), change])
            slope, rise = float(gradient @ step), trial.objective - start.objective
            if rise <= 1e-4 * min(slope, 0.0) + self.noise(start) or self._nearer(search, gradient, trial, rise, step):
                self._last, memory = trial, search.secants
                if search.local:
                    memory = secants.remember(memory, step, trial.gradient(search.metric) - gradient)
                return search._replace(iterate=trial.iterate, secants=memory, length=length)
            self.met_wall |= math.isinf(trial.objective)
            if ray is not None and length == 1.0:
                # Far from the optimum, it is often the tails that spoil a good step of the mean.
                narrowed = replace(move, scales=NARROWING * move.scales.clamp(max=1.0))
                retry = self._evaluate(proposal.iterate_at(narrowed, change))
                if retry.objective < start.objective:
                    self._last = retry
                    return search._replace(iterate=retry.iterate, length=length)
            # The minimum of the parabola through the two values and the slope.
            best = -slope / (2 * (rise - slope)) if rise > slope else 0.0
            length *= min(0.5, max(0.1, best))
        return None

    def _nearer(self, search: Search, gradient: Tensor, trial: Point, rise: float, step: Tensor) -> bool:
        """Whether a rise is only the noise of estimates that are not the objective's derivatives, on a good step."""
        if self.pairs.consistent or not search.local or not rise < 1 + float(step.norm()) / math.sqrt(self.pairs.size):
            return False
        # The gradients at both ends give the change too, and near the optimum they give it better.
        return bool((trial.gradient(search.metric) + gradient) @ step < 0)

    def _search_ray(self, iterate: Iterate, move: Move) -> Tensor:
        """The multiple of the mean's step at the first minimum of V, judged on one pair of draws each."""
        mean, factor = move.apply(iterate.mean, iterate.factor)
        multiples = 2.0 ** torch.arange(-RAY_POWER, RAY_POWER + 1, dtype=mean.dtype, device=mean.device)
        centres = iterate.mean + multiples[:, None] * (mean - iterate.mean)
        offset = factor.color(next(self.pairs.blocks())[0])
        self._assign(iterate.parameters)
        values = self.potential.values(torch.cat([centres + offset, centres - offset]))
        values = values.reshape(2, -1).mean(0)
        # Beyond the first valley, V may be rounding alone: a difference of lgammas is, far out.
        lowest = values.cummin(0).values
        beyond = (values > lowest + 1 + NOISE_ULPS * self.potential.epsilon * lowest.abs()).cumsum(0) > 0
        return multiples[values.masked_fill(beyond, torch.inf).argmin()] * move.shift

    def _update_metric(self, point: Point, metric: Matrix) -> tuple[Matrix, bool]:
        def gradient_at(values: Tensor) -> Tensor:
            found = self._evaluate(point.iterate._replace(parameters=values))
            return found.estimate.parameter_gradient * (1.0 if math.isfinite(found.objective) else math.nan)

        return update_metric(metric, point.iterate.parameters, point.estimate.parameter_gradient, gradient_at)

    def _assign(self, values: Tensor) -> None:
        if len(values):
            self.potential.parameters.assign(self.potential.parameters.values(values))

    def _evaluate(self, iterate: Iterate) -> Point:
        mean, factor, values = iterate
        self._assign(values)
        estimate = stein_estimate(self.potential, mean, factor, self.pairs, with_parameters=len(values) > 0)
        value, gradient, hessian = estimate.expectations
        # Zero if all are finite, and NaN if not. The squares also catch numbers that the next step would overflow on.
        poison = 0 * (factor.pull(gradient).square().sum() + hessian.square().sum() + estimate.parameter_gradient.sum())
        objective = float(value - factor.entropy() + poison)
        return Point(iterate, objective if math.isfinite(objective) else math.inf, estimate, factor.spectrum(hessian))
