"""What the members of one low-rank family share: a sparse pattern, and the directions of the low-rank part."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...basics.ragged import distinct
from ...basics.tensors import working_dtype
from ..base import Family
from ..normal_draws import MIN_PAIRS, SPARE_PAIRS
from ..sparse import Pattern
from ..sparse.elimination import Round


@dataclass(frozen=True)
class _Globals:
    """Which coordinates are global, as a spread or a common mean is."""

    share: int = 16
    """A global coordinate is coupled with at least one in this many of the others."""
    min_degree: int = 48
    """It also has at least this many couplings, so that a small model's ordinary latents do not count."""
    max_count: int = 16
    """If more coordinates qualify than this, they are the levels of an effect, which the pattern holds as hubs."""


_GLOBALS = _Globals()


def with_globals_last(edges: Tensor, dim: int) -> tuple[Pattern, int] | None:
    """A pattern whose global coordinates touch all others and are eliminated last, and their number.

    It is None if its factor would not fit in memory.
    """
    degrees = edges.reshape(-1).bincount(minlength=dim)
    is_global = degrees >= max(_GLOBALS.min_degree, dim // _GLOBALS.share)
    chosen = is_global.nonzero()[:, 0]
    if not 0 < len(chosen) <= _GLOBALS.max_count:
        pattern = Pattern.of(edges, dim)
        return None if pattern is None else (pattern, 0)

    others = (~is_global).nonzero()[:, 0]
    local_edges = edges[:, ~is_global[edges].any(0)]
    renumbered = (~is_global).cumsum(0) - 1
    local = Pattern.of(renumbered[local_edges], len(others))
    if local is None:
        return None
    original = torch.cat([others, others.new_full((1,), dim)])
    rounds = [
        Round(original[nodes], torch.cat([original[parents], chosen.expand(len(nodes), -1)], 1))
        for nodes, parents in local.rounds
    ]
    rounds.append(Round(chosen[None], chosen.new_zeros(1, 0)))

    spokes = torch.cartesian_prod(chosen, torch.arange(dim, device=edges.device)).mT.sort(0).values
    low, high = torch.cat([local_edges, spokes], 1)
    keys = distinct((low * dim + high)[low < high], dim**2)
    return Pattern(torch.stack([keys // dim, keys % dim]), dim, rounds), len(chosen)


@dataclass(frozen=True, eq=False)
class Structure(Family):
    """What a low-rank factor needs to know of its family. `Subspace` adds the rest.

    The axes of the global coordinates, such as a spread or a common mean, are always among the directions. Their
    couplings overlap with the low-rank part, and without those axes the sparse part need not be positive definite.

    Attributes:
        pattern: The pattern of the sparse part.
        num_globals: How many of its last coordinates are global.
        own_axes: Further coordinates whose axes are directions, since they lay nearly within the span of the others.
        found: The other directions, of shape (rank, d). They are zero at all those coordinates.
    """

    pattern: Pattern
    num_globals: int
    own_axes: Tensor
    found: Tensor = field(repr=False)

    @property
    def name(self) -> str:
        return "low_rank"

    @property
    def rank(self) -> int:
        return len(self.found)

    @property
    def is_whole(self) -> bool:
        """Whether the directions span everything, which makes this the dense family."""
        return len(self.directions) == self.pattern.dim

    @cached_property
    def global_coordinates(self) -> Tensor:
        """In the reverse order of elimination."""
        return self.pattern.rounds[-1].nodes[0].flip(0)[: self.num_globals]

    @cached_property
    def global_entries(self) -> Tensor:
        """Where the sparse factor holds the entry that joins each two global coordinates."""
        places = self.pattern.layout.place[self.global_coordinates]
        return self.pattern.layout.entry(places[:, None], places)

    @cached_property
    def directions(self) -> Tensor:
        """U, of shape (r, d): the axes of the global coordinates, the `own_axes`, and those that were `found`."""
        coordinates = torch.cat([self.global_coordinates, self.own_axes])
        if not len(coordinates):
            return self.found
        axes = self.found.new_zeros(len(coordinates), self.pattern.dim)
        return torch.cat([axes.scatter_(1, coordinates[:, None], 1.0), self.found])

    @cached_property
    def own_axes_with_neighbours(self) -> Tensor:
        """Those `own_axes` that the pattern couples with more than the global coordinates."""
        degrees = self.pattern.edges.reshape(-1).bincount(minlength=self.pattern.dim)
        return self.own_axes[degrees[self.own_axes] > self.num_globals]

    @cached_property
    def other_hubs(self) -> Tensor:
        """The hubs that are not global, and so need couples of their own, as in the sparse family."""
        hubs = self.pattern.hubs if self.pattern.coupled else self.pattern.hubs[:0]
        return hubs[~torch.isin(hubs, self.global_coordinates)]

    @property
    def least_couples_in_a_block(self) -> int:
        copies = 2 if len(self.other_hubs) else 1
        return max(MIN_PAIRS // 2, copies * self.pattern.regression_draws)

    def least_pairs(self, dim: int) -> int:
        return self.least_pairs_at(self.rank)

    def least_pairs_at(self, rank: int) -> int:
        """`least_pairs`, if that many directions had been found."""
        return 2 * max(self.least_couples_in_a_block, rank + self.num_globals + len(self.own_axes) + SPARE_PAIRS)

    @cached_property
    def _elsewhere(self) -> dict[torch.device, Structure]:
        return {}

    def on(self, device: torch.device) -> Structure:
        """This structure, with its tensors on `device`."""
        if device != self.found.device and device not in self._elsewhere:
            pattern = self.pattern.on(device)
            assert isinstance(pattern, Pattern)
            found = self.found.to(device, working_dtype(device))
            self._elsewhere[device] = replace(self, pattern=pattern, own_axes=self.own_axes.to(device), found=found)
        return self._elsewhere.get(device, self)

    def store(self) -> dict[str, Any]:
        """Tensors and plain data."""
        sparse_part = {"pattern": self.pattern.store(), "num_globals": self.num_globals}
        return {"family": self.name, **sparse_part, "own_axes": self.own_axes, "found": self.found}

    def has_members_of(self, other: Structure) -> bool:
        """Whether both have the same pattern and the same directions."""
        if other is self:
            return True
        same_directions = other.found is self.found or torch.equal(other.found, self.found)
        return same_directions and torch.equal(other.own_axes, self.own_axes) and self.pattern.equals(other.pattern)

    def __deepcopy__(self, memo: Any) -> Structure:
        return self
