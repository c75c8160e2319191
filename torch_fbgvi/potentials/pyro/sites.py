"""The one owner of a model's sites: their kinds, their supports, and the Jacobians of their transforms."""

from __future__ import annotations

import copy
from collections.abc import Container
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint

from ...engine.layout import Latent
from ..variables import core, is_elementwise
from .supports import support_of, unwrap

Site = Any
"""A Pyro message of type "sample"."""


def is_derived(site: Site) -> bool:
    """Whether the site only records a value: `pyro.deterministic`, or what a reparameteriser leaves."""
    return isinstance(unwrap(site["fn"]), dist.Delta)


def is_data(site: Site) -> bool:
    """Whether the site observes data, as opposed to being a latent, a derived value or a factor."""
    return site["is_observed"] and not isinstance(unwrap(site["fn"]), (dist.Delta, dist.Unit))


def is_factor(site: Site) -> bool:
    """Whether the site is a `pyro.factor`."""
    return isinstance(unwrap(site["fn"]), dist.Unit)


def vectorized_plates(site: Site) -> list[Any]:
    """Pyro's frame for each plate that runs along a dimension of the site, as opposed to being a Python loop."""
    return [frame for frame in site["cond_indep_stack"] if frame.vectorized]


def plates_of(site: Site) -> frozenset[str]:
    """The names of the plates that the site is in, sequential ones included."""
    return frozenset(frame.name for frame in site["cond_indep_stack"])


def listed_values(site: Site) -> Tensor | None:
    """Every value of a discrete site, along a new first dimension, or None if they cannot be listed."""
    try:
        return site["fn"].enumerate_support(expand=True) if site["fn"].has_enumerate_support else None
    except NotImplementedError:
        return None


def is_discrete(site: Site) -> bool:
    """Whether the site's support is discrete."""
    try:
        return bool(support_of(site["fn"]).is_discrete)
    except NotImplementedError:
        return bool(site["fn"].has_enumerate_support)


def is_discrete_latent(site: Site) -> bool:
    """Whether the site is a latent that has to be summed out."""
    return is_discrete(site) and not site["is_observed"] and not is_derived(site)


def site_shape(site: Site) -> torch.Size:
    """The shape of a draw from the site, in constrained space."""
    fn = site["fn"]
    sample_shape = site["args"][0] if site["args"] else site["kwargs"].get("sample_shape", ())
    return torch.Size(sample_shape) + fn.batch_shape + fn.event_shape


def free_shape(site: Site, transform: Transform) -> torch.Size:
    """The shape of a draw from the site, before its `transform`."""
    return site_shape(site) if is_elementwise(transform) else torch.Size(transform.inverse_shape(site_shape(site)))


def subsampled_axes(site: Site, plates: Container[str]) -> dict[str, int]:
    """The batch dimension, counted from the right, of each of these plates that the site is in."""
    return {frame.name: frame.dim for frame in vectorized_plates(site) if frame.name in plates}


def tensors_in(thing: Any) -> list[Tensor]:
    """The tensors that a distribution, constraint or transform holds, at any depth."""
    if isinstance(thing, Tensor):
        return [thing]
    if isinstance(thing, (list, tuple)):
        return [tensor for item in thing for tensor in tensors_in(item)]
    if isinstance(thing, (torch.distributions.Distribution, Constraint, Transform)):
        return tensors_in([value for name, value in vars(thing).items() if name != "_inv"])
    return []


def in_float64(thing: Any) -> Any:
    """A copy of a distribution with its float32 tensors widened, those of inner distributions included."""
    if isinstance(thing, Tensor) and thing.dtype == torch.float32:
        return thing.double()
    if not isinstance(thing, torch.distributions.Distribution):
        return thing
    widened = copy.copy(thing)
    vars(widened).update({name: in_float64(value) for name, value in vars(thing).items()})
    return widened


def has_moving_support(site: Site) -> bool:
    """Whether the site's support depends on a latent or a parameter, in a run that tracks gradients."""
    try:
        return any(tensor.requires_grad for tensor in tensors_in(support_of(site["fn"])))
    except NotImplementedError:
        return False


def has_support_by_row(site: Site) -> bool:
    """Whether the bounds of the site's support are arrays, and so may differ from one row to another."""
    return any(tensor.ndim for tensor in tensors_in(support_of(site["fn"])))


def jacobian_terms(transform: Transform, free: Tensor, value: Tensor, latent: Latent) -> Tensor:
    """The log Jacobian of each event, flattened after any leading dimensions of `free`. Inactive events get zero."""
    leading_shape = free.shape[: free.ndim - latent.start.ndim]
    terms = core(transform).log_abs_det_jacobian(free, value).reshape(*leading_shape, -1)
    if latent.active is None:
        return terms
    active = terms.new_zeros(latent.start.numel()).index_fill(0, latent.active, 1.0)
    return terms * active.reshape(terms.shape[-1], -1)[:, 0]
