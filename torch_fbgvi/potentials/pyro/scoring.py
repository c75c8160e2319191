"""The log density of a finished run: masks, scales, Jacobians and enumeration."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Transform

from ...engine.layout import Layout
from ...engine.replay import is_recording
from ..variables import core
from .enumeration import sum_out
from .run import Block, Run
from .sites import Site, is_data, jacobian_terms, tensors_in
from .supports import support_of, unwrap
from .totals import compact, total_log_prob

# Below this many rows, the short cut in `_log_prob` saves less than its own slicing costs.
MIN_SHARED_ROWS = 32


def entry_mask(site: Site) -> Tensor | bool:
    """Which entries of the site's value have a density, broadcastable to the value."""
    fn = site["fn"]
    found = [(site["mask"], len(fn.event_shape))]
    while fn is not unwrap(fn):
        if isinstance(fn, dist.MaskedDistribution):
            found.append((fn._mask, len(fn.event_shape)))
        fn = fn.base_dist
    result: Tensor | bool = True
    for mask, event_dim in found:
        if mask is False:
            return False
        if isinstance(mask, Tensor):
            mask = mask.reshape(mask.shape + (1,) * event_dim)
            result = mask if result is True else result & mask
    return result


def _harmless_value(fn: Any, like: Tensor) -> Tensor:
    """A value in the support of `fn`, to stand in the gaps of masked data."""
    base = unwrap(fn)
    zeros = like.new_zeros(base.event_shape)
    if base.has_enumerate_support and base.event_shape:
        return base.enumerate_support(expand=False)[0].to(like.dtype)
    try:
        if support_of(base).is_discrete:
            return zeros + getattr(support_of(base), "lower_bound", 0)
        transform = torch.distributions.transform_to(support_of(base))
        return transform(like.new_zeros(transform.inverse_shape(base.event_shape))).detach()
    except NotImplementedError:
        return zeros


def _log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob(value)``, with a short cut for the commonest likelihood: a Normal whose rows share a scale.

    torch squares that scale, takes its log and differentiates both once for every row, which is half of such a fit.
    """
    if type(fn) is dist.Independent and type(fn.base_dist) is dist.Normal:
        return sum_rightmost(_log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims)
    if type(fn) is not dist.Normal or fn.scale.numel() < MIN_SHARED_ROWS or 0 not in fn.scale.stride():
        return fn.log_prob(value)
    scale = compact(fn.scale)
    scores = (value - fn.loc) * (math.sqrt(0.5) / scale)
    return -(scale.log() + math.log(2 * math.pi) / 2) - scores * scores


def _takes_floats(base: Any) -> bool:
    """Whether integer or Boolean data may be handed over as floats. A user's own class may index with them."""
    own = type(base).__module__.startswith(("torch.distributions", "pyro.distributions"))
    return own and not isinstance(base, (torch.distributions.Categorical, dist.Delta))


def site_log_prob(site: Site, moving_support: bool = False) -> Tensor | None:
    """The site's masked, unscaled log density, or None if it has none."""
    fn = site["fn"]
    value = site["value"]
    mask = entry_mask(site)
    if mask is False or isinstance(unwrap(fn), dist.ImproperUniform):
        return None
    if mask is not True and is_data(site):
        # Masking the result is not enough: a NaN in a gap would still reach the gradient.
        value = torch.where(mask, value, _harmless_value(fn, value))
    if not value.is_floating_point() and _takes_floats(unwrap(fn)):
        value = value.to(next((x.dtype for x in tensors_in(fn) if x.is_floating_point()), value.dtype))
    log_prob = _log_prob(fn, value)
    if moving_support:
        log_prob = torch.where(support_of(fn).check(value), log_prob, -torch.inf)
    return torch.where(site["mask"], log_prob, 0.0) if isinstance(site["mask"], Tensor) else log_prob


def _recorded_total(site: Site) -> Tensor | None:
    """The sum of the site's log density, if all its rows count alike and there is a fast way to that sum."""
    rows_count_alike = entry_mask(site) is True and not isinstance(site["scale"], Tensor)
    return total_log_prob(site["fn"], site["value"]) if rows_count_alike else None


def _without_padding(site: Site, log_prob: Tensor, blocks: Mapping[str, Block]) -> tuple[Tensor, Any]:
    """Drop the rows that only fill a last block, and raise the site's scale to make up for them."""
    scale = site["scale"]
    for frame in site["cond_indep_stack"]:
        block = blocks.get(frame.name)
        if block is None or block.num_real == frame.size:
            continue
        scale = scale * frame.size / block.num_real
        if frame.vectorized:
            real = torch.arange(frame.size, device=log_prob.device) < block.num_real
            log_prob = torch.where(real.reshape((-1,) + (1,) * (-1 - frame.dim)), log_prob, 0.0)
        elif frame.counter > block.num_real:
            log_prob = torch.zeros_like(log_prob)
    return log_prob, scale


def log_joint(
    run: Run,
    dtype: torch.dtype,
    moving_supports: frozenset[str] = frozenset(),
    scores: Mapping[str, Tensor] | None = None,
) -> Tensor | float:
    """The log joint density in constrained space, with the parallel discrete latents summed out.

    `moving_supports` names the observed sites whose support depends on a latent. With validation off,
    nothing else would notice data falling outside it. `scores` stand in for the log densities of some sites.
    """
    total: Tensor | float = 0.0
    enumerated = []
    for name, site in run.sites.items():
        needs_rows = name in moving_supports or bool(run.program.parallel or run.blocks)
        if is_recording() and not needs_rows:
            log_prob = _recorded_total(site)
        else:
            log_prob = None if scores is None else scores.get(name)
        if log_prob is None:
            log_prob = site_log_prob(site, name in moving_supports)
        if log_prob is None:
            continue
        log_prob, scale = _without_padding(site, log_prob, run.blocks)
        if isinstance(scale, Tensor) and scale.ndim > 0:
            log_prob = log_prob * scale
            scale = 1.0
        if run.program.parallel and log_prob.ndim > run.program.plate_nesting:
            enumerated.append((site, log_prob.to(dtype), float(scale)))
            continue
        summed = (log_prob.sum() if log_prob.ndim else log_prob).to(dtype)
        total = total + (summed if isinstance(scale, float) and scale == 1.0 else summed * scale)
    return total + sum_out(enumerated) if enumerated else total


def log_jacobian(run: Run, layout: Layout) -> Tensor | float:
    """The log Jacobian of the map from the coordinates of the fit to the run's latents."""
    total: Tensor | float = 0.0
    for name, transform in run.transforms.items():
        site = run.sites[name]
        free = run.shown[name]
        if site["value"] is free:  # The transform is the identity.
            continue
        if free is run.free[name]:
            total = total + jacobian_terms(transform, free, site["value"], layout.latents[name]).sum()
        else:
            total = total + _subsampled_log_jacobian(site, transform, free, run.blocks)
    return total


def _subsampled_log_jacobian(site: Site, transform: Transform, shown: Tensor, blocks: Mapping[str, Block]) -> Tensor:
    """The log Jacobian of the rows that a run shows, scaled up to all the rows. No other scale applies to it."""
    value = site["value"]
    batch_shape = value.shape[: value.ndim - site["fn"].event_dim]
    terms = core(transform).log_abs_det_jacobian(shown, value).reshape(*batch_shape, -1).sum(-1)
    scale = math.prod(frame.full_size / frame.size for frame in site["cond_indep_stack"] if frame.name in blocks)
    terms, scale = _without_padding({**site, "scale": scale}, terms, blocks)
    return terms.sum() * scale
