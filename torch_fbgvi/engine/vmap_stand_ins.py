"""Stand-ins for the parts of torch and Pyro that vmap cannot run, although their mathematics allows it.

The originals write into tensors through a mask, or branch on a value. Each stand-in computes the same numbers with
`torch.where`. They are in place only within `batchable`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam import stable as stable_reparam
from torch import Tensor

# The formula for a stable draw has a pole at a stability of one. Pyro interpolates within this distance of it.
DRAW_RADIUS = 0.01
# The formula for the shift has the same pole, and Pyro interpolates it within this distance.
SHIFT_RADIUS = 0.005


@contextmanager
def batchable() -> Iterator[None]:
    """Within this, vmap can run `Multinomial`, `OrderedLogistic` and the stable reparameterisers.

    Use it within `user_code`, whose lock keeps two threads from putting back each other's stand-ins.
    """
    with ExitStack() as stack:
        for owner, name, stand_in in _STAND_INS:
            if name in vars(owner):
                stack.callback(setattr, owner, name, vars(owner)[name])
                setattr(owner, name, stand_in)
        yield


def _multinomial_log_prob(self: Any, value: Tensor) -> Tensor:
    if self._validate_args:
        self._validate_sample(value)
    value = value.expand(*value.shape[:-1], *self.event_shape)
    never_drawn = (value == 0) & (self.logits == -math.inf)
    log_coefficient = (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)
    return log_coefficient + (torch.where(never_drawn, 0.0, self.logits) * value).sum(-1)


def _ordered_logistic_init(self: Any, predictor: Tensor, cutpoints: Tensor, validate_args: bool | None = None) -> None:
    cumulative = (cutpoints - predictor[..., None]).sigmoid()
    self.predictor = predictor.expand(cumulative.shape[:-1])
    self.cutpoints = cutpoints.expand(cumulative.shape)
    masses = [cumulative[..., :1], cumulative[..., 1:] - cumulative[..., :-1], 1 - cumulative[..., -1:]]
    dist.Categorical.__init__(self, torch.cat(masses, -1), validate_args=validate_args)


def _stable_draw(stability: Tensor, skew: Any, angle: Tensor, exponential: Tensor, coords: str) -> Tensor:
    """The Chambers-Mallows-Stuck map from uniform and exponential noise, for a stability away from one."""
    epsilon = torch.finfo(angle.dtype).eps
    limit = math.pi / 2 - 2 * epsilon
    angle = angle.clamp(-limit, limit)
    turn = math.pi / 2 * stability
    tilt = skew * turn.tan()
    # In this order, the sum keeps its digits as the angle nears -π/2.
    phase = tilt.atan() - turn + stability * (angle + math.pi / 2)
    power = 1 / stability
    radial = ((phase - angle).cos().clamp(min=epsilon) / exponential) ** (power - 1)
    draw = phase.sin() / ((1 + tilt * tilt).rsqrt() * angle.cos()) ** power * radial
    draw = torch.where(draw.isnan(), 0.0, draw)
    return draw - tilt if coords == "S0" else draw


def _across_the_pole(function: Callable[[Tensor], Tensor], stability: Tensor, radius: float) -> Tensor:
    """`function` of the stability, interpolated linearly within `radius` of one. The weights have no gradient."""
    offset = stability.detach() - 1
    near = offset.abs() <= radius
    below = function(stability - torch.where(near, offset + radius, 0.0))
    above = function(stability - torch.where(near, offset - radius, 0.0))
    weight = torch.where(near, 0.5 + offset / (2 * radius), 0.5)
    return (1 - weight) * below + weight * above


def _any_stable_draw(stability: Tensor, skew: Tensor, angle: Tensor, exponential: Tensor, coords: str) -> Tensor:
    draw = _across_the_pole(lambda at: _stable_draw(at, skew, angle, exponential, "S0"), stability, DRAW_RADIUS)
    if coords == "S0":
        return draw
    return torch.where(stability == 1, draw, draw + skew * (math.pi / 2 * stability).tan())


def _stable_shift(stability: Tensor, skew: Tensor, _skewed_scale: Tensor, skew_size: Tensor) -> Tensor:
    """The location that is left when a stable variable is split into a symmetric and a totally skewed one."""

    def shift(at: Tensor) -> Tensor:
        return (skew.sign() * skew_size ** (1 / at) - skew) * (math.pi / 2 * at).tan()

    return _across_the_pole(shift, stability, SHIFT_RADIUS)


def _symmetric_stable_apply(self: Any, site: Any) -> dict[str, Any]:
    """A symmetric stable site as a Normal, whose variance is a totally skewed stable variable."""
    fn, event_dim = self._unwrap(site["fn"])
    quarter_turn = fn.stability.new_tensor(math.pi / 2)
    uniform = dist.Uniform(-quarter_turn, quarter_turn).expand(fn.batch_shape)
    angle = pyro.sample(f"{site['name']}_uniform", self._wrap(uniform, event_dim))
    unit_exponential = dist.Exponential(torch.ones_like(fn.stability))
    exponential = pyro.sample(f"{site['name']}_exponential", self._wrap(unit_exponential, event_dim))
    variance = _stable_draw(fn.stability / 2, 1, angle, exponential, "S")
    scale = fn.scale * (math.pi / 4 * fn.stability).cos() ** (1 / fn.stability) * variance.sqrt()
    normal = dist.Normal(fn.loc, math.sqrt(2) * scale.clamp(min=torch.finfo(scale.dtype).tiny))
    return {"fn": self._wrap(normal, event_dim), "value": site["value"], "is_observed": site["is_observed"]}


_STAND_INS: tuple[tuple[Any, str, Callable[..., Any]], ...] = (
    (torch.distributions.Multinomial, "log_prob", _multinomial_log_prob),
    (dist.OrderedLogistic, "__init__", _ordered_logistic_init),
    (stable_reparam.SymmetricStableReparam, "apply", _symmetric_stable_apply),
    (stable_reparam, "_unsafe_standard_stable", _stable_draw),
    (stable_reparam, "_standard_stable", _any_stable_draw),
    (stable_reparam, "_safe_shift", _stable_shift),
)
