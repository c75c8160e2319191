"""Where a fit begins when the user gives no Gaussian."""

from __future__ import annotations

import torch
from torch import Tensor

from ..basics.tensors import make_generator, working_dtype
from ..engine.target import Target
from ..families.normal_draws import normal

# The sd to start with. A narrow start sees the local Hessian, and rarely meets a non-finite point.
START_SD = 0.01
# The mean starts this far off, so that it leaves a saddle between symmetric modes.
START_JITTER = 0.1
# With predictors in raw units, even that can land where probabilities are clamped and gradients vanish. So both
# shrink to the first of these shares at which V no more than doubles.
START_SHARES = (1.0, 1e-2, 1e-4, 1e-6)


def cold_start(potential: Target, seed: int) -> tuple[Tensor, Tensor]:
    """The mean and the sds of a narrow Gaussian beside the potential's start."""
    mean = potential.start.to(working_dtype(potential.device))
    jitter = START_JITTER * normal(1, len(mean), make_generator(mean.device, seed, "start"), mean.dtype)[0]
    offsets = mean.new_tensor([*START_SHARES, 0.0])[:, None] * jitter
    *values, central = potential.values(mean + torch.cat([offsets, -offsets])).reshape(2, -1).amax(0).tolist()
    limit = central + max(len(mean), abs(central))
    share = next((s for s, value in zip(START_SHARES, values, strict=True) if value <= limit), START_SHARES[-1])
    return mean + share * jitter, (mean.abs() * potential.epsilon**0.5).clamp(min=share * START_SD)
