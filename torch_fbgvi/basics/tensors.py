"""How user input becomes tensors, and which dtype and random stream the library works in."""

from __future__ import annotations

import copy
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from .errors import InputError, check_count

CPU = torch.device("cpu")


def as_float_tensor(
    name: str, value: Any, device: torch.device | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """A detached, finite floating-point copy of a tensor, NumPy array, list or number.

    A tensor stays on its device; anything else goes to `device`.
    """
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.as_tensor(value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor, an array or a list of numbers, but got {value!r:.80}.") from error
    if tensor.is_complex():
        raise InputError(f"{name} is complex. Pass its real and imaginary parts as real numbers.")
    if dtype is not None or not tensor.is_floating_point():
        tensor = tensor.to(dtype or torch.get_default_dtype())
    if not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite entries. Replace them with finite numbers.")
    return tensor.clone()


def map_tensors(function: Callable[[Tensor], Any], thing: Any) -> Any:
    """`thing` with `function` applied to each tensor in it, through mappings, lists, tuples and factors."""
    if isinstance(thing, Tensor):
        return function(thing)
    if type(thing) in (list, tuple):
        return type(thing)(map_tensors(function, item) for item in thing)
    if isinstance(thing, tuple) and hasattr(thing, "_make"):
        return thing._make(map_tensors(function, item) for item in thing)
    if isinstance(thing, Mapping):
        mapped = {key: map_tensors(function, item) for key, item in thing.items()}
        if type(thing) is dict:
            return mapped
        if all(mapped[key] is item for key, item in thing.items()):
            return thing
        if not isinstance(thing, MutableMapping):
            return mapped
        thing = copy.copy(thing)
        thing.update(mapped)
    return thing.map_tensors(function) if hasattr(type(thing), "map_tensors") else thing


def list_tensors(thing: Any) -> list[Tensor]:
    """The tensors in `thing`, through dicts, lists and tuples."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, thing)
    return found


def working_dtype(device: torch.device) -> torch.dtype:
    """The dtype of the linear algebra: float64 on every device that has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def check_device(device: torch.device) -> None:
    """Refuse a device that lacks the linear algebra."""
    if device.type == "mps" and os.environ.get("PYTORCH_ENABLE_MPS_FALLBACK") != "1":
        raise InputError(
            "Apple's MPS device lacks eigh and ndtri, which every step needs. Move the tensors to the CPU, or set "
            "PYTORCH_ENABLE_MPS_FALLBACK=1 before Python starts, so that torch runs those two on the CPU."
        )


def resolve_seed(seed: int | None) -> int:
    """The caller's seed, or one taken from the global generator."""
    if seed is None:
        return int(torch.randint(2**62, (), device=CPU))
    return check_count("seed", seed, minimum=0) % 2**63


def derive_seed(*keys: int | str) -> int:
    """One 62-bit seed for each distinct key, so that a stream can be rebuilt without stored state."""
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=8).digest(), "big") >> 2


def make_generator(device: torch.device, *keys: int | str) -> torch.Generator:
    """A private generator on `device`, seeded by `keys`."""
    return torch.Generator(device).manual_seed(derive_seed(*keys))


def irregular(length: int, like: Tensor, first: int = 1) -> Tensor:
    """Fixed numbers between -1 and 1, no two alike and none zero, for a direction that needs no generator.

    They are the cosines of the integers from `first` on, with the dtype and the device of `like`.
    """
    return torch.arange(first, first + length, dtype=like.dtype, device=like.device).cos()


@contextmanager
def ordinary_modes() -> Iterator[None]:
    """Leave any ambient ``inference_mode`` or ``autocast``, which would take away gradients or digits."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
