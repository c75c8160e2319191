"""The summed log density of the commonest distributions, in the fewest passes over the rows.

Only the value and the first derivatives are right, which is all that a recording holds. The recording is compared
with the distribution's own `log_prob`, so data that breaks an assumption here costs time and never changes an answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape
from pyro.ops.special import log_binomial
from torch import Tensor
from torch.distributions.utils import clamp_probs
from torch.nn.functional import logsigmoid


def total_log_prob(fn: Any, value: Tensor) -> Tensor | None:
    """``fn.log_prob(value).sum()``, or None if there is no faster way to it."""
    total_of = _TOTALS.get(type(fn))
    return None if total_of is None else total_of(fn, value)


def compact(tensor: Tensor) -> Tensor:
    """Without the repeats that ``expand`` made."""
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]


def _independent(fn: Any, value: Tensor) -> Tensor | None:
    return total_log_prob(fn.base_dist, value)


def _normal(fn: Any, value: Tensor) -> Tensor | None:
    scale = compact(fn.scale)
    residuals = compact(fn.loc) - value
    if not _has_every_row(residuals, fn):
        return None
    # Half the derivative comes from each factor, so one is held fixed and the other counts twice.
    halves = (residuals * residuals.detach()).sum_to_size(scale.shape)
    logs = scale.log().sum() + scale.numel() * math.log(2 * math.pi) / 2
    return ((halves.detach() / 2 - halves) / (scale * scale)).sum() - logs * _repeats(scale, residuals)


def _student_t(fn: Any, value: Tensor) -> Tensor | None:
    df = compact(fn.df)
    width = compact(fn.scale) * df.sqrt()
    scores = (value - compact(fn.loc)) / width
    if not _has_every_row(scores, fn):
        return None
    power = (df + 1) / 2
    normaliser = width.log() + math.log(math.pi) / 2 + torch.lgamma(df / 2) - torch.lgamma(power)
    tails = scores.square().log1p().sum_to_size(power.shape)
    return -(power * tails).sum() - normaliser.sum() * _repeats(normaliser, scores)


def _folded(fn: Any, value: Tensor) -> Tensor | None:
    """A base that is symmetric about zero has the same density at both values that fold onto one."""
    base = fn.base_dist
    is_symmetric = type(base) in (dist.Normal, dist.StudentT) and _is_fixed(base.loc) and not base.loc.any()
    total = total_log_prob(base, value) if is_symmetric else None
    return None if total is None else total + value.numel() * math.log(2)


def _bernoulli(fn: Any, value: Tensor) -> Tensor | None:
    if not _is_fixed(value):
        return None
    if "logits" in vars(fn):
        return logsigmoid(fn.logits * (2 * value.to(fn.logits.dtype) - 1)).sum()
    ones = value.to(fn.probs.dtype)
    return (clamp_probs(fn.probs) * (2 * ones - 1) + (1 - ones)).log().sum()


def _binomial(fn: Any, value: Tensor) -> Tensor | None:
    if not (_is_fixed(value) and _is_fixed(fn.total_count)):
        return None
    logits = fn.logits
    value = value.to(logits.dtype)
    orders = log_binomial(fn.total_count, value, tol=fn.approx_log_prob_tol)
    return (fn.total_count * logsigmoid(logits) + (value - fn.total_count) * logits).sum() + orders.sum()


def _is_fixed(tensor: Tensor) -> bool:
    """Whether it depends on no latent and no learned parameter."""
    return not (torch._C._functorch.is_batchedtensor(tensor) or tensor.requires_grad)


def _has_every_row(rows: Tensor, fn: Any) -> bool:
    return rows.shape == torch.Size(broadcast_shape(rows.shape, fn.batch_shape))


def _repeats(shared: Tensor, rows: Tensor) -> float:
    """How many of the `rows` each entry of `shared` serves."""
    return rows.numel() / max(1, shared.numel())


_TOTALS: dict[type, Callable[[Any, Tensor], Tensor | None]] = {
    dist.Independent: _independent,
    dist.Normal: _normal,
    dist.StudentT: _student_t,
    dist.FoldedDistribution: _folded,
    dist.Bernoulli: _bernoulli,
    dist.Binomial: _binomial,
}
