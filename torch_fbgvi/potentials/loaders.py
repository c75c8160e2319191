"""Reading a loader of batches, and making sure that each pass is the same rows, each once."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from ..basics.errors import InputError
from ..basics.tensors import list_tensors
from ..engine.calls import user_code
from .base import PILOT_ROWS

_EVERY_ROW = (
    "The loader must yield every row once in each pass, but {}. Turn off drop_last and sampling with replacement, "
    "and use no sampler with weights or num_samples."
)


def check_loader(loader: Any, sharded: bool) -> None:
    """Refuse a loader that drops, repeats or picks rows."""
    if isinstance(loader, (Iterator, Tensor)) or not isinstance(loader, Iterable):
        raise InputError(
            f"loader must yield batches and be iterable many times, but got {type(loader).__name__}. "
            "Pass a DataLoader or a list of batches."
        )
    source = (getattr(loader, "batch_sampler", None) or getattr(loader, "sampler", None)) if _indexed(loader) else None
    sampler = getattr(source, "sampler", source)
    if any(getattr(part, "drop_last", False) for part in (loader, source, sampler)):
        raise InputError(_EVERY_ROW.format("it has drop_last set"))
    if isinstance(sampler, DistributedSampler) and not sharded and sampler.num_replicas > 1:
        raise InputError("The loader's sampler yields only this rank's share of the rows. Pass sharded=True.")
    if source is not None:
        one, other = (Counter(_flatten(source, seed)) for seed in (0, 1))
        if getattr(sampler, "replacement", False) or max(one.values(), default=1) > 1:
            raise InputError(_EVERY_ROW.format("its sampler repeats rows"))
        if one != other:
            raise InputError(_EVERY_ROW.format("its sampler picks other rows in each pass"))
    elif not isinstance(loader, Sequence):
        digests = zip(_digest(loader, 0), _digest(loader, 1), strict=True)
        if not all(math.isclose(a, b, rel_tol=1e-9) for a, b in digests):
            raise InputError(_EVERY_ROW.format("two passes gave other data, and it must repeat its data"))


def _indexed(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def _flatten(indices: Iterable[Any], seed: int) -> list[Any]:
    with user_code(seed=seed):
        items = [item.tolist() if hasattr(item, "tolist") else item for item in indices]
    rows = itertools.chain.from_iterable(item if isinstance(item, list) else [item] for item in items)
    return [row.item() if isinstance(row, Tensor) else row for row in rows]


def _digest(loader: Iterable[Any], seed: int) -> tuple[int, float]:
    """The number of rows, and a sum that depends on them but not on their order or their padding with zeros."""
    rows = 0
    total = 0.0
    with user_code(seed=seed):
        for batch in loader:
            rows += count_rows(batch)
            for tensor in (x for x in list_tensors(batch) if x.is_floating_point() and x.ndim):
                total += float(tensor.cpu().double().nan_to_num(0.0, 0.0, 0.0).abs().sum())
    return rows, total


def batches(loader: Iterable[Any]) -> Iterator[Any]:
    """One pass, always in the same order, so that sums repeat exactly."""
    if type(loader) in (list, tuple):
        return iter(loader)
    # A DataLoader seeds its shuffle from the global generator as it starts.
    with user_code(seed=0):
        found = iter(loader)
        first = list(itertools.islice(found, 1))
    return itertools.chain(first, found)


def count_rows(batch: Any) -> int:
    """The length of the first array in a batch, or one if it has none."""
    return next(_lengths(batch), 1)


def _lengths(thing: Any) -> Iterator[int]:
    if getattr(thing, "ndim", 0):
        yield len(thing)
    elif isinstance(thing, (Mapping, list, tuple)) or hasattr(thing, "__dataclass_fields__"):
        items = thing if isinstance(thing, (list, tuple)) else (thing if isinstance(thing, Mapping) else vars(thing))
        for item in items.values() if isinstance(items, Mapping) else items:
            yield from _lengths(item)


def first_pass(loader: Iterable[Any]) -> tuple[int, list[Any]]:
    """The number of rows, and batches for a pilot, evenly spaced in case the data is sorted."""
    kept: list[Any] = []
    rows = 0
    kept_rows = 0
    stride = 1
    for index, batch in enumerate(batches(loader)):
        rows += count_rows(batch)
        if index % stride == 0:
            kept.append(batch)
            kept_rows += count_rows(batch)
        if kept_rows > 2 * PILOT_ROWS and len(kept) > 1:
            kept = kept[::2]
            stride = 2 * stride
            kept_rows = sum(map(count_rows, kept))
    if not kept:
        raise InputError("The loader yields no batches. Give it some data.")
    return rows, kept
