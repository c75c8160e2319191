"""Which family a fit takes: at its start, and whenever a low-rank family falls short.

The dense, sparse and low-rank families give the same answer, so "auto" takes the fastest. That follows from the model's
couplings, and from its *wide sums*: sums over many latents, each of which couples all its terms but adds at most two to
the rank of the Hessian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.errors import InputError, check_count
from ..basics.tensors import working_dtype
from .base import Factor, Family, Key, Probe
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import Subspace, growth
from .low_rank.family import Limits
from .low_rank.structure import with_globals_last
from .sparse import Pattern

SPARSE = "sparse"
LOW_RANK = "low_rank"


@dataclass(frozen=True)
class _Speeds:
    """Where each family is the fastest."""

    always_dense: int = 100
    """Up to this dimension the dense family is taken whatever the pattern, which then need not be found."""
    sparse_advantage: float = 2.5
    """A sparse step takes more time for each draw. It wins when the dense one needs this many times the draws."""
    sparse_share: int = 8
    """A pattern with over d² edges divided by this is not worth finding."""
    low_rank_from: int = 300
    """The dimension from which a low-rank fit repays its search for directions."""
    rank_share: int = 4
    """The low-rank family is faster than the dense one up to a rank of d divided by this."""
    unknown_rank_from: int = 1500
    """The dimension from which a search that finds no low rank costs little beside the dense fit that follows."""
    narrow_sum: int = 128
    """Sums of up to this many terms cost no more as dense blocks of a pattern, which need no search."""


SPEEDS = _Speeds()
# Directions that are wanted before any fit are sought on draws with this sd about the start, as a cold start has.
START_SD = 0.01
# They are sought to this tolerance, which is the default of a fit.
START_TOLERANCE = 0.02
# The rank may exceed two for each sum by this much, to hold what changes from draw to draw in a sum that is not linear.
SPARE_RANK = 16


def named(name: str) -> Family:
    """A family that needs no model to define it."""
    for family in (Dense, Diagonal):
        if name == family.name:
            return family
    if name in (SPARSE, LOW_RANK):
        raise InputError(
            f'A {name} Gaussian takes its structure from a model. Use fit(potential, family="{name}").gaussian.'
        )
    raise InputError(
        f'family must be "dense" or "diagonal", or for a fit "auto", "sparse" or "low_rank", but got {name!r}.'
    )


def choose(
    name: str | None, probe: Probe, like: Family | None = None, plain: bool = False, rank: int | None = None
) -> Family:
    """The family for a fit.

    Args:
        name: The ``family`` option.
        probe: The model.
        like: The family of a warm start, which stands in for a missing option.
        plain: Whether the method takes fixed steps, which may need `Factor.plain` and never call `revised`.
        rank: The ``rank`` option, which stands in for a missing family too.

    Raises:
        TooLargeError: If it would not fit in memory.
    """
    dim, device = len(probe.start), probe.start.device
    rank = check_rank(name, rank)
    if name is None:
        name = _implied_name(like, plain, rank)
    family: Family | None
    if name == LOW_RANK:
        family = _low_rank(probe, rank)
    elif name == SPARSE:
        family = Pattern.find(probe)
        if family is None:
            raise Pattern.too_large(dim, device)
    elif name == "auto":
        family = Dense if plain or dim <= SPEEDS.always_dense else _fastest(probe)
    else:
        family = named(str(name))
    family.check_memory(dim, device)
    if isinstance(family, Subspace):
        return _with_first_directions(family, probe, like, plain)
    return family


def _implied_name(like: Family | None, plain: bool, rank: int | None) -> str:
    """What stands in for a missing ``family`` option."""
    if rank is not None:
        return LOW_RANK
    if like is None:
        return "auto"
    needs_a_plain_factor = plain and like.name in (SPARSE, LOW_RANK)
    return "auto" if needs_a_plain_factor else like.name


def without_giving_way(family: Family) -> Family:
    """For a rough fit: a low-rank family that stays one, where "auto" would go over to a dearer family."""
    if isinstance(family, Subspace):
        return replace(family, limits=family.limits._replace(may_give_way=False, may_become_whole=False))
    return family


def check_rank(name: str | None, rank: int | None) -> int | None:
    """The ``rank`` option. It is refused if it is no count, or if the ``family`` option has no use for it."""
    if rank is None:
        return None
    if name not in (None, LOW_RANK):
        raise InputError(f'rank= needs family="low_rank", but got family={name!r}. Leave out one of them.')
    return check_count("rank", rank)


def option_to_resume(option: str | None, saved: str) -> str | None:
    """The ``family`` option for a run that goes on from a checkpoint of the family `saved`."""
    return saved if option in (None, "auto") and saved != Diagonal.name else option


def revised(probe: Probe, mean: Tensor, factor: Factor, pairs: int, tolerance: float, *keys: Key) -> Family:
    """The family of `factor` for the next set of draws. Only a low-rank one changes: see `growth.revised`."""
    family = factor.family
    if not isinstance(family, Subspace):
        return family
    found = growth.revised(family, probe, mean, factor, pairs, tolerance, *keys)
    # If the model's sums gave no bound on the rank, and the first search met its limit, more draws will not help.
    was_first_search = family.shortfall is None
    is_full_rank = was_first_search and found.limits.expected is None and bool(found.shortfall)
    if not (found.final or is_full_rank):
        return found
    if found.limits.may_become_whole:
        return found.whole(factor)
    if found.limits.may_give_way:
        return _without_low_rank(probe, Pattern.find(probe, _most_edges(probe))) or without_giving_way(found)
    return found


class Shortfall(NamedTuple):
    """What a cap on the rank costs."""

    error: float = 0.0
    """The largest error that it leaves in the log sd of any combination of the latents."""
    is_final: bool = True
    """False while a further set of draws may lessen it."""

    @property
    def message(self) -> str:
        size = f" by about {self.error:.0%}" if self.error < 0.5 else " by a large factor"
        return (
            "The rank was capped, so this is not the best of all Gaussians: the sd of some combination of the latents "
            f"is off{size}. Raise rank or leave it out, use another family, or call refine()."
        )


def shortfall(family: Family) -> Shortfall:
    """How far the best member of `family` is known to fall short of the best Gaussian."""
    if isinstance(family, Subspace) and family.shortfall:
        return Shortfall(family.shortfall, family.final)
    return Shortfall()


def step_gradients(family: Family, dim: int) -> int:
    """The gradients of one step on the smallest set of draws. A fit takes 10 to 100 such steps.

    For a rank that is still unknown, it assumes the first that will be tried.
    """
    return 2 * family.least_pairs(dim)


def _most_edges(probe: Probe) -> int:
    return min(len(probe.start) ** 2 // SPEEDS.sparse_share, Pattern.most_entries(probe.start.device))


def _fastest(probe: Probe) -> Family:
    """The family for "auto": sparse if the model has no wide sums, low-rank if it has few, and otherwise dense."""
    dim, device = len(probe.start), probe.start.device
    edges, num_sums, widest = _couplings_without_sums(probe)
    if edges is not None and not num_sums and (family := _without_low_rank(probe, Pattern.of(edges, dim))):
        return family
    sums_are_narrow = 0 < widest <= SPEEDS.narrow_sum
    if sums_are_narrow and (whole := _whole_pattern(probe)):
        return whole

    most_rank = Subspace.most_rank(dim, device)
    if Dense.fits(dim, device):
        most_rank = min(most_rank, dim // SPEEDS.rank_share)
    subspace = _subspace(probe, edges, num_sums, most_rank)
    # Many sums, each over part of the model, can be blocks of a pattern.
    may_be_blocks = subspace.limits.expected is None and SPEEDS.narrow_sum < widest < dim
    if may_be_blocks and (whole := _whole_pattern(probe)):
        return whole
    return _low_rank_or_dense(probe, subspace, most_rank)


def _low_rank_or_dense(probe: Probe, subspace: Subspace, most_rank: int) -> Family:
    """The faster of the two. Where the model's sums do not tell the rank, two small searches forecast it."""
    dim, device = len(probe.start), probe.start.device
    dense_fits = Dense.fits(dim, device)
    rank_is_known = subspace.limits.expected is not None
    is_small = dim < (SPEEDS.low_rank_from if rank_is_known else SPEEDS.unknown_rank_from)
    if dense_fits and (is_small or _needs_as_many_draws_as_dense(subspace.pattern)):
        return Dense
    if not rank_is_known:
        forecast = growth.rank_forecast(subspace, probe, *_at_the_start(probe), START_TOLERANCE)
        if dense_fits and forecast == math.inf:
            return Dense
        if not dense_fits and forecast > most_rank:
            raise Subspace.too_large(dim, device)
    return replace(subspace, limits=subspace.limits._replace(may_give_way=True))


def _whole_pattern(probe: Probe) -> Pattern | None:
    """The pattern with each sum as a dense block, if that is faster than the dense family."""
    pattern = Pattern.find(probe, _most_edges(probe))
    return pattern if _without_low_rank(probe, pattern) is pattern else None


def _without_low_rank(probe: Probe, pattern: Pattern | None) -> Family | None:
    """The faster of `pattern` and the dense family, or None if neither fits in memory."""
    if not Dense.fits(len(probe.start), probe.start.device):
        return pattern
    return Dense if pattern is None or _needs_as_many_draws_as_dense(pattern) else pattern


def _needs_as_many_draws_as_dense(pattern: Pattern) -> bool:
    return SPEEDS.sparse_advantage * pattern.least_pairs(pattern.dim) > Dense.least_pairs(pattern.dim)


def _couplings_without_sums(probe: Probe) -> tuple[Tensor | None, int, int]:
    """The edges if they are few, the number of wide sums, and the number of terms in the widest."""
    return probe.couplings_without_sums(probe.start, _most_edges(probe)) or (None, 0, 0)


def _low_rank(probe: Probe, rank: int | None) -> Subspace:
    dim, device = len(probe.start), probe.start.device
    edges, num_sums, _ = _couplings_without_sums(probe)
    most = Subspace.most_rank(dim, device)
    subspace = _subspace(probe, edges, num_sums, most)
    if rank is None:
        every_axis_fits = most == dim and Dense.fits(dim, device)
        return replace(subspace, limits=subspace.limits._replace(may_become_whole=every_axis_fits))
    rank = min(rank, dim - subspace.num_globals)
    if rank > most:
        raise Subspace.too_large(dim, device)
    return replace(subspace, limits=subspace.limits._replace(most=rank, fixed=True))


def _subspace(probe: Probe, edges: Tensor | None, num_sums: int, most: int) -> Subspace:
    """A family with no directions yet. Without `edges`, or with too many, its sparse part is the diagonal."""
    dim, device = len(probe.start), probe.start.device
    sparse_part = None if edges is None else with_globals_last(edges, dim)
    if sparse_part is not None and num_sums <= min(most, dim // 2):
        return Subspace.empty(*sparse_part, Limits(num_sums, min(most, 2 * num_sums + SPARE_RANK)))
    sparse_part = sparse_part or with_globals_last(probe.start.new_zeros(2, 0, dtype=torch.long), dim)
    if sparse_part is None:
        raise Subspace.too_large(dim, device)
    return Subspace.empty(*sparse_part, Limits(None, most))


def _with_first_directions(subspace: Subspace, probe: Probe, like: Family | None, plain: bool) -> Subspace:
    """The family with the directions of a warm start, or with new ones if the method will not look for any itself."""
    if isinstance(like, Subspace) and like.pattern.equals(subspace.pattern) and like.rank <= subspace.limits.most:
        like_here = like.on(probe.start.device)
        shortfall = None if like.shortfall is None else 0.0
        return replace(subspace, own_axes=like_here.own_axes, found=like_here.found, shortfall=shortfall)
    if plain:
        return growth.revised(subspace, probe, *_at_the_start(probe), 0, START_TOLERANCE, "start")
    return subspace


def _at_the_start(probe: Probe) -> tuple[Tensor, Factor]:
    mean = probe.start.to(working_dtype(probe.start.device))
    return mean, Diagonal(torch.full_like(mean, START_SD))
