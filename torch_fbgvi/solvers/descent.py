"""Minimising the objective F = E V - entropy on one fixed set of draws.

Fixed draws make F an ordinary smooth function, so every step can be checked and shortened. `Descent.propose` gives a
step, and `Descent.advance` takes as much of it as lowers F.

Far from the optimum, the step is `whitened_step` with η = 1/|λ| along each axis, and the length of the mean's step may
be found apart from the rest, by a search along its ray. Near the optimum, L-BFGS first corrects the estimates that the
step is given.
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

# The rounding of the model's sum, in units in the last place. Torch sums in blocks, which keeps it to a few.
NOISE_ULPS = 4.0


@dataclass(frozen=True)
class _Proposing:
    """Which step is proposed."""

    lbfgs_range: float = 4.0
    """L-BFGS takes over once the eigenvalues of W are within this factor of one. The whitening then changes so little
    that secants from different steps can be combined. It hands back once an entry of W is this far off again."""
    length_growth: float = 4.0
    """The first length to try is this many times the last one that was accepted, and at most the whole step."""
    max_correction: float = 2.0
    """An L-BFGS step is shortened until no eigenvalue of its corrected W is further than this from one."""
    saddle_pivot: float = -4.0
    """A whitened pivot below this shows a saddle that is too steep for an elimination to follow."""
    min_blend: float = 1e-12
    """The least share of W in its blend with the identity on such a saddle. Below that, W is lost in rounding."""


@dataclass(frozen=True)
class _LineSearch:
    """How much of a proposal is taken."""

    sufficient_decrease: float = 1e-4
    """A step must gain this share of what its slope promises. It is the usual constant of Armijo's condition."""
    max_backtracks: int = 12
    """The search fails after this many trials, which shorten the step by a factor of at least 2,000."""
    max_backtrack_factor: float = 0.5
    """A failed trial is multiplied by at most this, so that the search always makes headway."""
    min_backtrack_factor: float = 0.1
    """A failed trial is multiplied by at least this, since a parabola through one huge value would overreact."""
    misled_length: float = 0.05
    """Where the estimates are noisy, an L-BFGS step that must be cut to this share shows that its secants are noise."""


@dataclass(frozen=True)
class _RaySearch:
    """The search for the length of the mean's step, far from the optimum."""

    far_nats: float = 20.0
    """A step that promises more nats than this moves over four sds, beyond which the draws have not seen V."""
    max_doublings: int = 6
    """The search halves and doubles the step up to this many times. All those lengths share one call of the model."""
    narrowing: float = 0.2
    """If the step fails at the best length, it is tried again with the sds times this. One step wins that back."""


PROPOSING = _Proposing()
LINE_SEARCH = _LineSearch()
RAY_SEARCH = _RaySearch()


class DescentState(NamedTuple):
    """What descent carries from step to step, and from one set of draws to the next."""

    iterate: Iterate
    metric: Matrix
    """It whitens the learned parameters, as the factor does the latents."""
    secants: secants.Secants = ()
    uses_lbfgs: bool = False
    """Whether W has come so near the identity that L-BFGS has taken over."""
    last_length: float = 1.0
    """The share of the last proposal that was accepted."""

    def restarted(self) -> DescentState:
        """The same iterate and metric, with no memory of earlier steps."""
        return DescentState(self.iterate, self.metric)


class Point(NamedTuple):
    """An iterate and what the draws say of it."""

    iterate: Iterate
    objective: float
    """F on the draws. It is infinite if any value or gradient is not finite."""
    estimate: SteinEstimate
    spectrum: Spectrum

    def gradient(self, metric: Matrix) -> Tensor:
        """The gradient of F as one whitened vector: mean, covariance, parameters."""
        for_mean = self.iterate.factor.pull(self.estimate.expectations.gradient)
        return torch.cat([for_mean, self.spectrum.excess, metric.pull(self.estimate.parameter_gradient)])


MoveOfLength = Callable[[float], tuple[Move, Tensor]]
"""A function from a share of a step to the Gaussian's move, and the whitened move of the parameters."""


@dataclass(frozen=True)
class Proposal:
    """A step that has not been tried."""

    state: DescentState
    """The state from which it starts."""
    gradient: Tensor
    """The whitened gradient of F there."""
    move: MoveOfLength
    first_length: float
    """The share of the step that the line search tries first."""

    @functools.cached_property
    def gradient_size(self) -> float:
        """The largest entry of the gradient."""
        return float(self.gradient.abs().max())

    @functools.cached_property
    def distance(self) -> float:
        """How far the optimum on these draws still is, in sds."""
        # The step alone understates the distance along a slow direction that the secants have only half learned.
        along_slowest = float(self.gradient_size * secants.flatness(self.state.secants))
        return max(self.whole_move.size(self.state.iterate.factor), along_slowest)

    @property
    def whole_move(self) -> Move:
        """The Gaussian's part of the whole step."""
        return self.move(1.0)[0]

    def iterate_at(self, move: Move, parameter_move: Tensor) -> Iterate:
        """Where a result of `move` leads."""
        mean, factor, parameters = self.state.iterate
        return Iterate(*move.apply(mean, factor), parameters + self.state.metric.color(parameter_move))


class _Trial(NamedTuple):
    """One length of a proposal, evaluated."""

    point: Point
    length: float
    step: Tensor
    """The step as one whitened vector, in the coordinates of the gradient."""
    slope: float
    """The change of F that the gradient predicts."""
    rise: float
    """The change of F that was found."""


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

    def rounding(self, point: Point) -> float:
        """The change in the objective that the model's rounding alone can make."""
        return NOISE_ULPS * self.potential.epsilon * abs(point.objective)

    def propose(self, state: DescentState) -> Proposal:
        """The next step from a finite iterate."""
        point = self.at(state.iterate)
        gradient = point.gradient(state.metric)
        first_length = min(1.0, PROPOSING.length_growth * state.last_length)
        _, for_covariance, _ = _parts(gradient, state.iterate)
        if state.uses_lbfgs and for_covariance.abs().max() < PROPOSING.lbfgs_range:
            move, longest = _lbfgs_move(state, gradient)
            first_length = min(first_length, longest)
        else:
            state = self._rewhitened(state, point)
            if len(state.iterate.parameters):  # Their metric has changed.
                gradient = point.gradient(state.metric)
            move = _whitened_move(point, gradient)
        return Proposal(state, gradient, functools.cache(move), first_length)

    def advance(self, proposal: Proposal) -> DescentState | None:
        """Take as much of `proposal` as lowers the objective, or return None if no part does."""
        start = self.at(proposal.state.iterate)
        self.met_wall = False
        best_shift = self._search_ray(proposal) if _needs_ray_search(proposal) else None
        length = proposal.first_length if best_shift is None else 1.0
        for _ in range(LINE_SEARCH.max_backtracks):
            move, parameter_move = proposal.move(length)
            if best_shift is not None:
                move = move.shifted(length * best_shift)
            point = self._evaluate(proposal.iterate_at(move, parameter_move))
            step = torch.cat([move.tangent(), parameter_move])
            trial = _Trial(point, length, step, float(proposal.gradient @ step), point.objective - start.objective)
            if self._lowers_objective(trial, start) or self._rise_is_noise(proposal, trial):
                return self._accepted(proposal, trial)

            self.met_wall |= math.isinf(point.objective)
            if best_shift is not None and length == 1.0:
                # Far from the optimum, it is often the tails that spoil a good step of the mean.
                narrowed = replace(move, scales=RAY_SEARCH.narrowing * move.scales.clamp(max=1.0))
                point = self._evaluate(proposal.iterate_at(narrowed, parameter_move))
                if point.objective < start.objective:
                    return self._accepted(proposal, trial._replace(point=point))
            length *= _backtrack_factor(trial)
        return None

    def _rewhitened(self, state: DescentState, point: Point) -> DescentState:
        """`state` with no secants, a fresh metric, and a decision on whether L-BFGS takes over after this step."""
        curvatures = point.spectrum.values
        is_in_range = (curvatures > 1 / PROPOSING.lbfgs_range) & (curvatures < PROPOSING.lbfgs_range)
        is_settled = bool(is_in_range.all())
        metric = state.metric
        if len(state.iterate.parameters):
            metric, metric_was_right = self._update_metric(point, metric)
            is_settled = is_settled and metric_was_right
        return state._replace(metric=metric, secants=(), uses_lbfgs=is_settled)

    def _lowers_objective(self, trial: _Trial, start: Point) -> bool:
        """Armijo's condition, with an allowance for the model's rounding."""
        return trial.rise <= LINE_SEARCH.sufficient_decrease * min(trial.slope, 0.0) + self.rounding(start)

    def _rise_is_noise(self, proposal: Proposal, trial: _Trial) -> bool:
        """Whether a step is good, and rises only because the estimates are not the objective's derivatives."""
        if self.pairs.consistent or not proposal.state.uses_lbfgs:
            return False
        is_within_noise = trial.rise < 1 + float(trial.step.norm()) / math.sqrt(self.pairs.size)
        if not is_within_noise:
            return False
        # The gradients at both ends give the change too, and near the optimum they give it better.
        end_gradient = trial.point.gradient(proposal.state.metric)
        return bool((end_gradient + proposal.gradient) @ trial.step < 0)

    def _accepted(self, proposal: Proposal, trial: _Trial) -> DescentState:
        """The state at the trial's point, with the secant of its step remembered."""
        self._last = trial.point
        state = proposal.state._replace(iterate=trial.point.iterate, last_length=trial.length)
        if not state.uses_lbfgs:
            return state
        if trial.length < LINE_SEARCH.misled_length and not self.pairs.consistent:
            return state.restarted()
        gradient_change = trial.point.gradient(state.metric) - proposal.gradient
        return state._replace(secants=secants.remember(state.secants, trial.step, gradient_change))

    def _search_ray(self, proposal: Proposal) -> Tensor:
        """The multiple of the mean's whitened step at the first minimum of V, judged on one pair of draws each."""
        iterate = proposal.state.iterate
        move = proposal.whole_move
        mean, factor = move.apply(iterate.mean, iterate.factor)
        most = RAY_SEARCH.max_doublings
        multiples = 2.0 ** torch.arange(-most, most + 1, dtype=mean.dtype, device=mean.device)
        centres = iterate.mean + multiples[:, None] * (mean - iterate.mean)
        first_draw = next(self.pairs.blocks())[0]
        offset = factor.color(first_draw)
        self._assign(iterate.parameters)
        values = self.potential.values(torch.cat([centres + offset, centres - offset]))
        best = _first_minimum(values.reshape(2, -1).mean(0), self.potential.epsilon)
        return multiples[best] * move.shift

    def _update_metric(self, point: Point, metric: Matrix) -> tuple[Matrix, bool]:
        def gradient_at(parameters: Tensor) -> Tensor:
            found = self._evaluate(point.iterate._replace(parameters=parameters))
            gradient = found.estimate.parameter_gradient
            return gradient if math.isfinite(found.objective) else torch.full_like(gradient, math.nan)

        return update_metric(metric, point.iterate.parameters, point.estimate.parameter_gradient, gradient_at)

    def _assign(self, parameters: Tensor) -> None:
        if len(parameters):
            self.potential.parameters.assign(self.potential.parameters.values(parameters))

    def _evaluate(self, iterate: Iterate) -> Point:
        mean, factor, parameters = iterate
        self._assign(parameters)
        estimate = stein_estimate(self.potential, mean, factor, self.pairs, with_parameters=len(parameters) > 0)
        value, gradient, hessian = estimate.expectations
        # The squares also catch numbers on which the next step would overflow.
        derivatives = factor.pull(gradient).square().sum() + hessian.square().sum() + estimate.parameter_gradient.sum()
        # Zero times a number that is not finite is NaN, so one read from the device checks them all.
        objective = float(value - factor.entropy() + 0 * derivatives)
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
    is_steep_saddle = spectrum.least_pivot() < PROPOSING.saddle_pivot
    if not is_steep_saddle:
        return spectrum, 1.0
    share = 0.5
    while share > PROPOSING.min_blend and spectrum.blended(share).least_pivot() <= 0:
        share /= 4
    safe_share = share / 2
    return spectrum.blended(safe_share), safe_share


def _lbfgs_move(state: DescentState, gradient: Tensor) -> tuple[MoveOfLength, float]:
    """The FB-GVI step with η = 1 on the estimates that L-BFGS has corrected, and its longest safe length."""
    for_mean, for_covariance, for_parameters = _parts(secants.correct(state.secants, gradient), state.iterate)
    corrected = state.iterate.factor.from_excess(for_covariance)

    def move(length: float) -> tuple[Move, Tensor]:
        spectrum = corrected if length == 1 else corrected.shortened(length)
        return whitened_step(length * for_mean, spectrum, torch.ones_like(spectrum.values)), -length * for_parameters

    return move, float(PROPOSING.max_correction / (corrected.values - 1).abs().max())


def _needs_ray_search(proposal: Proposal) -> bool:
    """Whether the quadratic model is not to be trusted with the length of the mean's step."""
    if proposal.state.uses_lbfgs:
        return False
    move = proposal.whole_move
    # On a ridge the mean must get away before the sd has grown to span the modes on both sides.
    is_on_a_ridge = bool(move.spectrum.values.min() < 0)
    was_shortened = proposal.state.last_length < 1
    for_mean, _, _ = _parts(proposal.gradient, proposal.state.iterate)
    promised_nats = -float(for_mean @ move.shift)
    return is_on_a_ridge or was_shortened or promised_nats > RAY_SEARCH.far_nats


def _first_minimum(values: Tensor, epsilon: float) -> Tensor:
    """The index of the lowest of `values`, among those before they first rise by more than a nat and rounding.

    Further out, V may be rounding alone, as a difference of two huge lgammas is.
    """
    lowest_so_far = values.cummin(0).values
    has_risen = values > lowest_so_far + 1 + NOISE_ULPS * epsilon * lowest_so_far.abs()
    is_beyond_the_rise = has_risen.cumsum(0) > 0
    return values.masked_fill(is_beyond_the_rise, torch.inf).argmin()


def _backtrack_factor(trial: _Trial) -> float:
    """The factor on a failed step: the minimum of the parabola through its two values and its slope, within limits."""
    is_convex = trial.rise > trial.slope
    best = -trial.slope / (2 * (trial.rise - trial.slope)) if is_convex else 0.0
    return min(LINE_SEARCH.max_backtrack_factor, max(LINE_SEARCH.min_backtrack_factor, best))
