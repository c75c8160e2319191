"""The groups of an export, as tensors: the draws, the data, its replicates and its log likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from ... import prediction
from ...potentials.pyro.sites import Site, is_derived, vectorized_plates

OBSERVED = "observed_data"
"""The one group that has no dimension of draws."""


class Variable(NamedTuple):
    """One site in one group."""

    values: Tensor
    seen: Tensor | None = None
    """For rows of data, which were observed. It spans the leading dimensions after that of the draws."""


class Groups(NamedTuple):
    """Everything that is exported."""

    variables: dict[str, dict[str, Variable]]
    """By group and site."""
    plates: dict[str, list[str | None]]
    """For each dimension of a site, the plate that runs along it, if any."""


def groups_of_draws(draws: Mapping[str, Tensor]) -> Groups:
    """For a model that is only a log density."""
    plates: dict[str, list[str | None]] = {name: [None] * (value.ndim - 1) for name, value in draws.items()}
    return Groups({"posterior": _variables(draws, {})}, plates)


def groups_of_model(fit: prediction.FittedModel, with_prior: bool) -> Groups:
    """For a Pyro model. Call it within `user_code`."""
    sites = fit.scenario.probe.sites
    draws = fit.with_discrete()
    observed = prediction.observe(fit)
    latents = fit.continuous | fit.discrete
    variables = {
        "posterior": _variables(draws, {}),
        "posterior_predictive": _variables(prediction.replicate(fit, latents), observed.seen),
        "log_likelihood": _log_likelihoods(observed, sites),
        OBSERVED: _variables(observed.data, observed.seen),
    }
    if with_prior:
        prior = prediction.draw_prior(fit, draws)
        variables["prior"] = _variables({name: value for name, value in prior.items() if name in draws}, {})
        variables["prior_predictive"] = _variables(prediction.replicate(fit, prior), observed.seen)
    shapes = {name: value.shape[1:] for name, value in (observed.log_likelihoods | draws).items()}
    shapes |= {name: value.shape for name, value in observed.data.items()}
    return Groups(variables, {name: _plates(sites.get(name), shape) for name, shape in shapes.items()})


def _variables(values: Mapping[str, Tensor], seen: Mapping[str, Tensor]) -> dict[str, Variable]:
    return {name: Variable(value, seen.get(name)) for name, value in values.items()}


def _log_likelihoods(observed: prediction.Observations, sites: Mapping[str, Site]) -> dict[str, Variable]:
    """A factor is added to a site that has the same rows, since leaving out a row leaves out both."""
    logs = dict(observed.log_likelihoods)
    seen = dict(observed.seen)

    def rows_of(name: str) -> object:
        frames = sites[name]["cond_indep_stack"]
        return {(frame.name, None if frame.vectorized else frame.counter) for frame in frames}, seen[name].shape

    def overlap(one: str, other: str) -> int:
        return int((seen[one] & seen[other]).sum())

    for factor in [name for name in logs if name in sites and name not in observed.data]:
        hosts = [name for name in logs if name != factor and name in sites and rows_of(name) == rows_of(factor)]
        if hosts:
            # An observed site comes before another factor, and then the one whose rows the factor best fills in.
            host = min(hosts, key=lambda name: (name not in observed.data, overlap(name, factor)))
            logs[host] = logs[host] + logs.pop(factor)
            seen[host] = seen[host] | seen.pop(factor)
    return _variables(logs, seen)


def _plates(site: Site | None, shape: Sequence[int]) -> list[str | None]:
    """For each dimension of a value of this shape, the name of the site's plate that runs along it, if any."""
    names: list[str | None] = [None] * len(shape)
    if site is None:
        return names
    frames = vectorized_plates(site)

    def lies_along(frame: Site, batch_dims: int) -> bool:
        return -frame.dim <= batch_dims and shape[batch_dims + frame.dim] in (frame.size, frame.full_size)

    # The log likelihood of a factor stands for its value, which has an empty event.
    batch_dims = len(shape) - (0 if site["fn"].event_shape == (0,) else site["fn"].event_dim)
    if is_derived(site) and not batch_dims:
        # pyro.deterministic counts every dimension as an event by default. Only the shape can then show the plates.
        fitting = [count for count in range(len(shape) + 1) if all(lies_along(frame, count) for frame in frames)]
        batch_dims = fitting[0] if len(fitting) == 1 else 0
    for frame in frames:
        if lies_along(frame, batch_dims):
            names[batch_dims + frame.dim] = frame.name
    return names
