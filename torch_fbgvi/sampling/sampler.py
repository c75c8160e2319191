"""Chains under one map, from warm-up to verdict.

A short warm-up learns a preconditioner and a step size, and the first round of draws is a pilot: it says what the
rest will cost, so a caller can try another map. Rounds then go on until the worst coordinate has enough effective
draws. A round that diverges or drifts, or that promises a long run, becomes warm-up, and the tuning is learned again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.coordinates import Transformed
from ..families.normal_draws import normal
from . import budget
from .draws import Draws
from .hmc import INTEGRATION, Chains
from .mixing import SUPERCHAINS, Mixing, mixing
from .path import FIRST_PATH, PathSearch
from .preconditioner import Preconditioner, learn


@dataclass(frozen=True)
class _Schedule:
    """The lengths of the stretches, in transitions."""

    settling: int = 3
    """The step size alone adapts for this long, at the start and after each change of the preconditioner."""
    windows: tuple[int, ...] = (4, 5)
    """Each ends with a new preconditioner. With many chains, so few transitions give many draws."""
    window_draws: int = 64
    """Few chains get longer windows, so that each has this many draws to learn from."""
    least_kept: int = 4
    """Fewer say nothing about their mixing, and are no answer even for a run that is cut short."""
    least_round: int = 12
    """A shorter stretch says nothing about its autocorrelation."""
    pilot_draws: int = 256
    """Few chains get a longer pilot, so that it has this many draws."""
    share_between_looks: float = 0.25
    """Within a round, the effective draws are counted whenever the transitions have grown by this share."""
    most_dropped_share: float = 0.25
    """Up to this share of the draws may become warm-up afterwards. If more would have to, the chains are tuned anew."""
    margin: float = 1.05
    """A round aims at this multiple of the effective draws that are wanted, so that it is usually the last."""
    points_per_gradient: float = 3.0
    """What a step costs, beside one value of the model."""


@dataclass(frozen=True)
class _Tuning:
    """When the warm-up is taken up again, and to what end."""

    retuning_ratio: float = 4.0
    """Tuning again pays while the transitions still needed are this many times those made so far."""
    acceptances: tuple[float, ...] = (0.86, 0.95, 0.985, 0.995)
    """The rates to adapt to. Each round with divergences moves on to the next."""
    most_gradients_per_draw: float = 150.0
    """Beyond this, it moves on only once. The answer then says that it diverged, in a fraction of the time."""


@dataclass(frozen=True)
class _Verdict:
    """When the draws are reliable, and when no more of them would be."""

    most_hidden: float = 0.01
    """Divergences for each effective draw. It estimates the share of the posterior that is out of reach."""
    harmless_divergent: float = 1e-3
    """A share of all transitions that always passes."""
    most_r_hat: float = 1.05
    """Of the nested R-hat, which compares groups of chains that began apart."""
    most_drift: float = 0.05
    """In sds, from the first half of the draws to the second. It is half the promised accuracy."""
    forgetting_times: float = 2.0
    """The autocorrelation times that must have passed before the first draw that counts."""
    telling_round: int = 48
    """After a retuning, a round of this many transitions can show that the budget will not be enough."""
    hopeless_draws: float = 4.0
    """The run then ends at this many times the draws that were wanted, which places the coordinates that do mix."""


SCHEDULE = _Schedule()
TUNING = _Tuning()
VERDICT = _Verdict()


class Sampler:
    """The chains, their latest draws, and what those are worth.

    Args:
        target: The posterior, in the coordinates of a map.
        preconditioner: A first guess at its shape there. The chains start from draws of it.
        leading: The few coordinates that the rest depend on.
        generator: For all the draws.
        clock: When it runs out, `draws` holds the best so far.
        report: Called with an estimate of the effective draws after each transition.
        elsewhere: A point in the target's coordinates, around which all superchains but the first start instead.
    """

    def __init__(
        self,
        target: Transformed,
        preconditioner: Preconditioner,
        leading: Tensor,
        generator: torch.Generator,
        clock: Clock,
        report: Callable[[float], None],
        elsewhere: Tensor | None = None,
    ) -> None:
        starts = normal(SUPERCHAINS, target.dim, generator, preconditioner.dtype)
        if elsewhere is not None:
            starts[1:] += preconditioner.inverse(elsewhere[None])
        starts = starts.repeat_interleave(budget.num_chains(target) // SUPERCHAINS, 0)
        self.chains = Chains(target, preconditioner, starts, generator)
        self.chains.path = FIRST_PATH
        self.draws = Draws(self.chains.position)
        self._earlier = self.draws
        self._leading = leading
        self._clock = clock
        self._report = report
        self._transitions = 0
        self._has_retuned = False
        self._caution = 0
        """The index of the acceptance rate that the step size adapts to."""
        self._earlier_divergent_share = 1.0
        self._path = PathSearch()
        self._measured: tuple[Draws, int, Mixing] | None = None

    def pilot(self, most_steps: float = math.inf) -> bool:
        """Warm up, and make a first round of draws. It gives up if a trajectory needs over `most_steps`."""
        self._settle()
        for length in SCHEDULE.windows:
            self._adapting_window(max(length, SCHEDULE.window_draws // len(self.chains)))
            if self.chains.mean_steps > most_steps:
                return False
            self._learn()
        self._settle()
        self._start_again()
        self._advance(max(SCHEDULE.least_round, SCHEDULE.pilot_draws // len(self.chains)))
        return True

    def finish(self) -> None:
        """Go on until the draws are enough, or until the budget is spent or cannot be enough."""
        # The pilot has measured the acceptance on more transitions than the warm-up could.
        self.chains.adapt_step_size(self.draws.statistics()["acceptance_rate"], TUNING.acceptances[0], gain=1.0)
        while affordable := self._transitions_affordable():
            self._lengthen_warm_up()
            needed = self._transitions_needed()
            is_hopeless = needed > affordable and not self._may_speed_up()
            if is_hopeless and self.draws.length >= VERDICT.telling_round:
                self._advance(min(affordable, self._transitions_for_most_coordinates()))
                return
            may_retune = affordable > 2 * self.draws.length and not is_hopeless
            if may_retune and (self._is_curable() or self._is_slow()):
                length = min(self._transitions // 4, needed + self.draws.length)
                self._retune()
            elif needed:
                length = min(needed, 2 * self.draws.length)
            else:
                return
            self._run_round(min(length, affordable))

    def gradients_needed(self) -> float:
        """What `finish` would cost at the present rate."""
        return self._transitions_needed() * self.chains.mean_steps * len(self.chains)

    def gradients_per_draw(self) -> float:
        """For each effective one. On a short stretch, the correlation tells that better than their count does."""
        return self.chains.mean_steps * self._correlation_time()

    def keep_best(self) -> bool:
        """After an interruption, go back to the last stretch if it was longer. False if there is too little of any."""
        if self._earlier.length > 2 * self.draws.length:
            self.draws = self._earlier
        return self.draws.length >= SCHEDULE.least_kept

    def mixing(self) -> Mixing:
        """Of `draws`."""
        if self._measured is None or self._measured[:2] != (self.draws, self.draws.length):
            self._measured = self.draws, self.draws.length, mixing(self.draws.offsets())
        return self._measured[2]

    def fault(self) -> str:
        """Why the draws are not reliable, or empty."""
        if self._diverges():
            share = self.draws.divergent_share
            return f"{share:.1%} of the transitions diverged, so the chains may not reach all of the posterior"
        if self._remembers_start() or not self.mixing().r_hat <= VERDICT.most_r_hat:
            return "the chains have not mixed: they disagree with each other, or are still drifting"
        if self.mixing().effective_draws < budget.passing_draws(self.chains.target):
            return "the chains move too slowly to give enough effective draws"
        return ""

    def _transitions_needed(self) -> int:
        wanted = budget.wanted_draws(self.chains.target, SCHEDULE.points_per_gradient * self.gradients_per_draw())
        shortfall = wanted / self.mixing().effective_draws
        for_the_slowest = self.draws.length * (SCHEDULE.margin * shortfall - 1) if shortfall > 1 else 0
        for_the_unluckiest = budget.fewest_draws(self.chains.target) / len(self.chains) - self.draws.length
        return math.ceil(max(for_the_slowest, for_the_unluckiest))

    def _transitions_affordable(self) -> int:
        calls_left = budget.most_calls(self.chains.target) - self.chains.num_calls
        return max(0, int(calls_left / self.chains.mean_steps))

    def _transitions_for_most_coordinates(self) -> int:
        draws = VERDICT.hopeless_draws * budget.wanted_draws(self.chains.target)
        return max(0, math.ceil(draws / len(self.chains)) - self.draws.length)

    def _correlation_time(self) -> float:
        correlation = max(self.mixing().correlation, 0.0)
        return (1 + correlation) / max(1 - correlation, 1e-3)

    def _is_slow(self) -> bool:
        """Whether so much is still to do that better tuning would repay a new start."""
        expected = budget.wanted_draws(self.chains.target) * self._correlation_time() / len(self.chains)
        return min(expected, self._transitions_needed()) > TUNING.retuning_ratio * self._transitions

    def _may_speed_up(self) -> bool:
        """Whether the present rate may say little about that after another retuning."""
        needs_longer_path = self._path.is_far_too_short(self.chains, self.mixing().correlation)
        return not self._has_retuned or self._is_drifting() or needs_longer_path

    def _is_drifting(self) -> bool:
        return self.mixing().drift > VERDICT.most_drift

    def _diverges(self) -> bool:
        hidden_share = self.draws.num_divergences / self.mixing().effective_draws
        return hidden_share > VERDICT.most_hidden and self.draws.divergent_share > VERDICT.harmless_divergent

    def _remembers_start(self) -> bool:
        return self._warm_up_missing() > 0 or self._is_drifting()

    def _warm_up_missing(self) -> int:
        """By how many transitions the first draw came too soon for the chains to have forgotten their start."""
        correlation_time = self.draws.length * len(self.chains) / self.mixing().effective_draws
        warm_up = self._transitions - self.draws.length
        return math.ceil(VERDICT.forgetting_times * correlation_time - warm_up)

    def _lengthen_warm_up(self) -> None:
        """Where only the first few draws came too soon, drop those and keep the rest."""
        while 0 < (missing := self._warm_up_missing()) <= SCHEDULE.most_dropped_share * self.draws.length:
            self.draws.drop_first(missing)
            self._measured = None

    def _is_curable(self) -> bool:
        """Whether the draws have a fault that more warm-up or a smaller step can remove."""
        return self._remembers_start() or self._needs_smaller_steps()

    def _needs_smaller_steps(self) -> bool:
        can_shrink = self._caution + 1 < len(TUNING.acceptances) and self.chains.mean_steps < INTEGRATION.most_steps
        has_stopped_helping = self._caution > 1 and self.draws.divergent_share > self._earlier_divergent_share / 2
        is_too_dear = self._caution > 0 and self.gradients_per_draw() > TUNING.most_gradients_per_draw
        if not can_shrink or has_stopped_helping or is_too_dear:
            return False
        may_be_chance = self.draws.num_divergences == 1 and self._transitions_needed() > 0
        return self._diverges() and not may_be_chance

    def _retune(self) -> None:
        if self._needs_smaller_steps():
            self._caution += 1
            self._earlier_divergent_share = self.draws.divergent_share
        self.chains.path = self._path.next(self.chains, self.mixing().correlation, self._is_drifting())
        self._has_retuned = True
        self._learn()
        self._adapting_window(max(SCHEDULE.settling, self._transitions // 8))
        self._start_again()

    def _learn(self) -> None:
        self.chains.precondition(learn(*self.draws.with_gradients(), self._leading, self.chains.generator))

    def _settle(self) -> None:
        self._adapting_window(SCHEDULE.settling)

    def _adapting_window(self, length: int) -> None:
        self._start_again()
        self._advance(length, adapting=True)

    def _start_again(self) -> None:
        if self.draws.length >= self._earlier.length:
            self._earlier = self.draws
        self.draws = Draws(self.chains.position)

    def _run_round(self, length: int) -> None:
        """It ends early if the draws are enough, since a short stretch understates their worth."""
        shortest = max(SCHEDULE.least_round - self.draws.length, SCHEDULE.settling)
        end = self.draws.length + max(shortest, length)
        while self.draws.length < end:
            part = max(SCHEDULE.least_round, int(SCHEDULE.share_between_looks * self.draws.length))
            self._advance(min(part, end - self.draws.length))
            if not self._transitions_needed():
                return

    def _advance(self, length: int, adapting: bool = False) -> None:
        rate = self.mixing().effective_draws / self.draws.length if self.draws.length else 0.0
        for index in range(length):
            move = self.chains.move(self._clock)
            if adapting:
                self.chains.adapt_step_size(move.acceptance, TUNING.acceptances[self._caution], gain=2 / (2 + index))
            self.draws.add(self.chains.position, move)
            self._transitions += 1
            self._report(rate * self.draws.length)
