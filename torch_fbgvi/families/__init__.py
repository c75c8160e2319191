"""The families of Gaussians, behind the verbs of `Factor`. This file alone maps an option or a file to a class."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..basics.errors import InputError
from .base import Expectations, Factor, Family, Pairs, Spectrum
from .dense import Dense
from .diagonal import Diagonal
from .matrix import Matrix

__all__ = ["Dense", "Diagonal", "Expectations", "Factor", "Family", "Matrix", "Pairs", "Spectrum"]


def named(name: str) -> Family:
    """The family of the ``family`` option."""
    for family in (Dense, Diagonal):
        if name == family.name:
            return family
    raise InputError(f'family must be "dense" or "diagonal", but got {name!r}.')


def from_plain(factor: Tensor) -> Matrix:
    """A factor as the functions of `geometry` take it: of shape (d, d), or sds of shape (d,)."""
    return Diagonal(factor) if factor.ndim == 1 else Dense(factor)


def restore(stored: Any) -> Factor:
    """The inverse of `Factor.store`."""
    return from_plain(stored)
