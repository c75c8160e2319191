"""Whether the script has handed the model the same things as at an earlier step."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .backward import Call
from .internals import version


class Snapshot:
    """The contents of nested lists and dicts. It copies no tensor, but notices one that is later changed in place."""

    def __init__(self, thing: Any) -> None:
        self._leaves = list(_leaves(thing))
        self._versions = [version(leaf) if isinstance(leaf, Tensor) else 0 for leaf in self._leaves]

    @property
    def sizes(self) -> list[Any]:
        """All that may decide which sites the model has: the shapes of arrays, and integers."""
        sized = [leaf for leaf in self._leaves if hasattr(leaf, "shape") or isinstance(leaf, int)]
        return [getattr(leaf, "shape", leaf) for leaf in sized]

    def matches(self, later: Snapshot) -> bool:
        """Whether both hold the same values."""
        if len(self._leaves) != len(later._leaves):
            return False
        return all(map(_is_unchanged, self._leaves, self._versions, later._leaves))


def arguments_of(call: Call) -> Snapshot:
    """All that the script has handed to the model in `call`."""
    return Snapshot([call.args, call.kwargs, [vars(handler) for handler in call.handlers]])


def _leaves(thing: Any) -> Iterator[Any]:
    if isinstance(thing, Mapping):
        items = list(thing.values())
    elif isinstance(thing, (list, tuple)) and not _holds_labels(thing):
        items = list(thing)
    else:
        yield thing
        return
    for item in items:
        yield from _leaves(item)


def _holds_labels(items: list[Any] | tuple[Any, ...]) -> bool:
    """A list of strings counts as one leaf, since a walk through it could take longer than the script's step."""
    return bool(items) and isinstance(items[0], str) and isinstance(items[-1], str)


def _is_unchanged(old: Any, old_version: int, new: Any) -> bool:
    if isinstance(old, Tensor):
        was_overwritten = version(old) != old_version
        return not was_overwritten and isinstance(new, Tensor) and _same_tensor(old, new)
    if new is old:
        return True
    if hasattr(old, "__array__") and hasattr(new, "__array__"):
        old, new = old.__array__(), new.__array__()
        return old.shape == new.shape and old.tobytes() == new.tobytes()
    return isinstance(old, (int, float, str)) and type(new) is type(old) and new == old


def _same_tensor(old: Tensor, new: Tensor) -> bool:
    if new is old:
        return True
    if new.shape != old.shape or new.device != old.device or old.layout != torch.strided:
        return False
    return bool(((old == new) | (old.isnan() & new.isnan())).all())
