"""What a model says of each row of data at each draw: its log likelihood, and a replicate.

The rows are the entries of the observed sites, and of the factors that `Probe.priors` does not count as priors.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..basics.errors import InputError, warn
from ..engine.layout import quoted
from ..potentials.pyro.forward import Forward
from ..potentials.pyro.run import Block, Run
from ..potentials.pyro.scoring import entry_mask, log_joint, site_log_prob
from ..potentials.pyro.sites import Site, is_data, is_discrete, is_factor
from ..potentials.pyro.supports import unwrap
from .conditioning import condition
from .fitted import FittedModel
from .plan import Redraw, make_plan
from .predictive import complete
from .repeating import Values, batch_shape, for_all_rows
from .scenario import Scenario, is_parallel

# A state of the discrete latents counts as at most this many nats less likely than the best, so that none underflows.
FLOOR_NATS = 300.0


class Observations(NamedTuple):
    """The fit's rows of data, by site name. Factors have no `data`."""

    data: Values
    seen: Values
    """Which rows were observed, in the shape of the site's batch."""
    log_likelihoods: Values
    """Of shape (draws, *batch). A row that was not observed has zero."""


def log_likelihood(fit: FittedModel, args: Any, kwargs: Any, handlers: tuple[Messenger, ...], redraw: Redraw) -> Values:
    """The log likelihood of each row at each draw, by site. Without any arguments, the rows are the fit's."""
    is_own = not (args or kwargs or handlers or redraw)
    found = _of_the_fit(fit) if is_own else _of_a_request(fit, args, kwargs, handlers, redraw)
    if not found:
        raise InputError(
            "The model has no rows of data to score. Pass the data that its sites observe. A factor counts only if "
            "it has an entry for each row, as in a plate."
        )
    return found


def observe(fit: FittedModel) -> Observations:
    """The data of the fit, with the log likelihood of each row."""
    scenario = fit.scenario
    priors = frozenset(scenario.probe.priors)

    def of_block(blocks: Mapping[str, Block]) -> dict[str, Values]:
        sites = _rows(scenario.plain_run(fit.first_draw(), blocks), priors)
        # `for_all_rows` expects a leading dimension of draws.
        return {name: {key: x.detach()[None] for key, x in _data_of(site).items()} for name, site in sites.items()}

    found = for_all_rows(of_block, fit.density.plates, scenario.probe.sites)
    data = {name: parts["data"][0] for name, parts in found.items() if "data" in parts}
    seen = {name: parts["seen"][0] for name, parts in found.items()}
    return Observations(data, seen, _of_the_fit(fit))


def replicate(fit: FittedModel, latents: Values) -> Values:
    """New data for each of the fit's observed sites that can be sampled, given draws of all the latents."""
    scenario = fit.scenario
    priors = frozenset(scenario.probe.priors)

    def of_block(blocks: Mapping[str, Block]) -> Values:
        def of_draw(values: Values) -> Values:
            found = {}
            for name, site in _rows(scenario.plain_run(values, blocks), priors).items():
                with suppress(NotImplementedError):
                    if is_data(site):
                        found[name] = site["fn"].expand(batch_shape(site)).sample()
            return found

        return fit.for_each_draw(of_draw, latents)

    return for_all_rows(of_block, fit.density.plates, scenario.probe.sites)


def _of_the_fit(fit: FittedModel) -> Values:
    return _score(fit, fit.scenario, fit.continuous)


def _of_a_request(fit: FittedModel, args: Any, kwargs: Any, handlers: tuple[Messenger, ...], redraw: Redraw) -> Values:
    """New continuous latents are drawn without a look at the rows, and new discrete ones are summed out."""
    plan = make_plan(fit, args, kwargs, handlers, redraw, is_scoring=True)
    if plan.is_the_fit:
        return _of_the_fit(fit)
    if plan.misfits:
        raise InputError(
            f"The data of the sites {quoted(list(plan.misfits))} has not the shape that they have with these "
            "arguments. Pass one observation for each row."
        )
    probe = plan.scenario.probe
    probe.check_data(set(probe.observed) - fit.density.moving_supports)
    discrete = [name for name in probe.drawn if is_discrete(probe.sites[name])]
    summed = [name for name in discrete if is_parallel(name, fit.density) or name in fit.scenario.summed]
    scenario = plan.scenario.summing(summed, fit.density)
    latents = complete(fit, condition(fit, plan, probe.priors), [], scenario.summed)
    found = _score(fit, scenario, latents)
    return {name: logs for name, logs in found.items() if name not in fit.continuous}


def _score(fit: FittedModel, scenario: Scenario, latents: Values) -> Values:
    probe = scenario.probe
    if probe.summed_data:
        warn(
            f"The factors {quoted(probe.summed_data)} seem to hold data, but have no entry for each row, so the log "
            "likelihood leaves them out, as it does a prior. If they score data, put them in its plate, unsummed."
        )
    priors = frozenset(probe.priors)
    moving = fit.density.moving_supports
    has_discrete = bool(scenario.summed)

    def of_block(blocks: Mapping[str, Block]) -> Values:
        def of_draw(values: Values) -> Values:
            runs = scenario.runs(values, blocks)
            scores = [_row_scores(run, priors, moving) for run in runs]
            return _given_the_others(runs, scores, scenario, fit.like) if has_discrete else scores[0]

        return fit.for_each_draw(of_draw, latents)

    return for_all_rows(of_block, list(probe.plates.values()), probe.sites)


def _rows(run: Run, priors: frozenset[str]) -> dict[str, Site]:
    """The sites that hold rows of data."""
    return {
        name: site
        for name, site in run.sites.items()
        if (is_data(site) or is_factor(site)) and entry_mask(site) is not False and name not in priors
    }


def _row_scores(run: Run, priors: frozenset[str], moving_supports: frozenset[str]) -> Values:
    scores = {name: site_log_prob(site, name in moving_supports) for name, site in _rows(run, priors).items()}
    return {name: score for name, score in scores.items() if score is not None}


def _data_of(site: Site) -> Values:
    """Which rows of the site are seen, and for an observed site its value."""
    rows = batch_shape(site)
    value = site["value"]
    entries = torch.as_tensor(entry_mask(site), device=value.device)
    if is_factor(site):  # Its events have no entries.
        return {"seen": entries.expand(*rows, 1)[..., 0]}
    if isinstance(unwrap(site["fn"]), (dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal)):
        entries = entries & value.isfinite()
    shape = rows + site["fn"].event_shape
    return {"seen": entries.expand(shape).reshape(*rows, -1).any(-1), "data": value.expand(shape)}


def _given_the_others(runs: list[Forward], scores: list[Values], scenario: Scenario, like: Tensor) -> Values:
    """The log likelihood of each row with the discrete latents summed out, given all the other rows.

    Let γ(k) be the posterior of the discrete state k given all the rows, and p(y | k) the likelihood of one row.
    Dividing γ by that likelihood takes the row out again, so p(y | the others) = 1 / Σₖ γ(k) / p(y | k). For a mixture
    this is the usual weighted sum.

    Args:
        runs: One run for each path, which is a choice of the discrete latents that are summed out in sequence.
        scores: For each run, log p(y | k) by site. Its leading dimensions are the states that are summed in parallel.
        scenario: Its probe gives the shape of each site's rows.
        like: A zero with the dtype and the device to work in.
    """
    sites = scenario.probe.sites
    names = [name for name in scores[0] if name in sites and all(name in of_run for of_run in scores)]

    def by_state(by_run: list[Values], name: str) -> Tensor:
        """One site's values from all the runs, of shape (states, *rows)."""
        rows = batch_shape(sites[name])
        return torch.cat([of_run[name].reshape(-1, *rows) for of_run in by_run])

    floors = {name: by_state(scores, name).to(like.dtype).amax(0) - FLOOR_NATS for name in names}
    floored = [{name: of_run[name].to(like.dtype).maximum(floors[name]) for name in names} for of_run in scores]
    posteriors = _state_posteriors(runs, floored, like)

    found = {}
    for name in names:
        posterior = by_state(posteriors, name).clamp(min=torch.finfo(like.dtype).tiny)
        log_posterior = posterior.log().log_softmax(0)
        log_ratios = log_posterior - by_state(floored, name)
        found[name] = -log_ratios.logsumexp(0).to(scores[0][name].dtype)
    return found


def _state_posteriors(runs: list[Forward], scores: list[Values], like: Tensor) -> list[Values]:
    """γ for each entry of `scores`. It is the derivative in that entry of the log joint, summed over all states."""

    def summed_log_joint(by_run: list[Values]) -> Tensor:
        parts = [like + log_joint(run, like.dtype, scores=of_run) for run, of_run in zip(runs, by_run, strict=True)]
        return torch.stack(parts).logsumexp(0)

    return torch.func.grad(summed_log_joint)(scores)
