"""One draw from each of many similar distributions: the conditionals of the new entries, given each posterior draw.

FB-GVI fits a Gaussian to the first of them. It whitens one HMC chain for each, with a step size of its own. Since no
two chains have the same target, some draws get a pair of extra chains. The difference within a pair has mean zero, so
it shows how long a chain takes to forget where it was.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import families
from ..basics.errors import FBGVIError, InputError, warn
from ..basics.tensors import resolve_seed
from ..engine.calls import attempt
from ..engine.layout import Layout, quoted
from ..families import Factor
from ..potentials.log_prob import LogProbPotential
from ..potentials.variables import Variables
from ..solvers.adaptive import AdaptiveSolver
from .fitted import FittedModel
from .repeating import Values, draws_in_a_chunk, quiet_vmap

LogDensity = Callable[[Values, Tensor], Tensor]
"""Of one point of shape (d,), given one draw of the kept latents."""


@dataclass(frozen=True)
class _Settings:
    fit_tolerance: float = 0.2
    """In sds. The Gaussian only whitens the chains, so it can be rough."""
    fit_steps: int = 100
    fit_draws: int = 2**10
    num_pairs: int = 128
    """Of extra chains. A correlation over them has a standard error of 0.09."""
    round_lengths: tuple[int, ...] = (6, 12, 24, 48, 96)
    """In transitions. Each is tried until the chains forget their state within one round."""
    acceptance: float = 0.8
    """The rate to which the step sizes are tuned."""
    least_step_share: float = 0.4
    """Each step size is scaled by a random factor between this and one, so that no chain stays stuck or in phase."""
    most_steps: int = 32
    """In one trajectory."""
    drift_errors: float = 3.0
    """The standard errors by which the mean log density may rise in a round."""


SETTINGS = _Settings()


def draw(log_density: LogDensity, layout: Layout, kept: Values, fit: FittedModel) -> Tensor:
    """One point for each draw of `kept`, of shape (n, d). It warns if the chains do not mix."""
    names = quoted(list(layout.latents))
    try:
        gaussian = _fit_gaussian(functools.partial(log_density, {k: x[0] for k, x in kept.items()}), layout)
    except FBGVIError as error:
        raise InputError(f"The new entries of {names} cannot be drawn given the factors and data. {error}") from error

    own = torch.arange(fit.num_draws, device=fit.like.device)
    paired = torch.arange(SETTINGS.num_pairs, device=own.device) % fit.num_draws
    rows = torch.cat([paired, paired, own])
    chains = _Chains(log_density, {name: value[rows] for name, value in kept.items()}, gaussian, len(rows))
    if not any(map(chains.mix, SETTINGS.round_lengths)):
        warn(
            f"The draws of the new entries of {names} are not to be trusted: the chains that draw them, given the "
            "factors and data, have not mixed. Write their prior with sample statements, so that it can be drawn from."
        )
    return gaussian.points(chains.state.white[-fit.num_draws :])


class _Gaussian(NamedTuple):
    """With what the fit has learned of running the density."""

    mean: Tensor
    factor: Factor
    chunk_size: int | None
    """None if vmap cannot run the density."""

    def points(self, white: Tensor) -> Tensor:
        return self.mean + self.factor.color(white)


def _fit_gaussian(log_density: Callable[[Tensor], Tensor], layout: Layout) -> _Gaussian:
    starts = {name: latent.to_coordinates(latent.start) for name, latent in layout.latents.items()}
    potential = LogProbPotential(lambda parts: log_density(torch.cat(list(parts.values()))), Variables(starts))
    family, seed = families.choose(None, potential), resolve_seed(None)
    solver = AdaptiveSolver(potential, None, family, False, SETTINGS.fit_tolerance, SETTINGS.fit_draws, seed)
    for _ in range(SETTINGS.fit_steps):
        if solver.outcome is None:
            solver.step()
    cost = potential.cost
    return _Gaussian(*solver.iterate[:2], None if cost.looped else draws_in_a_chunk(cost.point_bytes))


class _State(NamedTuple):
    """Each has a row for each chain, in whitened coordinates."""

    white: Tensor
    log_density: Tensor
    gradient: Tensor


class _Chains:
    """HMC in lockstep. The first chains are the pairs: one of each, and then the other of each."""

    def __init__(self, log_density: LogDensity, kept: Values, gaussian: _Gaussian, count: int) -> None:
        self._log_density, self._kept, self._gaussian = log_density, kept, gaussian
        dim = len(gaussian.mean)
        self._step_sizes = gaussian.mean.new_full((count, 1), dim**-0.25)
        self.state = self._at(gaussian.mean.new_empty(count, dim).normal_())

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
        start = end = self.state
        sizes = self._step_sizes * torch.empty_like(self._step_sizes).uniform_(SETTINGS.least_step_share, 1)
        # Up to half a turn of a standard normal, so that the average trajectory ends in an independent draw.
        most_steps = min(SETTINGS.most_steps, math.ceil(math.pi / float(sizes.median())))
        first_momentum = momentum = torch.randn_like(start.white)
        for _ in range(1 + int(torch.randint(most_steps, (), device=sizes.device))):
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
        size = self._gaussian.chunk_size or 1
        parts = [self._evaluate(points, slice(start, start + size)) for start in range(0, len(points), size)]
        values, gradients = map(torch.cat, zip(*parts, strict=True))
        gradients = self._gaussian.factor.pull(gradients.nan_to_num(0.0, 0.0, 0.0))
        return _State(white, values.nan_to_num(-torch.inf, -torch.inf, -torch.inf), gradients)

    def _evaluate(self, points: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The log densities and their gradients. Where the model fails, the density is zero."""
        kept = {name: value[rows] for name, value in self._kept.items()}
        inputs = points[rows].detach().requires_grad_()

        def run(at: Tensor) -> Tensor:
            if self._gaussian.chunk_size is None:
                return self._log_density({name: value[0] for name, value in kept.items()}, at[0])[None]
            with quiet_vmap():
                return torch.vmap(self._log_density, randomness="same")(kept, at)

        with torch.enable_grad():
            values = attempt(lambda: run(inputs), lambda: run(self._gaussian.mean.expand_as(inputs)))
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
