"""Many HMC chains in lockstep, in coordinates where the target is roughly a standard normal.

The integrator follows that normal's own flow exactly, as a rotation, and kicks only by what V adds to it. So the step
size depends on how far the target is from the normal, and not on the dimension.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.coordinates import Transformed
from ..families.normal_draws import normal
from .preconditioner import Preconditioner

# A quarter turn takes a Gaussian to an independent draw.
QUARTER_TURN = math.pi / 2


@dataclass(frozen=True)
class _Integration:
    divergence: float = 1000.0
    """An energy error beyond this many nats is no inaccuracy: the trajectory has left the posterior."""
    first_step_size: float = 0.5
    """It is what most posteriors adapt to under a good map."""
    largest_step_size: float = 1.8
    """About a quarter turn. Even a Gaussian gains nothing from a longer step."""
    change_range: tuple[float, float] = (0.4, 2.0)
    """Bounds on the factor by which one transition can change the step size."""
    most_retreats: int = 10
    """A start where the density is zero moves halfway to the centre, up to this many times."""
    most_steps: int = 128
    """In one trajectory."""
    jitter: float = 0.3
    """Each chain's step size varies by up to this share, so that no coordinate keeps returning to its start."""
    small_step_share: float = 0.1
    """In each transition this share of the chains takes smaller steps, which frees one that is stuck in a neck."""
    small_step: float = 0.3
    """The factor on their step size."""


INTEGRATION = _Integration()


class Position(NamedTuple):
    """Where the chains are. `values` has shape (chains,), and the others (chains, d)."""

    white: Tensor
    values: Tensor
    force: Tensor
    """What the normal's flow leaves out."""
    target_points: Tensor
    target_gradients: Tensor
    """In the target's coordinates, which the preconditioner leads to."""
    points: Tensor
    """In the model's own coordinates."""

    def where(self, taken: Tensor, other: Position) -> Position:
        """This position for the chains that `taken` marks, and `other` for the rest."""
        masks = (taken if own.ndim == 1 else taken[:, None] for own in self)
        return Position(*map(torch.where, masks, self, other))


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

    Args:
        target: The posterior, in the coordinates of some map.
        preconditioner: From the chains' coordinates to those.
        white: The starts, of shape (chains, d).
        generator: For the momenta.
    """

    def __init__(
        self, target: Transformed, preconditioner: Preconditioner, white: Tensor, generator: torch.Generator
    ) -> None:
        self.target = target
        self.preconditioner = preconditioner
        self.generator = generator
        self.step_size = INTEGRATION.first_step_size
        self.path = QUARTER_TURN
        self.num_calls = 0
        self._spare_steps = 0.5
        self.position = self._at(white)
        for _ in range(INTEGRATION.most_retreats):
            outside = ~self.position.values.isfinite()
            if not outside.any():
                break
            self.position = self._at(self.position.white / 2).where(outside, self.position)

    def __len__(self) -> int:
        return len(self.position.white)

    @property
    def mean_steps(self) -> float:
        """In one trajectory."""
        return min(INTEGRATION.most_steps, max(1.0, self.path / self.step_size))

    def precondition(self, preconditioner: Preconditioner) -> None:
        """Go on from the same points in other coordinates."""
        self.preconditioner = preconditioner
        self.position = self._at(preconditioner.inverse(self.position.target_points))

    def move(self, clock: Clock) -> Transition:
        """One transition. If the time runs out, the chains stay where they were."""
        start = self.position
        num_steps = self._next_steps()
        count, dim = start.white.shape
        uniforms = torch.rand(3, count, generator=self.generator, device=start.white.device).to(start.white)
        sizes = self._step_sizes(*uniforms[:2])
        first_momentum = normal(count, dim, self.generator, start.white.dtype)
        end, momentum = self._integrate(first_momentum, sizes[:, None], num_steps, clock)
        energy = start.values + first_momentum.square().sum(1) / 2
        end_energy = end.values + momentum.square().sum(1) / 2
        error = (end_energy - energy).nan_to_num_(torch.inf, torch.inf, -torch.inf)
        acceptance = (-error).clamp_(max=0.0).exp_()
        accepted = uniforms[2] < acceptance
        self.position = end.where(accepted, start)
        angle = num_steps * sizes * accepted
        return Transition(acceptance, error > INTEGRATION.divergence, energy, angle, first_momentum, num_steps)

    def adapt_step_size(self, acceptances: Tensor, wanted_acceptance: float, gain: float) -> None:
        """Move the step size towards the one at which that share is accepted. A `gain` of one goes all the way."""
        excess = _energy_error_sd(float(acceptances.mean())) / _energy_error_sd(wanted_acceptance)
        least, most = INTEGRATION.change_range
        change = min(max(excess**-0.5, least), most)
        self.step_size = min(INTEGRATION.largest_step_size, self.step_size * change**gain)

    def _next_steps(self) -> int:
        """Whole numbers whose average is `mean_steps`."""
        whole, self._spare_steps = divmod(self._spare_steps + self.mean_steps, 1)
        return int(whole)

    def _step_sizes(self, for_jitter: Tensor, for_small: Tensor) -> Tensor:
        sizes = self.step_size * (1 + INTEGRATION.jitter * (2 * for_jitter - 1))
        return torch.where(for_small < INTEGRATION.small_step_share, INTEGRATION.small_step * sizes, sizes)

    def _integrate(self, momentum: Tensor, sizes: Tensor, num_steps: int, clock: Clock) -> tuple[Position, Tensor]:
        cos = sizes.cos()
        sin = sizes.sin()

        def rotated(white: Tensor) -> Tensor:
            """It turns `momentum` too, in place."""
            clock.check()
            turned = (cos * white).addcmul_(sin, momentum)
            momentum.mul_(cos).addcmul_(sin, white, value=-1)
            return turned

        momentum = momentum.addcmul(self.position.force, sizes, value=0.5)
        white = self.position.white
        for _ in range(num_steps - 1):
            white = rotated(white)
            momentum.addcmul_(self._force(white), sizes)
        end = self._at(rotated(white))
        return end, momentum.addcmul_(end.force, sizes, value=0.5)

    def _force(self, white: Tensor) -> Tensor:
        """Within a trajectory nothing else is needed, and the model is faster without its value."""
        self.num_calls += 1
        return white - self.preconditioner.gradients(self.target, white)

    def _at(self, white: Tensor) -> Position:
        self.num_calls += 1
        mapped = self.preconditioner.forward(white)
        values, gradients, points = self.target.visit(mapped.points)
        force = white - mapped.pull(gradients)
        return Position(white, values - mapped.log_determinant, force, mapped.points, gradients, points)


def _energy_error_sd(acceptance: float) -> float:
    """Of a normal energy error at which this share is accepted. It grows as the square of the step size."""
    return -2 * NormalDist().inv_cdf(min(max(acceptance, 1e-6), 1 - 1e-6) / 2)
