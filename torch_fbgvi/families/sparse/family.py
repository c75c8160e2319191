"""One pattern of couplings, as a family: how it is found, checked and grown."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...basics.errors import TooLargeError
from ...basics.memory import available_bytes
from ...basics.ragged import distinct
from ...basics.tensors import make_generator
from ..base import Factor, Probe
from ..normal_draws import BLOCK_NUMBERS, normal
from .elimination import Round, eliminate
from .factor import Sparse
from .graph import Graph

# Bytes that a fit holds at its peak for each entry of a block's front: factors, their inverses, secants and indices.
BYTES_PER_ENTRY = 200
# One trial finds a missing edge with a chance of 0.6 over the number of unknowns. With this many trials for each
# unknown, the edge is missed once in 100 times.
TRIALS_PER_UNKNOWN = 8
# A whitened gradient that changes by less than this shows rounding, or a coupling that moves no sd.
MIN_COUPLING = 0.01


class Pattern(Graph):
    """The Gaussians whose precision is zero outside `edges` and the fill of their elimination."""

    @classmethod
    def find(cls, probe: Probe, most_edges: int | None = None) -> Pattern | None:
        """The pattern of a model. None if it has more than `most_edges`, or if its factor would not fit in memory."""
        start = probe.start
        most = cls.most_entries(start.device)
        edges = probe.couplings(start, min(most, most_edges or most))
        if edges is None and most_edges is None and len(start) ** 2 < most:
            edges = torch.triu_indices(len(start), len(start), 1, device=start.device)
        return None if edges is None else cls.of(edges, len(start))

    @classmethod
    def of(cls, edges: Tensor, dim: int, thrifty: bool = False) -> Pattern | None:
        """The pattern with these edges, or None if its factor would not fit in memory. See `eliminate`."""
        rounds = eliminate(edges, dim, cls.most_entries(edges.device), thrifty)
        return None if rounds is None else cls(edges, dim, rounds)

    @staticmethod
    def most_entries(device: torch.device) -> int:
        """The size of the largest factor that a fit on `device` can hold."""
        return available_bytes(device) // BYTES_PER_ENTRY

    @staticmethod
    def too_large(dim: int, device: torch.device) -> TooLargeError:
        """The refusal for a model whose couplings are too many."""
        memory = available_bytes(device)
        return TooLargeError(
            f"The model couples too many of its {dim:,} coordinates: the factor of its covariance would not fit in "
            f"the {memory / 1e9:,.0f} GB of {device}, whose limit is {memory // BYTES_PER_ENTRY:,} entries, or a "
            f"dense block of d = {math.isqrt(memory // BYTES_PER_ENTRY):,}. A sum, a mean or a cumsum over many "
            'latents couples them all: family="low_rank" takes those up. Otherwise use '
            'family="diagonal", which needs O(d) memory but understates the spread of correlated parameters.'
        )

    def check_memory(self, dim: int, device: torch.device) -> None:
        """Nothing is to be checked, since `find` gives no pattern that is too large."""

    def independent(self, sds: Tensor) -> Sparse:
        diagonal = self.layout.columns(1 / sds, sds.dtype)[:-1, 0].index_fill_(0, self.layout.idle, 1.0)
        return Sparse(sds.new_zeros(self.layout.size).index_copy_(0, self.layout.diagonal, diagonal), self)

    def adopt(self, factor: Factor) -> Factor:
        if self.equals(factor.family):
            return factor
        near = self.independent(factor.conditional_sds())
        if factor.family.misses_correlations:
            return near
        generator = make_generator(self.edges.device, "adopt")
        white = normal(2 * self.least_pairs(self.dim), self.dim, generator, near.tensor.dtype)
        return near.with_precision(near.cross(white, factor.push(white), factor.color(white)) / len(white))

    def widened(self, probe: Probe, mean: Tensor, factor: Factor, seed: int) -> Pattern | None:
        """Compare the pattern with the gradients at fresh draws, and return a larger one if it misses a coupling.

        Each trial moves a random set of coordinates. The gradient of one with no neighbour in it must not change.
        """
        dim = self.dim
        num_edges = self.edges.shape[1]
        if num_edges == dim * (dim - 1) // 2:
            return None
        generator = make_generator(mean.device, seed, "couplings")
        scales = factor.conditional_sds()
        # Far enough out to wake a coupling that sleeps in the bulk, yet where the draws of a fit go.
        bases = mean + 1.5 * factor.color(normal(TRIALS_PER_UNKNOWN, dim, generator, mean.dtype))
        found = [probe.couplings(base, 4 * num_edges + dim) for base in bases] if probe.branches else []
        for base in bases:
            found += self._missed_edges(probe, base, scales, generator)
        low, high = torch.cat([self.edges, *(edges for edges in found if edges is not None)], 1)
        keys = distinct((low * dim + high)[low < high], dim**2)
        if len(keys) == num_edges:
            return None
        wider = Pattern.of(torch.stack([keys // dim, keys % dim]), dim)
        if wider is None:
            raise self.too_large(dim, mean.device)
        return wider

    def _missed_edges(self, probe: Probe, base: Tensor, scales: Tensor, generator: torch.Generator) -> list[Tensor]:
        """One trial for each unknown, at `base`. A coordinate that fails one is then moved alone, to find its edges."""
        dim = self.dim
        unknowns = self.regression.unknowns
        one, other = self.edges
        moved = torch.rand(unknowns, dim, generator=generator, device=base.device) < 0.5 / unknowns
        jumps = 2 * scales * normal(1, dim, generator, base.dtype)[0].sign()
        gradients = probe.gradients(torch.cat([base[None], base + moved * jumps]))
        changed = ((gradients[1:] - gradients[0]) * scales).abs() > MIN_COUPLING
        # For each coordinate and trial: how many were moved, of itself and its neighbours.
        touched = moved.mT.float().contiguous()
        touched = touched.index_add(0, one, touched[other]).index_add_(0, other, touched[one])
        suspects = (changed & (touched.mT == 0)).any(0).nonzero()[:, 0]
        if not len(suspects):
            return []
        found = []
        for nodes in suspects.split(max(1, BLOCK_NUMBERS // dim)):
            alone = torch.nn.functional.one_hot(nodes, dim)
            changes = (probe.gradients(base + alone * jumps) - gradients[0]) * scales
            which, partner = (changes.abs() > MIN_COUPLING / 10).nonzero().mT
            found.append(torch.stack([nodes[which], partner]).sort(0).values)
        return found

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Pattern:
        """The inverse of `store`."""
        return cls(stored["edges"], stored["dim"], [Round(*each) for each in stored["rounds"]])

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern.restore, (self.store(),)

    def __deepcopy__(self, memo: Any) -> Pattern:
        return self
