"""The effect handlers around a call, and the arguments of a model as tensors."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro.poutine import (
    block_messenger,
    condition_messenger,
    do_messenger,
    lift_messenger,
    mask_messenger,
    reparam_messenger,
    scale_messenger,
    seed_messenger,
    substitute_messenger,
    trace_messenger,
    uncondition_messenger,
)
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ...basics.errors import warn
from ...engine.calls import ambient_handlers
from ...engine.randomness import global_generators

_CHANGE_THE_MODEL = (
    condition_messenger.ConditionMessenger,
    do_messenger.DoMessenger,
    lift_messenger.LiftMessenger,
    mask_messenger.MaskMessenger,
    reparam_messenger.ReparamMessenger,
    scale_messenger.ScaleMessenger,
    substitute_messenger.SubstituteMessenger,
    uncondition_messenger.UnconditionMessenger,
)
_ONLY_WATCH = (block_messenger.BlockMessenger, seed_messenger.SeedMessenger, trace_messenger.TraceMessenger)


class Given(Messenger):
    """Holds some sites at given values, and seeds whatever the model draws by itself. Use it within `user_code`."""

    def __init__(self, values: Mapping[str, Any], seed: int | None = 0) -> None:
        super().__init__()
        self.values = values
        self.seed = seed

    def __enter__(self) -> Any:
        if self.seed is not None:
            for generator in global_generators():
                generator.manual_seed(self.seed)
        return super().__enter__()

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.values and msg["value"] is None:
            msg["value"] = self.values[msg["name"]]
            msg["is_observed"] = not site_is_subsample(msg)


def unblocked(model: Any, innermost: Messenger | None = None) -> Any:
    """The model without any ``poutine.block`` around it. Such a block picks a guide's sites, and hides no data.

    With `innermost`, the blocks stay and that handler goes inside them all.
    """
    wrapped = getattr(model, "func", None)
    parts = wrapped.args if isinstance(wrapped, functools.partial) else ()
    is_handled = len(parts) == 2 and isinstance(parts[0], Messenger)  # As a handler wraps a function.
    if not is_handled:
        return model if innermost is None else innermost(model)
    handler, inner = parts
    bare = unblocked(inner, innermost)
    if innermost is None and isinstance(handler, block_messenger.BlockMessenger):
        return bare
    return model if bare is inner else handler(bare)


def outer_handlers(stack: Sequence[Messenger] | None = None, quiet: bool = False) -> tuple[Messenger, ...]:
    """The handlers around this call that change a model, outermost first. A block hides those beyond it."""
    found: list[Messenger] = []
    for handler in ambient_handlers() if stack is None else stack:
        if isinstance(handler, block_messenger.BlockMessenger) and _hides_everything(handler):
            found.clear()
        elif not isinstance(handler, _ONLY_WATCH):
            found.append(handler)
    strangers = [type(handler).__name__ for handler in found if not isinstance(handler, _CHANGE_THE_MODEL)]
    if strangers and not quiet:
        warn(f"The handlers {strangers} around this call are ignored. To apply one, put it inside the model.")
    return tuple(copy.copy(handler) for handler in found if isinstance(handler, _CHANGE_THE_MODEL))


def warn_of_late_handlers(obeyed: tuple[Messenger, ...]) -> None:
    """Warn of handlers around a fit that were not around `from_pyro`."""
    if len(outer_handlers()) > len(obeyed):
        warn(
            "A handler around this fit, such as poutine.condition, is ignored, because the potential was built "
            "outside it. Call from_pyro inside it too, or wrap the model in it."
        )


def _hides_everything(block: Any) -> bool:
    """Whether the block hides a latent and an observed site that it cannot know by name."""
    latent: dict[str, Any] = {"type": "sample", "name": "", "is_observed": False, "infer": {}}
    return bool(block.hide_fn(latent) and block.hide_fn({**latent, "is_observed": True}))


def as_tensors(thing: Any) -> Any:
    """`thing`, with each NumPy array or pandas table of numbers in it as a tensor."""
    if type(thing) in (list, tuple):
        return type(thing)(map(as_tensors, thing))
    if isinstance(thing, Mapping):
        return {key: as_tensors(item) for key, item in thing.items()}
    if isinstance(thing, torch.Tensor) or not hasattr(thing, "__array__") or not getattr(thing, "ndim", 0):
        return thing
    array = thing.__array__()
    return torch.tensor(array.copy()) if array.dtype.kind in "fiub" else thing
