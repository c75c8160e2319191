"""One plain run of a model that shows its structure: the shape of each site, and which sites read which."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..potentials.pyro import checks
from ..potentials.pyro.dependence import NUMBERS, Dependence
from ..potentials.pyro.forward import Forward
from ..potentials.pyro.run import Program
from ..potentials.pyro.scoring import entry_mask
from ..potentials.pyro.sites import Site, free_shape, is_data, is_discrete, is_factor, plates_of, tensors_in
from ..potentials.pyro.subsampling import SubsampledPlate
from ..potentials.pyro.supports import support_of
from ..potentials.variables import bijection

# Placeholders lie about this far from unconstrained zero: near enough for a model to run, and different in each probe.
PLACEHOLDER_SPREAD = 0.3


class Probe(Forward):
    """A run in which whatever is not `known` gets a placeholder, since its prior may be vague or improper.

    A subsampled plate shows its first rows. The run is made on construction. An improper prior holds no
    tensor, so its placeholder takes the dtype and the device of the known values, or else of `like`.
    """

    def __init__(
        self,
        program: Program,
        known: Mapping[str, Tensor],
        unfitted: Mapping[str, Tensor] | None = None,
        like: Tensor | None = None,
    ) -> None:
        self.like = like
        self.dependence = Dependence()
        self.plates: dict[str, SubsampledPlate] = {}
        plain = replace(program, parallel=frozenset())
        super().__init__(self.dependence.watching(plain), known, unfitted=unfitted)
        with checks.telling_validation_apart():
            self.execute()

    @property
    def observed(self) -> list[str]:
        """The observed sites and the factors, but for those that are masked out altogether."""
        return [
            name
            for name, site in self.sites.items()
            if (is_data(site) or is_factor(site)) and entry_mask(site) is not False
        ]

    @property
    def priors(self) -> list[str]:
        """Those of `observed` that write a prior. The others are rows of data."""
        return [name for name in self.observed if self._writes_prior(self.sites[name])]

    @property
    def summed_data(self) -> list[str]:
        """The factors that count as priors, because they have no rows, but that seem to hold data."""
        factors = [name for name in self.priors if is_factor(self.sites[name])]
        with_numbers = [name for name in factors if NUMBERS in self.dependence.constants[name]]
        return [name for name in with_numbers if not self._is_prior_of_a_series(self.sites[name])]

    def check_data(self, names: Collection[str]) -> None:
        """Refuse NaN, or data outside the support, at any of those sites that are rows of data."""
        for name in sorted(set(names).difference(self.priors)):
            checks.check_data(self.sites[name])

    def _writes_prior(self, site: Site) -> bool:
        """Whether an observed site or a factor is part of the prior, and not the likelihood of some rows."""
        if not is_factor(site):
            return self._observes_a_latent(site)
        return not _has_rows(site) or self._only_ties_entries(site) or self._is_prior_of_a_series(site)

    def _observes_a_latent(self, site: Site) -> bool:
        """Whether its value was computed from a latent, as in ``obs=effects.sum()``."""
        sources = self.dependence.value_parents[site["name"]]
        return any(not self.sites[source]["is_observed"] for source in sources)

    def _only_ties_entries(self, factor: Site) -> bool:
        """Whether it reads a latent of several entries and no data, as a penalty on their differences does."""
        parents = self.dependence.tensor_parents[factor["name"]]
        reads_arrays = bool(self.dependence.constants[factor["name"]])
        reads_observations = any(self.sites[parent]["is_observed"] for parent in parents)
        if reads_arrays or reads_observations:
            return False
        return any(self._size(parent) > 1 for parent in parents)

    def _is_prior_of_a_series(self, factor: Site) -> bool:
        """Whether the factor reads a latent that has an entry for each observation, from outside their plate.

        The steps of a walk between uneven times are such a factor, although they read data: the times.
        """
        parents = self.dependence.tensor_parents[factor["name"]]
        series = {name for name in parents if not self.sites[name]["is_observed"] and self._size(name) > 1}
        return any(
            self._size(latent) == self._size(name)
            for latent in series
            for name in self.dependence.children(latent)
            if _is_whole_data(self.sites[name]) and plates_of(self.sites[name]) != plates_of(factor)
        )

    def _size(self, name: str) -> int:
        return self.sites[name]["value"].numel()

    def _on_plate(self, msg: Any) -> None:
        if plate := SubsampledPlate.of(msg):
            self.plates[plate.name] = plate
            self.blocks[plate.name] = plate.block(0, plate.block_size)
        super()._on_plate(msg)

    def _postprocess_message(self, msg: Any) -> None:
        super()._postprocess_message(msg)
        if self.has_kept(msg) and not isinstance(msg["value"], Tensor):
            checks.check_data(msg)

    def _draw(self, site: Site) -> Tensor:
        if is_discrete(site):
            return super()._draw(site)
        try:
            transform = bijection(site["name"], support_of(site["fn"]))
        except (InputError, NotImplementedError):
            return super()._draw(site)
        candidates = tensors_in([site["fn"], *self.known.values(), self.like])
        like = next(filter(torch.is_floating_point, candidates), torch.zeros(()))
        noise = like.new_empty(free_shape(site, transform)).normal_()
        return transform(PLACEHOLDER_SPREAD * noise)


def _has_rows(factor: Site) -> bool:
    """Whether it lies in a plate, or has several entries."""
    return bool(factor["cond_indep_stack"]) or factor["fn"].batch_shape.numel() > 1


def _is_whole_data(site: Site) -> bool:
    """Rows that a mask hides may be scored by a factor, as censored ones are."""
    return is_data(site) and entry_mask(site) is True
