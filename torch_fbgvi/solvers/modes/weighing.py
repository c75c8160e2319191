"""A rough Gaussian at each optimum that a survey has found, and the share of the mass that it holds."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.clock import Clock
from ...basics.errors import FBGVIError
from ...engine.target import Target
from ...families import Factor
from ...potentials.base import Potential
from ..adaptive import AdaptiveSolver
from ..base import Iterate
from .relabelling import Labels
from .surveying import Survey, first_alike, is_first, survey

# The tolerance for a Gaussian that only has to be weighed, or to propose draws. Such an error costs 0.005 nats.
ROUGH_TOLERANCE = 0.1
# The most draws in a set of such a fit. They reach that tolerance unless the posterior is far from Gaussian.
ROUGH_DRAWS = 2**12


@dataclass(frozen=True)
class _Weighing:
    """Which optima are fitted, and which of those count."""

    max_modes: int = 8
    """At most this many optima are fitted, since each costs a fit. A longer list is marked as incomplete."""
    max_steps: int = 80
    """Each fit may take this many steps. It starts at an optimum, and seldom needs them."""
    start_scale: float = 0.3
    """Each fit starts with the sds of the first mode times this, so that it stays at its own optimum."""
    same_mode: float = 1.0
    """A fit is abandoned once every mean is within this many sds of a known mode, since it would end there."""
    min_share: float = 1e-3
    """A mode with less than this share of the largest one's mass is left out. It would get only a few draws."""
    high: float = 3.0
    """An optimum is high if its log density is within this many nats of the best. A wider basin can make that up."""
    max_rivals: int = 3
    """To see whether it should move, a fit tries this many of the high optima. Each costs a rough fit."""
    min_improvement: float = 0.25
    """A fit moves only to an optimum that is better by this many nats. Less is noise in the two ELBOs."""


_WEIGHING = _Weighing()


class Mode(NamedTuple):
    """The best Gaussian at one optimum."""

    mean: Tensor
    factor: Factor
    elbo: float
    copies: int = 1
    """How many optima it stands for, itself and its relabellings, beyond the factor that all modes share."""

    @property
    def log_mass(self) -> float:
        """The log of the mass of all its copies, as the ELBO estimates it."""
        return self.elbo + math.log(self.copies)


class Modes(NamedTuple):
    """The modes that hold mass, the fit's own first."""

    modes: list[Mode]
    shares: list[float]
    """The share of the mass that each holds."""
    relabelled: bool
    """Whether relabellings are left out."""
    complete: bool
    """False if the search suggests that there are more."""
    relabellings: int = 1
    """The evidence is this many times the mass of `modes` with their copies."""


def better_mode(potential: Potential, own: Mode, found: Survey, seed: int, clock: Clock) -> Mode | None:
    """The best optimum of a survey, if it beats the fit. Only those whose density is about as high are tried."""
    rivals = found.points[found.heights > -_WEIGHING.high][: _WEIGHING.max_rivals]
    if not len(rivals):
        return None
    others = _other_modes(Labels(potential, found.exchanges or ()), own, rivals, seed, clock)
    return next((mode for mode in others if mode.elbo > own.elbo + _WEIGHING.min_improvement), None)


def weigh_modes(potential: Potential, own: Mode, found: Survey | None, seed: int, clock: Clock) -> Modes:
    """The fit's mode and the others that hold real mass. It searches, unless the fit has `found` them already."""
    # A pickle from the second release may hold a survey that did not test its relabellings.
    if found is None or (found.relabelled and found.exchanges is None):
        found = survey(potential, own.mean, own.factor, seed, clock)
    if found.exchanges is None:
        labels = Labels.find(potential, own.mean, own.factor)
    else:
        labels = Labels(potential, found.exchanges)
    modes = [own, *_other_modes(labels, own, found.points, seed, clock)]
    modes = _with_mass([mode._replace(copies=labels.copies(mode.mean, mode.factor)) for mode in modes])
    complete = len(modes) < 3 or _looks_complete(found)

    # A swap that moves one mode and not another exchanges quantities that happen to be alike, and not mere labels.
    copies_differ = len({mode.copies for mode in modes}) > 1
    if copies_differ:
        if sum(mode.copies for mode in modes) <= _WEIGHING.max_modes:
            modes = _with_all_copies(labels, modes, seed, clock)
        else:
            complete = False
    shares = own.mean.new_tensor([mode.log_mass for mode in modes]).softmax(0).tolist()
    relabelled = any(mode.copies > 1 for mode in modes)
    shared_copies = math.gcd(*(mode.copies for mode in modes))
    modes = [mode._replace(copies=mode.copies // shared_copies) for mode in modes]
    return Modes(modes, shares, relabelled, complete, relabellings=shared_copies)


def _other_modes(labels: Labels, own: Mode, points: Tensor, seed: int, clock: Clock) -> list[Mode]:
    """The distinct Gaussians that fits from `points` reach, the best first."""
    others: list[Mode] = []
    for point in points[: _WEIGHING.max_modes]:
        mode = _rough_fit(labels.potential, point, [own, *others], seed, clock)
        if mode is not None and not any(_is_copy(labels, mode, known) for known in (own, *others)):
            others.append(mode)
    return sorted(others, key=lambda mode: -mode.elbo)


def _rough_fit(potential: Target, start: Tensor, known: list[Mode], seed: int, clock: Clock) -> Mode | None:
    """A fit from `start`, with the model's parameters held. None if it joins a `known` mode, or does not settle."""
    factor = known[0].factor.scaled(_WEIGHING.start_scale)
    iterate = Iterate(start, factor, start.new_zeros(0))
    solver = AdaptiveSolver(potential, iterate, factor.family, False, ROUGH_TOLERANCE, ROUGH_DRAWS, seed)
    known_means = torch.stack([mode.mean for mode in known])
    known_radii = _WEIGHING.same_mode * torch.stack([mode.factor.marginal_sds() for mode in known])
    with suppress(FBGVIError):  # The solver's refusal means that there is no proper optimum here.
        for _ in range(_WEIGHING.max_steps):
            clock.check()
            solver.step()
            is_at_known_mode = ((solver.iterate.mean - known_means).abs() < known_radii).all(1)
            if is_at_known_mode.any():
                return None
            if solver.outcome is not None:
                break
        if solver.outcome is None or solver.outcome.at_rest:
            return Mode(solver.iterate.mean, solver.iterate.factor, solver.elbo())
    return None


def _is_copy(labels: Labels, mode: Mode, known: Mode) -> bool:
    """Whether `mode` is the `known` one, perhaps with its labels in another order."""
    aligned = labels.aligned(mode.mean[None], known.mean, known.factor)
    firsts = first_alike(labels.potential, known.mean, known.factor, torch.cat([known.mean[None], aligned]))
    return bool(firsts[1] == 0)


def _with_mass(modes: list[Mode]) -> list[Mode]:
    """The first mode, and those others that matter."""
    least = max(mode.log_mass for mode in modes) + math.log(_WEIGHING.min_share)
    return [modes[0], *(mode for mode in modes[1:] if mode.log_mass > least)]


def _looks_complete(found: Survey) -> bool:
    """Where several high optima were each found only once, there are likely to be others that no start found."""
    high = found.heights > found.heights.max().clamp(min=0) - _WEIGHING.high
    num_found_once = int((found.hits[high] == 1).sum())
    return int(high.sum()) <= _WEIGHING.max_modes and num_found_once < 2


def _with_all_copies(labels: Labels, modes: list[Mode], seed: int, clock: Clock) -> list[Mode]:
    """`modes`, with a Gaussian of its own for each copy."""
    potential = labels.potential
    own = modes[0]._replace(copies=1)
    means = torch.stack([mode.mean for mode in modes])
    for _ in range(max(mode.copies for mode in modes) - 1):
        means = labels.neighbours(means)
        means = means[is_first(first_alike(potential, own.mean, own.factor, means))]
    return [own, *_other_modes(Labels(potential), own, means[1:], seed, clock)]
