"""The full-data log density of a Pyro model, assembled from runs."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...basics.tensors import working_dtype
from ...engine.layout import Layout
from ...engine.model import Term
from ...engine.vmap_stand_ins import batchable
from .checks import bounds_kept
from .run import Block, Program, Run
from .scoring import log_jacobian, log_joint
from .subsampling import BlockGroup, SubsampledPlate, group_blocks
from .supports import circle_centre, log_window


@dataclass(frozen=True)
class Density:
    """Everything that evaluating a model needs."""

    program: Program
    layout: Layout
    moving_supports: frozenset[str] = frozenset()
    """Observed sites whose support must be checked in every run."""
    paths: tuple[Mapping[str, int], ...] = ({},)
    """Every joint value of the discrete latents that are summed out one run at a time."""
    plates: tuple[SubsampledPlate, ...] = ()
    group_size: int = 1
    """How many blocks of the subsampled plates vmap runs at once."""
    bounds: frozenset[str] = frozenset()
    """The keys of `bounds_kept` that every run checks."""
    windows: tuple[str, ...] = ()
    """The angles that are limited to about one turn."""

    def terms(self, stride: int = 1) -> list[Term]:
        """The summands of V, from every `stride`-th block of data."""
        if not self.plates:
            return [self.value]
        groups = group_blocks(self.plates, self.group_size, stride)
        return [functools.partial(self._group_value, group) for group in groups]

    def value(self, point: Tensor, blocks: Mapping[str, Block] | None = None, jacobian: bool = True) -> Tensor:
        """V at one point of shape (d,), as estimated from one block of each subsampled plate."""
        free = self.layout.split(point)
        runs = (Run(self.program, free, blocks, path).execute() for path in self.paths)
        totals = [self._log_density(run, point, jacobian) for run in runs]
        return -(totals[0] if len(totals) == 1 else torch.stack(totals).logsumexp(0))

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """V and ∇V on all the data, by plain runs at one point of shape (d,)."""
        point = point.detach().to(working_dtype(point.device)).requires_grad_()
        value = point.new_zeros(())
        gradient = torch.zeros_like(point)
        for term in self.terms():
            part = term(point)
            value += part.detach()
            if part.requires_grad:
                gradient += torch.autograd.grad(part, point, materialize_grads=True)[0]
        return value, gradient

    def blocks_at(self, starts: Tensor, num_real: tuple[int, ...]) -> dict[str, Block]:
        """The block of each subsampled plate that begins at the matching entry of `starts`."""
        return {p.name: p.block(start, n) for p, start, n in zip(self.plates, starts.unbind(), num_real, strict=True)}

    def first_blocks(self) -> dict[str, Block]:
        """One block of each subsampled plate, for runs that need no particular rows."""
        return {plate.name: plate.block(0, plate.block_size) for plate in self.plates}

    def spread_blocks(self, most: int) -> list[dict[str, Block]]:
        """Up to `most` choices of one block for each subsampled plate, evenly spaced through the data."""
        count = min(most, max((len(plate.starts) for plate in self.plates), default=1))

        def block(plate: SubsampledPlate, choice: int) -> Block:
            return plate.block(plate.starts[choice * len(plate.starts) // count], plate.block_size)

        return [{plate.name: block(plate, choice) for plate in self.plates} for choice in range(count)]

    def _log_density(self, run: Run, point: Tensor, jacobian: bool) -> Tensor:
        total = log_joint(run, point.dtype, self.moving_supports)
        if jacobian:
            total = total + log_jacobian(run, self.layout)
        for name in self.windows:
            site = run.sites[name]
            total = total + log_window(site["value"] - circle_centre(site["fn"])).sum()
        if self.bounds:
            kept = torch.stack([kept for key, kept in bounds_kept(run.sites).items() if key in self.bounds])
            total = total + torch.where(kept.all(), 0.0, -torch.inf)
        # Where every prior is flat and there are no data, the density must still depend on the point.
        return total if isinstance(total, Tensor) else point.sum() * 0

    def _group_value(self, group: BlockGroup, point: Tensor) -> Tensor:
        def on_block(starts: Tensor) -> Tensor:
            return self.value(point, self.blocks_at(starts, group.num_real))

        if len(group.starts) == 1:
            return group.weight * on_block(group.starts[0])
        with batchable():
            return group.weight * torch.vmap(on_block, randomness="same")(group.starts).sum()
