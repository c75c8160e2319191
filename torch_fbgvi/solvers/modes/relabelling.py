"""Relabellings: the orders of a mixture's components, which the density cannot tell apart.

A label is an index along some axes of some sites, such as those of the means, the scales and the weights. Two labels
are exchangeable if swapping them on all those axes leaves V unchanged at draws from the fit. That two optima hold the
same numbers proves nothing. Sites with different names are never exchanged, and neither are the entries of sites whose
sign the density also ignores, since a swap of 2 and -2 is then a change of sign.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from ...families import Factor
from ...potentials.base import Potential
from ...potentials.variables import is_elementwise
from .multistart import evaluate_far_out


@dataclass(frozen=True)
class _Relabelling:
    """How symmetries are sought, and when two points count as one."""

    same_answer: float = 2.0
    """Values that agree within this many sds stand for the same answer. Two modes so close would merge into one."""
    sd_draws: int = 32
    """Those sds are estimated from this many draws, which gives them to about an eighth."""
    max_labels: int = 64
    """A longer axis is taken for rows of data. The copies of an optimum then count as distinct modes."""
    max_choices: int = 64
    """At most this many sets of axes are tried for each size of set, since their number grows combinatorially."""
    max_labels_for_all_pairs: int = 8
    """Among more labels than this, only neighbours are swapped, since all pairs would be too many."""
    test_draws: int = 4
    """A symmetry must hold at this many draws. Even one is unlikely to agree to rounding by chance."""
    rounding_ulps: float = 100.0
    """V may change by this many units in the last place, since a swap changes the order of a long sum."""


RELABELLING = _Relabelling()

Axis = tuple[str, int]
"""The name of a site, and one of its dimensions."""


class Exchange(NamedTuple):
    """A symmetry of the density."""

    axes: tuple[Axis, ...]
    """The labels are permuted on all of these at once."""
    groups: tuple[tuple[int, ...], ...]
    """The labels, split into groups within which any order will do."""


class Labels:
    """Acts on the labels of a potential's points, under known `exchanges`."""

    def __init__(self, potential: Potential, exchanges: Sequence[Exchange] = ()) -> None:
        self.potential = potential
        self.exchanges = tuple(exchanges)
        layout = potential.layout
        self._shapes = {name: latent.start.shape for name, latent in layout.latents.items() if latent.active is None}
        ends = itertools.accumulate(layout.sizes)
        self._spans = {
            latent.name: slice(end - latent.size, end)
            for latent, end in zip(layout.latents.values(), ends, strict=True)
        }
        # A simplex has one entry more than it has coordinates, so its labels are seen through its bijection.
        self._simplexes = {
            name: transform
            for name, transform in potential.bijections().items()
            if _adds_an_entry(transform, self._shapes.get(name))
        }

    @classmethod
    def find(cls, potential: Potential, mean: Tensor, factor: Factor) -> Labels:
        """The labels, with those exchanges that move `mean`, and leave V unchanged around it."""
        labels = cls(potential)
        candidates = labels._candidates(mean, factor)
        if not candidates:
            return labels
        draws = factor.even_draws(mean, RELABELLING.test_draws, 0)
        swapped = [labels._permuted(draws[:1], axes, order) for axes, order in candidates]
        taken: set[Axis] = set()
        for axes, order in itertools.compress(candidates, labels._have_same_density(draws[:1], swapped)):
            if taken.isdisjoint(axes):
                taken.update(axes)
                labels.exchanges += labels._confirmed(draws, axes, len(order))
        return labels

    def copies(self, mean: Tensor, factor: Factor) -> int:
        """How many distinct optima the exchanges make of this one. Components that coincide make none."""
        count = 1
        for axes, groups in self.exchanges:
            components = self._components(mean[None], axes)[0] / self._component_sds(mean, factor, axes)
            for group in groups:
                first_alike = are_alike(components[list(group)]).int().argmax(1).tolist()
                orders_of_alike = math.prod(math.factorial(size) for size in Counter(first_alike).values())
                count *= math.factorial(len(group)) // orders_of_alike
        return count

    def aligned(self, points: Tensor, mean: Tensor, factor: Factor) -> Tensor:
        """Each of `points`, relabelled so that its components are nearest to those of `mean`."""
        for axes, groups in self.exchanges:
            components = self._components(torch.cat([mean[None], points]), axes) / self._component_sds(
                mean, factor, axes
            )
            distances = torch.cdist(components[:1], components[1:]).tolist()
            orders = [_nearest_order(table, groups) for table in distances]
            points = torch.cat([self._permuted(x[None], axes, order) for x, order in zip(points, orders, strict=True)])
        return points

    def neighbours(self, points: Tensor) -> Tensor:
        """`points`, and then their images under each swap of two exchangeable labels."""
        images = [points]
        for axes, groups in self.exchanges:
            num_labels = sum(len(group) for group in groups)
            for group in groups:
                for pair in itertools.combinations(group, 2):
                    images.append(self._permuted(points, axes, _swap(num_labels, *pair)))
        return torch.cat(images)

    def _candidates(self, mean: Tensor, factor: Factor) -> list[tuple[tuple[Axis, ...], list[int]]]:
        """Choices of axes, the fewest first, each with a swap that takes `mean` somewhere else."""
        by_length = self._axes_by_length()
        if not by_length:
            return []
        sds = factor.conditional_sds()
        candidates = []
        for length, axes in by_length.items():
            # One label may be special, such as a fixed first one, and one of these three pairs then avoids it.
            for pair in sorted({(0, 1), (0, length - 1), (length - 2, length - 1)}):
                order = _swap(length, *pair)
                shifts = torch.cat([self._permuted(mean[None], [axis], order) for axis in axes]) - mean
                moves_the_mean = (shifts.abs() > RELABELLING.same_answer * sds).any(1).tolist()
                moving = set(itertools.compress(axes, moves_the_mean))
                candidates += [(chosen, order) for chosen in _choices(axes) if not moving.isdisjoint(chosen)]
        return sorted(candidates, key=lambda candidate: len(candidate[0]))

    def _axes_by_length(self) -> dict[int, list[Axis]]:
        """The axes that could carry labels, grouped by their length."""
        by_length = defaultdict[int, list[Axis]](list)
        for name, shape in self._shapes.items():
            lengths = self._simplexes[name].forward_shape(shape) if name in self._simplexes else shape
            for dim, length in enumerate(lengths):
                if 2 <= length <= RELABELLING.max_labels:
                    by_length[length].append((name, dim))
        return by_length

    def _confirmed(self, draws: Tensor, axes: tuple[Axis, ...], length: int) -> tuple[Exchange, ...]:
        """The exchange on these axes, if it holds at all the draws and is no change of sign."""
        negated = draws.clone()
        for name in dict(axes):
            negated[:, self._spans[name]] *= -1
        labels = range(length)
        tries_all_pairs = length <= RELABELLING.max_labels_for_all_pairs
        pairs = list(itertools.combinations(labels, 2) if tries_all_pairs else itertools.pairwise(labels))
        swapped = [self._permuted(draws, axes, _swap(length, *pair)) for pair in pairs]
        ignores_sign, *exchangeable = self._have_same_density(draws, [negated, *swapped])
        if ignores_sign or not any(exchangeable):
            return ()
        return (Exchange(axes, _connected(length, itertools.compress(pairs, exchangeable))),)

    def _have_same_density(self, draws: Tensor, images: list[Tensor]) -> list[bool]:
        """For each image of `draws`, whether V is the same as at the draws."""
        epsilon = self.potential.epsilon
        values = evaluate_far_out(self.potential, self.potential.values, torch.cat([draws, *images]), draws[0])
        values = values.view(-1, len(draws))
        rounding = RELABELLING.rounding_ulps * epsilon * values[0].abs() + math.sqrt(epsilon)
        return ((values[1:] - values[0]).abs() < rounding).all(1).tolist()

    def _site(self, points: Tensor, name: str) -> Tensor:
        """One site of points (n, d), with an entry for each label."""
        free = points[:, self._spans[name]].reshape(len(points), *self._shapes[name])
        return self._simplexes[name](free) if name in self._simplexes else free

    def _permuted(self, points: Tensor, axes: Sequence[Axis], order: list[int]) -> Tensor:
        points = points.clone()
        index = torch.tensor(order, device=points.device)
        for name, dim in axes:
            site = self._site(points, name).index_select(1 + dim, index)
            free = self._simplexes[name].inv(site) if name in self._simplexes else site
            points[:, self._spans[name]] = free.flatten(1)
        return points

    def _components(self, points: Tensor, axes: Sequence[Axis]) -> Tensor:
        """All the numbers that belong to each label, of shape (n, labels, numbers)."""
        parts = []
        for name in dict(axes):
            site = self._site(points, name)
            dims = [1 + dim for owner, dim in axes if owner == name]
            site = site.movedim(dims, list(range(-len(dims), 0)))
            for _ in dims[1:]:  # A matrix of transitions has two labelled axes. Its diagonal belongs to one label.
                site = site.diagonal(dim1=-2, dim2=-1)
            parts.append(site.reshape(len(points), -1, site.shape[-1]).mT)
        return torch.cat(parts, -1)

    def _component_sds(self, mean: Tensor, factor: Factor, axes: Sequence[Axis]) -> Tensor:
        """The sd of each of the numbers of a component, as a root mean square over the labels."""
        components = self._components(factor.even_draws(mean, RELABELLING.sd_draws, 0), axes)
        return components.var(0).mean(0).sqrt().clamp(min=1e-30)


def are_alike(rows: Tensor) -> Tensor:
    """For each two of `rows`, which are in units of their sds, whether they stand for the same answer."""
    return torch.cdist(rows, rows, math.inf) < RELABELLING.same_answer


def _adds_an_entry(transform: Transform, shape: torch.Size | None) -> bool:
    """Whether `transform` lengthens the last axis of `shape` by one, as the bijection to a simplex does."""
    if not shape or is_elementwise(transform):
        return False
    return transform.forward_shape(shape) == (*shape[:-1], shape[-1] + 1)


def _choices(axes: list[Axis]) -> Iterator[tuple[Axis, ...]]:
    """The sets of `axes` that may carry the labels together: one alone, or all but at most two.

    The axes have one length, and an unrelated axis seldom has that length too.
    """
    nearly_all = range(max(1, len(axes) - 2), len(axes) + 1)
    for size in sorted({1, *nearly_all}):
        yield from itertools.islice(itertools.combinations(axes, size), RELABELLING.max_choices)


def _swap(length: int, one: int, other: int) -> list[int]:
    order = list(range(length))
    order[one] = other
    order[other] = one
    return order


def _connected(length: int, pairs: Iterable[tuple[int, int]]) -> tuple[tuple[int, ...], ...]:
    """The groups of labels that `pairs` join. Their swaps generate every order of a group."""
    groups = [{label} for label in range(length)]
    for one, other in pairs:
        joined = groups[one] | groups[other]
        for label in joined:
            groups[label] = joined
    return tuple(sorted({tuple(sorted(group)) for group in groups}))


def _nearest_order(distances: list[list[float]], groups: Sequence[Sequence[int]]) -> list[int]:
    """For each label of the reference, the exchangeable one that matches it. The nearest pairs are matched first."""
    matches: dict[int, int] = {}
    pairs = [pair for group in groups for pair in itertools.product(group, repeat=2)]
    for wanted, offered in sorted(pairs, key=lambda pair: distances[pair[0]][pair[1]]):
        if wanted not in matches and offered not in matches.values():
            matches[wanted] = offered
    return [matches[label] for label in range(len(distances))]
