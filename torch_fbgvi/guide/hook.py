"""How a guide learns that SVI is training it, and gets control in the backward pass.

Pyro calls a guide in the same way for a step and for `evaluate_loss`. Only a step goes on to call ``backward()``, so
that is where the guide trains. Its draws hang on an anchor, a parameter that stays zero, for that call to reach it.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.infer import ELBO, SVI
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from ..engine.calls import ambient_handlers
from ..potentials.pyro.handlers import outer_handlers

_INFERENCE = os.path.dirname(pyro.infer.__file__)


@dataclass(frozen=True)
class Lesson:
    """What one step of SVI asks for."""

    model: Callable[..., Any]
    guide: Callable[..., Any]
    """Both as SVI has them. Either may wrap what this guide knows."""
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    handlers: tuple[Any, ...]
    collector: TraceMessenger | None
    """The handler in which Pyro gathers the parameters. Each step has a new one."""


def current_lesson(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Lesson | None:
    """The loss that is calling the guide, if any. Pyro hands a guide neither that nor the model, so the stack does."""
    frame, pair = inspect.currentframe(), None
    while frame is not None:
        if frame.f_code.co_filename.startswith(_INFERENCE):
            own = frame.f_locals
            if isinstance(own.get("self"), SVI):
                pair = own["self"].model, own["self"].guide
                break
            if isinstance(own.get("self"), ELBO) and "model" in own and "guide" in own:
                pair = own["model"], own["guide"]
        frame = frame.f_back
    if pair is None:
        return None
    stack = ambient_handlers()
    traces = [handler for handler in stack if isinstance(handler, TraceMessenger)]
    collector = next((trace for trace in reversed(traces) if trace.param_only), None)
    # Handlers outside the guide's trace are around the model too. A scale on both leaves the optimum where it is.
    split = next((stack.index(trace) for trace in reversed(traces) if not trace.param_only), len(stack))
    around = [x for x in stack[:split] if not isinstance(x, ScaleMessenger)]
    undone = [ScaleMessenger(1 / x.scale) for x in stack[split:] if isinstance(x, ScaleMessenger)]
    return Lesson(*pair, args, kwargs, (*outer_handlers(around, quiet=True), *undone), collector)


class Training(TorchDistribution):
    """The guide's Gaussian, whose draws call `teach` in the backward pass.

    A Jit loss records its operations once. These stay calls into Python, and so follow the Gaussian and the arguments.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support, has_rsample = constraints.real_vector, True

    def __init__(
        self,
        current: Callable[[], Any],
        teach: Callable[[Lesson], None],
        lesson: Lesson,
        anchor: Tensor,
        shape: Any,
    ) -> None:
        self.current, self.teach, self.lesson, self.anchor = current, teach, lesson, anchor
        super().__init__(torch.Size(map(int, shape[:-1])), torch.Size(shape[-1:]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Training:
        return Training(self.current, self.teach, self.lesson, self.anchor, (*batch_shape, *self.event_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        traced = self.lesson.args if torch.jit.is_tracing() else ()
        return _Draw.apply(self.anchor, self, (*sample_shape, *self.batch_shape), torch.jit.is_tracing(), *traced)

    def log_prob(self, value: Tensor) -> Tensor:
        return _Score.apply(value, self)


@contextmanager
def _untraced() -> Iterator[None]:
    """The tracer would also follow the inside of a call into Python, and refuse the Gaussian as a constant.

    It must still see a last operation make the result.
    """
    core: Any = torch._C
    state = core._get_tracing_state()
    core._set_tracing_state(None)
    try:
        yield
    finally:
        core._set_tracing_state(state)


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, source: Training, shape: Any, traced: bool, *args: Any) -> Tensor:
        ctx.source, ctx.num_args = source, len(args)
        ctx.lesson = replace(source.lesson, args=args, collector=None) if traced else source.lesson
        with _untraced():
            draws = source.current().sample(shape)
        return draws.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        ctx.source.teach(ctx.lesson)
        return torch.zeros_like(ctx.source.anchor), *[None] * (3 + ctx.num_args)


class _Score(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, source: Training) -> Tensor:
        ctx.shape = value.shape
        with _untraced():
            scores = source.current().log_prob(value)
        return scores.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient.new_zeros(ctx.shape), None
