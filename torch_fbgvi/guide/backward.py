"""What a backward pass tells the guide about the loss.

The guide's draws and their log densities are nodes of the autograd graph. The gradient that reaches a draw says
where the loss wants it to be, and the gradient that reaches its log density is the weight of the entropy. Together
they are the whole gradient of the loss in the Gaussian, however the script has computed that loss.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import torch
from pyro import poutine
from pyro.distributions import TorchDistribution, constraints
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..engine.randomness import global_generators
from ..families import Factor
from .internals import untraced

# The gradient that the guide's anchor gets (see `collector`). It is large enough for any optimizer to move the anchor,
# and too small to change the norm by which a script clips its gradients.
ANCHOR_GRADIENT = 1e-10


@dataclass(frozen=True)
class Call:
    """One call of the guide, with what it takes to run the guide's model in the same way."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    handlers: tuple[Messenger, ...] = ()
    subsamples: dict[str, Tensor] = field(default_factory=dict)
    """The rows that the guide has chosen, by plate."""
    trace: weakref.ref[poutine.Trace] | None = None
    """The whole guide's trace, with the draws of its other parts. A strong reference would keep the graph for ever."""


class Draws(NamedTuple):
    """The n draws of one call, each of shape (n, d)."""

    call: Call
    white: Tensor
    """z, for the points m + Lz."""
    points: Tensor
    gradients: Tensor
    """The loss's gradients in the points, leaving out what passes through their log densities."""
    random_states: list[Tensor]
    """The states of `global_generators` just after the draw. They decide any minibatch that the model then picks."""


@dataclass
class Feedback:
    """All that one or more calls of ``backward()`` have brought to the guide."""

    draws: list[Draws] = field(default_factory=list)
    weights: list[Tensor] = field(default_factory=list)
    """The gradients in the draws' log densities, as vectors."""
    direct: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    """From a loss that reads the Gaussian itself: its gradients in the mean, and in the factor's tensor."""

    @classmethod
    def joined(cls, parts: Sequence[Feedback]) -> Feedback:
        """The feedback of the sum of the losses."""
        whole = cls()
        for part in parts:
            whole.draws += part.draws
            whole.weights += part.weights
            whole.direct += part.direct
        return whole

    @property
    def num_draws(self) -> int:
        return sum(len(draws.white) for draws in self.draws)

    @property
    def entropy_weight(self) -> float:
        """The factor on the entropy in the loss. It is one for a plain ELBO."""
        return sum(float(weights.sum()) for weights in self.weights)

    @property
    def gradient_scale(self) -> float:
        """The factor that turns the gradient at one draw into ∇V, if the loss `is_an_average`."""
        return self.num_draws / self.entropy_weight

    @property
    def is_an_average(self) -> bool:
        """Whether the loss has the form of an ELBO, in which the log density of each draw has the same weight."""
        if self.direct or not self.weights:
            return False
        weights = torch.cat(self.weights).tolist()
        are_equal = max(weights) - min(weights) < 1e-3 * abs(weights[0])
        return are_equal and len(weights) == self.num_draws


class Listener(Protocol):
    """Where gradients go."""

    def current(self) -> Feedback:
        """The record of the backward pass that is running."""


def differentiable(mean: Tensor, factor: Factor, anchor: Tensor, listener: Listener) -> tuple[Tensor, Factor]:
    """The same Gaussian, for a loss that reads it directly. Only a plain factor passes gradients on."""
    mean, tensor = _DirectRead.apply(anchor, listener, mean.detach(), factor.tensor)
    return mean, factor.like(tensor) if factor.has_plain_form else factor


class TrainableNormal(TorchDistribution):
    """The guide's Gaussian, whose draws and log densities report their gradients to a `Listener`.

    A Jit loss records its operations once. A draw and its log density are recorded as calls into Python, so they still
    follow the Gaussian as it moves.

    Args:
        current: Gives the mean and the factor.
        differentiable: Gives the same Gaussian as a function of the guide's parameters, for all other uses.
        listener: Where the gradients go.
        call: The call of the guide.
        anchor: A parameter on which the draws depend, so that ``backward()`` reaches them.
        shape: The batch shape, and then d.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True
    last_white: Tensor
    last_factor: Factor

    def __init__(
        self,
        current: Callable[[], tuple[Tensor, Factor]],
        differentiable: Callable[[], TorchDistribution],
        listener: Listener,
        call: Call,
        anchor: Tensor,
        shape: Any,
    ) -> None:
        self.current = current
        self.differentiable = differentiable
        self.listener = listener
        self.call = call
        self.anchor = anchor
        self._last_draw: Callable[[], Tensor | None] = lambda: None
        super().__init__(torch.Size(map(int, shape[:-1])), torch.Size(shape[-1:]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> TrainableNormal:
        shape = (*batch_shape, *self.event_shape)
        return TrainableNormal(self.current, self.differentiable, self.listener, self.call, self.anchor, shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        is_traced = torch.jit.is_tracing()
        traced_args = self.call.args if is_traced else ()
        draw = _Draw.apply(self.anchor, self, (*sample_shape, *self.shape()), is_traced, *traced_args)
        self._last_draw = weakref.ref(draw)
        return draw

    def log_prob(self, value: Tensor) -> Tensor:
        if value is self._last_draw():
            return _LogDensity.apply(value, self)
        return self.differentiable().expand(self.batch_shape).log_prob(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.rsample(sample_shape).detach()

    def entropy(self) -> Tensor:
        return self.differentiable().expand(self.batch_shape).entropy()

    @property
    def mean(self) -> Tensor:
        return self.differentiable().expand(self.batch_shape).mean

    @property
    def variance(self) -> Tensor:
        return self.differentiable().expand(self.batch_shape).variance


class _Draw(torch.autograd.Function):
    """x = m + Lz for a new z. The backward pass reports z, x and the gradient in x."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, source: TrainableNormal, shape: Any, is_traced: bool, *args: Any) -> Tensor:
        ctx.source = source
        ctx.num_args = len(args)
        # A Jit loss passes each step's arguments, and nothing else of a call is current.
        ctx.call = replace(source.call, args=args, subsamples={}, trace=None) if is_traced else source.call
        with untraced():
            mean, factor = source.current()
            ctx.white = source.last_white = mean.new_empty(shape).normal_()
            source.last_factor = factor
            ctx.points = mean + factor.color(ctx.white)
            ctx.random_states = [generator.get_state() for generator in global_generators()]
        return ctx.points.clone()  # The tracer must see an operation make the result.

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        white, points, gradients = (x.detach().reshape(-1, x.shape[-1]) for x in (ctx.white, ctx.points, gradients))
        ctx.source.listener.current().draws.append(Draws(ctx.call, white, points, gradients, ctx.random_states))
        for_args = [None] * ctx.num_args
        return torch.full_like(ctx.source.anchor, ANCHOR_GRADIENT), None, None, None, *for_args


class _LogDensity(torch.autograd.Function):
    """Along x = m + Lz the log density changes only through log det L, so its weight is all that matters."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, source: TrainableNormal) -> Tensor:
        ctx.source = source
        ctx.shape = value.shape
        with untraced():
            log_densities = source.last_factor.log_density(source.last_white)
        return log_densities.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        ctx.source.listener.current().weights.append(weights.detach().reshape(-1))
        return weights.new_zeros(ctx.shape), None


class _DirectRead(torch.autograd.Function):
    """The mean and the factor's tensor as they are. The backward pass reports the gradients in both."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, listener: Listener, mean: Tensor, tensor: Tensor) -> tuple[Tensor, Tensor]:
        ctx.anchor = anchor
        ctx.listener = listener
        return mean.detach(), tensor.detach()

    @staticmethod
    def backward(ctx: Any, for_mean: Tensor, for_tensor: Tensor) -> tuple[Tensor | None, ...]:
        ctx.listener.current().direct.append((for_mean.detach(), for_tensor.detach()))
        return torch.full_like(ctx.anchor, ANCHOR_GRADIENT), None, None, None
