"""Descent from many dispersed starts at once, to find optima that a fit has missed.

Each start descends on the average of V at a fixed pair of offsets drawn from the fit. That is the ELBO as a function
of the mean, roughly. V alone would lead down the neck of any funnel, where the density is high and there is no mass.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import make_generator
from ..engine.target import Target
from ..families import Factor
from ..families.draws import normal

# The most calls of the model, for a start that has come within reach of the fit's height.
MAX_CALLS = 150
# Nats above the fit's own optimum within which another may hold mass, by being wider.
WITHIN_REACH = 15.0
# A start that is this near the fit's own optimum in every whitened coordinate is taken to have come back.
HOME = 3.0
# A start has settled when no entry of its whitened gradient is larger.
SETTLED = 0.1
# The relative error within which the fit counts as predicting V.
FORESEEN = 0.1
# Secants that each start remembers.
MEMORY = 4


class Found(NamedTuple):
    """Where the starts ended that did not come back."""

    points: Tensor
    """Shape (n, d)."""
    settled: Tensor
    """Whether each is an optimum, as opposed to a point that was still descending."""


def dispersed(potential: Target, mean: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Starts around the potential's own, at the scale on which the fit moved each site. Half keep part of the fit,
    and of those, half mirror the rest.
    """
    start = potential.start.to(mean)
    moved, sizes = mean - start, potential.layout.sizes
    reach = torch.cat([part.square().mean().sqrt().clamp(min=1.0).expand(len(part)) for part in moved.split(sizes)])
    kind = torch.arange(count, device=mean.device)[:, None] % 4
    noise = normal(count, len(mean), generator, mean.dtype)
    fresh = torch.where(kind == 3, -mean - start, noise * torch.where(kind == 0, 1.0, 1.5 * reach))
    kept = (kind >= 2) & (torch.rand(noise.shape, generator=generator, device=mean.device) < 0.5)
    return start + torch.where(kept, moved, fresh)


def search(
    potential: Target, mean: Tensor, factor: Factor, count: int, patience: int, clock: Clock, seed: int
) -> Found:
    """L-BFGS from `count` starts in lockstep, in the coordinates that whiten the fit. Row 0 starts at the fit.

    After `patience` calls of the model, only those go on that are within reach of its height.
    """
    generator = make_generator(mean.device, "search", seed, count)
    offset = factor.color(normal(1, len(mean), generator, mean.dtype).sign())

    def objective(white: Tensor) -> tuple[Tensor, Tensor]:
        centres = mean + factor.color(white)
        values, gradients = potential.evaluate_apart(torch.cat([centres + offset, centres - offset]))
        return values.view(2, -1).mean(0), factor.pull(gradients.view(2, *white.shape).mean(0))

    white = factor.whiten(torch.cat([mean[None], dispersed(potential, mean, count, generator)]) - mean)
    values, gradients = objective(white)
    # The curvature far out is unknown. That of a bowl through the start is a good first guess.
    scale = (white.norm(dim=1) / gradients.norm(dim=1)).nan_to_num(1.0, 1.0)
    scale[0] = 1.0
    length, memory, ended = torch.ones_like(values), list[tuple[Tensor, Tensor]](), []
    for call in range(1, MAX_CALLS + 1):
        clock.check()
        direction = _direction(gradients, memory, scale)
        step = length[:, None] * direction
        new_values, new_gradients = objective(white + step)
        slope, rise = (gradients * step).sum(1), new_values - values
        better = rise <= 1e-4 * slope
        change = new_gradients - gradients
        curvature = (step * change).sum(1)
        curved = better & (curvature > 0)
        weight = torch.where(curved, curvature.rsqrt(), 0.0)[:, None]
        memory = [*memory[1 - MEMORY :], ((step * weight).nan_to_num_(), (change * weight).nan_to_num_())]
        scale = torch.where(curved, curvature / change.square().sum(1), scale)
        shorter = (-slope / (2 * (rise - slope))).nan_to_num_(0.0).clamp_(0.1, 0.5)
        length = torch.where(better, torch.where(curved, (4 * length).clamp(max=1.0), 3 * length), length * shorter)
        white = torch.where(better[:, None], white + step, white)
        values = torch.where(better, new_values, values)
        gradients = torch.where(better[:, None], new_gradients, gradients)

        offsets, height = white - white[0], values - values[0]
        reach = torch.linalg.vecdot(offsets, offsets)
        # Where both V and its gradient are what the fit predicts, the way leads back to it.
        foreseen = ((2 * height - reach).abs() < FORESEEN * reach) & (
            (gradients - offsets).square().sum(1) < FORESEEN * reach
        )
        away = (offsets.abs().amax(1) > HOME) & ~foreseen
        settled = gradients.abs().amax(1) < SETTLED
        going = away & ~settled & (length > 1e-6) & values.isfinite() & (call < MAX_CALLS)
        if call >= patience:
            going &= height < WITHIN_REACH + len(mean) ** 0.5
        done = away & ~going & values.isfinite()
        going[0] = True
        if not going.all():
            ended.append((white[done], settled[done]))
            white, values, gradients, scale, length = (x[going] for x in (white, values, gradients, scale, length))
            memory = [(one[going], other[going]) for one, other in memory]
            if len(white) == 1:
                break
    points, settled = (torch.cat(parts) for parts in zip(*ended, strict=True))
    return Found(mean + factor.color(points), settled)


def _direction(gradients: Tensor, memory: list[tuple[Tensor, Tensor]], scale: Tensor) -> Tensor:
    """The two-loop recursion for each row. Each secant is scaled to unit curvature, or is zero."""
    direction, shares = -gradients, []
    for step, change in reversed(memory):
        shares.append(torch.linalg.vecdot(step, direction)[:, None])
        direction.addcmul_(shares[-1], change, value=-1)
    direction *= scale[:, None]
    for (step, change), share in zip(memory, reversed(shares), strict=True):
        direction.addcmul_(share - torch.linalg.vecdot(change, direction)[:, None], step)
    return direction
