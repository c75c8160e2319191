"""The families of Gaussians, behind the verbs of `Factor`. This file alone maps an option or a file to a class."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..basics.errors import InputError
from .base import Expectations, Factor, Family, Pairs, Probe, Spectrum
from .dense import Dense
from .diagonal import Diagonal
from .matrix import Matrix
from .sparse import Pattern, Sparse

__all__ = ["Dense", "Diagonal", "Expectations", "Factor", "Family", "Matrix", "Pairs", "Spectrum"]

# Up to this dimension a dense fit is the faster, whatever the pattern.
ALWAYS_DENSE = 100
# A sparse step takes more time for each draw. It wins when the dense one needs this many times the draws.
SPARSE_ADVANTAGE = 2.5


def named(name: str) -> Family:
    """A family that needs no model to define it."""
    for family in (Dense, Diagonal):
        if name == family.name:
            return family
    if name == Pattern.name:
        raise InputError(
            'A sparse Gaussian takes its pattern from a model. Use fit(potential, family="sparse").gaussian.'
        )
    raise InputError(f'family must be "dense" or "diagonal", or for a fit "auto" or "sparse", but got {name!r}.')


def choose(name: str | None, probe: Probe, like: Family | None = None, plain: bool = False) -> Family:
    """The family for a fit, or a refusal if it would not fit in memory.

    Args:
        name: The ``family`` option.
        probe: The model.
        like: The family of a warm start, which stands in for a missing option.
        plain: Whether the method needs `Factor.plain`.
    """
    dim, device = len(probe.start), probe.start.device
    if name is None and like is not None and not (plain and like.name == Pattern.name):
        name = like.name
    automatic = name in (None, "auto")
    if name == Pattern.name or (automatic and dim > ALWAYS_DENSE and not plain):
        pattern = Pattern.find(probe, dim**2 // 8 if automatic else None)
        dense_fits = automatic and Dense.fits(dim, device)
        if pattern and not (dense_fits and SPARSE_ADVANTAGE * pattern.least_pairs(dim) > Dense.least_pairs(dim)):
            return pattern
        if not dense_fits:
            raise Pattern.too_large(dim, device)
    family = Dense if automatic else named(str(name))
    family.check_memory(dim, device)
    return family


def option_to_resume(option: str | None, saved: str) -> str | None:
    """The ``family`` option for a run that goes on from a checkpoint of the family `saved`."""
    return saved if option in (None, "auto") and saved != Diagonal.name else option


def from_plain(factor: Tensor) -> Matrix:
    """A factor as the functions of `geometry` take it: of shape (d, d), or sds of shape (d,)."""
    return Diagonal(factor) if factor.ndim == 1 else Dense(factor)


def restore(stored: Any) -> Factor:
    """The inverse of `Factor.store`."""
    return from_plain(stored) if isinstance(stored, Tensor) else Sparse(stored["tensor"], Pattern.restore(stored))
