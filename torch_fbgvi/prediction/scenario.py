"""A model with its arguments, and the way in which its discrete latents are summed out under them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..engine.layout import quoted
from ..potentials.pyro.density import Density
from ..potentials.pyro.forward import Forward
from ..potentials.pyro.run import Block, Program
from ..potentials.pyro.sites import listed_values
from .probe import Probe
from .repeating import Values


@dataclass(frozen=True)
class Scenario:
    """What a set of runs has in common."""

    program: Program
    probe: Probe
    paths: tuple[Mapping[str, int], ...] = ({},)
    """Every joint value of the discrete latents that are summed out one run at a time."""

    @property
    def summed(self) -> dict[str, torch.Size]:
        """The shape of each discrete latent that is summed out."""
        sites = self.probe.sites
        names = [name for name in sites if name in self.program.parallel or name in self.paths[0]]
        return {name: sites[name]["value"].shape for name in names if listed_values(sites[name]) is not None}

    def runs(self, values: Values, blocks: Mapping[str, Block]) -> list[Forward]:
        """A finished run for each path, at one draw."""
        return [Forward(self.program, values, blocks=blocks, choices=path).execute() for path in self.paths]

    def plain_run(
        self, values: Values, blocks: Mapping[str, Block], unfitted: Mapping[str, Tensor] | None = None
    ) -> Forward:
        """A finished run that sums nothing out. Any discrete latent that `values` lacks is drawn from the model."""
        return Forward(replace(self.program, parallel=frozenset()), values, blocks=blocks, unfitted=unfitted).execute()

    def summing(self, names: Collection[str], fit: Density) -> Scenario:
        """This scenario with those discrete latents summed out, each in the way that the `fit` has proved right."""
        parallel = [name for name in names if is_parallel(name, fit)]
        by_path = [name for name in names if name in fit.paths[0] and listed_values(self.probe.sites[name]) is not None]
        if others := [name for name in names if name not in (*parallel, *by_path)]:
            raise InputError(
                f"The data or factors of this call bear on the discrete sites {quoted(others)}, which the fit did not "
                "sum out, so they cannot be drawn given those. Pass their values, or leave out what depends on them."
            )
        distinct = sorted({tuple(path[name] for name in by_path) for path in fit.paths})
        paths = tuple(dict(zip(by_path, path, strict=True)) for path in distinct)
        return Scenario(replace(self.program, parallel=frozenset(parallel)), self.probe, paths)


def series_of(name: str) -> str:
    """What the sites of one Python loop have in common: "state_#" for "state_7"."""
    return re.sub(r"\d+", "#", str(name))


def is_parallel(name: str, fit: Density) -> bool:
    """Whether the fit enumerates this site along a tensor dimension, or would in a longer series."""
    if name in fit.program.parallel:
        return True
    return name not in fit.paths[0] and series_of(name) in map(series_of, fit.program.parallel)
