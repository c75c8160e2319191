"""Where a fit begins when the user gives no Gaussian."""

from __future__ import annotations

import torch
from torch import Tensor

from ..basics.tensors import make_generator, working_dtype
from ..engine.target import Target
from ..families.normal_draws import normal

# The sd to start with. A narrow start sees the local Hessian, and rarely meets a non-finite point.
START_SD = 0.01
# The sd of the noise that is added to the starting mean, so that it leaves a saddle between symmetric modes.
START_JITTER = 0.1
# With predictors in raw units, the noise can land where probabilities are clamped and gradients vanish. So the noise
# and the sd are both multiplied by the first of these factors at which V no more than doubles.
SHRINKAGES = (1.0, 1e-2, 1e-4, 1e-6)


def cold_start(potential: Target, seed: int) -> tuple[Tensor, Tensor]:
    """The mean and the sds of a narrow Gaussian beside the potential's start."""
    mean = potential.start.to(working_dtype(potential.device))
    generator = make_generator(mean.device, seed, "start")
    jitter = START_JITTER * normal(1, len(mean), generator, mean.dtype)[0]
    shrinkage = _safe_shrinkage(potential, mean, jitter)
    least_resolvable_sds = mean.abs() * potential.epsilon**0.5
    return mean + shrinkage * jitter, least_resolvable_sds.clamp(min=shrinkage * START_SD)


def _safe_shrinkage(potential: Target, mean: Tensor, jitter: Tensor) -> float:
    """The largest of `SHRINKAGES` at which V stays moderate on both sides of `mean`, or else the smallest."""
    offsets = mean.new_tensor([*SHRINKAGES, 0.0])[:, None] * jitter
    both_sides = potential.values(mean + torch.cat([offsets, -offsets])).reshape(2, -1)
    *values, value_at_mean = both_sides.amax(0).tolist()
    limit = value_at_mean + max(len(mean), abs(value_at_mean))
    for shrinkage, value in zip(SHRINKAGES, values, strict=True):
        if value <= limit:
            return shrinkage
    return SHRINKAGES[-1]
