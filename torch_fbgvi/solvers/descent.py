"""Minimising the objective F = E V - entropy on one fixed set of draws.

Fixed draws make F an ordinary smooth function, so every step can be checked and shortened. Far from
the optimum a step is `whitened_step` with η = 1/|λ| along each axis. Near it, L-BFGS first corrects
the estimates that the step is given.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from .parameter_metric import update_metric

# A ray search tries the multiples 2^-6 to 2^6 of the mean's step, in one call of the model.
RAY_POWER = 6
# Rounding in the model's sum is a few units in the last place.
NOISE_ULPS = 4.0


@dataclass(frozen=True)
class _Proposing:
    """Which step is proposed."""

    local_range: float = 4.0
    """L-BFGS takes over once the eigenvalues of W are within this factor of one. Whitening then changes little."""
    length_growth: float = 4.0
    """The first length to try, as a multiple of the last one that was accepted."""
    largest_change: float = 2.0
    """Of any eigenvalue of W from one, in a corrected step."""
    saddle_curvature: float = -4.0
    """A pivot below this shows a saddle that is too steep for an elimination to follow. See `_tempered`."""
    least_share: float = 1e-12
    """Of W in a tempered step."""


@dataclass(frozen=True)
class _LineSearch:
    """How much of a proposal is taken."""

    far_nats: float = 20.0
    """A step that promises more is beyond the reach of a quadratic model, and gets a ray search."""
    sufficient_share: float = 1e-4
    """Of the gain that the slope promises: Armijo's condition."""
    narrowing: float = 0.2
    """A failed ray step is tried again with the sds times this. One step wins that factor back."""
    max_backtracks: int = 12
    least_shortening: float = 0.5
    most_shortening: float = 0.1
    misled_length: float = 0.05
    """A corrected step that must be this short shows secants of noise, where the estimates have any."""


PROPOSING = _Proposing()
LINE_SEARCH = _LineSearch()


class Search(NamedTuple):
    """What descent carries from step to step, and from one set of draws to the next."""

    iterate: Iterate
    metric: Matrix
    """Whitens the learned parameters, as the factor does the latents."""
    secants: secants.Secants = ()
    local: bool = False
    """Whether L-BFGS has taken over."""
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


MoveOfLength = Callable[[float], tuple[Move, Tensor]]
"""From a fraction of a step to the Gaussian's move, and the whitened move of the parameters."""


@dataclass(frozen=True)
class Proposal:
    """A step that has not been tried."""

    search: Search
    gradient: Tensor
    move: MoveOfLength
    first_length: float

    @functools.cached_property
    def steepness(self) -> float:
        """The largest entry of the gradient."""
        return float(self.gradient.abs().max())

    @functools.cached_property
    def distance(self) -> float:
        """How far the optimum on these draws still is, in sds."""
        # The step alone understates the distance along a slow direction that the memory has only half learned.
        along_slowest = float(self.steepness * secants.flatness(self.search.secants))
        return max(self.move(1.0)[0].size(self.search.iterate.factor), along_slowest)

    def iterate_at(self, move: Move, change: Tensor) -> Iterate:
        """Where a result of `move` leads."""
        mean, factor, values = self.search.iterate
        return Iterate(*move.apply(mean, factor), values + self.search.metric.color(change))


class Descent:
    """Proposes and checks steps for one potential and one set of draws."""

    def __init__(self, potential: Target, pairs: Pairs) -> None:
        self.potential = potential
        self.pairs = pairs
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
        gradient = point.gradient(search.metric)
        first_length = min(1.0, PROPOSING.length_growth * search.length)
        if search.local and _parts(gradient, search.iterate)[1].abs().max() < PROPOSING.local_range:
            move, longest = _corrected_move(search, gradient)
            first_length = min(first_length, longest)
        else:
            search = self._without_memory(search, point)
            gradient = point.gradient(search.metric) if len(search.iterate.parameters) else gradient
            move = _whitened_move(point, gradient)
        return Proposal(search, gradient, functools.cache(move), first_length)

    def advance(self, proposal: Proposal) -> Search | None:
        """Take as much of `proposal` as lowers the objective, or return None if no part does."""
        search, gradient = proposal.search, proposal.gradient
        start = self.at(search.iterate)
        self.met_wall = False
        ray = self._search_ray(search.iterate, proposal.move(1.0)[0]) if _needs_ray(proposal) else None
        length = proposal.first_length if ray is None else 1.0
        for _ in range(LINE_SEARCH.max_backtracks):
            move, change = proposal.move(length)
            if ray is not None:
                move = move.shifted(length * ray)
            trial = self._evaluate(proposal.iterate_at(move, change))
            step = torch.cat([move.tangent(), change])
            slope = float(gradient @ step)
            rise = trial.objective - start.objective
            falls = rise <= LINE_SEARCH.sufficient_share * min(slope, 0.0) + self.noise(start)
            if falls or self._rise_is_noise(proposal, trial, rise, step):
                return self._accepted(proposal, trial, step, length)

            self.met_wall |= math.isinf(trial.objective)
            if ray is not None and length == 1.0:
                # Far from the optimum, it is often the tails that spoil a good step of the mean.
                narrowed = replace(move, scales=LINE_SEARCH.narrowing * move.scales.clamp(max=1.0))
                retry = self._evaluate(proposal.iterate_at(narrowed, change))
                if retry.objective < start.objective:
                    return self._accepted(proposal, retry, step, length)
            length *= _shortening(slope, rise)
        return None

    def _without_memory(self, search: Search, point: Point) -> Search:
        """`search` with no secants, a fresh metric, and a decision on whether L-BFGS takes over after this step."""
        values = point.spectrum.values
        is_local = bool(((values > 1 / PROPOSING.local_range) & (values < PROPOSING.local_range)).all())
        metric, is_settled = search.metric, True
        if len(search.iterate.parameters):
            metric, is_settled = self._update_metric(point, metric)
        return search._replace(metric=metric, secants=(), local=is_local and is_settled)

    def _accepted(self, proposal: Proposal, trial: Point, step: Tensor, length: float) -> Search:
        search = proposal.search._replace(iterate=trial.iterate, length=length)
        self._last = trial
        if not search.local:
            return search
        if length < LINE_SEARCH.misled_length and not self.pairs.consistent:
            return Search(trial.iterate, search.metric)
        change = trial.gradient(search.metric) - proposal.gradient
        return search._replace(secants=secants.remember(search.secants, step, change))

    def _rise_is_noise(self, proposal: Proposal, trial: Point, rise: float, step: Tensor) -> bool:
        """Whether a step is good, and rises only because the estimates are not the objective's derivatives."""
        if self.pairs.consistent or not proposal.search.local:
            return False
        is_small = rise < 1 + float(step.norm()) / math.sqrt(self.pairs.size)
        # The gradients at both ends give the change too, and near the optimum they give it better.
        return is_small and bool((trial.gradient(proposal.search.metric) + proposal.gradient) @ step < 0)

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
        has_risen = values > lowest + 1 + NOISE_ULPS * self.potential.epsilon * lowest.abs()
        beyond = has_risen.cumsum(0) > 0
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


def _parts(vector: Tensor, iterate: Iterate) -> tuple[Tensor, ...]:
    """The parts of a whitened vector that belong to the mean, the covariance and the parameters."""
    return tuple(vector.split([len(iterate.mean), iterate.factor.tensor.numel(), len(iterate.parameters)]))


def _whitened_move(point: Point, gradient: Tensor) -> MoveOfLength:
    """The FB-GVI step with η = 1/|λ| along each axis."""
    for_mean, _, for_parameters = _parts(gradient, point.iterate)
    spectrum, share = _tempered(point.spectrum)

    def move(length: float) -> tuple[Move, Tensor]:
        step_sizes = length * spectrum.step_sizes(MAX_STEP_SIZE)
        return whitened_step(share * for_mean, spectrum, step_sizes), -length * for_parameters

    return move


def _tempered(spectrum: Spectrum) -> tuple[Spectrum, float]:
    """W, or on a steep saddle a blend of W with I that is safely positive definite, and the share of W in it.

    An eigendecomposition keeps a negative curvature to its own axis. An elimination passes it on to every later pivot,
    and the step is then useless. The blend gives Levenberg and Marquardt's step.
    """
    if not spectrum.least_pivot() < PROPOSING.saddle_curvature:
        return spectrum, 1.0
    share = 0.5
    while share > PROPOSING.least_share and spectrum.blended(share).least_pivot() <= 0:
        share /= 4
    return spectrum.blended(share / 2), share / 2


def _corrected_move(search: Search, gradient: Tensor) -> tuple[MoveOfLength, float]:
    """The FB-GVI step with η = 1 on the estimates that L-BFGS has corrected, and its longest safe length."""
    for_mean, for_covariance, for_parameters = _parts(secants.correct(search.secants, gradient), search.iterate)
    corrected = search.iterate.factor.from_excess(for_covariance)

    def move(length: float) -> tuple[Move, Tensor]:
        spectrum = corrected if length == 1 else corrected.shortened(length)
        return whitened_step(length * for_mean, spectrum, torch.ones_like(spectrum.values)), -length * for_parameters

    return move, float(PROPOSING.largest_change / (corrected.values - 1).abs().max())


def _needs_ray(proposal: Proposal) -> bool:
    """Whether the quadratic model is not to be trusted with the length of the mean's step."""
    if proposal.search.local:
        return False
    whole = proposal.move(1.0)[0]
    # On a ridge the mean must get away before the sd has grown to span the modes on both sides.
    on_ridge = bool(whole.spectrum.values.min() < 0)
    was_shortened = proposal.search.length < 1
    promised_nats = -float(proposal.gradient[: len(whole.shift)] @ whole.shift)
    return on_ridge or was_shortened or promised_nats > LINE_SEARCH.far_nats


def _shortening(slope: float, rise: float) -> float:
    """The factor on a failed step: the minimum of the parabola through its two values and its slope, within limits."""
    best = -slope / (2 * (rise - slope)) if rise > slope else 0.0
    return min(LINE_SEARCH.least_shortening, max(LINE_SEARCH.most_shortening, best))
