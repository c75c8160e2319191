"""What masks leave behind in a density: NaN that spoils the gradient, and entries of a latent that nothing uses.

Neither shows in the model's structure, so both are found by evaluating the density at a few points near its start.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...basics.errors import InputError
from ...basics.tensors import list_tensors, make_generator, map_tensors
from ...engine.calls import succeeds
from ...engine.layout import Layout, quoted
from ...families.normal_draws import normal
from .density import Density
from .first_run import FirstRun
from .run import Block
from .scoring import entry_mask
from .subsampling import SubsampledPlate
from .supports import unwrap

# Distances from the start at which a guess about the density is tested. At the start itself many latents are zero.
PROBE_SPREADS = (0.1, 1.0, 3.0)


def with_gaps_filled(density: Density) -> Density:
    """Zeros in place of NaN, in each argument where that changes no value of the density.

    A NaN predictor in a masked row spoils the gradient alone.
    """
    points = [density.layout.start(), *_probes(density)]

    def values(candidate: Density) -> Tensor:
        return torch.stack([candidate.value_and_gradient(point)[0] for point in points])

    for tensor in list_tensors([density.program.args, density.program.kwargs]):
        if not tensor.isnan().any():
            continue
        program = density.program
        args, kwargs = map_tensors(functools.partial(_fill, tensor), (program.args, program.kwargs))
        filled = replace(density, program=replace(program, args=args, kwargs=kwargs))
        if torch.allclose(values(filled), values(density), rtol=0.0, atol=0.0, equal_nan=True):
            density = filled
    return density


def _fill(chosen: Tensor, tensor: Tensor) -> Tensor:
    return tensor.masked_fill(tensor.isnan(), 0.0) if tensor is chosen else tensor


def without_idle_entries(density: Density, first: FirstRun) -> Density:
    """Leave out the masked entries of a latent that nothing uses: padding, and what `obs_mask` has observed."""
    whole = [name for name, free in first.free.items() if first.shown[name] is free]
    masks = {name: mask for name in whole if isinstance(mask := entry_mask(first.sites[name]), Tensor)}
    if not masks:
        return density
    moves_density = density.layout.split(_moves_density(density))
    latents = dict(density.layout.latents)
    for name, mask in masks.items():
        site = first.sites[name]
        num_events = site["value"].numel() // math.prod(unwrap(site["fn"]).event_shape)
        has_prior = mask.expand(site["value"].shape).reshape(num_events, -1).any(1)
        is_used = has_prior | moves_density[name].reshape(num_events, -1).bool().any(1)
        if not is_used.all():
            active = is_used.repeat_interleave(latents[name].size // num_events).nonzero()[:, 0]
            latents[name] = replace(latents[name], active=active)
    if not any(latent.size for latent in latents.values()):
        raise InputError(f"Every entry of {quoted(list(latents))} is masked out, so there is no posterior to fit.")
    return replace(density, layout=Layout(latents.values()))


def _moves_density(density: Density) -> Tensor:
    """For each coordinate, whether the log joint, without Jacobians, has a gradient in it at any probe or block."""
    found = torch.zeros_like(density.layout.start(), dtype=torch.bool)
    for point in _probes(density) or [density.layout.start()]:
        point.requires_grad_()
        for blocks in _every_block(density.plates):
            value = density.value(point, blocks, jacobian=False)
            gradient = torch.autograd.grad(value, point, materialize_grads=True)[0]
            found |= gradient.nan_to_num(0.0) != 0
    return found


def _every_block(plates: Sequence[SubsampledPlate]) -> Iterator[dict[str, Block]]:
    """Each combination of one block from every subsampled plate."""
    for starts in itertools.product(*(plate.starts for plate in plates)):
        yield {p.name: p.block(start, p.num_real(start)) for p, start in zip(plates, starts, strict=True)}


def _probes(density: Density) -> list[Tensor]:
    """A point at each of `PROBE_SPREADS` from the start, but for those at which the model raises."""
    start = density.layout.start()
    noise = normal(len(PROBE_SPREADS), len(start), make_generator(start.device, "probes"), start.dtype)
    points = [start + spread * direction for spread, direction in zip(PROBE_SPREADS, noise, strict=True)]
    return [point for point in points if succeeds(functools.partial(density.value_and_gradient, point))]
