"""What refinement returns: draws, and the evidence for them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ..sampling.importance import KEPT_NUMBERS

# The Monte Carlo error, in sds, that the worst coordinate should stay under, and the effective draws for any size.
TARGET_ERROR = 0.075
FEWEST_DRAWS = 2000
# Draws that fall short of the target still pass with this share of it.
PASSING_SHARE = 0.4


class Answer(NamedTuple):
    """Tensors and plain data only, since it is saved as it is."""

    method: str
    doubt: str
    """Why it is not reliable, or empty."""
    evidence: dict[str, Any]
    """Any of the attributes of `Refined` that measure it."""
    centre: Tensor | None = None
    offsets: Tensor | None = None
    """The draws are `centre` plus these, of shape (n, d). Without any, the answer is the Gaussian."""
    weights: Tensor | None = None
    statistics: dict[str, Tensor] | None = None
    """The sampler's, of shape (transitions, chains). The draws are in that order."""

    def blocks(self, size: int) -> Iterator[Tensor]:
        """The draws, `size` at a time."""
        return iter(()) if self.offsets is None else (self.centre + block for block in self.offsets.split(size))


def most_draws(dim: int) -> int:
    """How many can be kept."""
    return max(256, KEPT_NUMBERS // dim)


def wanted_draws(dim: int) -> float:
    """The effective draws at which the largest of d errors is within the target, as far as memory allows."""
    return min(max(FEWEST_DRAWS, 2 * math.log(2 * dim) / TARGET_ERROR**2), most_draws(dim) / 2)
