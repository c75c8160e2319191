"""How each latent is tied to the rows of the data, and whether a request brings the rows of the fit or others.

Arguments cannot show this, because only the model knows what they mean. So the model runs twice at the same latents,
with the fit's arguments and with the request's. Rows are the same if the distributions of their sites are.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..potentials.pyro.forward import joint_shape
from ..potentials.pyro.run import Program
from ..potentials.pyro.scoring import entry_mask, site_log_prob
from ..potentials.pyro.sites import Site, is_data, is_discrete, plates_of, tensors_in
from ..potentials.pyro.supports import unwrap
from .probe import Probe
from .repeating import batch_shape
from .scenario import series_of

# The same row can come out this many units in the last place apart, in tensors of different sizes.
ROUNDING_ULPS = 100


class Comparison:
    """The probes of the fit and of a request, side by side."""

    def __init__(self, fit: Probe, request: Probe, latents: list[str]) -> None:
        self.fit, self.request = fit, request
        self._series: dict[str, list[str]] = defaultdict(list)
        self._children: dict[str, list[str]] = defaultdict(list)
        for name, parents in fit.dependence.parents.items():
            self._series[series_of(name)].append(name)
            for parent in parents if entry_mask(fit.sites[name]) is not False else ():
                self._children[parent].append(name)
        self._priors = frozenset(request.priors)
        self.units: dict[str, Unit] = {}
        """By the name of each latent."""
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
        one_each = all(map(self.is_in_loop, readers)) and len(set(readers)) == len(readers)
        read_once = all(len(set(map(series_of, own))) == len(own) for own in map(self.children, members))
        return members if one_each and read_once else [name]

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


@dataclass
class Unit:
    """A latent, or the latents that one Python loop makes. It is kept or drawn anew as a whole."""

    names: list[str]
    comparison: Comparison

    @property
    def is_discrete(self) -> bool:
        return is_discrete(self.comparison.fit.sites[self.names[0]])

    @property
    def is_unread(self) -> bool:
        """Whether no site of the fit reads it, so that its posterior is its prior, given the other latents."""
        return not any(map(self.comparison.children, self.names))

    @property
    def is_resized(self) -> bool:
        """Whether it has another number of entries in the request."""
        fit, request = self.comparison.fit, self.comparison.request
        if len(self.names) > 1:
            series = series_of(self.names[0])
            return len(self.names) != sum(series_of(name) == series for name in request.sites)
        name = self.names[0]
        return fit.known.get(name, fit.sites[name]["value"]).shape != request.sites[name]["value"].shape

    @property
    def prior_differs(self) -> bool:
        """Whether a plate or a loop of it has other inputs of its own, as a group's predictor is."""
        site = self.comparison.fit.sites[self.names[0]]
        has_entries = len(self.names) > 1 or bool(plates_of(site)) or self.follows_rows
        return has_entries and any(map(self.comparison.inputs_differ, self.names))

    @property
    def inputs_differ(self) -> bool:
        """Whether the rows that read it have other inputs."""
        return any(map(self.comparison.inputs_differ, self._rows_below))

    @property
    def data_differ(self) -> bool:
        """Whether those rows have other observations."""
        return any(map(self.comparison.data_differ, self._rows_below))

    @cached_property
    def follows_rows(self) -> bool:
        """Whether it has an entry for each row of some site that reads it."""
        return any(self._matches(name, child) for name, child in self._links)

    @cached_property
    def belongs_to_rows(self) -> bool:
        """Whether each entry is read by one row alone, as a row's true dose or its cluster is."""
        if not self.follows_rows or any(child in self.names for _, child in self._all_links):
            return False
        units, sites = self.comparison.units, self.comparison.fit.sites
        return all(
            self._matches(name, child)
            and _is_read_row_by_row(sites[name], sites[child])
            and (child not in units or units[child].is_unread or units[child].belongs_to_rows)
            for name, child in self._links
        )

    @property
    def _all_links(self) -> list[tuple[str, str]]:
        return [(name, child) for name in self.names for child in self.comparison.children(name)]

    @cached_property
    def _links(self) -> list[tuple[str, str]]:
        """Each of its sites, with each other site that reads that one."""
        return [(name, child) for name, child in self._all_links if child not in self.names]

    @cached_property
    def _rows_below(self) -> list[str]:
        """The sites whose rows belong to its entries, one or several to each, directly or through other latents."""
        found = [child for name, child in self._links if self._matches(name, child) or self._contains(name, child)]
        below = {id(unit): unit for unit in map(self.comparison.units.get, found) if unit is not None}
        return [*found, *(name for unit in below.values() for name in unit._rows_below)]

    def _contains(self, name: str, child: str) -> bool:
        """Whether the child lies in the latent's plates or loop."""
        own, other = (plates_of(self.comparison.fit.sites[each]) for each in (name, child))
        return len(self.names) > 1 or (bool(own) and own <= other)

    def _matches(self, name: str, child: str) -> bool:
        """Whether the latent has as many entries as the child has rows, in the fit and in the request."""
        probes = [self.comparison.fit, self.comparison.request]
        pairs = [(probe.sites[name], probe.sites[child]) for probe in probes if {name, child} <= probe.sites.keys()]
        latent, reader = pairs[0]
        has_rows = len(self.names) > 1 or _num_rows(reader) > 1 or self._contains(name, child)
        if is_discrete(latent) and not self._contains(name, child):
            return False
        return has_rows and all(_num_rows(y) in (_num_rows(x), *x["value"].shape) for x, y in pairs)


def _num_rows(site: Site) -> int:
    """The entries of the site's plates, or without any, those along the first dimension that ``to_event`` has taken."""
    rows = batch_shape(site).numel()
    if rows > 1 or any(frame.vectorized for frame in site["cond_indep_stack"]):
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
    return bool((close | old.isnan() | new.isnan() if ignore_gaps else close).all())
