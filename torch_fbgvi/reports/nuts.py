"""Pyro's NUTS, in the coordinates that whiten a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from ..basics.errors import check_count, warn
from ..engine.calls import user_code
from ..gaussian import GaussianVariational
from ..potentials.base import Potential
from ..potentials.variables import by_name
from .summary import Summary, summarize

# From this length on, a warm-up has draws enough to improve on the fit's scales. A shorter one tunes the step alone.
MASS_WARMUP_STEPS = 150
# Above Pyro's 0.8, because a short warm-up may not have met the part of the posterior that needs the smallest step.
ACCEPTANCE = 0.9
# A chain whose worst coordinate has a smaller share of effective draws has not mixed.
MIN_EFFECTIVE_SHARE = 0.02


@dataclass(frozen=True)
class NutsRun:
    """One chain of NUTS.

    Attributes:
        draws: In constrained space, shaped as `Posterior.sample` shapes them.
        effective_sample_size: The smallest over the unconstrained coordinates.
        num_divergences: Divergent transitions after the warm-up.
        num_gradients: Evaluations of ∇V, warm-up included.
    """

    draws: Any = field(repr=False)
    effective_sample_size: float
    num_divergences: int
    num_gradients: int

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """The mean, sd and quantiles of each scalar."""
        return summarize(by_name(self.draws), quantiles)


def run_nuts(
    potential: Potential, gaussian: GaussianVariational, num_draws: int, warmup_steps: int, seed: int, progress: bool
) -> NutsRun:
    """Sample z, where x = m + Lz. The fit's covariance thus acts as a dense inverse mass matrix."""
    check_count("num_draws", num_draws, minimum=4)
    check_count("warmup_steps", warmup_steps, minimum=0)
    mean = gaussian.mean.detach()
    factor = gaussian._root
    num_gradients = 0

    def energy(state: dict[str, Tensor]) -> Tensor:
        nonlocal num_gradients
        num_gradients += 1
        return potential(mean + factor.color(state["z"]))

    adapt_mass = warmup_steps >= MASS_WARMUP_STEPS
    kernel = NUTS(
        potential_fn=energy, step_size=len(mean) ** -0.25, adapt_mass_matrix=adapt_mass, target_accept_prob=ACCEPTANCE
    )
    start = {"z": torch.zeros_like(mean)}
    chain = MCMC(kernel, num_draws, warmup_steps, initial_params=start, disable_progbar=not progress)
    with user_code(grad=True, seed=seed):
        chain.run()
    points = mean + factor.color(chain.get_samples()["z"])
    effective = float(effective_sample_size(points[None]).nan_to_num(1.0).abs().min())
    divergences = len(chain.diagnostics()["divergences"]["chain 0"])
    if divergences or effective < MIN_EFFECTIVE_SHARE * num_draws:
        warn(
            f"NUTS had {divergences} divergent transitions and {effective:.0f} effective draws of {num_draws}, so it "
            "may have missed part of the posterior. Raise warmup_steps, or reparameterise the model."
        )
    with torch.no_grad():
        return NutsRun(potential.constrain(points), effective, divergences, num_gradients)
