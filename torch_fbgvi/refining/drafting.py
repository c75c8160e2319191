"""Conditional maps of one mode, each with the first weighted draws by which it is judged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import derive_seed
from ..conditional.build import Builder
from ..conditional.map import ConditionalMap
from ..conditional.placement import Guess
from ..conditional.pool import ConditionalPool
from ..engine.target import Target
from ..solvers.modes import Mode


@dataclass(frozen=True)
class _Drafting:
    first_draws: int = 256
    """The weighted draws that judge a map. They cost about as much as two of its fits."""
    lost_nats: float = 6.0
    """A draw is lost if its weight is this far below a typical one, as at the bottom of a funnel that a map misses."""
    most_lost: float = 0.002
    """A map that loses more than this share of its first draws gets further fits at the bottom of its funnel."""
    largest_to_deepen: int = 10_000
    """A map with more numbers than this gets none, since they would triple the work for each point."""
    cure_ratio: float = 0.5
    """Ever dearer fits are tried until the lost share has fallen by this factor."""


DRAFTING = _Drafting()


class Draft(NamedTuple):
    """A map's first weighted draws, and what can build the map again elsewhere."""

    pool: ConditionalPool
    builder: Builder


class Drafter:
    """Its methods return None where no usable map can be built.

    Args:
        target: The posterior.
        mode: The Gaussian that was fitted to it.
        most_gain: See `Builder`.
        seed: For the fits and the draws.
        clock: It is checked between steps.
    """

    def __init__(self, target: Target, mode: Mode, most_gain: float, seed: int, clock: Clock) -> None:
        self._target = target
        self._mode = mode
        self._most_gain = most_gain
        self._seed = seed
        self._clock = clock
        self._num_maps = 0

    def first(self, spreads: Tensor, is_bounded: Tensor) -> Draft | None:
        """It follows all the `spreads`. If that goes badly, those that `is_bounded` masks are also tried alone.

        A mean can score as a spread does, through the noise around it, and holding it still pins the true spreads.
        """
        draft = self._following(spreads, self._mode.mean)
        if draft is not None and draft.pool.has_trend() and not _loses_draws(draft.pool):
            return draft
        bounded = spreads[is_bounded[spreads]]
        if 0 < len(bounded) < len(spreads):
            start = self._mode.mean if draft is None else draft.pool.centre
            other = self._following(bounded, start)
            drafts = [each for each in (draft, other) if each is not None]
            draft = max(drafts, key=lambda each: float(each.pool.logs.median()), default=None)
        return draft and self._deepened(draft)

    def at(self, guess: Guess, builder: Builder) -> Draft | None:
        """The map that `builder` makes around `guess`."""
        draft = self._built(guess, builder)
        return draft and self._deepened(draft)

    def _following(self, followed: Tensor, point: Tensor) -> Draft | None:
        factor = self._mode.factor
        sds = factor.conditional_sds()
        builder = Builder(self._target, sds, self._most_gain, self._seed, self._clock)
        variances = factor.marginal_sds()[followed].square()
        return self._built(Guess(point, followed, variances.diag()), builder)

    def _built(self, guess: Guess, builder: Builder) -> Draft | None:
        change = builder.build(guess)
        if change is None:
            return None
        self._num_maps += 1
        return Draft(self._first_pool(change), builder)

    def _deepened(self, draft: Draft) -> Draft:
        """With further fits at the bottom of a funnel, if it loses draws and they help."""
        pool, builder = draft
        if pool.change.size > DRAFTING.largest_to_deepen or not _loses_draws(pool):
            return draft
        cured_share = DRAFTING.cure_ratio * _lost_share(pool)
        for changes in builder.deepened():
            pool = min([pool, *map(self._first_pool, changes)], key=_lost_share)
            if _lost_share(pool) < cured_share:
                break
        return Draft(pool, builder)

    def _first_pool(self, change: ConditionalMap) -> ConditionalPool:
        seed = derive_seed(self._seed, self._num_maps)
        return ConditionalPool.first(self._target, change, DRAFTING.first_draws, seed, self._clock)


def _loses_draws(pool: ConditionalPool) -> bool:
    return _lost_share(pool) > DRAFTING.most_lost


def _lost_share(pool: ConditionalPool) -> float:
    return pool.lost_share(DRAFTING.lost_nats) if pool.logs.isfinite().any() else 1.0
