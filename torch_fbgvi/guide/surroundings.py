"""What the Pyro handlers around a call of the guide say about that call."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyro.poutine.messenger import Messenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.trace_messenger import TraceMessenger

from ..engine.calls import ambient_handlers
from ..potentials.pyro.handlers import outer_handlers


class Surroundings(NamedTuple):
    """These are hints. Whatever training concludes from them, it checks against the gradient of the loss."""

    outer: list[Any]
    """The handlers outside the guide's trace, which are likely to be around the model too."""
    tracer: TraceMessenger | None
    """The handler that records the guide's sites."""
    collects_parameters: bool
    """Whether something gathers the parameters for an optimizer, as `SVI` and the Jit losses do."""

    @classmethod
    def now(cls) -> Surroundings:
        """The surroundings of the present call."""
        stack = ambient_handlers()
        tracers = [handler for handler in stack if isinstance(handler, TraceMessenger)]
        tracer = next((each for each in reversed(tracers) if not each.param_only), None)
        outer = stack if tracer is None else stack[: stack.index(tracer)]
        return cls(outer, tracer, any(each.param_only for each in tracers))

    @property
    def is_traced(self) -> bool:
        """Whether a loss may be scoring the guide."""
        return self.tracer is not None or self.collects_parameters

    def model_handlers(self) -> tuple[Messenger, ...]:
        """Copies of the outer handlers that change the model.

        A scale is left out, since one on both the model and the guide leaves the optimum where it is.
        """
        return outer_handlers([each for each in self.outer if not isinstance(each, ScaleMessenger)], quiet=True)
