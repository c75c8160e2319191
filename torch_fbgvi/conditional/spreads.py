"""Which coordinates to follow: those along which the Hessian of the others changes most.

At an antithetic pair m ± v, the two gradients add up to a constant plus ∇³V[v, v, ·]. Over random v, entry j of that
sum has the variance 2‖∂ⱼ∇²V‖², so one call of the model scores every coordinate. The best is held still, and the rest
are scored again.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.target import Target
from ..families import Factor
from ..families.normal_draws import normal


@dataclass(frozen=True)
class _Selection:
    pairs: int = 24
    """They give a score to about a fifth."""
    small_dim: int = 32
    """Up to this size, a funnel has only a few effects. It scores less and with less certainty, but is cheap."""
    pairs_if_small: int = 128
    """They cost a small model no more than one call."""
    least_score_if_small: float = 0.25
    """It takes the place of `least_score` for a small model."""
    reach: float = 0.5
    """The size of the offsets, in sds. At full size, a few draws far down a funnel would decide the scores."""
    least_score: float = 0.35
    """The change of the whitened Hessian over one sd, in Frobenius norm. The spread of centred effects has 1.4."""
    neck_score: float = 0.5
    """From this score on, a funnel's neck can hold 1% of the mass, which a plain Gaussian's weights miss unawares."""
    strong_score: float = 0.7
    """With a spread that scores this much, a plain Gaussian is seldom of any use, even to whiten chains."""
    most_followed: int = 12
    """Each costs about ten fits, and makes the sum of their separate effects less accurate."""
    most_rejections: int = 4
    """The search ends after this many candidates whose score was only their own skew."""
    small_site: int = 12
    """A site with more entries than this holds effects, and seldom spreads."""
    unbounded_discount: float = 0.2
    """One of a few effects can outscore their spread, until that is held. So constrained latents go first."""
    large_site_discount: float = 0.5
    """In a product σz, both factors score alike. The one from a small site serves all the entries of the other."""


SELECTION = _Selection()


class Spreads(NamedTuple):
    """The coordinates to follow, the most important first."""

    indices: Tensor
    strength: float
    """The highest of their scores, or zero."""

    @property
    def may_hide_a_neck(self) -> bool:
        return self.strength >= SELECTION.neck_score

    @property
    def are_strong(self) -> bool:
        return self.strength >= SELECTION.strong_score


def find_spreads(
    target: Target,
    mean: Tensor,
    factor: Factor,
    generator: torch.Generator,
    clock: Clock,
    bounded: Tensor | None = None,
) -> Spreads:
    """Judged around the Gaussian N(`mean`, L Lᵀ). `bounded` masks the coordinates of constrained latents."""
    is_small = target.dim <= SELECTION.small_dim and not target.cost.looped
    least_score = SELECTION.least_score_if_small if is_small else SELECTION.least_score
    white = normal(SELECTION.pairs_if_small if is_small else SELECTION.pairs, target.dim, generator, mean.dtype)
    held = mean.new_zeros(0, target.dim)
    bends = _bends(target, mean, factor, white)
    variances = factor.marginal_sds().square()
    preference = _preference(target, mean)
    followed: list[int] = []
    strength = 0.0
    rejections = 0
    while len(followed) < min(SELECTION.most_followed, target.dim // 2) and rejections < SELECTION.most_rejections:
        clock.check()
        scores = preference * _score(factor.color(_without(bends, held))) / variances.sqrt()
        scores = scores.nan_to_num(0.0, 0.0, 0.0).where(scores >= least_score, 0.0)
        if not scores.any():
            break
        index = (scores if bounded is None else scores.where(bounded, SELECTION.unbounded_discount * scores)).argmax()
        preference[index] = 0.0
        direction = _without(factor.pull(torch.zeros_like(mean).index_fill_(0, index, 1.0)), held)
        direction = direction / direction.norm()
        with_candidate = torch.cat([held, direction[None]])
        bends_of_others = _bends(target, mean, factor, _without(white, with_candidate))
        # The first score also counts the candidate's own skew, and its own dependence on a spread.
        clean_score = float(_score(bends_of_others @ direction))
        if clean_score >= least_score:
            strength = max(strength, clean_score)
            followed.append(int(index))
            held, bends = with_candidate, bends_of_others
            variances = variances - factor.color(direction).square()
        else:
            rejections += 1
    return Spreads(torch.tensor(followed, dtype=torch.long, device=mean.device), strength)


def _bends(target: Target, mean: Tensor, factor: Factor, white: Tensor) -> Tensor:
    """∇³V[v, v, ·] less its mean, in whitened coordinates, for each pair ±v at which V is finite."""
    offsets = SELECTION.reach * factor.color(white)
    values, gradients = target.evaluate_apart(torch.cat([mean + offsets, mean - offsets]))
    finite = values.isfinite().view(2, -1).all(0)
    bends = factor.pull(gradients.view(2, *offsets.shape).sum(0))[finite] / SELECTION.reach**2
    return bends - bends.mean(0)


def _score(bends: Tensor) -> Tensor:
    return (bends.square().mean(0) / 2).sqrt()


def _without(white: Tensor, directions: Tensor) -> Tensor:
    return white - white @ directions.mT @ directions


def _preference(target: Target, like: Tensor) -> Tensor:
    """Without any small site, such as for one flat vector, all coordinates count alike."""
    sizes = like.new_tensor(target.layout.sizes).long()
    large = sizes.repeat_interleave(sizes) > SELECTION.small_site
    discounted = large & ~large.all()
    return torch.ones_like(like).masked_fill_(discounted, SELECTION.large_site_discount)
