"""`from_pyro`, and the potential that it returns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ...basics.errors import InputError
from ..base import PILOT_ROWS, Potential, Term
from ..batching import Batching, plan_batching
from ..calls import user_code
from .discovery import discover
from .parameters import find_parameters
from .run import Program, Run
from .scout import Scout
from .sites import is_derived
from .subsampling import num_runs


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Potential:
    """Turn a Pyro model into a potential over its continuous latent sites.

    Every argument after `model` goes to the model. Discrete latents of finite support are summed out,
    and a subsampled plate stands for all its rows.

    Raises:
        FBGVIError: If the model or its data cannot have a Gaussian fit. The message names the site.
    """
    return PyroPotential(Program(check_model(model), args, kwargs))


def check_model(model: Any) -> Callable[..., Any]:
    """Refuse anything that cannot be a Pyro model."""
    if not callable(model):
        raise InputError(f"model must be a function or a module, but got {model!r:.80}. Pass it uncalled.")
    return model


class PyroPotential(Potential):
    """V = -log joint - log Jacobians, over the model's latent sites in the order that it samples them."""

    def __init__(self, program: Program) -> None:
        with user_code(grad=True):
            self.density, scout = discover(program)
            super().__init__(self.density.layout)
            self._terms = self.density.terms()
            self.parameters = find_parameters(self.density.program, self._terms[0](self.start))
        self._plan(self._terms[0])
        self.sites = scout.sites
        """The sample sites of one plain run, for their shapes and plates."""
        self._derived = self._find_derived(scout)
        self._draw_batching: Batching | None = None

    def terms(self) -> Iterable[Term]:
        return self._terms

    def pilot(self) -> Potential | None:
        plates = self.density.plates
        stride = min(max((p.size for p in plates), default=0) // PILOT_ROWS, num_runs(plates))
        if stride < 2:
            return None
        pilot = copy.copy(self)
        pilot._terms = self.density.terms(stride)
        return pilot

    def constrain(self, points: Tensor) -> dict[str, Tensor]:
        if self._draw_batching is None:
            self._draw_batching = plan_batching(self._site_values, self.start)
        return self._draw_batching.run_in_chunks(self._site_values, points, self.start)

    def _site_values(self, point: Tensor) -> dict[str, Tensor]:
        density = self.density
        wanted = frozenset([*self.layout.latents, *self._derived])
        run = Run(density.program, self.layout.split(point), density.first_blocks(), density.paths[0], wanted)
        return {name: site["value"] for name, site in run.execute().sites.items() if name in wanted}

    def _find_derived(self, scout: Scout) -> list[str]:
        """The derived sites that the continuous latents determine: not by a minibatch or a discrete value."""
        density = self.density
        names = [name for name, site in scout.sites.items() if is_derived(site) and isinstance(site["value"], Tensor)]
        if not names or not (density.plates or scout.discrete):
            return names
        free = self.layout.split(self.start + 0.1)
        last = {plate.name: plate.block(plate.starts[-1], plate.block_size) for plate in density.plates}
        variants = [(density.first_blocks(), density.paths[0]), (last, density.paths[-1])]
        with user_code(grad=False):
            one, other = (Run(density.program, free, blocks, path).execute().sites for blocks, path in variants)
        return [
            name
            for name in names
            if name in one.keys() & other.keys()
            and one[name]["value"].shape == scout.sites[name]["value"].shape
            and torch.equal(one[name]["value"], other[name]["value"])
        ]
