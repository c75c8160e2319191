"""From a guess at the followed coordinates to the conditional map."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.target import Target
from . import axes
from .funnel import fit_floor, funnel_ends
from .knots import ConditionalFits, Knot, find_pattern, find_sums, one_block
from .map import ConditionalMap
from .placement import Guess

# Weakly correlated coordinates keep their own axes, since a funnel lies along the axis of its spread.
LEAST_CORRELATION = 0.5
# The bottoms of up to this many funnels are fitted. Each costs nearly as much as the map itself.
MOST_FUNNELS = 3
# Groups and what they share are eliminated in this many rounds. The states of a chain take more.
MOST_ROUNDS_OF_GROUPS = 3


class FarBelowError(Exception):
    """A climb has gained so much that the Gaussian it began from was at another optimum, or on a plateau."""

    def __init__(self, top: Tensor) -> None:
        super().__init__()
        self.top = top


class _Frame(NamedTuple):
    """What a map was made of."""

    fits: ConditionalFits
    centre: Knot
    lines: list[axes.Axis]
    first_steps: Tensor


class Builder:
    """Makes conditional maps of one target.

    Args:
        target: The posterior.
        conditional_sds: A guess at each coordinate's sd given all the others, from which the first fit starts.
        most_gain: The nats above its first fit at which a climb raises `FarBelowError`.
        seed: For the fits' draws.
        clock: It is checked between steps.
    """

    def __init__(self, target: Target, conditional_sds: Tensor, most_gain: float, seed: int, clock: Clock) -> None:
        self._target = target
        self._conditional_sds = conditional_sds
        self._seed = seed
        self._clock = clock
        self._fits: ConditionalFits | None = None
        self._latest: _Frame | None = None
        self._most_gain = most_gain
        self._first_elbo: float | None = None

    def build(self, guess: Guess) -> ConditionalMap | None:
        """None if the fits fail or are slow, or if the map would cost too much."""
        fits = self._fits_for(guess)
        root, is_singular = torch.linalg.cholesky_ex(_without_weak_correlations(guess.covariance))
        if fits is None or is_singular:
            return None
        start = fits.centre(guess.point, self._conditional_sds)
        if start is None:
            return None

        directions = (root / root.diagonal()).mT
        steps = axes.first_steps(directions, root.diagonal())
        if self._first_elbo is None:
            self._first_elbo = start.elbo
        too_high = self._first_elbo + self._most_gain
        centre = axes.climb(fits, start, steps, too_high)
        if centre.elbo > too_high:
            raise FarBelowError(fits.whole_mean(centre))
        self._conditional_sds = self._conditional_sds.masked_scatter(fits.free, centre.factor.conditional_sds())

        if not axes.is_nearly_gaussian(fits, centre, steps):
            return None
        lines = axes.through(fits, centre, directions, steps)
        if any(len(line.knots) < 2 for line in lines):
            return None
        self._latest = _Frame(fits, centre, lines, steps)
        return ConditionalMap(fits, centre, lines)

    def deepened(self) -> Iterator[list[ConditionalMap]]:
        """Versions of the latest map with further fits at the bottom of a funnel, in batches of rising cost."""
        assert self._latest is not None
        if not funnel_ends(self._latest.centre, self._latest.lines):
            return
        # The deepest funnel need not be the one that holds mass, so a few are tried.
        yield _with_floors(self._latest, MOST_FUNNELS)
        # At that depth a chain is hard to fit or to interpolate in any order but that of time.
        if dense := self._as_one_block(self._latest):
            yield _with_floors(dense, 1)

    def _as_one_block(self, frame: _Frame) -> _Frame | None:
        """The same axes with dense fits, if the model holds a chain and is small enough."""
        followed = frame.fits.followed
        point = frame.fits.whole_mean(frame.centre)
        is_a_chain = len(frame.fits.pattern.rounds) > MOST_ROUNDS_OF_GROUPS
        pattern = one_block(self._target, followed, point) if is_a_chain else None
        if pattern is None:
            return None
        fits = ConditionalFits(self._target, followed, pattern, self._seed, self._clock)
        centre = fits.centre(point, self._conditional_sds)
        if centre is None:
            return None
        directions = torch.stack([line.direction for line in frame.lines])
        lines = axes.through(fits, centre, directions, frame.first_steps)
        is_usable = all(len(line.knots) > 1 for line in lines)
        return _Frame(fits, centre, lines, frame.first_steps) if is_usable else None

    def _fits_for(self, guess: Guess) -> ConditionalFits | None:
        if self._fits is None or not torch.equal(self._fits.followed, guess.followed):
            held = self._target, guess.followed, guess.point
            structure = find_pattern(*held) or find_sums(*held)
            if structure is None:
                return None
            self._fits = ConditionalFits(self._target, guess.followed, structure, self._seed, self._clock)
        return self._fits


def _with_floors(frame: _Frame, most_funnels: int) -> list[ConditionalMap]:
    """A map for each of the deepest funnels, but for those where a fit fails."""
    fits, centre, lines, _ = frame
    floors = [fit_floor(fits, centre, lines, end) for end in funnel_ends(centre, lines)[:most_funnels]]
    return [ConditionalMap(fits, centre, lines, floor) for floor in floors if floor is not None]


def _without_weak_correlations(covariance: Tensor) -> Tensor:
    """Only the blocks of coordinates that strong correlations connect, which leaves it positive definite."""
    sds = covariance.diagonal().sqrt()
    connected = (covariance.abs() > LEAST_CORRELATION * sds.outer(sds)).to(covariance)
    return covariance * (torch.linalg.matrix_power(connected, len(sds)) > 0)
