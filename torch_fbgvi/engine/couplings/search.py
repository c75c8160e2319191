"""The couplings of one function, from a tape of its operations, and those of a sum of functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.ragged import distinct
from .operations import is_linear
from .propagation import Propagation
from .sets import TooDenseError
from .tape import Entry, Tape, address


class Couplings(NamedTuple):
    """The Hessian is zero outside `edges` and the diagonal, but for a matrix of rank at most twice `num_sums`."""

    edges: Tensor
    """The pairs i < j that interact, of shape (2, e) and in order."""
    num_sums: int = 0
    """The wide sums that were left out."""
    widest: int = 0
    """The number of coordinates in the widest of them."""


def merged(parts: Iterable[Couplings | None], point: Tensor, most_edges: int) -> Couplings | None:
    """The couplings of a sum of functions of `point`, or None if they have more than `most_edges`."""
    dim = point.numel()
    num_sums = 0
    widest = 0
    keys = point.new_zeros(0, dtype=torch.long)
    for part in parts:
        if part is None:
            return None
        low, high = part.edges.to(point.device)
        keys = distinct(torch.cat([keys, low * dim + high]), dim**2)
        num_sums += part.num_sums
        widest = max(widest, part.widest)
    return Couplings(torch.stack([keys // dim, keys % dim]), num_sums, widest) if len(keys) <= most_edges else None


def find_couplings(
    function: Callable[[Tensor], Tensor], point: Tensor, most_edges: int, without_sums: bool = False
) -> Couplings | None:
    """The coordinates that interact in `function`, or None if they have more than `most_edges`.

    With `without_sums`, the result of a wide sum counts as a constant.
    """
    point = point.detach().clone()
    with Tape(point) as tape:
        value = function(point)
    state = Propagation(point, most_edges, without_sums)
    try:
        for entry, needs_result in _relevant_operations(tape, value):
            state.apply(entry, needs_result)
        keys = state.sets.edges()
    except TooDenseError:
        return None
    dim = point.numel()
    return Couplings(torch.stack([keys // dim, keys % dim]), state.num_sums, state.widest)


def _relevant_operations(tape: Tape, value: Tensor) -> list[tuple[Entry, bool]]:
    """In order, the operations that can lead to a coupling, each with whether a later one needs the sets of its result.

    An operation must reach `value`. If it is linear, it must also reach one that is not.
    """
    reaches_value = {address(value)}
    reaches_coupling: set[int] = set()
    found = []
    for entry in reversed(tape.entries):
        if not any(output.storage in reaches_value for output in entry.outputs):
            continue
        reaches_value.update(view.storage for view in entry.inputs)
        needs_result = any(output.storage in reaches_coupling for output in entry.outputs)
        if needs_result or not is_linear(entry):
            reaches_coupling.update(view.storage for view in entry.inputs)
            found.append((entry, needs_result))
    return found[::-1]
