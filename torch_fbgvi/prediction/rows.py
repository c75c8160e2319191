"""How each latent is tied to the rows of the data, and whether a request brings the rows of the fit or others.

Arguments cannot show this, because only the model knows what they mean. So the model runs twice at the same latents,
with the fit's arguments and with the request's. Rows are the same if the distributions of their sites are.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..potentials.pyro.forward import joint_shape
from ..potentials.pyro.run import Program
from ..potentials.pyro.scoring import entry_mask, site_log_prob
from ..potentials.pyro.sites import Site, is_data, is_discrete, plates_of, tensors_in, vectorized_plates
from ..potentials.pyro.supports import unwrap
from .probe import Probe
from .repeating import batch_shape
from .scenario import series_of

# The same row can come out this many units in the last place apart, in tensors of different sizes.
ROUNDING_ULPS = 100


class Comparison:
    """The probes of the fit and of a request, side by side."""

    def __init__(self, fit: Probe, request: Probe, latents: list[str]) -> None:
        self.fit = fit
        self.request = request
        self._series: dict[str, list[str]] = defaultdict(list)
        self._children: dict[str, list[str]] = defaultdict(list)
        for name, parents in fit.dependence.parents.items():
            self._series[series_of(name)].append(name)
            if entry_mask(fit.sites[name]) is False:  # It is masked out altogether, and so reads nothing.
                continue
            for parent in parents:
                self._children[parent].append(name)
        self._priors = frozenset(request.priors)
        self.units: dict[str, Unit] = {}
        """The unit of each latent, by its name."""
        for name in latents:
            if name not in self.units:
                members = self._loop_of(name, latents)
                self.units.update(dict.fromkeys(members, Unit(members, self)))

    def children(self, name: str) -> list[str]:
        """The sites that read this one in the fit."""
        return self._children[name]

    def is_in_loop(self, name: str) -> bool:
        """Whether other sites have the same name but for its digits."""
        return len(self._series[series_of(name)]) > 1

    def _loop_of(self, name: str, latents: list[str]) -> list[str]:
        """The latents that one Python loop makes, each for sites of its own, or else this latent alone."""
        members = [other for other in self._series[series_of(name)] if other in latents]
        readers = [child for member in members for child in self.children(member) if child not in members]
        readers_are_in_loops = all(map(self.is_in_loop, readers))
        no_reader_is_shared = _all_differ(readers)
        one_reader_per_loop = all(_all_differ([series_of(child) for child in self.children(x)]) for x in members)
        return members if readers_are_in_loops and no_reader_is_shared and one_reader_per_loop else [name]

    @cached_property
    def same_arrays(self) -> bool:
        """Whether each array among the request's arguments begins as one of the fit's does.

        A scalar, such as a size or a dose, cannot stand for other rows.
        """
        fitted = [x for x in _arguments(self.fit.program) if isinstance(x, Tensor)]
        return all(
            isinstance(x, Tensor) and any(x.ndim == other.ndim and _agree(x, other) for other in fitted)
            for x in _arguments(self.request.program)
        )

    @property
    def has_arrays(self) -> bool:
        """Whether the request has any argument that could tell its rows from others."""
        return bool(_arguments(self.request.program))

    def is_the_fit(self) -> bool:
        """Whether the request has the very sites and data of the fit."""
        if self.fit.observed != self.request.observed or self.fit.plates or self.request.plates:
            return False
        pairs = [(self.fit.sites[name], self.request.sites.get(name)) for name in self.fit.dependence.parents]
        return all(new is not None and _is_same_site(old, new) for old, new in pairs)

    def inputs_differ(self, name: str) -> bool:
        """Whether the site's distribution differs in the rows that both runs have."""
        if self.same_arrays or name not in self.request.sites:
            return False
        return not _same_distribution(self.fit.sites[name], self.request.sites[name])

    def data_differ(self, name: str) -> bool:
        """Whether the site has other observations in the rows that both runs observe."""
        sites = [probe.sites[name] for probe in (self.fit, self.request) if name in probe.sites]
        if name in self._priors or sum(map(is_data, sites)) < 2:
            return False
        old, new = (torch.where(_seen(site), site["value"] * 1.0, torch.nan) for site in sites)
        return not _agree(old, new, ignore_gaps=True)


class _Link(NamedTuple):
    """The names of a latent, and of a site that reads it."""

    latent: str
    child: str


@dataclass
class Unit:
    """A latent, or the latents that one Python loop makes. It is kept or drawn anew as a whole.

    `plan` decides which, from the properties here. Some say what the request has changed. The others say how closely
    the unit is tied to the rows of the data, of which there are three degrees:

    | example                      | `follows_rows` | `belongs_to_rows` |
    |------------------------------|----------------|-------------------|
    | a slope, or a group's effect | no             | no                |
    | the levels of a random walk  | yes            | no                |
    | each row's true dose         | yes            | yes               |
    """

    names: list[str]
    comparison: Comparison

    @property
    def is_discrete(self) -> bool:
        return is_discrete(self._site(self.names[0]))

    @property
    def is_unread(self) -> bool:
        """Whether no site of the fit reads it, so that its posterior is its prior, given the other latents."""
        return not any(map(self.comparison.children, self.names))

    # What the request has changed

    @property
    def is_resized(self) -> bool:
        """Whether it has another number of entries in the request."""
        fit, request = self.comparison.fit, self.comparison.request
        name = self.names[0]
        if self._is_loop:
            num_requested = sum(series_of(other) == series_of(name) for other in request.sites)
            return num_requested != len(self.names)
        fitted = fit.known.get(name, fit.sites[name]["value"])
        return fitted.shape != request.sites[name]["value"].shape

    @property
    def prior_differs(self) -> bool:
        """Whether a plate or a loop of it has other inputs of its own, as a group's predictor is."""
        is_in_plate = bool(plates_of(self._site(self.names[0])))
        has_entries = self._is_loop or is_in_plate or self.follows_rows
        return has_entries and any(map(self.comparison.inputs_differ, self.names))

    @property
    def inputs_differ(self) -> bool:
        """Whether the rows that read it have other inputs."""
        return any(map(self.comparison.inputs_differ, self._sites_below))

    @property
    def data_differ(self) -> bool:
        """Whether the rows that read it have other observations."""
        return any(map(self.comparison.data_differ, self._sites_below))

    # How it is tied to the rows

    @cached_property
    def follows_rows(self) -> bool:
        """Whether it has an entry for each row of some site that reads it."""
        return any(map(self._has_entry_per_row, self._links))

    @cached_property
    def belongs_to_rows(self) -> bool:
        """Whether each entry is read by one row alone, as a row's true dose or its cluster is."""
        return self.follows_rows and not self._is_chain and all(map(self._stays_in_its_row, self._links))

    @property
    def _is_loop(self) -> bool:
        return len(self.names) > 1

    @property
    def _is_chain(self) -> bool:
        """Whether one of its sites reads another, as the steps of a walk do."""
        return any(child in self.names for name in self.names for child in self.comparison.children(name))

    @cached_property
    def _links(self) -> list[_Link]:
        """Each of its sites, with each site outside the unit that reads that one."""
        links = [_Link(name, child) for name in self.names for child in self.comparison.children(name)]
        return [link for link in links if link.child not in self.names]

    @cached_property
    def _sites_below(self) -> list[str]:
        """The sites whose rows belong to its entries, one or several to each, directly or through other latents."""
        direct = [link.child for link in self._links if self._has_entry_per_row(link) or self._encloses_child(link)]
        units = self.comparison.units
        # Each unit is taken once, although all the sites of a loop lead to it.
        units_below = {id(units[name]): units[name] for name in direct if name in units}
        indirect = [name for unit in units_below.values() for name in unit._sites_below]
        return direct + indirect

    def _stays_in_its_row(self, link: _Link) -> bool:
        """Whether each entry reaches one row of the child, and no other rows by way of that child."""
        if not self._has_entry_per_row(link):
            return False
        if not _is_read_row_by_row(self._site(link.latent), self._site(link.child)):
            return False
        child_unit = self.comparison.units.get(link.child)
        return child_unit is None or child_unit.is_unread or child_unit.belongs_to_rows

    def _encloses_child(self, link: _Link) -> bool:
        """Whether the child lies in the latent's plates or loop."""
        if self._is_loop:
            return True
        plates = plates_of(self._site(link.latent))
        return bool(plates) and plates <= plates_of(self._site(link.child))

    def _has_entry_per_row(self, link: _Link) -> bool:
        """Whether the latent has as many entries as the child has rows, in the fit and in the request."""
        if not self._encloses_child(link):
            # Sizes are then the only sign. They say nothing of a single row, and a discrete latent needs a plate.
            has_several_rows = _num_rows(self._site(link.child)) > 1
            if not has_several_rows or is_discrete(self._site(link.latent)):
                return False
        runs = (self.comparison.fit.sites, self.comparison.request.sites)
        with_both = [sites for sites in runs if link.latent in sites and link.child in sites]
        return all(_sizes_match(sites[link.latent], sites[link.child]) for sites in with_both)

    def _site(self, name: str) -> Site:
        return self.comparison.fit.sites[name]


def _all_differ(names: list[str]) -> bool:
    return len(set(names)) == len(names)


def _sizes_match(latent: Site, child: Site) -> bool:
    """Whether the child has as many rows as the latent has, or as one of the latent's dimensions is long."""
    return _num_rows(child) in (_num_rows(latent), *latent["value"].shape)


def _num_rows(site: Site) -> int:
    """The entries of the site's plates, or without any, those along the first dimension that ``to_event`` has taken."""
    rows = batch_shape(site).numel()
    if rows > 1 or vectorized_plates(site):
        return rows
    independent = batch_shape({**site, "fn": unwrap(site["fn"])})
    return independent[0] if independent else 1


def _is_read_row_by_row(latent: Site, child: Site) -> bool:
    """Whether the latent's entries are independent, and no two rows of the child have a gradient in one of them."""
    num_rows = _num_rows(child)
    if is_discrete(latent) or num_rows == 1:  # Enumeration has shown that the plates are true.
        return True
    if joint_shape(latent).numel() > latent["value"].numel() // num_rows:
        return False
    with torch.enable_grad():
        scores = site_log_prob(child)
        if scores is None or scores.numel() != num_rows:
            scores = unwrap(child["fn"]).log_prob(child["value"])
        scores = scores.reshape(num_rows, -1).sum(1)
    if not scores.requires_grad:
        return True

    def entries_read(rows: Tensor) -> Tensor:
        differentiate = functools.partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        return differentiate(scores, latent["value"], rows.to(scores))[0].nan_to_num(0.0) != 0

    # The numbers of two rows differ in some bit, so some one of these halvings parts them.
    numbers = torch.arange(num_rows, device=scores.device)
    halves = (numbers & 2**bit == 0 for bit in range((num_rows - 1).bit_length()))
    return not any((entries_read(half) & entries_read(~half)).any() for half in halves)


def _arguments(program: Program) -> list[object]:
    """The arguments that are not scalars, with those in a dict."""
    given = [*program.args, *program.kwargs.values()]
    given = [item for each in given for item in (each.values() if isinstance(each, dict) else [each])]
    return [x for x in given if not (x is None or isinstance(x, (int, float, str)) or getattr(x, "ndim", None) == 0)]


def _seen(site: Site) -> Tensor:
    return torch.as_tensor(entry_mask(site), device=site["value"].device)


def _same_distribution(old: Site, new: Site) -> bool:
    return all(map(_agree, tensors_in(unwrap(old["fn"])), tensors_in(unwrap(new["fn"]))))


def _is_same_site(old: Site, new: Site) -> bool:
    if batch_shape(old) != batch_shape(new) or old["is_observed"] != new["is_observed"]:
        return False
    return _same_distribution(old, new) and _agree(_seen(old), _seen(new)) and _agree(old["value"], new["value"])


def _agree(old: Tensor, new: Tensor, ignore_gaps: bool = False) -> bool:
    """Whether the leading entries that both tensors have are equal, up to rounding."""
    if old.ndim != new.ndim:
        ndim = max(old.ndim, new.ndim)
        old, new = (x.reshape((1,) * (ndim - x.ndim) + x.shape) for x in (old, new))
    epsilon = max(torch.finfo(x.dtype).eps if x.is_floating_point() else 0.0 for x in (old, new))
    common = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
    old, new = old.detach()[common], new.detach()[common]
    old, new = (x.to(torch.promote_types(old.dtype, new.dtype)) for x in (old, new))
    if not (old.is_floating_point() and old.numel()):
        return torch.equal(old, new)
    typical = float(old.nan_to_num(0.0, 0.0, 0.0).abs().median())
    close = torch.isclose(old, new, ROUNDING_ULPS * epsilon, ROUNDING_ULPS * epsilon * typical, equal_nan=True)
    if ignore_gaps:
        close |= old.isnan() | new.isnan()
    return bool(close.all())
