"""FB-GVI fits of the other coordinates, with the followed ones held at knots along each of their axes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.coordinates import Held
from ..engine.target import Target
from ..families import Dense, Factor
from ..families.sparse import Pattern, Sparse
from ..families.sparse.elimination import Round
from ..solvers.base import Iterate
from ..solvers.descent import Descent, Search
from ..solvers.metric import initial_metric


@dataclass(frozen=True)
class _Fitting:
    always_dense: int = 32
    """Up to this many free coordinates, a pattern saves less than it costs to find."""
    most_dense: int = 200
    """A sampler pays for every entry of the factor at every step."""
    most_entries_each: int = 100
    """The same limit for a sparse factor, for each coordinate."""
    final_gain: float = 0.2
    """A step that promises fewer nats than this is the last, and is taken unchecked."""
    first_steps: int = 25
    later_steps: int = 6
    """A knot starts from its neighbour."""


@dataclass(frozen=True)
class _Spacing:
    first_sds: float = 2.5
    largest_first: float = 0.5
    """Spreads are on a log scale, where a joint fit's sd can be far too large a step."""
    log_sd_change: float = 0.9
    """The spacing grows until some conditional log sd changes by this much from one knot to the next."""
    steep_nats: float = 3.0
    """It does not grow where the ELBO changes by more than this."""
    depth_nats: float = 8.0
    """The knots reach this far below the highest ELBO. Beyond them the map is extrapolated."""
    fewest_each_side: int = 2
    most_each_side: int = 14
    most_failures: int = 2
    """A fit that fails is tried again nearer by."""


FITTING = _Fitting()
SPACING = _Spacing()


class Knot(NamedTuple):
    """The best Gaussian of the free coordinates at one value of the followed ones."""

    anchor: Tensor
    """A point of the whole target, of shape (d,), that holds the followed coordinates."""
    mean: Tensor
    factor: Factor
    conditionals: Sparse
    """The same factor, as a chain of conditionals."""
    elbo: float


class Axis(NamedTuple):
    """Knots along one line through the centre."""

    direction: Tensor
    """In the followed coordinates, of shape (k,)."""
    places: Tensor
    """The multiples of it at which the knots lie, in ascending order."""
    knots: list[Knot]


class ConditionalFits:
    """Fits at any value of the followed coordinates. All use the same draws, so their noise is smooth between knots.

    Attributes:
        followed: Indices, of shape (k,).
        free: A mask of the other coordinates.
        pattern: The order of the conditionals, and what each depends on.
    """

    def __init__(self, target: Target, followed: Tensor, pattern: Pattern, seed: int, clock: Clock) -> None:
        self.target = target
        self.followed = followed
        self.free = _others(followed, target.dim)
        self.pattern = pattern
        self._seed = seed
        self._clock = clock
        self._family = Dense if len(pattern.rounds) == 1 and len(pattern.rounds[0].nodes) == 1 else pattern
        ones = torch.ones(pattern.dim, dtype=torch.float64, device=target.device)
        self._pairs = self._family.independent(ones).pairs(self._family.least_pairs(pattern.dim), seed, "knots")

    def centre(self, point: Tensor, conditional_sds: Tensor) -> Knot | None:
        """The fit at a point of the whole target, from no more than each coordinate's sd given all the others."""
        start = self._family.independent(conditional_sds[self.free])
        rough = self._fit(point, point[self.free], start, FITTING.first_steps)
        if rough is None or self._family is Dense:
            return rough
        # Sparse draws have the least noise under the factor that they were made for.
        self._pairs = rough.factor.pairs(self._pairs.size, self._seed, "knots")
        return self._fit(point, rough.mean, rough.factor, FITTING.later_steps)

    def along(self, direction: Tensor, centre: Knot, sd: float) -> Axis:
        """Knots on both sides of `centre`, as far as the ELBO shows mass. `sd` is a guess at its width."""
        step = direction * min(SPACING.first_sds * sd, SPACING.largest_first)
        below = self._walk(centre, -step, centre.elbo)
        above = self._walk(centre, step, max(knot.elbo for knot in [centre, *below]))
        knots = [*reversed(below), centre, *above]
        offsets = torch.stack([knot.anchor[self.followed] for knot in knots]) - centre.anchor[self.followed]
        return Axis(direction, offsets @ direction / direction.square().sum(), knots)

    def _walk(self, last: Knot, step: Tensor, highest: float) -> list[Knot]:
        knots: list[Knot] = []
        failures = 0
        for _ in range(SPACING.most_each_side):
            knot = self._fit(last.anchor.index_add(0, self.followed, step), last.mean, last.factor, FITTING.later_steps)
            if knot is None:
                failures += 1
                if failures > SPACING.most_failures:
                    break
                step = step / 3
                continue
            knots.append(knot)
            highest = max(highest, knot.elbo)
            if len(knots) >= SPACING.fewest_each_side and knot.elbo < highest - SPACING.depth_nats:
                break
            step = step * _growth(last, knot)
            last = knot
        return knots

    def _fit(self, anchor: Tensor, mean: Tensor, factor: Factor, most_steps: int) -> Knot | None:
        """None if the density is not finite there, or if the steps end far from the optimum."""
        descent = Descent(Held(self.target, self.free, anchor), self._pairs)
        nothing = mean.new_zeros(0)
        search: Search | None = Search(Iterate(mean, factor, nothing), initial_metric(nothing))
        for step in range(most_steps):
            self._clock.check()
            assert search is not None
            iterate = search.iterate
            objective = descent.at(iterate).objective
            if not math.isfinite(objective):
                return None
            proposal = descent.propose(search)
            gain = float(proposal.gradient.square().sum()) / 2
            if gain < FITTING.final_gain:
                return self._knot(anchor, proposal.iterate_at(*proposal.move(1.0)), gain - objective)
            search = descent.advance(proposal) if step + 1 < most_steps else None
            if search is None:
                break
        return self._knot(anchor, iterate, -objective) if proposal.distance < 1 else None

    def _knot(self, anchor: Tensor, iterate: Iterate, elbo: float) -> Knot:
        factor = iterate.factor
        conditionals = factor if isinstance(factor, Sparse) else _as_one_block(factor, self.pattern)
        return Knot(anchor, iterate.mean, factor, conditionals, elbo)


def find_pattern(target: Target, followed: Tensor, point: Tensor) -> Pattern | None:
    """The couplings among the other coordinates, or None if a map with so many entries would cost too much."""
    held = Held(target, _others(followed, target.dim), point)
    dim = held.dim
    if dim > FITTING.always_dense:
        most_entries = min(dim**2 // 2, FITTING.most_entries_each * dim)
        pattern = Pattern.find(held, most_entries)
        if pattern is not None and pattern.layout.size <= most_entries:
            return pattern
    if dim > FITTING.most_dense:
        return None
    # Large sites come first, so that each effect is conditioned on the parameters that it shares with others.
    sizes = torch.tensor(held.layout.sizes, device=held.device)
    order = sizes.repeat_interleave(sizes).argsort(descending=True, stable=True)
    edges = torch.triu_indices(dim, dim, 1, device=held.device)
    return Pattern(edges, dim, [Round(order[None], order.new_zeros(1, 0))])


def _others(followed: Tensor, dim: int) -> Tensor:
    return torch.ones(dim, dtype=torch.bool, device=followed.device).index_fill_(0, followed, False)


def _growth(last: Knot, knot: Knot) -> float:
    """The factor on the spacing for the next knot."""
    change = float(last.conditionals.relative_sds(knot.conditionals).log().abs().max())
    most = 1.0 if abs(knot.elbo - last.elbo) > SPACING.steep_nats and knot.elbo < last.elbo else 2.0
    return max(0.5, min(most, SPACING.log_sd_change / max(change, 1e-9)))


def _as_one_block(factor: Factor, pattern: Pattern) -> Sparse:
    """A dense factor as the Cholesky factor of its precision, in the order of `pattern`."""
    order = pattern.rounds[0].nodes[0]
    unit = torch.eye(factor.dim, dtype=factor.tensor.dtype, device=factor.tensor.device)
    upper = torch.linalg.qr(factor.whiten(unit[order]).mT, mode="r").R
    lower = upper.mT * upper.diagonal().sign()
    return Sparse(torch.cat([lower.reshape(-1), lower.new_zeros(1)]), pattern)
