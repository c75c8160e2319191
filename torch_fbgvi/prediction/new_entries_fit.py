"""The library's own inference, turned on the new entries of a request."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import families
from ..basics.clock import Clock
from ..basics.errors import FBGVIError, InputError, warn
from ..basics.tensors import make_generator, resolve_seed
from ..engine.layout import Layout, quoted
from ..families.normal_draws import normal
from ..potentials.base import Potential
from ..potentials.log_prob import LogProbPotential
from ..potentials.variables import Variables
from ..refining import ladder
from ..sampling import importance
from ..solvers.adaptive import AdaptiveSolver
from ..solvers.modes import Mode


@dataclass(frozen=True)
class _Settings:
    """The limits of the fit. Its Gaussian is corrected afterwards, so it can be rough."""

    tolerance: float = 0.2
    """The error to accept in a mean or a log sd, in sds."""
    most_steps: int = 100
    """A fit that has not ended after this many steps is used as it is."""
    most_draws: int = 2**10
    """The largest set of draws, which is enough for that tolerance."""


SETTINGS = _Settings()


class RoughFit(NamedTuple):
    """A Gaussian over the new entries, in unconstrained space."""

    potential: Potential
    mode: Mode

    def points(self, white: Tensor) -> Tensor:
        """From standard normal rows to the Gaussian's."""
        return self.mode.mean + self.mode.factor.color(white)


def fit_roughly(log_density: Callable[[Tensor], Tensor], layout: Layout) -> RoughFit:
    """FB-GVI on a density of one point of shape (d,). A refusal names the sites of `layout`."""
    starts = {name: latent.to_coordinates(latent.start) for name, latent in layout.latents.items()}
    try:
        potential = LogProbPotential(lambda parts: log_density(torch.cat(list(parts.values()))), Variables(starts))
        family = families.choose(None, potential)
        seed = resolve_seed(None)
        solver = AdaptiveSolver(potential, None, family, False, SETTINGS.tolerance, SETTINGS.most_draws, seed)
        for _ in range(SETTINGS.most_steps):
            if solver.outcome is None:
                solver.step()
    except FBGVIError as error:
        names = quoted(list(starts))
        raise InputError(f"The new entries of {names} cannot be drawn given the factors and data. {error}") from error
    return RoughFit(potential, Mode(solver.iterate.mean, solver.iterate.factor, solver.elbo()))


def refined_draws(fit: RoughFit, num_draws: int) -> Tensor:
    """Draws of shape (n, d) from the fit's own density, by the means of `refine`."""
    seed = resolve_seed(None)
    mean = fit.mode.mean
    answer, status = ladder.refine(fit.potential, ladder.Start(fit.mode, None, False), seed, Clock(), False)
    if status == "interrupted":
        raise KeyboardInterrupt
    if answer.doubt:
        warn_of_draws(fit, answer.doubt)
    generator = make_generator(mean.device, seed)
    if answer.centre is None or answer.offsets is None:
        return fit.points(normal(num_draws, len(mean), generator, mean.dtype))
    weights = mean.new_ones(len(answer.offsets)) if answer.weights is None else answer.weights
    return answer.centre + answer.offsets[importance.choose(weights, num_draws, generator)]


def warn_of_draws(fit: RoughFit, reason: str) -> None:
    """Say that the draws of the new entries have failed their check."""
    warn(
        f"The draws of the new entries of {quoted(list(fit.potential.layout.latents))}, given the factors and data, "
        f"are not to be trusted: {reason}. Write their prior with sample statements, so that it can be drawn from."
    )
