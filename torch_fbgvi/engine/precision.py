"""Running a float32 model in float64, where its own digits are too few."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..basics.tensors import map_tensors


class InDouble(TorchFunctionMode):
    """Widens every float32 operand and result. Nothing that the user holds is changed."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in ("__get__", "__set__", "grad", "backward"):
            return function(*args, **(kwargs or {}))
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if in_place and args and isinstance(args[0], Tensor) and args[0].dtype == torch.float32:
            return function(*args, **(kwargs or {}))
        function = Tensor.double if function is Tensor.float else function
        return _widen(function(*map(_widen, args), **{key: _widen(x) for key, x in (kwargs or {}).items()}))


def _widen(thing: Any) -> Any:
    if thing is torch.float32:
        return torch.float64
    if isinstance(thing, Tensor):
        return thing.double() if thing.dtype == torch.float32 else thing
    return map_tensors(_widen, thing) if type(thing) in (list, tuple) else thing


def loses_digits(call: Callable[[], object]) -> bool:
    """Whether `call` takes lgamma of something that varies, in float32.

    Count models subtract such terms. At a large argument the difference is noise, which a fit would chase.
    """
    found = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if getattr(function, "__name__", "") in ("lgamma", "special_gammaln", "mvlgamma") and args:
                found.append(args[0].requires_grad and args[0].dtype == torch.float32)
            return function(*args, **(kwargs or {}))

    with Watch():
        call()
    return any(found)
