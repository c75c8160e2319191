"""FB-GVI fits of the other coordinates, with the followed ones held still. Each such fit is a knot."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.coordinates import Held
from ..engine.target import Target
from ..families import Dense, Diagonal, Factor, Family, Pairs
from ..families.low_rank import LowRank, Subspace, growth
from ..families.low_rank.family import Limits
from ..families.low_rank.structure import with_globals_last
from ..families.sparse import Pattern, Sparse
from ..families.sparse.elimination import Round
from ..solvers.base import Iterate
from ..solvers.descent import Descent, DescentState
from ..solvers.parameter_metric import initial_metric
from .extrapolation import polynomial_on_line


@dataclass(frozen=True)
class _Fitting:
    always_dense: int = 32
    """Up to this many free coordinates, a pattern saves less than it costs to find."""
    fair_dense: int = 100
    """Beyond this many, a dense map is so dear that slow fits of a smaller pattern pay, as with crossed effects."""
    most_dense: int = 200
    """A sampler pays for every entry of the factor at every step."""
    most_entries_each: int = 100
    """The same limit for a sparse factor, for each coordinate."""
    most_sums: int = 16
    """Each wide sum adds up to two directions, and a knot needs more draws than it has directions."""
    sum_tolerance: float = 0.1
    """A direction that changes no log sd by this much is left out."""
    foreseeable_change: float = 0.5
    """Of a log sd over one step. Beyond it a polynomial is no better a start than the last knot."""
    final_gain: float = 0.2
    """A step that promises fewer nats than this is the last, and is taken unchecked."""
    most_steps: int = 40
    """A knot starts from its neighbour, and most need two or three. A climb through a hard stretch needs them all."""


FITTING = _Fitting()


class Knot(NamedTuple):
    """The best Gaussian of the free coordinates at one value of the followed ones."""

    anchor: Tensor
    """A point of the whole target, of shape (d,), that holds the followed coordinates."""
    mean: Tensor
    factor: Factor
    conditionals: Sparse
    """The same factor as a chain of conditionals, but for any wide sums."""
    elbo: float
    num_steps: int
    is_near: bool = True
    """False if the steps ended more than an sd from the optimum."""
    is_noisy: bool = False
    """Whether they ended because one lowered the ELBO, as only noise in the estimates can."""


class ConditionalFits:
    """Fits at any value of the followed coordinates. They share their draws, so their noise is smooth between knots.

    Attributes:
        followed: Indices, of shape (k,).
        free: A mask of the other coordinates.
        pattern: The order of the conditionals, and what each depends on.
    """

    def __init__(
        self, target: Target, followed: Tensor, structure: Pattern | Subspace, seed: int, clock: Clock
    ) -> None:
        self.target = target
        self.followed = followed
        self.free = _others(followed, target.dim)
        self.pattern = structure.pattern if isinstance(structure, Subspace) else structure
        self._seed = seed
        self._clock = clock
        self._known: dict[tuple[float, ...], Knot | None] = {}
        is_one_block = len(self.pattern.rounds) == 1 and len(self.pattern.rounds[0].nodes) == 1
        self._family: Family = Dense if is_one_block and structure is self.pattern else structure
        self._pairs: Pairs

    def centre(self, point: Tensor, conditional_sds: Tensor) -> Knot | None:
        """The fit at a point of the whole target, from no more than each coordinate's sd given all the others."""
        self._known.clear()
        mean = point[self.free]
        start = self._prepare(point, mean, Diagonal(conditional_sds[self.free]))
        knot = self._fit(point, mean, start)
        if knot is not None and isinstance(self._family, Subspace):
            # The directions of the sums were found under a guess at the factor.
            knot = self._fit(point, knot.mean, self._prepare(point, knot.mean, knot.factor))
        self._known[tuple(point[self.followed].tolist())] = knot
        return knot

    def moved(self, knot: Knot, step: Tensor) -> Knot | None:
        """The fit at a `step` in the followed coordinates from `knot`."""
        anchor = knot.anchor.index_add(0, self.followed, step)
        key = tuple(anchor[self.followed].tolist())
        if key not in self._known:
            foreseen = self._foresee(knot, step)
            found = None if foreseen is None else self._fit(anchor, *foreseen)
            if found is None or not found.is_near:
                found = self._fit(anchor, knot.mean, knot.factor)
            self._known[key] = found
        return self._known[key]

    def whole_mean(self, knot: Knot) -> Tensor:
        """Of shape (d,)."""
        return knot.anchor.masked_scatter(self.free, knot.mean)

    def _foresee(self, last: Knot, step: Tensor) -> tuple[Tensor, Factor] | None:
        """A mean and a factor from the knots on this line, if there are others and their sds change slowly."""
        knots = [last, *(knot for knot in self._known.values() if knot is not None and knot.is_near)]
        values = torch.stack([knot.anchor[self.followed] for knot in knots])
        terms = polynomial_on_line(values - values[0], step)
        rates = [log_sd_change(last, knots[term.row]) / abs(term.place) for term in terms[1:]]
        if not rates or max(rates) > FITTING.foreseeable_change:
            return None
        weights = last.mean.new_tensor([term.weight for term in terms])
        means = torch.stack([knots[term.row].mean for term in terms], -1)
        tensors = torch.stack([knots[term.row].factor.canonical().tensor for term in terms], -1)
        return means @ weights, last.factor.like(tensors @ weights)

    def _prepare(self, anchor: Tensor, mean: Tensor, factor: Factor) -> Factor:
        """Choose the draws for the fits to come, and the directions of any sums. It returns `factor` in that family."""
        if isinstance(self._family, Subspace):
            held = Held(self.target, self.free, anchor)
            self._family = growth.revised(
                self._family, held, mean, factor, 0, FITTING.sum_tolerance, self._seed, "sums"
            )
        factor = self._family.adopt(factor)
        self._choose_draws(factor)
        return factor

    def _choose_draws(self, factor: Factor) -> None:
        self._pairs = factor.pairs(self._family.least_pairs(factor.dim), self._seed, "knots")

    def _fit(self, anchor: Tensor, mean: Tensor, factor: Factor) -> Knot | None:
        """None if the density is not finite there."""
        knot = self._descend(anchor, mean, factor)
        if knot is None or not knot.is_noisy:
            return knot
        # Sparse draws that were made for a very different factor leave too much noise for the fit to settle.
        self._choose_draws(knot.factor)
        again = self._descend(anchor, knot.mean, knot.factor)
        return again and again._replace(num_steps=knot.num_steps + again.num_steps)

    def _descend(self, anchor: Tensor, mean: Tensor, factor: Factor) -> Knot | None:
        descent = Descent(Held(self.target, self.free, anchor), self._pairs)
        no_parameters = mean.new_zeros(0)
        state = DescentState(Iterate(mean, factor, no_parameters), initial_metric(no_parameters))
        last_objective = math.inf
        for step in range(1, FITTING.most_steps + 1):
            self._clock.check()
            objective = descent.at(state.iterate).objective
            if not math.isfinite(objective):
                return None
            proposal = descent.propose(state)
            gain = float(proposal.gradient.square().sum()) / 2
            if gain < FITTING.final_gain:
                return self._knot(anchor, proposal.iterate_at(*proposal.move(1.0)), gain - objective, step)
            is_noisy = objective > last_objective and not self._pairs.consistent
            advanced = None if is_noisy or step == FITTING.most_steps else descent.advance(proposal)
            if advanced is None:
                break
            state = advanced
            last_objective = objective
        knot = self._knot(anchor, state.iterate, -objective, step)
        return knot._replace(is_near=proposal.distance < 1, is_noisy=is_noisy)

    def _knot(self, anchor: Tensor, iterate: Iterate, elbo: float, num_steps: int) -> Knot:
        factor = iterate.factor
        part = factor.sparse if isinstance(factor, LowRank) else factor
        conditionals = part if isinstance(part, Sparse) else _as_one_block(part, self.pattern)
        return Knot(anchor, iterate.mean, factor, conditionals, elbo, num_steps)


def log_sd_change(one: Knot, other: Knot) -> float:
    """The largest among their conditionals."""
    return float(one.conditionals.relative_sds(other.conditionals).log().abs().max())


def find_pattern(target: Target, followed: Tensor, point: Tensor) -> Pattern | None:
    """The couplings among the other coordinates, or None if a map with so many entries would cost too much."""
    held = Held(target, _others(followed, target.dim), point)
    dim = held.dim
    if dim > FITTING.always_dense:
        most_entries = min(dim**2 // 2, FITTING.most_entries_each * dim)
        pattern = Pattern.find(held, most_entries)
        if pattern is not None and pattern.layout.size > most_entries and dim > FITTING.fair_dense:
            pattern = Pattern.of(pattern.edges, dim, thrifty=True)
        if pattern is not None and pattern.layout.size <= most_entries:
            return pattern
    return one_block(target, followed, point)


def one_block(target: Target, followed: Tensor, point: Tensor) -> Pattern | None:
    """The pattern that couples all the other coordinates, or None if they are too many."""
    held = Held(target, _others(followed, target.dim), point)
    dim = held.dim
    if dim > FITTING.most_dense:
        return None
    # Large sites come first, so that each effect is conditioned on the parameters that it shares with others.
    # Within a site the last comes first, so that each state of a chain is conditioned on its past, as in its prior.
    sizes = torch.tensor(held.layout.sizes, device=held.device)
    order = sizes.repeat_interleave(sizes).argsort(stable=True).flip(0)
    edges = torch.triu_indices(dim, dim, 1, device=held.device)
    return Pattern(edges, dim, [Round(order[None], order.new_zeros(1, 0))])


def find_sums(target: Target, followed: Tensor, point: Tensor) -> Subspace | None:
    """A low-rank family for the other coordinates, if a few wide sums are all that keeps them from being sparse."""
    held = Held(target, _others(followed, target.dim), point)
    most_entries = FITTING.most_entries_each * held.dim
    found = held.couplings_without_sums(point[_others(followed, target.dim)], most_entries)
    if found is None or not 0 < found.num_sums <= FITTING.most_sums:
        return None
    sparse_part = with_globals_last(found.edges, held.dim)
    if sparse_part is None or sparse_part[0].layout.size > most_entries:
        return None
    return Subspace.empty(*sparse_part, Limits(found.num_sums, 2 * found.num_sums))


def _others(followed: Tensor, dim: int) -> Tensor:
    return torch.ones(dim, dtype=torch.bool, device=followed.device).index_fill_(0, followed, False)


def _as_one_block(factor: Factor, pattern: Pattern) -> Sparse:
    """A dense factor as the Cholesky factor of its precision, in the order of `pattern`."""
    order = pattern.rounds[0].nodes[0]
    unit = torch.eye(factor.dim, dtype=factor.tensor.dtype, device=factor.tensor.device)
    upper = torch.linalg.qr(factor.whiten(unit[order]).mT, mode="r").R
    lower = upper.mT * upper.diagonal().sign()
    return Sparse(torch.cat([lower.reshape(-1), lower.new_zeros(1)]), pattern)
