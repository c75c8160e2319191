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
    source = _source_of_indices(loader)
    sampler = getattr(source, "sampler", source)
    if any(getattr(part, "drop_last", False) for part in (loader, source, sampler)):
        raise InputError(_EVERY_ROW.format("it has drop_last set"))
    if isinstance(sampler, DistributedSampler) and not sharded and sampler.num_replicas > 1:
        raise InputError("The loader's sampler yields only this rank's share of the rows. Pass sharded=True.")
    if source is not None:
        _check_indices(source, getattr(sampler, "replacement", False))
    elif not isinstance(loader, Sequence):
        _check_contents(loader)


def _source_of_indices(loader: Any) -> Any:
    """The batch sampler or the sampler of a DataLoader that reads its data set by index. None for any other loader."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    return loader.batch_sampler or loader.sampler


def _check_indices(source: Iterable[Any], with_replacement: bool) -> None:
    """Compare the indices of two passes, which needs no data to be read."""
    one, other = (Counter(_flatten(source, seed)) for seed in (0, 1))
    if with_replacement or max(one.values(), default=1) > 1:
        raise InputError(_EVERY_ROW.format("its sampler repeats rows"))
    if one != other:
        raise InputError(_EVERY_ROW.format("its sampler picks other rows in each pass"))


def _check_contents(loader: Iterable[Any]) -> None:
    """Compare the data of two passes."""
    digests = zip(_digest(loader, 0), _digest(loader, 1), strict=True)
    if not all(math.isclose(one, other, rel_tol=1e-9) for one, other in digests):
        raise InputError(_EVERY_ROW.format("two passes gave other data, and it must repeat its data"))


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
        return
    for item in _items(thing):
        yield from _lengths(item)


def _items(thing: Any) -> Iterable[Any]:
    """What a list, a tuple, a mapping or a dataclass holds."""
    if isinstance(thing, (list, tuple)):
        return thing
    if isinstance(thing, Mapping):
        return thing.values()
    return vars(thing).values() if hasattr(thing, "__dataclass_fields__") else ()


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
