"""One pattern and one subspace, as a family: its members, its limits, and what is known of its shortfall."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...basics.errors import TooLargeError
from ...basics.memory import available_bytes
from ...basics.tensors import working_dtype
from ..base import Factor, Probe
from ..sparse import Pattern, Sparse
from .algebra import TwoParts, orthonormalize
from .factor import LowRank
from .structure import Structure

# Bytes that a fit holds at its peak for each entry of the directions: probes, products, and the frames of its iterates.
BYTES_PER_ENTRY = 160
# The rank to try first, where the model's sums do not tell.
FIRST_RANK = 128
# The directions to try beyond one for each sum. An intercept or a noise scale that meets the sums takes one.
SPARE_DIRECTIONS = 4
# A direction is dropped if the sine of its angle to the span of the others is below this. It adds only rounding.
LEAST_SINE = 1e-5


class Limits(NamedTuple):
    """What is known of the rank before any gradient is seen."""

    expected: int | None
    """The number of the model's wide sums, if they are all that its pattern leaves out."""
    most: int
    """The largest rank that the family may take."""
    fixed: bool = False
    """Whether the rank is to be `most`, whatever the model needs."""
    may_give_way: bool = False
    """Whether another family is to take over if this one falls short."""
    may_become_whole: bool = False
    """Whether this family is to take every axis as a direction if it falls short."""

    @property
    def first_rank(self) -> int:
        """The rank that a search tries first."""
        if self.fixed:
            return self.most
        return min(self.most, FIRST_RANK if self.expected is None else self.expected + SPARE_DIRECTIONS)


@dataclass(frozen=True, eq=False)
class Subspace(Structure):
    """The Gaussians whose precision is a matrix on the pattern plus any matrix on the span of the directions.

    Attributes:
        limits: What bounds the rank.
        shortfall: The error in a log sd that a cap on the rank leaves. None until directions have been looked for.
        search_draws: The number of draws over which the last search averaged the Hessian.
        final: Whether a further search would not lessen the shortfall.
    """

    limits: Limits
    shortfall: float | None = None
    search_draws: int = 1
    final: bool = False

    @classmethod
    def empty(cls, pattern: Pattern, num_globals: int, limits: Limits) -> Subspace:
        """With no directions yet."""
        found = pattern.edges.new_zeros(0, pattern.dim, dtype=working_dtype(pattern.edges.device))
        return cls(pattern, num_globals, pattern.edges.new_zeros(0), found, limits)

    @staticmethod
    def most_rank(dim: int, device: torch.device) -> int:
        """The largest rank that a fit on `device` can hold."""
        return min(dim, available_bytes(device) // (BYTES_PER_ENTRY * dim))

    @staticmethod
    def too_large(dim: int, device: torch.device) -> TooLargeError:
        """The refusal for a model that is neither sparse enough nor of low enough rank."""
        return TooLargeError(
            f"The model couples too many of its {dim:,} coordinates for the {available_bytes(device) / 1e9:,.0f} GB of "
            f"{device}. The limit is a sparse factor of {Pattern.most_entries(device):,} entries, plus a part of rank "
            f"{Subspace.most_rank(dim, device):,}. A cumsum couples all its terms, so give each state of a chain its "
            'own latent. Otherwise call infer, which samples from a cheaper Gaussian, or use family="low_rank" with '
            'a rank=, or family="diagonal". Those two misstate the spread of correlated parameters. If the rank is low '
            'although the model hides its sums, family="low_rank" alone finds it.'
        )

    @property
    def misses_correlations(self) -> bool:
        return bool(self.shortfall)

    def least_pairs(self, dim: int) -> int:
        return self.least_pairs_at(self.planned_rank)

    @property
    def planned_rank(self) -> int:
        """The rank, or before any search the one that is to be tried first."""
        return self.limits.first_rank if self.shortfall is None else self.rank

    def check_memory(self, dim: int, device: torch.device) -> None:
        """Nothing is to be checked, since `limits` already keep the rank within the memory."""

    def independent(self, sds: Tensor) -> LowRank:
        root = orthonormalize(self.directions * sds).triangle.to(sds.dtype)
        return LowRank(torch.cat([self.pattern.independent(sds).tensor, root.reshape(-1)]), self)

    def adopt(self, factor: Factor) -> LowRank:
        """It has the marginal of t that `factor` has, and its sparse part if it has one."""
        if isinstance(factor, LowRank) and self.has_members_of(factor.family):
            return factor if factor.family is self else LowRank(factor.tensor, self)
        source = factor.sparse if isinstance(factor, TwoParts) else factor
        if isinstance(source.family, Pattern):
            sparse = self.pattern.adopt(source)
        else:
            sparse = self.pattern.independent(source.conditional_sds())
        if len(self.own_axes):
            sparse = self._firm_at_own_axes(sparse, factor.marginal_sds())
        root = orthonormalize(factor.pull(self.directions)).triangle
        return LowRank(torch.cat([sparse.tensor, root.reshape(-1)]).to(factor.tensor.dtype), self)

    def widened(self, probe: Probe, mean: Tensor, factor: Factor, seed: int) -> None:
        """A coupling that the pattern lacks is a missing direction, which `growth` finds."""

    def with_own_axes(self, coordinates: Tensor) -> Subspace:
        """With the axes of those coordinates among its directions, and without any that this makes dependent.

        Where a coordinate lies nearly within the subspace, draws hardly show the diagonal of S, and that may even be
        negative, as under a heavy-tailed prior at a large coefficient. With the axis itself, it no longer matters.
        """
        if not len(coordinates) or self.is_whole:
            return self
        scales = self.found.norm(dim=0).clamp(min=torch.finfo(self.found.dtype).tiny ** 0.5)
        units = orthonormalize(self.found / scales).axes.index_fill_(1, coordinates, 0.0)
        squared_sines, turn = torch.linalg.eigh(units @ units.mT)
        kept = squared_sines > LEAST_SINE**2
        found = (turn[:, kept] * squared_sines[kept].rsqrt()).mT @ units * scales
        return replace(self, own_axes=coordinates, found=found)

    def _firm_at_own_axes(self, sparse: Factor, sds: Tensor) -> Factor:
        """The diagonal of S has no effect at those coordinates, and a larger one keeps S far from singular."""
        assert isinstance(sparse, Sparse)
        added = torch.zeros_like(sds).index_copy_(0, self.own_axes, sds[self.own_axes] ** -2)
        return sparse.with_precision(sparse.precision + self.pattern.layout.diagonal_matrix(added))

    def whole(self, factor: Factor) -> Subspace:
        """With every axis as a direction, which makes it the dense family."""
        axes = (1 / factor.marginal_sds()).diag()
        others = torch.ones_like(axes[0], dtype=torch.bool).index_fill_(0, self.global_coordinates, False)
        return replace(self, own_axes=self.own_axes[:0], found=axes[others], shortfall=0.0, final=False)

    def store(self) -> dict[str, Any]:
        search = {"shortfall": self.shortfall, "search_draws": self.search_draws, "final": self.final}
        return {**super().store(), "limits": list(self.limits), **search}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Subspace:
        """The inverse of `store`."""
        pattern, found = Pattern.restore(stored["pattern"]), stored["found"]
        if found.ndim != 2 or found.shape[1] != pattern.dim:
            raise ValueError(f"directions of shape {tuple(found.shape)} in {pattern.dim} dimensions")
        found = found.to(working_dtype(found.device))
        search = {name: stored[name] for name in ("shortfall", "search_draws", "final")}
        return cls(pattern, stored["num_globals"], stored["own_axes"], found, Limits(*stored["limits"]), **search)

    def __reduce__(self) -> tuple[Any, ...]:
        return Subspace.restore, (self.store(),)
