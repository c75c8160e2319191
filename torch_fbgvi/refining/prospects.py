"""Whether a Gaussian with more correlations would serve the chains better than the one that they have.

In its own coordinates a perfect Gaussian has the gradient z at z. What the true gradient adds to that has a linear
part, which a better Gaussian removes, and a rest, which none does.
"""

from __future__ import annotations

import torch

from ..engine.target import Target
from ..families.normal_draws import normal
from ..solvers.modes import Mode

# The two parts are compared at this many draws.
NUM_PROBES = 16
# The share of a draw's offset at which the gradient is taken to be linear.
NEAR = 0.1
# The linear part must be this many times the rest.
LEAST_RATIO = 2.0


def correlations_would_help(target: Target, mode: Mode, generator: torch.Generator) -> bool:
    """Whether most of what the Gaussian misses in the gradient is linear."""
    white = normal(NUM_PROBES, target.dim, generator, mode.mean.dtype)
    offsets = mode.factor.color(white)
    _, gradients = target.evaluate_apart(mode.mean + torch.cat([offsets, NEAR * offsets, -NEAR * offsets]))
    whole, ahead, behind = mode.factor.pull(gradients).view(3, *white.shape)
    linear = (ahead - behind) / (2 * NEAR)
    nonlinear = whole - (ahead + behind) / 2 - linear
    return bool((linear - white).norm(dim=1).median() > LEAST_RATIO * nonlinear.norm(dim=1).median())
