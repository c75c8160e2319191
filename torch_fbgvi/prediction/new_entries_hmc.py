"""One draw from each of many similar distributions: the conditionals of the new entries, given each posterior draw.

A Gaussian that was fitted to the first of them whitens one HMC chain for each, with a step size of its own. Since no
two chains have the same target, some draws get a pair of extra chains. The difference within a pair has mean zero, so
it shows how long a chain takes to forget where it was.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine.batching import quiet_vmap
from ..engine.calls import attempt
from .new_entries_fit import RoughFit, warn_of_draws
from .repeating import Values, draws_in_a_chunk

LogDensity = Callable[[Values, Tensor], Tensor]
"""The log density at one point of shape (d,), given one draw of the kept latents."""


@dataclass(frozen=True)
class _Settings:
    """How the chains move, and when they count as mixed."""

    num_pairs: int = 128
    """The pairs of extra chains. A correlation over this many has a standard error of 0.09."""
    round_lengths: tuple[int, ...] = (6, 12, 24, 48, 96)
    """The transitions in a round. They are doubled until the chains forget their state within one round."""
    acceptance: float = 0.8
    """The rate to which the step sizes are tuned, which is the usual one for HMC."""
    least_step_share: float = 0.4
    """Each step size is scaled by a random factor between this and one, so that no chain stays stuck or in phase."""
    most_steps: int = 32
    """The most leapfrog steps in one trajectory. It bounds the cost where the step sizes have become tiny."""
    drift_errors: float = 3.0
    """The mean log density may change by this many standard errors in a round, which chance seldom exceeds."""


SETTINGS = _Settings()


def draw(log_density: LogDensity, kept: Values, gaussian: RoughFit, num_draws: int) -> Tensor:
    """One point for each draw of `kept`, of shape (n, d). It warns if the chains do not mix."""
    device = gaussian.mode.mean.device
    paired = torch.arange(SETTINGS.num_pairs, device=device) % num_draws
    rows = torch.cat([paired, paired, torch.arange(num_draws, device=device)])
    chains = _Chains(log_density, {name: value[rows] for name, value in kept.items()}, gaussian, len(rows))
    if not any(map(chains.mix, SETTINGS.round_lengths)):
        warn_of_draws(gaussian, "the chains have not mixed")
    return gaussian.points(chains.state.white[-num_draws:])


class _State(NamedTuple):
    """Where the chains are, in whitened coordinates. Each field has a row for each chain."""

    white: Tensor
    log_density: Tensor
    gradient: Tensor


class _Chains:
    """HMC in lockstep. The first chains are the pairs: one of each, and then the other of each."""

    def __init__(self, log_density: LogDensity, kept: Values, gaussian: RoughFit, count: int) -> None:
        self._log_density = log_density
        self._kept = kept
        self._gaussian = gaussian
        self._cost = gaussian.potential.cost
        mean = gaussian.mode.mean
        self._step_sizes = mean.new_full((count, 1), len(mean) ** -0.25)  # The scaling that keeps acceptance level.
        self.state = self._at(mean.new_empty(count, len(mean)).normal_())

    def mix(self, length: int) -> bool:
        """Tune for a round, and test for another. If the chains pass, they take one more."""
        self._advance(length, tuning=True)
        before = self.state
        self._advance(length)
        if _remembers(before.white, self.state.white) or _drifts(before.log_density, self.state.log_density):
            return False
        self._advance(length)
        return True

    def _advance(self, length: int, tuning: bool = False) -> None:
        for count in range(1, length + 1):
            acceptance = self._move()
            if tuning:
                self._step_sizes *= (2 / math.sqrt(count) * (acceptance - SETTINGS.acceptance)).exp()[:, None]

    def _move(self) -> Tensor:
        """One transition of every chain. Returns the chances of acceptance."""
        start = self.state
        sizes = self._step_sizes * torch.empty_like(self._step_sizes).uniform_(SETTINGS.least_step_share, 1)
        # Up to half a turn of a standard normal, so that the average trajectory ends in an independent draw.
        most_steps = min(SETTINGS.most_steps, math.ceil(math.pi / float(sizes.median())))
        first_momentum = torch.randn_like(start.white)
        num_steps = 1 + int(torch.randint(most_steps, (), device=sizes.device))
        end, momentum = start, first_momentum
        for _ in range(num_steps):
            momentum = momentum + sizes / 2 * end.gradient
            end = self._at(end.white + sizes * momentum)
            momentum = momentum + sizes / 2 * end.gradient
        kinetic_gain = (momentum.square().sum(1) - first_momentum.square().sum(1)) / 2
        acceptance = (end.log_density - start.log_density - kinetic_gain).clamp(max=0.0).exp().nan_to_num(0.0)
        taken = torch.rand_like(acceptance) < acceptance
        self.state = _State(
            torch.where(taken[:, None], end.white, start.white),
            torch.where(taken, end.log_density, start.log_density),
            torch.where(taken[:, None], end.gradient, start.gradient),
        )
        return acceptance

    def _at(self, white: Tensor) -> _State:
        points = self._gaussian.points(white)
        size = 1 if self._cost.looped else draws_in_a_chunk(self._cost.point_bytes)
        parts = [self._evaluate(points, slice(start, start + size)) for start in range(0, len(points), size)]
        values, gradients = map(torch.cat, zip(*parts, strict=True))
        gradients = self._gaussian.mode.factor.pull(gradients.nan_to_num(0.0, 0.0, 0.0))
        return _State(white, values.nan_to_num(-torch.inf, -torch.inf, -torch.inf), gradients)

    def _evaluate(self, points: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The log densities and their gradients. Where the model fails, the density is zero."""
        kept = {name: value[rows] for name, value in self._kept.items()}
        inputs = points[rows].detach().requires_grad_()

        def run(at: Tensor) -> Tensor:
            if self._cost.looped:
                return self._log_density({name: value[0] for name, value in kept.items()}, at[0])[None]
            with quiet_vmap():
                return torch.vmap(self._log_density, randomness="same")(kept, at)

        with torch.enable_grad():
            values = attempt(lambda: run(inputs), lambda: run(self._gaussian.mode.mean.expand_as(inputs)))
            if isinstance(values, Exception):
                return inputs.new_full(inputs.shape[:1], -torch.inf), torch.zeros_like(inputs)
            return values.detach(), torch.autograd.grad(values.sum(), inputs)[0]


def _remembers(before: Tensor, after: Tensor) -> bool:
    """Whether the sign or the size of the difference within the pairs has outlasted a round, in any coordinate."""

    def features(white: Tensor) -> Tensor:
        differences = white[: SETTINGS.num_pairs] - white[SETTINGS.num_pairs : 2 * SETTINGS.num_pairs]
        sizes = differences.abs()
        return torch.cat([differences, sizes - sizes.median(0).values], 1).sign()

    correlations = (features(before) * features(after)).mean(0)
    largest_by_chance = 1 + math.sqrt(2 * math.log(len(correlations)))
    return float(correlations.max()) > largest_by_chance / math.sqrt(SETTINGS.num_pairs)


def _drifts(before: Tensor, after: Tensor) -> bool:
    """Whether the chains are still on their way to where their densities are high."""
    changes = after - before
    return not changes.mean().abs() < SETTINGS.drift_errors * changes.std() / math.sqrt(len(changes))
