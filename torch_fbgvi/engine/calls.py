"""The one place that calls the user's code: the state that it runs in, and whose fault an exception is.

An exception is never judged by its wording. Its type says whether a point could have caused it, the operands of
the operation that raised it say what else did, and the same call at a good point settles the rest.
"""

from __future__ import annotations

import os
import threading
import time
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
from . import randomness

T = TypeVar("T")

# Pyro's handlers, the validation switches and the global generators belong to the whole process.
_lock = threading.RLock()
_waiting_threads: list[int] = []
_thread = threading.local()
if hasattr(os, "register_at_fork"):  # A child process has none of the threads that may hold the lock.
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.RLock(), _waiting_threads=[]))

# A long block keeps the lock from a waiting thread for at most this long, which a person hardly notices.
TURN_SECONDS = 0.1
# It then steps aside for this long, which is enough for the other thread to wake up and take the lock.
PAUSE_SECONDS = 0.001


@contextmanager
def _locked() -> Iterator[None]:
    _waiting_threads.append(threading.get_ident())
    with ExitStack() as stack:
        try:
            stack.enter_context(_lock)
        finally:
            _waiting_threads.remove(threading.get_ident())
        yield


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn off TF32 and its like, whose rounding is a thousand times the float32 noise that a fit allows for."""
    backends: Any = torch.backends
    exact: str | bool
    if hasattr(backends, "fp32_precision"):
        name = "fp32_precision"
        exact = "ieee"
        places = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul]
    else:
        name = "allow_tf32"
        exact = False
        places = [backends.cuda.matmul, backends.cudnn]
    with ExitStack() as stack:
        for place in places:
            if (before := getattr(place, name)) not in (exact, "none"):
                stack.callback(setattr, place, name, before)
                setattr(place, name, exact)
        yield


@contextmanager
def _modules_kept() -> Iterator[None]:
    """Put back what a forward pass writes into a module: running statistics, and the weight of ``weight_norm``."""
    thread = threading.get_ident()
    seen = set()

    def keep(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread and id(module) not in seen:
            seen.add(id(module))
            for place in (vars(module), module._buffers):
                stack.callback(place.update, {name: x for name, x in place.items() if isinstance(x, Tensor)})
            if module.training:
                module._buffers.update({name: x.clone() for name, x in module._buffers.items() if x is not None})

    with ExitStack() as stack, nn.modules.module.register_module_forward_pre_hook(keep):
        yield


class _State(NamedTuple):
    """What the innermost block of a thread has set up."""

    validates: bool
    guards_generators: bool


def user_code(
    *, grad: bool | None = None, seed: int | None = None, validate: bool = False, draws: bool = True
) -> AbstractContextManager:
    """Run the user's code alone, unseen by outer Pyro handlers. Then restore everything, the generators included.

    Within another such block it costs next to nothing, so a loop of many calls can pay once.

    Args:
        grad: Whether to track gradients. None leaves that as it is.
        seed: For the global generators. Code whose result depends on what it draws must give one.
        validate: Whether torch and Pyro check arguments. They branch on values to do so, which vmap may refuse.
        draws: False if the code is known to draw no random numbers. The generators are then left to other threads.
    """
    state = getattr(_thread, "state", None)
    guards_generators = draws or seed is not None
    if state is None or seed is not None or not _is_intact(state, guards_generators):
        generators = randomness.seeded(seed) if guards_generators else randomness.unused()
        return _isolated(grad, _State(validate, guards_generators), generators)
    if state.validates != validate:
        return _in_state(grad, state._replace(validates=validate))
    return nullcontext() if grad is None else torch.set_grad_enabled(grad)


def _is_intact(state: _State, must_guard_generators: bool) -> bool:
    """Whether the block that set up `state` still isolates enough, for another block within it."""
    is_disturbed = bool(_PYRO_STACK) or torch.is_inference_mode_enabled()
    return not is_disturbed and (state.guards_generators or not must_guard_generators)


def first_contact() -> AbstractContextManager[randomness.DrawWatcher]:
    """`user_code` with gradients, for code of which it is not yet known whether it draws. Run it in the watcher."""
    return _isolated(True, _State(validates=False, guards_generators=True), randomness.seeded_on_demand(0))


@contextmanager
def _isolated(grad: bool | None, state: _State, generators: AbstractContextManager[T]) -> Iterator[T]:
    with _locked(), ordinary_modes(), _full_precision(), _modules_kept(), _in_state(grad, state), generators as entered:
        handlers = _PYRO_STACK[:]
        try:
            _PYRO_STACK.clear()
            yield entered
        finally:
            _PYRO_STACK[:] = handlers


@contextmanager
def _in_state(grad: bool | None, state: _State) -> Iterator[None]:
    outer_state = getattr(_thread, "state", None)
    torch_validates = Distribution._validate_args
    tracks_gradients = torch.is_grad_enabled() if grad is None else grad
    try:
        _thread.state = state
        with pyro.validation_enabled(state.validates), torch.set_grad_enabled(tracks_gradients):
            yield
    finally:
        _thread.state = outer_state
        # Pyro restores its own switch and copies it to torch, which may have had another.
        Distribution.set_default_validate_args(torch_validates)


class LongBlock:
    """`user_code` around a whole fit. It can be left for a while, so that a callback or another thread gets a turn."""

    def __init__(self, draws: bool) -> None:
        self._draws = draws
        self._stack = ExitStack()

    def __enter__(self) -> LongBlock:
        is_outermost = getattr(_thread, "state", None) is None
        self._stack.enter_context(user_code(draws=self._draws))
        self._state = _thread.state if is_outermost else None
        self._began = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Put back the caller's own state for a while, unless another block lies inside or around this one."""
        is_alone = self._state is not None and self._state is getattr(_thread, "state", None)
        if not is_alone or torch.is_inference_mode_enabled():
            yield
            return
        tracks_gradients = torch.is_grad_enabled()
        self._stack.close()
        try:
            yield
        finally:
            self.__enter__()
            torch.set_grad_enabled(tracks_gradients)

    def let_others_in(self) -> None:
        """Pause for a moment if another thread has been kept waiting."""
        if _waiting_threads and time.monotonic() - self._began > TURN_SECONDS:
            with self.paused():
                time.sleep(PAUSE_SECONDS)
            self._began = time.monotonic()


def ambient_handlers() -> list[Any]:
    """The Pyro handlers around the caller, outermost first, and not those of a model that another thread runs."""
    with _locked():
        return _PYRO_STACK[:]


def is_numerical(error: BaseException) -> bool:
    """Whether the type of `error` alone says that a point is out of the model's range."""
    return isinstance(error, (torch.linalg.LinAlgError, ArithmeticError))


def may_be_numerical(error: BaseException) -> bool:
    """Whether a point out of the model's range could have caused `error`."""
    if isinstance(error, (FBGVIError, NotImplementedError, RecursionError)) or is_external(error):
        return False
    return isinstance(error, (ArithmeticError, ValueError, RuntimeError, AssertionError))


def is_external(error: BaseException) -> bool:
    """Whether the type of `error` says that it comes from the machine, and neither from a point nor from a shortcut."""
    return isinstance(error, (OSError, MemoryError, torch.OutOfMemoryError))


def attempt(call: Callable[[], T], at_good_point: Callable[[], object]) -> T | Exception:
    """The result of `call`, or its exception if the point is to blame.

    It is to blame if the exception comes back at that point, and does not come at a good one. Any other is raised.
    """
    try:
        return call()
    except torch.linalg.LinAlgError as error:
        return error
    except Exception as error:
        if not (may_be_numerical(error) and _recurs(call, error)):
            raise
        if not is_numerical(error) and not succeeds(at_good_point):
            raise
        return error


def try_out(call: Callable[[], T]) -> T | Exception:
    """The result of running the user's code in a way that it may not allow, or the exception that says so.

    A limit of that way shows every time, so an exception that does not come back is the user's own, and is raised.
    One of theirs that does come back will reach them from the plain call that the caller falls back on.
    """
    try:
        return call()
    except Exception as error:
        if is_external(error) or not _recurs(call, error):
            raise
        return error


def succeeds(call: Callable[[], object]) -> bool:
    """Whether `try_out` gives a result."""
    return not isinstance(try_out(call), Exception)


def _recurs(call: Callable[[], object], error: Exception) -> bool:
    try:
        call()
    except type(error):
        return True
    return False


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
        if is_external(error):
            raise
        return raised.get(error, Operation())
    return Operation()
