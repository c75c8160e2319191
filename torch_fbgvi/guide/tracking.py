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
from ..families.step import DEFAULT_LR
from ..gaussian import FBGVIOptimizer, GaussianVariational
from ..potentials.base import Potential


@dataclass(frozen=True)
class Averaging:
    """The draws of a step, the window of the average, and when the average counts as at rest."""

    fewest_pairs: int = 16
    most_pairs: int = 64
    """Between these, a step has as many pairs of draws as make the curvature exact for a Gaussian."""
    noise_goal: float = 0.03
    """The window is long enough to bring the noise in a mean down to this many sds."""
    shortest_window: float = 4.0
    longest_window_share: float = 1 / 3
    """Of all the steps so far."""
    settled: float = 0.1
    """The average is at rest if it moves by less than this many sds between checkpoints, and noise allows that."""
    first_checkpoint_gap: int = 10
    checkpoint_growth: float = 1.5
    decay_visits: float = 10.0
    """Where a step shows some of the latents, the step size has halved when each has been shown this often."""


AVERAGING = Averaging()


class _Checkpoint(NamedTuple):
    steps: int
    mean: Tensor
    factor: Factor


def num_tracking_draws(dim: int) -> int:
    """The draws in one step."""
    return 2 * min(AVERAGING.most_pairs, max(AVERAGING.fewest_pairs, dim + 2))


class Tracker:
    """Stochastic FB-GVI steps, and their running average. Each step sees the share `shown` of the rows' own latents."""

    def __init__(self, mean: Tensor, factor: Factor, shown: float, seed: int) -> None:
        self.family = factor.family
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
        """Those of the average."""
        return self._average._working()

    def step(self, potential: Potential, is_noisy: bool, weight: float = 1.0) -> None:
        """One step on `weight` times the potential. Unless that is a noisy estimate, the average keeps up with it."""
        self._steps += 1
        if self._shown < 1:
            # A latent is pulled hard when it is shown and not at all between. Only small steps average that out.
            decay = 1 + self._steps * self._shown / AVERAGING.decay_visits
            self._optimizer.param_groups[0]["lr"] = DEFAULT_LR * self._shown / decay
        self._measure_noise(self._backward(potential, weight))
        noise = self._noise if is_noisy else 0.0
        window = max(AVERAGING.shortest_window, noise / AVERAGING.noise_goal**2)
        window = min(window, AVERAGING.longest_window_share * self._steps)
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
            rate = min(1.0, 4 / self._steps + 0.01)
            self._noise += rate * (noise - self._noise)
            self._last_gradient = gradient

    def _judge(self, noise: float) -> None:
        mean, factor = self.mean_and_factor
        last = self._checkpoint
        moved = math.inf if last is None else factor.distance(last.mean - mean, last.factor)
        self.converged &= moved <= 2 * AVERAGING.settled
        if last is None or self._steps >= AVERAGING.first_checkpoint_gap + AVERAGING.checkpoint_growth * last.steps:
            standard_error = math.sqrt(noise / self._steps)
            self.converged = max(moved, standard_error) <= AVERAGING.settled
            self._checkpoint = _Checkpoint(self._steps, mean.clone(), factor.map_tensors(torch.clone))
