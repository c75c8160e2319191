"""Drawing the new entries of latents given the factors and the data that bear on them.

A series that is written with a factor needs this: the prior of its next level alone says nothing of the last. Each
posterior draw has a conditional distribution of its own. The continuous entries are drawn from it by `new_entries_hmc`,
with the discrete ones summed out, and the discrete ones are then drawn exactly. The kept latents are not updated.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..engine.layout import Latent, Layout, quoted
from ..potentials.pyro.forward import Forward, joint_shape
from ..potentials.pyro.run import Block
from ..potentials.pyro.scoring import entry_mask, log_joint, site_log_prob
from ..potentials.pyro.sites import Site, is_discrete, is_factor, jacobian_terms, subsampled_axes
from ..potentials.pyro.supports import support_of
from ..potentials.variables import bijection
from . import new_entries_hmc
from .discrete_draws import draw_discrete
from .fitted import FittedModel
from .new_entries_fit import fit_roughly, refined_draws
from .plan import Plan
from .probe import Probe
from .repeating import Values
from .scenario import Scenario

# The key under which the unconstrained new entries travel beside the kept latents.
_POINT = "<new entries>"


def condition(fit: FittedModel, plan: Plan, evidence: Collection[str]) -> Plan:
    """`plan`, with draws for every new entry that the observed sites or factors in `evidence` bear on."""
    probe = plan.scenario.probe
    open_entries = {name: mask for name in probe.drawn if (mask := _open_entries(probe, name)).any()}
    evidence = _informative(plan, evidence, open_entries)
    ancestors = probe.dependence.ancestors(evidence, open_entries)
    informed = [name for name in probe.sites if name in ancestors]
    if not informed:
        return plan
    _check_request(fit, probe, informed, evidence)

    discrete = [name for name in informed if is_discrete(probe.sites[name])]
    layout = Layout(_latent(probe.sites[name], open_entries[name]) for name in informed if name not in discrete)
    scenario = plan.scenario.summing(discrete, fit.density)
    conditional = _Conditional(scenario, layout, plan.unfitted, frozenset([*informed, *evidence]), fit)
    values = dict(plan.kept)
    if layout.dim:
        values[_POINT] = conditional.draw_points(plan.kept)
    unfitted = {name: mask for name, mask in plan.unfitted.items() if name not in informed}
    drawn = fit.for_each_draw(conditional.informed_values, values)
    return replace(plan, kept=plan.kept | drawn, unfitted=unfitted)


@dataclass(frozen=True)
class _Conditional:
    """The density of the informed entries, which are those that the evidence bears on, given the kept latents."""

    scenario: Scenario
    layout: Layout
    """The coordinates of the informed entries that are continuous."""
    unfitted: Values
    scored: frozenset[str]
    """The sites in the density. The others are constant, or sum to one."""
    fit: FittedModel

    def log_density(self, kept: Values, point: Tensor) -> Tensor:
        """The log density at an unconstrained `point` of shape (d,), given one draw of the `kept` latents."""
        moving = self.fit.density.moving_supports
        totals = [log_joint(run, point.dtype, moving) + run.log_jacobian for run in self._runs(kept, point)]
        return totals[0] if len(totals) == 1 else torch.stack(totals).logsumexp(0)

    def draw_points(self, kept: Values) -> Tensor:
        """A point for each draw of `kept`. If nothing is kept, as for the prior, all have the same distribution."""
        first = {name: value[0] for name, value in kept.items()}
        gaussian = fit_roughly(functools.partial(self.log_density, first), self.layout)
        if not kept:
            return refined_draws(gaussian, self.fit.num_draws)
        return new_entries_hmc.draw(self.log_density, kept, gaussian, self.fit.num_draws)

    def informed_values(self, values: Values) -> Values:
        """The continuous latents at `values[_POINT]`, and a draw of the discrete ones given those."""
        runs = self._runs(values, values.get(_POINT))
        continuous = {name: runs[0].sites[name]["value"] for name in self.layout.latents}
        return continuous | draw_discrete(runs, self.scenario.summed, self.fit.like)

    def _runs(self, kept: Values, point: Tensor | None) -> list[_ConditionalRun]:
        free = {} if point is None else self.layout.split(point)
        runs = [_ConditionalRun(self, kept, free, path) for path in self.scenario.paths]
        for run in runs:
            run.execute()
        return runs


class _ConditionalRun(Forward):
    """Takes the informed entries from unconstrained values, and gives any other new entry its placeholder."""

    def __init__(self, conditional: _Conditional, kept: Values, free: Values, path: Mapping[str, int]) -> None:
        scenario = conditional.scenario
        blocks: Mapping[str, Block] = {name: scenario.probe.blocks[name] for name in scenario.probe.plates}
        super().__init__(scenario.program, kept, blocks=blocks, choices=path, unfitted=conditional.unfitted)
        self._conditional = conditional
        self._free = free
        self.log_jacobian = conditional.fit.like

    def _draw(self, site: Site) -> Tensor:
        name = site["name"]
        if name not in self._free:
            return self._conditional.scenario.probe.sites[name]["value"].detach()
        transform = bijection(name, support_of(site["fn"]))
        free = self._free[name]
        value = transform(free)
        terms = jacobian_terms(transform, free, value, self._conditional.layout.latents[name])
        self.log_jacobian = self.log_jacobian + terms.sum()
        return value

    def _postprocess_message(self, msg: Any) -> None:
        super()._postprocess_message(msg)
        if self.has_kept(msg) and msg["name"] not in self._conditional.scored:
            msg["mask"] = False


def _open_entries(probe: Probe, name: str) -> Tensor:
    """The entries that are drawn, but for those that a mask hides."""
    mask = entry_mask(probe.sites[name])
    return probe.drawn[name] & mask if isinstance(mask, Tensor) else probe.drawn[name]


def _informative(plan: Plan, evidence: Collection[str], new: Collection[str]) -> list[str]:
    """The sites in `evidence` that depend on the new entries. Data on the old rows of a longer series does not."""
    probe = plan.scenario.probe
    parents = {name: probe.dependence.parents[name].intersection(new) for name in evidence}
    readers = [name for name in evidence if parents[name]]
    if not readers:
        return []
    # A second probe has other placeholders in the new entries. A site that scores the same in both ignores them.
    other = Probe(plan.scenario.program, probe.known, plan.unfitted, probe.like)

    def is_informative(name: str) -> bool:
        # A factor may be a hard constraint, and a discrete latent may have the same placeholder in both probes.
        if is_factor(probe.sites[name]) or any(is_discrete(probe.sites[parent]) for parent in parents[name]):
            return True
        first, second = (site_log_prob(each.sites[name]) for each in (probe, other))
        return first is not None and second is not None and not torch.equal(first, second)

    return list(filter(is_informative, readers))


def _check_request(fit: FittedModel, probe: Probe, informed: list[str], evidence: Collection[str]) -> None:
    probe.check_data(set(evidence) - fit.density.moving_supports)
    if subsampled := [name for name in (*informed, *evidence) if subsampled_axes(probe.sites[name], probe.plates)]:
        raise InputError(
            f"The new entries of {quoted(informed)} depend on {quoted(subsampled)}, in a subsampled plate. "
            "Give that plate subsample_size=None in this call."
        )


def _latent(site: Site, entries: Tensor) -> Latent:
    """The unconstrained coordinates of those entries of the site."""
    name = site["name"]
    value = site["value"]
    start = value.new_zeros(bijection(name, support_of(site["fn"])).inverse_shape(value.shape))
    by_event = entries.reshape(-1, joint_shape(site).numel()).any(1)
    active = by_event.repeat_interleave(start.numel() // len(by_event)).nonzero()[:, 0]
    return Latent(name, start, active)
