"""Many HMC chains in lockstep, in the coordinates z that whiten a Gaussian.

The integrator follows the Gaussian's own flow exactly, as a rotation, and kicks only by what V adds to it. So the
step size depends on how far the target is from the Gaussian, and not on the dimension.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..families import Factor
from ..families.draws import normal
from ..potentials.base import Potential

# An energy error beyond this many nats is no inaccuracy: the trajectory has left the posterior.
DIVERGENCE = 1000.0
# A quarter turn takes a Gaussian to an independent draw.
QUARTER_TURN = math.pi / 2
# The most steps in one trajectory.
MAX_STEPS = 96
# The share of chains that take a much smaller step in each transition, which frees one that is stuck in a neck.
TIMID_SHARE = 0.1


class Transition(NamedTuple):
    """One move of every chain. The first four have shape (chains,)."""

    acceptance: Tensor
    diverged: Tensor
    energy: Tensor
    angle: Tensor
    """How far each chain turned. It is zero for a rejection."""
    momentum: Tensor
    num_steps: int


class Chains:
    """The states of the chains, and their common step size and path length.

    Attributes:
        white: z, of shape (chains, d).
        values: V there.
    """

    def __init__(
        self, potential: Potential, mean: Tensor, factor: Factor, white: Tensor, generator: torch.Generator
    ) -> None:
        self.potential, self.mean, self.factor, self.generator = potential, mean, factor, generator
        self.step_size, self.path, self.num_calls = 0.6, QUARTER_TURN, 0
        self.white = white
        self.values, self._force = self._evaluate(white)
        for _ in range(10):  # A start where the density is zero moves towards the mean.
            if (outside := self.values.isinf()).any():
                self.white = torch.where(outside[:, None], self.white / 2, self.white)
                self.values, self._force = self._evaluate(self.white)

    def points(self) -> Tensor:
        """x for each chain."""
        return self.mean + self.factor.color(self.white)

    def whiten_by(self, mean: Tensor, factor: Factor) -> None:
        """Go on in the coordinates of another Gaussian."""
        self.white, self.mean, self.factor = factor.whiten(self.points() - mean), mean, factor
        self.values, self._force = self._evaluate(self.white)

    def move(self, clock: Clock, target: float | None = None) -> Transition:
        """One transition. With a `target` acceptance rate, it also adapts the step size."""
        white, force = self.white, self._force
        count = min(MAX_STEPS, math.ceil(self.path / self.step_size))
        jitter, timid, level = torch.rand(3, len(white), generator=self.generator, device=white.device).to(white)
        size = min(self.step_size, self.path / count) * (0.7 + 0.6 * jitter) * torch.where(timid < TIMID_SHARE, 0.3, 1)
        size = size[:, None]
        cos, sin, first = size.cos(), size.sin(), normal(*white.shape, self.generator, white.dtype)  # type: ignore[call-arg]
        momentum = first.addcmul(force, size, value=0.5)
        for step in range(count):
            clock.check()
            white, momentum = (cos * white).addcmul_(sin, momentum), momentum.mul_(cos).addcmul_(sin, white, value=-1)
            values, force = self._evaluate(white)
            momentum.addcmul_(force, size, value=1.0 if step < count - 1 else 0.5)
        energy = self.values + first.square().sum(1) / 2
        error = (values + momentum.square().sum(1) / 2 - energy).nan_to_num_(torch.inf, torch.inf, -torch.inf)
        acceptance = (-error).clamp_(max=0.0).exp_()
        accepted = level < acceptance
        self.values = torch.where(accepted, values, self.values)
        self.white = torch.where(accepted[:, None], white, self.white)
        self._force = torch.where(accepted[:, None], force, self._force)
        if target is not None:
            miss = (float(acceptance.mean()) - target) / (1 - target)
            self.step_size = min(self.path, self.step_size * math.exp(0.25 * max(miss, -3.0)))
        return Transition(acceptance, error > DIVERGENCE, energy, count * size[:, 0] * accepted, first, count)

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """V, and the force that the Gaussian's flow leaves out."""
        self.num_calls += 1
        values, gradients = self.potential.evaluate_apart(self.mean + self.factor.color(white))
        return values, white - self.factor.pull(gradients)
