"""Sets of integers and lists of unequal length, in batched torch."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor


def distinct(keys: Tensor, bound: int) -> Tensor:
    """The distinct `keys`, all below `bound`, in order."""
    if bound > 32 * len(keys):  # Sorting is faster for few keys, and a table of flags for many.
        return keys.unique()
    return keys.new_zeros(bound, dtype=torch.bool).index_fill_(0, keys, True).nonzero()[:, 0]


def starts_of(lengths: Tensor) -> Tensor:
    """Where each list begins, when they are laid end to end."""
    return lengths.cumsum(0) - lengths


def ranges(starts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The ranges ``start, ..., start + length - 1`` end to end: for each entry, the number of its range, and itself."""
    owner = torch.repeat_interleave(lengths)
    return owner, torch.arange(len(owner), device=owner.device) + (starts - starts_of(lengths))[owner]


def padded(values: Tensor, starts: Tensor, lengths: Tensor, filler: int) -> Tensor:
    """Those ranges of `values` as the rows of a matrix, filled up at the end."""
    columns = torch.arange(int(lengths.max()), device=values.device)
    if not len(columns):
        return values.new_zeros(len(starts), 0)
    places = (starts[:, None] + columns).clamp(max=len(values) - 1)
    return values[places].masked_fill(columns >= lengths[:, None], filler)


def alike(*lengths: Tensor) -> Iterator[Tensor]:
    """The indices of lists, in groups whose lengths are close enough to be padded to one."""
    key = torch.zeros_like(lengths[0])
    for each in lengths:
        size_class = (2 * each.clamp(min=1).float().log2()).ceil().long()  # Lengths within a factor of √2 share one.
        key = 128 * key + size_class
    key, order = key.sort(stable=True)
    yield from order.split(key.unique_consecutive(return_counts=True)[1].tolist())


def products(left: Tensor, right: Tensor, most: int = 2**22) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """All pairs of a place in each list of lengths `left` and one in its partner: (list, place, partner's place).

    They come in parts of about `most` pairs.
    """
    counts = left * right
    part = starts_of(counts) // most
    lists_per_part = part.unique_consecutive(return_counts=True)[1].tolist()
    for lists in torch.arange(len(left), device=left.device).split(lists_per_part):
        owner, index = ranges(torch.zeros_like(lists), counts[lists])
        width = right[lists][owner]
        place = index // width
        yield lists[owner], place, index - place * width
