"""The families of Gaussians, behind the verbs of `Factor`. `choice` picks one for a model."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .base import Expectations, Factor, Family, Pairs, Spectrum
from .choice import (
    LOW_RANK,
    check_rank,
    choose,
    named,
    option_to_resume,
    revised,
    shortfall,
    step_gradients,
    without_giving_way,
)
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import LowRank, Subspace
from .matrix import Matrix
from .sparse import Pattern, Sparse

__all__ = [
    "Dense",
    "Diagonal",
    "Expectations",
    "Factor",
    "Family",
    "Matrix",
    "Pairs",
    "Spectrum",
    "check_rank",
    "choose",
    "from_plain",
    "named",
    "option_to_resume",
    "restore",
    "restore_family",
    "revised",
    "shortfall",
    "step_gradients",
    "store",
    "without_giving_way",
]


def from_plain(factor: Tensor) -> Matrix:
    """A factor as the functions of `geometry` take it: of shape (d, d), or sds of shape (d,)."""
    return Diagonal(factor) if factor.ndim == 1 else Dense(factor)


def store(family: Family) -> dict[str, Any] | None:
    """What a family has that the model and its name do not decide, as tensors and plain data."""
    return family.store() if isinstance(family, Subspace) else None


def restore_family(stored: dict[str, Any]) -> Family:
    """The inverse of `store`."""
    return Subspace.restore(stored)


def restore(stored: Any) -> Factor:
    """The inverse of `Factor.store`. It raises ValueError if the sizes disagree."""
    if isinstance(stored, Tensor):
        return from_plain(stored)
    factor: Factor
    if stored["family"] == LOW_RANK:
        subspace = Subspace.restore(stored)
        factor = LowRank(stored["tensor"], subspace)
        size = subspace.pattern.layout.size + len(subspace.directions) ** 2
    else:
        pattern = Pattern.restore(stored)
        factor = Sparse(stored["tensor"], pattern)
        size = pattern.layout.size
    if factor.tensor.shape != (size,):
        raise ValueError(f"a factor of shape {tuple(factor.tensor.shape)}, where its structure has {size} entries")
    return factor
