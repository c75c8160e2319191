"""What can be wrong with one site, said in terms of that site."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ...basics.errors import InputError, warn
from .scoring import entry_mask
from .sites import Site, has_moving_support, is_data, tensors_in
from .supports import arguments, support_of, unwrap, within_bounds


@contextmanager
def telling_validation_apart() -> Iterator[None]:
    """Within this, only a distribution that was built with ``validate_args=False`` fails `is_checked`.

    Validation is off while the library runs a model, and ``expand`` copies that default into the instance. So the
    default becomes 0 for a while, which is as false as False, but can be told from it.
    """
    before = Distribution._validate_args
    Distribution._validate_args = before or 0  # type: ignore[assignment]
    try:
        yield
    finally:
        Distribution._validate_args = before


def is_checked(site: Site) -> bool:
    """Whether Pyro would validate the site. The run must have been made within `telling_validation_apart`."""
    is_turned_off = getattr(unwrap(site["fn"]), "_validate_args", None) is False
    return not is_turned_off and not site["infer"].get("unchecked")


def check_devices(site: Site, devices: dict[torch.device, str]) -> None:
    """Refuse a site whose tensors are not all where the earlier sites' are. `devices` carries those."""
    if isinstance(unwrap(site["fn"]), dist.Unit):
        return
    found = tensors_in([site["fn"], site["value"]])
    # torch lets a CPU scalar meet a tensor on any device.
    binding = [tensor for tensor in found if tensor.ndim or tensor.device.type != "cpu"]
    for tensor in binding or found:
        devices.setdefault(tensor.device, site["name"])
    if len(devices) > 1:
        raise device_mismatch(", ".join(f"{name!r} uses {device}" for device, name in devices.items()))


def device_mismatch(detail: str) -> InputError:
    """The refusal for tensors on more than one device."""
    return InputError(
        f"The model's tensors are on different devices: {detail}. Build the priors from tensors on the "
        "data's device, as in dist.Normal(data.new_zeros(()), 1.0), or call torch.set_default_device."
    )


def check_data(site: Site) -> None:
    """Refuse observations that are NaN or outside a fixed support, unless they are masked out."""
    if not is_data(site):
        return
    name = site["name"]
    base = unwrap(site["fn"])
    value = site["value"]
    mask = entry_mask(site)
    if not isinstance(value, Tensor):
        raise InputError(f"Site {name!r} observes a {type(value).__name__}. Convert it with torch.as_tensor.")
    if mask is False or isinstance(base, (dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal)):
        return
    gaps = value.isnan() & mask
    # A latent passed as obs= is a way to write a prior, and its value is not data.
    if gaps.any() and not value.requires_grad:
        raise InputError(
            f"The data of site {name!r} holds {int(gaps.sum())} NaN. Drop those rows, or mark them as missing "
            "with poutine.mask(mask=~data.isnan()) or obs_mask=."
        )
    if value.requires_grad or has_moving_support(site) or not is_checked(site):
        return
    try:
        inside = support_of(base).check(value)
    except (NotImplementedError, ValueError):
        return
    inside = inside.reshape(inside.shape + (1,) * support_of(base).event_dim)
    outside = (~inside | value.isinf()) & mask
    if outside.any():
        raise InputError(
            f"The data of site {name!r} is outside the support of {type(base).__name__}, {support_of(base)}: "
            f"it holds {value.expand(outside.shape)[outside][0].item()!r}. "
            "Correct the data, mask those entries, or choose a distribution that allows them. If its log_prob is "
            "meant to take such values, give it validate_args=False."
        )


def warn_of_outer_product(site: Site) -> None:
    """Warn when data of shape (n, 1) meets a distribution of shape (n,), which counts n² observations."""
    if not is_data(site):
        return
    fn = site["fn"]
    value = site["value"]
    rows = value.shape[: value.ndim - len(fn.event_shape)]
    num_pairs = math.prod(broadcast_shape(rows, fn.batch_shape))
    if num_pairs > max(rows.numel(), math.prod(fn.batch_shape)):
        warn(
            f"Site {site['name']!r} pairs every observation with every distribution: the data has batch "
            f"shape {tuple(rows)} and the distribution {tuple(fn.batch_shape)}. A .squeeze(-1) may be missing."
        )


def invalid_argument(site: Site) -> str | None:
    """What torch's validation would hold against the site's distribution, if nothing is masked."""
    base = unwrap(site["fn"])
    if entry_mask(site) is not True or isinstance(base, dist.Unit) or not is_checked(site):
        return None
    for argument, constraint, given in arguments(base):
        if argument in vars(base) and not constraint.check(given).all():
            fault = "holds NaN, perhaps from a predictor" if given.isnan().any() else f"is outside {constraint}"
            return f"the argument {argument!r} of site {site['name']!r} {fault}"
    return None


def bounds_kept(sites: Mapping[str, Site]) -> dict[str, Tensor]:
    """Whether each bounded argument, and each bounded value given as obs=, keeps to its bounds. vmap can run this.

    Each key is the sentence that describes a failure.
    """
    found = {}
    for name, site in sites.items():
        mask = entry_mask(site)
        for what, constraint, given in _constrained_parts(site, mask):
            inside = within_bounds(constraint, given)
            if inside is None:
                continue
            if isinstance(mask, Tensor):
                if inside.ndim > site["value"].ndim:  # The mask cannot be lined up with this argument.
                    continue
                inside = inside | ~mask
            found[f"{what} of site {name!r} leaves its support"] = inside.all()
    return found


def _constrained_parts(site: Site, mask: Tensor | bool) -> list[tuple[str, Constraint, Tensor]]:
    """A description, the constraint and the value of each argument of the site, and of its data."""
    base = unwrap(site["fn"])
    has_masked_events = mask is not True and bool(base.event_shape)
    if mask is False or has_masked_events or isinstance(base, (dist.Unit, dist.Delta)):
        return []
    parts = [(f"the argument {argument!r}", constraint, given) for argument, constraint, given in arguments(base)]
    if is_data(site):
        with suppress(NotImplementedError):
            parts.append(("the value", base.support, site["value"]))
    return parts
