"""Following a target that changes at every step: a minibatch, or a model whose parameters are being learned."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..basics.tensors import derive_seed
from ..families import Factor
from ..families.step import DEFAULT_LR
from ..gaussian import FBGVIOptimizer, GaussianVariational
from ..potentials.base import Potential

# The fewest and the most pairs of draws in a step. Between them, as many as make the curvature exact for a Gaussian.
FEWEST_PAIRS, MOST_PAIRS = 16, 64
# Steps are averaged over as many as bring the noise in a mean down to this many sds, within the last third of all.
NOISE_GOAL = 0.03
SHORT_WINDOW = 4.0
# The average has converged when it moves less than this many sds while the steps grow by half, and noise allows that.
SETTLED = 0.1


def num_tracking_draws(dim: int) -> int:
    """The draws in one step."""
    return 2 * min(MOST_PAIRS, max(FEWEST_PAIRS, dim + 2))


class Tracker:
    """Stochastic FB-GVI steps, and their running average. Each step sees the share `shown` of the rows' own latents."""

    def __init__(self, mean: Tensor, factor: Factor, shown: float, seed: int) -> None:
        self._q, self._seed = GaussianVariational._of(mean, factor.canonical()), seed
        self._optimizer = FBGVIOptimizer(self._q, average_after=0)
        self._shown = shown
        self.family = factor.family
        self.average, self.converged = self._optimizer.q, False
        self._steps, self._noise, self._last = 0, 0.0, torch.zeros_like(mean)
        self._marked: tuple[int, Tensor, Factor] | None = None

    @property
    def mean_and_factor(self) -> tuple[Tensor, Factor]:
        """Those of the average."""
        return self.average._working()

    def step(self, potential: Potential, noisy: bool, weight: float = 1.0) -> None:
        """One step on `weight` times the potential. Unless that is a `noisy` estimate, the average keeps up with it."""
        q, state = self._q, self._optimizer.state[self._q.mean]
        self._steps += 1
        if self._shown < 1:
            # A latent is pulled hard when it is shown and not at all between. Only small steps average that out.
            self._optimizer.param_groups[0]["lr"] = DEFAULT_LR * self._shown / (1 + self._steps * self._shown / 10)
        q._seed = derive_seed(self._seed, self._steps)
        with torch.enable_grad():  # Not q(n): within user_code, the buffers of a called module are put back.
            draws = q.forward(num_tracking_draws(q.dim))
        values, gradients, _ = potential.evaluate(draws.detach())
        gradients = gradients * (weight / len(draws) + 0 * values.sum())
        q.zero_grad()
        draws.backward(gradients)
        gradient = gradients.sum(0)
        # Successive differences show the noise, and not a steady drift.
        noise = float(q._root.pull(gradient - self._last).square().mean()) / 2
        if math.isfinite(noise):
            self._last, self._noise = gradient, self._noise + (noise - self._noise) * min(1.0, 4 / self._steps + 0.01)
        window = min(self._steps / 3, max(SHORT_WINDOW, noisy * self._noise / NOISE_GOAL**2))
        state["averaged"] = max(0.0, window - 1)
        self._optimizer.step()
        if "average_mean" in state:
            self.average = self._optimizer.averaged()
        mean, factor = self.average._working()
        moved = math.inf if self._marked is None else factor.distance(self._marked[1] - mean, self._marked[2])
        self.converged &= moved <= 2 * SETTLED
        if self._marked is None or self._steps >= 10 + 1.5 * self._marked[0]:
            self.converged = moved <= SETTLED and noisy * self._noise / self._steps <= SETTLED**2
            self._marked = self._steps, mean.clone(), factor.map_tensors(torch.clone)
