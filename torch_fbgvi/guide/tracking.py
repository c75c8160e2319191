"""Following a target that changes at every step: a minibatch, or a model whose parameters are being learned.

Each step is a stochastic FB-GVI step on many draws. The guide holds a running average of those steps, whose window
grows with the noise in the gradients.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.tensors import derive_seed
from ..families import Factor
from ..families.trust_region import DEFAULT_LR
from ..gaussian import FBGVIOptimizer, GaussianVariational
from ..potentials.base import Potential


@dataclass(frozen=True)
class _Steps:
    """The draws and the size of a step."""

    fewest_pairs: int = 16
    """A step has d + 2 pairs of draws, which make the curvature exact for a Gaussian. Fewer than this save no time."""
    most_pairs: int = 64
    """More pairs than this would cost more than the script's own step, and the average makes up for them."""
    decay_visits: float = 10.0
    """Where a step shows only some of the latents, the step size has halved when each has been shown this often."""


@dataclass(frozen=True)
class _Window:
    """Over how many steps the average runs."""

    noise_goal: float = 0.03
    """The window is long enough to bring the noise in a mean down to this many sds."""
    shortest: float = 4.0
    """Without noise in the data, this many steps still smooth that of the draws, and hardly lag behind."""
    longest_share: float = 1 / 3
    """The window spans at most this share of the steps so far, so that it forgets the start."""
    noise_forgetting: float = 4.0
    """The noise is measured over about the last 1/noise_forgetting of the steps."""
    least_noise_rate: float = 0.01
    """That measure forgets at least at this rate, so that it follows a change of batch size late in a run."""


@dataclass(frozen=True)
class _Rest:
    """When the average counts as at rest."""

    tolerance: float = 0.1
    """It must move by fewer sds than this between two checkpoints, and its standard error must be as small."""
    least_gap: int = 10
    """Checkpoints are at least this many steps apart, since one step moves little even far from the optimum."""
    growth: float = 1.5
    """Each checkpoint comes this many times as late as the one before, so that their windows hardly overlap."""


STEPS = _Steps()
WINDOW = _Window()
REST = _Rest()


class _Checkpoint(NamedTuple):
    steps: int
    mean: Tensor
    factor: Factor


def num_tracking_draws(dim: int) -> int:
    """The draws in one step."""
    return 2 * min(STEPS.most_pairs, max(STEPS.fewest_pairs, dim + 2))


class Tracker:
    """Stochastic FB-GVI steps, and their running average.

    Args:
        mean: Where to begin, with `factor`, whose family it keeps.
        shown: The share of a latent's entries that each step shows.
        suits_batches: Whether the family was chosen for data that come in batches.
        seed: Decides the draws.
    """

    def __init__(self, mean: Tensor, factor: Factor, shown: float, suits_batches: bool, seed: int) -> None:
        self.family = factor.family
        self.suits_batches = suits_batches
        self.converged = False
        self._q = GaussianVariational._of(mean, factor.canonical())
        self._optimizer = FBGVIOptimizer(self._q, average_after=0)
        self._average = self._q
        self._shown = shown
        self._seed = seed
        self._steps = 0
        self._noise = 0.0
        """The variance of an entry of the whitened gradient."""
        self._last_gradient = torch.zeros_like(mean)
        self._checkpoint: _Checkpoint | None = None

    @property
    def mean_and_factor(self) -> tuple[Tensor, Factor]:
        """The Gaussian that the guide should hold, which is the average."""
        return self._average._working()

    def step(self, potential: Potential, is_noisy: bool, weight: float = 1.0) -> None:
        """One step on `weight` times the potential. Unless that is a noisy estimate, the average keeps up with it."""
        self._steps += 1
        if self._shown < 1:
            # A latent is pulled hard when it is shown and not at all between. Only small steps average that out.
            decay = 1 + self._steps * self._shown / STEPS.decay_visits
            self._optimizer.param_groups[0]["lr"] = DEFAULT_LR * self._shown / decay
        self._measure_noise(self._backward(potential, weight))
        noise = self._noise if is_noisy else 0.0
        window = max(WINDOW.shortest, noise / WINDOW.noise_goal**2)
        window = min(window, WINDOW.longest_share * self._steps)
        # The optimizer gives a new iterate the weight 1 / (averaged + 1).
        state = self._optimizer.state[self._q.mean]
        state["averaged"] = max(0.0, window - 1)
        self._optimizer.step()
        if "average_mean" in state:
            self._average = self._optimizer.averaged()
        self._judge(noise)

    def _backward(self, potential: Potential, weight: float) -> Tensor:
        """Give the optimizer the gradients at new draws, and return their mean."""
        q = self._q
        q._seed = derive_seed(self._seed, self._steps)
        with torch.enable_grad():  # Not q(n): within user_code, the buffers of a called module are put back.
            draws = q.forward(num_tracking_draws(q.dim))
        values, gradients, _ = potential.evaluate(draws.detach())
        nan_if_failed = 0 * values.sum()
        gradients = gradients * (weight / len(draws) + nan_if_failed)
        q.zero_grad()
        draws.backward(gradients)
        return gradients.sum(0)

    def _measure_noise(self, gradient: Tensor) -> None:
        """Successive differences show the noise, and not a steady drift."""
        noise = float(self._q._root.pull(gradient - self._last_gradient).square().mean()) / 2
        if math.isfinite(noise):
            rate = min(1.0, WINDOW.noise_forgetting / self._steps + WINDOW.least_noise_rate)
            self._noise += rate * (noise - self._noise)
            self._last_gradient = gradient

    def _judge(self, noise: float) -> None:
        """Convergence is granted only at a checkpoint, but a large move takes it away at any step."""
        mean, factor = self.mean_and_factor
        last = self._checkpoint
        moved = math.inf if last is None else factor.distance(last.mean - mean, last.factor)
        self.converged &= moved <= 2 * REST.tolerance
        is_checkpoint = last is None or self._steps >= REST.least_gap + REST.growth * last.steps
        if is_checkpoint:
            standard_error = math.sqrt(noise / self._steps)
            self.converged = max(moved, standard_error) <= REST.tolerance
            self._checkpoint = _Checkpoint(self._steps, mean.clone(), factor.map_tensors(torch.clone))
