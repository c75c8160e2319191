"""Running a float32 model in float64, where its own digits are too few.

Only what depends on the point is widened. An operation on the data alone runs as the user wrote it, so that
``dose == 0.1`` picks the same rows, and its result is widened, exactly, when it meets the point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..basics.tensors import list_tensors, map_tensors

T = TypeVar("T")

# The attribute that marks a tensor which depends on the point.
_VARIES = "_depends_on_point"
# The attribute in which a float32 constant carries its value as computed in float64.
_EXACT = "_in_float64"
_LGAMMAS = {"lgamma", "special_gammaln", "mvlgamma"}
# Normalising constants come from these. They repeat on every row, so their rounding adds up in the log evidence.
_NORMALISERS = {"log", *_LGAMMAS}
# A Python number that these take is compared with data, or takes the place of data.
_THRESHOLDS = {
    *(form.format(name) for name in ("eq", "ne", "lt", "le", "gt", "ge") for form in ("{}", "__{}__")),
    *("greater", "greater_equal", "less", "less_equal", "not_equal", "clamp", "clip", "where", "masked_fill"),
}
# The float64 value of a constant stands in for the user's own only where the two differ by no more than this.
SAME_CONSTANT = 1e-5


def widened(function: Callable[[Tensor], T]) -> Callable[[Tensor], T]:
    """`function` of a point, with all that depends on the point in float64. Nothing that the user holds is changed."""

    def in_float64(point: Tensor) -> T:
        point = point.double().view_as(point)
        setattr(point, _VARIES, True)
        with _Widening():
            return function(point)

    return in_float64


class _Widening(TorchFunctionMode):
    """Runs each operation on the point in float64. Any other runs as it is, and may get a note of its exact value."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        operands = list_tensors([args, kwargs])
        if any(_varies(operand) for operand in operands):
            return _on_the_point(function, name, args, kwargs, operands)
        result = function(*args, **kwargs)
        is_float32 = isinstance(result, Tensor) and result.dtype == torch.float32
        if _writes_in_place(name):
            if operands:
                vars(operands[0]).pop(_EXACT, None)
        elif is_float32 and (name in _NORMALISERS or any(hasattr(operand, _EXACT) for operand in operands)):
            _note_exact_value(result, function, args, kwargs)
        return result


def _varies(tensor: Tensor) -> bool:
    return getattr(tensor, _VARIES, False) or tensor.requires_grad


def _writes_in_place(name: str) -> bool:
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def _on_the_point(function: Any, name: str, args: Any, kwargs: dict[str, Any], operands: list[Tensor]) -> Any:
    """An operation with an operand that varies. Its results vary too."""
    target = args[0] if _writes_in_place(name) and args and isinstance(args[0], Tensor) else None
    if name in ("__get__", "__set__", "grad", "backward"):  # These need the very tensors that they were given.
        result = function(*args, **kwargs)
    elif target is not None and target.dtype == torch.float32:  # A tensor cannot be widened in place.
        result = function(*map_tensors(_narrow, args), **map_tensors(_narrow, kwargs))
    else:
        convert = _threshold if name in _THRESHOLDS else _widen
        function = Tensor.double if function is Tensor.float else function
        result = function(*map(convert, args), **{key: convert(value) for key, value in kwargs.items()})
    for tensor in list_tensors([result, target]):
        # An operation may hand back one of the user's own tensors as it is.
        if tensor is target or not any(tensor is operand for operand in operands):
            setattr(tensor, _VARIES, True)
    return result


def _note_exact_value(result: Tensor, function: Any, args: Any, kwargs: dict[str, Any]) -> None:
    if any(result is operand for operand in args):
        return
    exact = function(*map(_widen, args), **{key: _widen(value) for key, value in kwargs.items()})
    same = (exact - result).abs() <= SAME_CONSTANT * result.abs()
    setattr(result, _EXACT, torch.where(same, exact.double(), result.double()))


def _widen(thing: Any) -> Any:
    if thing is torch.float32:
        return torch.float64
    if isinstance(thing, Tensor) and thing.dtype == torch.float32:
        return getattr(thing, _EXACT) if hasattr(thing, _EXACT) else thing.double()
    return type(thing)(map(_widen, thing)) if type(thing) in (list, tuple) else thing


def _threshold(thing: Any) -> Any:
    """Data can pass through an operation on the point unchanged, and must then still equal a float32 literal."""
    is_ordinary_number = type(thing) is float and 1e-30 < abs(thing) < 1e30
    return float(np.float32(thing)) if is_ordinary_number and not _is_near_one(thing) else _widen(thing)


def _is_near_one(number: float) -> bool:
    """Such a number keeps a probability away from one, by the epsilon of the dtype that the model sees."""
    return abs(1 - number) < torch.finfo(torch.float32).eps / 2


def _narrow(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype == torch.float64 else tensor


def loses_digits(call: Callable[[], object]) -> bool:
    """Whether `call` takes lgamma of something that varies, in float32.

    Count models subtract such terms. At a large argument the difference is noise, which a fit would chase.
    """
    found = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if getattr(function, "__name__", "") in _LGAMMAS and args:
                found.append(args[0].requires_grad and args[0].dtype == torch.float32)
            return function(*args, **(kwargs or {}))

    with Watch():
        call()
    return any(found)
