"""What the engine needs to know of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Protocol

from torch import Tensor

from .parameters import Parameters

Term = Callable[[Tensor], Tensor]
"""One summand of V, as a function of one point of shape (d,)."""


class Description(Protocol):
    """A model as a sum of terms. It says nothing of how they are batched, recorded or differentiated."""

    start: Tensor
    """A point at which every term works, with the parameters at their initial values."""
    epsilon: float
    """The relative rounding error of the narrowest latent."""
    parameters: Parameters
    last_failure: str | None
    """The engine writes here the last exception that a point caused."""

    @property
    def repeats_its_terms(self) -> bool:
        """Whether `terms` gives the same few functions each time, so that recording them pays."""

    def terms(self) -> Iterable[Term]:
        """The summands of V. Each is evaluated, and its memory freed, before the next is asked for."""
