"""Draws of every site of a model: on new arguments given the posterior, and on the fit's given the prior alone."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..basics.errors import InputError, warn
from ..engine.layout import quoted
from ..potentials.pyro.run import Block
from ..potentials.pyro.sites import is_derived, is_factor, subsampled_axes
from .conditioning import condition
from .fitted import FittedModel
from .plan import Plan, Redraw, make_plan
from .probe import Probe
from .repeating import Values
from .scenario import Scenario


def predict(fit: FittedModel, args: Any, kwargs: Any, handlers: tuple[Messenger, ...], redraw: Redraw) -> Values:
    """Every site but the factors, at each draw. `handlers` are those around the caller, outermost first."""
    plan = make_plan(fit, args, kwargs, handlers, redraw, is_scoring=False)
    if plan.misfits:
        warn(
            f"The data of the observed sites {quoted(list(plan.misfits))} has not the shape that they have with these "
            "arguments, so it is ignored and they are predicted. Leave it out of the call."
        )
    plan = condition(fit, plan, plan.scenario.probe.observed)

    def of_draw(values: Values) -> Values:
        sites = plan.scenario.plain_run(values, {}, plan.unfitted).sites
        return {name: site["value"] for name, site in sites.items() if not is_factor(site)}

    return fit.for_each_draw(of_draw, plan.kept)


def draw_prior(fit: FittedModel, names: Collection[str]) -> Values:
    """The latents, and the derived sites in `names`, given only the factors that write a prior."""
    program = replace(fit.scenario.program, parallel=frozenset())
    probe = Probe(program, {}, like=fit.potential.start)
    plan = condition(fit, Plan(Scenario(program, probe), {}, {}), probe.priors)
    return complete(fit, plan, [name for name in names if is_derived(probe.sites[name])])


def complete(fit: FittedModel, plan: Plan, derived: list[str], summed: Collection[str] = ()) -> Values:
    """Draws of the `derived` sites, and of every latent that is not to be `summed` out."""
    probe = plan.scenario.probe
    latents = [name for name, site in probe.sites.items() if not site["is_observed"] and not is_derived(site)]
    latents = [name for name in latents if name not in summed]
    in_blocks = [name for name in latents if subsampled_axes(probe.sites[name], probe.plates)]
    if new := [name for name in in_blocks if name in probe.drawn]:
        raise InputError(
            f"The latents {quoted(new)} must be drawn anew, but they lie in a subsampled plate. "
            "Give that plate subsample_size=None."
        )
    blocks: Mapping[str, Block] = {name: probe.blocks[name] for name in probe.plates}
    wanted = [name for name in (*latents, *derived) if name in probe.drawn or name in derived]

    def of_draw(values: Values) -> dict[str, Tensor]:
        sites = plan.scenario.plain_run(values, blocks, plan.unfitted).sites
        return {name: sites[name]["value"] for name in wanted}

    return plan.kept | (fit.for_each_draw(of_draw, plan.kept) if wanted else {})
