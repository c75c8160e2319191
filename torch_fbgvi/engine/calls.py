"""The one place that calls the user's code: the state that it runs in, and whose fault an exception is.

An exception is never judged by its wording. Its type says whether a point could have caused it, the operands of
the operation that raised it say what else did, and the same call at a good point settles the rest.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import pyro
import torch
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..basics.errors import FBGVIError
from ..basics.tensors import list_tensors, ordinary_modes

T = TypeVar("T")

# Pyro's handlers, the validation switches and the global generators belong to the whole process.
_lock, _thread = threading.RLock(), threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.RLock()))


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn off TF32 and its like, whose rounding is a thousand times the float32 noise that a fit allows for."""
    backends: Any = torch.backends
    if hasattr(backends, "fp32_precision"):
        name, exact, places = (
            "fp32_precision",
            "ieee",
            [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul],
        )
    else:
        name, exact, places = "allow_tf32", False, [backends.cuda.matmul, backends.cudnn]  # type: ignore[assignment]
    with ExitStack() as stack:
        for place in places:
            if (before := getattr(place, name)) not in (exact, "none"):
                stack.callback(setattr, place, name, before)
                setattr(place, name, exact)
        yield


@contextmanager
def _modules_kept() -> Iterator[None]:
    """Put back what a forward pass writes into a module: running statistics, and the weight of ``weight_norm``."""
    thread, seen = threading.get_ident(), set()

    def keep(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread and id(module) not in seen:
            seen.add(id(module))
            for place in (vars(module), module._buffers):
                stack.callback(place.update, {name: x for name, x in place.items() if isinstance(x, Tensor)})
            if module.training:
                module._buffers.update({name: x.clone() for name, x in module._buffers.items() if x is not None})

    with ExitStack() as stack, nn.modules.module.register_module_forward_pre_hook(keep):
        yield


def user_code(*, grad: bool | None = None, seed: int | None = None, validate: bool = False) -> AbstractContextManager:
    """Run the user's code alone, unseen by outer Pyro handlers, on private random streams. Then restore everything.

    Within another such block it costs next to nothing, so a loop of many calls can pay once.

    Args:
        grad: Whether to track gradients. None leaves that as it is.
        seed: For the global generators, of the CPU and of every CUDA device in use.
        validate: Whether torch and Pyro check arguments. They branch on values to do so, which vmap may refuse.
    """
    if getattr(_thread, "state", None) == validate and seed is None and not _PYRO_STACK:
        return nullcontext() if grad is None else torch.set_grad_enabled(grad)
    return _isolated(grad, seed or 0, validate)


@contextmanager
def _isolated(grad: bool | None, seed: int, validate: bool) -> Iterator[None]:
    with _lock, ordinary_modes(), torch.set_grad_enabled(torch.is_grad_enabled() if grad is None else grad):
        streams = [(each, each.get_state()) for each in (torch.default_generator, *torch.cuda.default_generators)]
        handlers, validating, state = _PYRO_STACK[:], Distribution._validate_args, getattr(_thread, "state", None)
        try:
            _PYRO_STACK.clear()
            _thread.state = validate
            for generator, _ in streams:
                generator.manual_seed(seed % 2**63)
            with pyro.validation_enabled(validate), _full_precision(), _modules_kept():
                yield
        finally:
            _PYRO_STACK[:], _thread.state = handlers, state
            # Pyro restores its own switch and copies it to torch, which may have had another.
            Distribution.set_default_validate_args(validating)
            for generator, before in streams:
                generator.set_state(before)


def ambient_handlers() -> list[Any]:
    """The Pyro handlers around the caller, outermost first, and not those of a model that another thread runs."""
    with _lock:
        return _PYRO_STACK[:]


def is_numerical(error: BaseException) -> bool:
    """Whether the type of `error` alone says that a point is out of the model's range."""
    return isinstance(error, (torch.linalg.LinAlgError, ArithmeticError))


def may_be_numerical(error: BaseException) -> bool:
    """Whether a point out of the model's range could have caused `error`."""
    if isinstance(error, (FBGVIError, NotImplementedError, RecursionError, torch.OutOfMemoryError)):
        return False
    return isinstance(error, (ArithmeticError, ValueError, RuntimeError, AssertionError))


def attempt(call: Callable[[], T], at_good_point: Callable[[], object]) -> T | Exception:
    """The result of `call`, or its exception if the point is to blame. A bug, which fails anywhere, is raised."""
    try:
        return call()
    except Exception as error:
        if not is_numerical(error) and not (may_be_numerical(error) and succeeds(at_good_point)):
            raise
        return error


def succeeds(call: Callable[[], object]) -> bool:
    """Whether `call` returns."""
    try:
        call()
    except Exception:
        return False
    return True


class Operation(NamedTuple):
    """The torch operation that an exception came from. It is empty if the user's code raised by itself."""

    name: str = ""
    operands: tuple[Tensor, ...] = ()

    @property
    def mixes_dtypes(self) -> bool:
        """Whether floats of different widths met."""
        return len({x.dtype for x in self.operands if x.is_floating_point()}) > 1

    @property
    def devices(self) -> list[str]:
        """The devices that met. torch lets a CPU scalar meet a tensor anywhere."""
        return sorted({str(x.device) for x in self.operands if x.ndim or x.device.type != "cpu"})

    @property
    def leaves_torch(self) -> bool:
        """Whether a tensor was being handed to NumPy."""
        return self.name in ("numpy", "__array__")


def failing_operation(call: Callable[[], object]) -> Operation:
    """Repeat a `call` that has raised, and watch where it does."""
    raised: dict[BaseException, Operation] = {}

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            try:
                return function(*args, **(kwargs or {}))
            except Exception as error:
                raised[error] = Operation(getattr(function, "__name__", ""), tuple(list_tensors([args, kwargs])))
                raise

    try:
        with Watch():
            call()
    except Exception as error:
        return raised.get(error, Operation())
    return Operation()
