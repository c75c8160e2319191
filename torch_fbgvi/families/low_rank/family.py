"""One pattern and one subspace, as a family: how the subspace is found, tested and grown."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...basics.errors import TooLargeError
from ...basics.memory import available_bytes
from ...basics.tensors import working_dtype
from ..base import Factor, Key, Probe
from ..sparse import Pattern, Sparse
from .algebra import TwoParts, orthonormalize
from .discovery import TEST, Hessian, NotFiniteError, Sketch, Surroundings, left_out
from .factor import LowRank
from .structure import Structure

# Bytes that a fit holds at its peak for each entry of the directions: probes, products, and the frames of its iterates.
BYTES_PER_ENTRY = 160


@dataclass(frozen=True)
class _Growth:
    """How the rank is chosen."""

    first_rank: int = 128
    """Where the model's sums do not tell."""
    spare_rank: int = 4
    """Beyond one direction for each sum. An intercept or a noise scale that meets the sums takes one."""
    whole_from: float = 1 / 3
    """A rank above this share of d cannot be told from the sparse part, so every axis is taken."""
    margin: float = 0.5
    """A direction is kept down to this share of the curvature that a test would object to."""
    first_spread: float = 0.1
    """Of the draw at which the first search looks, in sds. Further out, a row of a likelihood may have gone flat."""
    test_draws: int = 2
    """The fewest over which a test averages the Hessian."""
    least_draws: int = 8
    """The same for directions that have failed a test. They move from draw to draw."""
    more_draws: int = 4
    """The factor on the draws of a search, after one that fell short. It halves what chance leaves out."""
    least_gain: float = 0.8
    """The share of the last shortfall that such a search must get below, if another is to follow."""
    most_draws: int = 2048
    narrowings: tuple[float, ...] = (1.0, 0.3, 0.03)
    """Of the Gaussian, to be tried in turn while the gradient is not finite at its draws."""
    most_leverage: float = 0.98
    """A coordinate with a larger share within the subspace gets an axis of its own."""
    least_sine: float = 1e-5
    """A direction this near the span of the others is dropped."""


GROWTH = _Growth()


class Limits(NamedTuple):
    """What is known of the rank before any gradient is seen."""

    expected: int | None
    """The number of the model's wide sums, if they are all that its pattern leaves out."""
    most: int
    fixed: bool = False
    """Whether the rank is to be `most`, whatever the model needs."""
    may_give_way: bool = False
    """Whether another family is to take over if this one falls short."""


@dataclass(frozen=True, eq=False)
class Subspace(Structure):
    """The Gaussians whose precision is a matrix on the pattern plus any matrix on the span of the directions.

    Attributes:
        limits: On the rank.
        shortfall: The error in a log sd that a cap on the rank leaves. None until directions have been looked for.
        search_draws: Over how many draws the Hessian was averaged when they were.
        final: Whether looking again would not lessen that.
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
            'a rank=, or family="diagonal". Those two misstate the spread of correlated parameters.'
        )

    @property
    def misses_correlations(self) -> bool:
        return bool(self.shortfall)

    def least_pairs(self, dim: int) -> int:
        return self.least_pairs_at(self.planned_rank)

    @property
    def planned_rank(self) -> int:
        """The rank, or before any search the one that is to be tried first."""
        return self._first_rank if self.shortfall is None else self.rank

    def check_memory(self, dim: int, device: torch.device) -> None:
        """The limits see to that."""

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
        """A coupling that the pattern lacks is a missing direction, which `revised` finds."""

    def revised(self, probe: Probe, mean: Tensor, factor: Factor, pairs: int, tolerance: float, *keys: Key) -> Subspace:
        """This family, if fresh draws from `factor` show nothing that it lacks. Otherwise one with other directions.

        It spends about as many gradients as a step on that many `pairs`.
        """
        if self.final or self.is_whole:
            return self
        member = self.adopt(factor)
        with probe.doubled() as is_doubled:
            epsilon = torch.finfo(mean.dtype).eps if is_doubled else probe.epsilon
            for narrowing in GROWTH.narrowings:
                around = member if narrowing == 1 else member.scaled(narrowing)
                with suppress(NotFiniteError):
                    return self._revised(Surroundings(probe, mean, around, epsilon, keys), pairs, 2 * tolerance)
        return replace(self, shortfall=math.inf, final=self.shortfall == math.inf)

    def could_fit(self, probe: Probe, mean: Tensor, factor: Factor, tolerance: float) -> bool:
        """Whether the rank might stay within its limit, if the curvatures beyond the first few fall as 1 / k²."""
        few = replace(self, limits=Limits(None, min(self.limits.most, GROWTH.first_rank // 4)))
        shortfall = few.revised(probe, mean, factor, 0, tolerance, "trial").shortfall
        return shortfall is not None and few.limits.most * math.sqrt(shortfall / tolerance) <= self.limits.most

    @property
    def _first_rank(self) -> int:
        expected, most, fixed, _ = self.limits
        if fixed:
            return most
        return min(most, GROWTH.first_rank if expected is None else expected + GROWTH.spare_rank)

    def _revised(self, near: Surroundings, pairs: int, negligible: float) -> Subspace:
        """`negligible` is the curvature that may be left out, as a share of the Gaussian's own."""
        factor = self.adopt(near.factor)
        if self.shortfall is None:
            # Sums that are linear in the latents have the same directions at every point, so one draw shows them.
            return self._discovered(near.hessian(1, "search", GROWTH.first_spread), factor, negligible)

        def error_of(family: Subspace, num_draws: int, name: str) -> float:
            hessians = near.hessian(num_draws, name), near.hessian(num_draws, f"{name} again")
            curvature = left_out(family.adopt(factor), *hessians, negligible)
            return _log_sd_error(curvature, negligible)

        own_axes = torch.cat([self.own_axes, _nearly_within(factor)]).unique()
        family = self._with_own_axes(own_axes) if len(own_axes) > len(self.own_axes) else self
        num_draws = max(GROWTH.least_draws, pairs // (self.rank + TEST.probes))
        if self.shortfall:
            num_draws = max(num_draws, GROWTH.more_draws * self.search_draws)
        if not error_of(family, num_draws if self.shortfall else GROWTH.test_draws, "test"):
            return replace(family, shortfall=0.0) if self.shortfall else family
        family = family._discovered(near.hessian(num_draws, "search"), factor, negligible)
        shortfall = error_of(family, num_draws, "second test")
        final = self._is_hopeless(shortfall, num_draws, negligible / 2)
        return replace(family, shortfall=shortfall, search_draws=num_draws, final=final)

    def _is_hopeless(self, shortfall: float, num_draws: int, tolerance: float) -> bool:
        """Whether a search on that many draws, which has left this `shortfall`, should be the last."""
        if not (shortfall and self.shortfall):
            return False
        is_no_better = shortfall > GROWTH.least_gain * self.shortfall
        draws_needed = num_draws * (shortfall / tolerance) ** 2
        return self.limits.fixed or is_no_better or draws_needed > GROWTH.most_draws

    def _discovered(self, hessian: Hessian, factor: LowRank, negligible: float) -> Subspace:
        """With the directions of `hessian`. The rank doubles until nothing is left out, or it meets its limit."""
        limits = self.limits
        is_fitted = self.shortfall is not None
        sketch = Sketch(hessian, factor)
        rank = min(limits.most, max(self._first_rank, self.rank + self.rank // 4))
        while True:
            if limits.most == factor.dim and GROWTH.whole_from * factor.dim < rank:
                return self._whole(factor)
            rows, importance, sparse = sketch.directions(rank, negligible, trust_factor=is_fitted)
            num_important = int((importance > GROWTH.margin * negligible).sum())
            count = limits.most if limits.fixed else min(num_important, limits.most)
            found = replace(self, own_axes=self.own_axes[:0], found=rows[:count].clone(), shortfall=0.0)
            member = found.adopt(factor) if is_fitted else found._rough_member(sparse, importance[:count])
            has_room_to_spare = num_important <= min(rank, count)
            curvature = 0.0 if has_room_to_spare else left_out(member, hessian, hessian, negligible)
            if curvature <= negligible or rank == limits.most:
                found = replace(found, shortfall=_log_sd_error(curvature, negligible))
                return found._with_own_axes(torch.cat([self.own_axes, _nearly_within(member)]).unique())
            rank = min(2 * rank, limits.most)

    def _with_own_axes(self, coordinates: Tensor) -> Subspace:
        """With the axes of those coordinates among its directions, and without any that this makes dependent.

        Where a coordinate lies nearly within the subspace, draws hardly show the diagonal of S, and that may even be
        negative, as under a heavy-tailed prior at a large coefficient. With the axis itself, it no longer matters.
        """
        if not len(coordinates) or self.is_whole:
            return self
        scales = self.found.norm(dim=0).clamp(min=torch.finfo(self.found.dtype).tiny ** 0.5)
        units = orthonormalize(self.found / scales).axes.index_fill_(1, coordinates, 0.0)
        squared_sines, turn = torch.linalg.eigh(units @ units.mT)
        kept = squared_sines > GROWTH.least_sine**2
        found = (turn[:, kept] * squared_sines[kept].rsqrt()).mT @ units * scales
        return replace(self, own_axes=coordinates, found=found)

    def _firm_at_own_axes(self, sparse: Factor, sds: Tensor) -> Factor:
        """The diagonal of S has no effect at those coordinates, and a larger one keeps S far from singular."""
        assert isinstance(sparse, Sparse)
        added = torch.zeros_like(sds).index_copy_(0, self.own_axes, sds[self.own_axes] ** -2)
        return sparse.with_precision(sparse.precision + self.pattern.layout.diagonal_matrix(added))

    def _rough_member(self, sparse: Factor, curvatures: Tensor) -> LowRank:
        """With that sparse part, and those further curvatures along the directions that were found."""
        member = self.adopt(sparse)
        scales = torch.cat([curvatures.new_ones(self.num_globals), (1 + curvatures).rsqrt()])
        return self.adopt(member.joined(sparse.tensor, member.marginal.tensor * scales))

    def _whole(self, factor: Factor) -> Subspace:
        """With every axis as a direction, which makes it the dense family."""
        axes = (1 / factor.marginal_sds()).diag()
        others = torch.ones_like(axes[0], dtype=torch.bool).index_fill_(0, self.global_coordinates, False)
        return replace(self, own_axes=self.own_axes[:0], found=axes[others], shortfall=0.0)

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


def _nearly_within(factor: LowRank) -> Tensor:
    """The coordinates, other than the global ones, that lie almost wholly within the subspace."""
    is_within = factor.leverages > GROWTH.most_leverage
    return is_within.index_fill_(0, factor.family.global_coordinates, False).nonzero()[:, 0]


def _log_sd_error(curvature: float, negligible: float) -> float:
    """The error that leaving out this `curvature` makes, or zero if that does not count."""
    return curvature / 2 if curvature > negligible else 0.0
