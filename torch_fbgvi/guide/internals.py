"""The private parts of torch and Pyro that the guide needs. No other file of this folder touches any."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pyro.nn import PyroModule
from pyro.poutine import runtime
from torch import Tensor


def module_name(module: PyroModule) -> str:
    """The prefix of the module's sites and parameters, such as "AutoFBGVI" or "AutoGuideList.0"."""
    return module._pyro_name


def version(tensor: Tensor) -> int:
    """A number that rises whenever the tensor is changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def after_backward(callback: Callable[[], None]) -> None:
    """From within a backward pass, have `callback` called once that pass has computed every gradient."""
    engine: Any = torch.autograd.Variable._execution_engine
    engine.queue_callback(callback)


@contextmanager
def untraced() -> Iterator[None]:
    """Hide operations from ``torch.jit.trace``, which would also record the inside of a call into Python."""
    core: Any = torch._C
    state = core._get_tracing_state()
    core._set_tracing_state(None)
    try:
        yield
    finally:
        core._set_tracing_state(state)


@contextmanager
def nested_run(module: PyroModule) -> Iterator[None]:
    """Let the model run in the middle of the user's own run of `module`, and leave that run as it was.

    A PyroModule caches its draws for the length of a call. Plates and enumeration take their dimensions from
    allocators that belong to the whole process.
    """
    context = module._pyro_context.__dict__
    plates = runtime._DIM_ALLOCATOR.__dict__
    enumeration = runtime._ENUM_ALLOCATOR.__dict__
    saved = [(state, dict(state)) for state in (context, plates, enumeration)]
    context.update(active=0, cache={})
    plates.update(_stack=[])
    try:
        yield
    finally:
        for state, before in saved:
            state.update(before)
