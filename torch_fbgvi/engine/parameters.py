"""The one owner of a model's learnable parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class Parameters:
    """The unconstrained leaves, by name, that the model reads. They hold its current values."""

    def __init__(self, leaves: Mapping[str, Tensor] | None = None) -> None:
        self.leaves = dict(leaves or {})
        self.initial = self.values()
        """Values at which the model is known to work."""

    def __getstate__(self) -> dict[str, Any]:
        for leaf in self.leaves.values():
            forget_pyro(leaf)
        return vars(self)

    def __len__(self) -> int:
        return len(self.leaves)

    def values(self, flat: Tensor | None = None) -> dict[str, Tensor]:
        """`flat` by name, in each parameter's shape and dtype. Without any, a copy of the current values."""
        if flat is None or not len(flat):
            return {name: leaf.detach().clone() for name, leaf in self.leaves.items()}
        parts = zip(self.leaves.items(), flat.split([leaf.numel() for leaf in self.leaves.values()]), strict=True)
        return {name: part.reshape(leaf.shape).to(leaf.dtype) for (name, leaf), part in parts}

    def flat(self, like: Tensor) -> Tensor:
        """The current values as one vector."""
        return torch.cat([like.new_zeros(0), *(leaf.detach().reshape(-1).to(like) for leaf in self.leaves.values())])

    def assign(self, values: Mapping[str, Tensor]) -> None:
        """Write those of `values` that match a parameter into the model."""
        for name, value in values.items():
            if name in self.leaves and self.leaves[name].shape == value.shape:
                # Through .data, so that a graph that the user holds stays valid once the values are put back.
                self.leaves[name].data.copy_(value)

    @contextmanager
    def at(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Hold the parameters at `values` for a while, and then put back those from before."""
        before = self.values()
        try:
            self.assign(values)
            yield
        finally:
            self.assign(before)


def forget_pyro(leaf: Tensor) -> None:
    """Drop the notes that Pyro leaves on a parameter at each use. They can be neither pickled nor copied."""
    for note in ("unconstrained", "_pyro_subsample"):
        vars(leaf).pop(note, None)
