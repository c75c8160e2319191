"""Lockstep HMC from start to verdict: warm-up, rounds of draws, and what to change when a round falls short."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..basics.tensors import make_generator
from ..families import Dense, Factor
from ..families.draws import normal
from ..potentials.base import Potential
from ..sampling.hmc import MAX_STEPS, QUARTER_TURN, Chains
from ..sampling.importance import compact
from ..sampling.mixing import SUPERCHAINS, Mixing, mixing
from .answer import PASSING_SHARE, Answer, most_draws, wanted_draws

# As many chains as keep a call's intermediate results within this, between the two counts. Each needs a warm-up.
CALL_BYTES = 2**22
FEWEST_CHAINS, MOST_CHAINS = 32, 128
# Transitions in a window of the warm-up, and the fewest in a round of draws.
WINDOW = 8
LEAST_ROUND = 12
# The acceptance rates to adapt to. Each round with divergences moves on to the next.
TARGETS = (0.85, 0.95, 0.985, 0.995)
# The share of divergent transitions beyond which a part of the posterior may be out of reach.
MAX_DIVERGENT = 1e-3
# With fewer effective draws for each transition than this, longer trajectories are tried.
SLOW = 0.08
MAX_R_HAT = 1.02
MAX_DRIFT = 0.05
# The budget: calls of the model, and bytes of intermediate results over all of them.
MAX_CALLS = 20_000
MAX_BYTES = 2**39
# Up to this dimension the chains' own covariance replaces the fit's, weighted as this many draws a dimension.
MAX_ADAPTED_DIM = 300
PRIOR_DRAWS_PER_DIM = 4


def run_chains(potential: Potential, mean: Tensor, factor: Factor, seed: int, clock: Clock) -> Iterator[Answer]:
    """The answer after each round. The last is the first to pass, or all that the budget allows."""
    dim, cost, generator = len(mean), potential.cost, make_generator(mean.device, seed, "chains")
    count = FEWEST_CHAINS if cost.looped else min(MOST_CHAINS, max(FEWEST_CHAINS, CALL_BYTES // cost.point_bytes))
    starts = normal(SUPERCHAINS, dim, generator, mean.dtype).repeat_interleave(count // SUPERCHAINS, 0)
    chains, wanted, level = Chains(potential, mean, factor, starts, generator), wanted_draws(dim), 0
    budget = min(MAX_CALLS // (10 if cost.looped else 1), MAX_BYTES // (len(starts) * cost.point_bytes))
    length, draws = max(LEAST_ROUND, math.ceil(1.5 * wanted / len(starts))), _Draws(chains)
    pace, longest, lengthened = 0.0, 8 * QUARTER_TURN, False
    while True:
        if not draws.offsets:
            for _ in range(2):
                window = _Draws(chains)
                window.extend(WINDOW, clock, TARGETS[level])
                _rewhiten(chains, window.offsets[WINDOW // 3 :], window.centre)
            _Draws(chains).extend(WINDOW // 2, clock, TARGETS[level])
            draws = _Draws(chains)
        draws.extend(length, clock)
        found, diverged = mixing(torch.stack(draws.offsets)), draws.num_divergences / (draws.length * len(starts))
        doubt = _doubt(found, diverged, PASSING_SHARE * wanted)
        yield draws.answer(found, doubt)
        if (not doubt and found.effective_draws >= wanted) or chains.num_calls >= budget:
            return
        steps, short = math.ceil(chains.path / chains.step_size), wanted / found.effective_draws
        rough = diverged > MAX_DIVERGENT and level + 1 < len(TARGETS) and steps < MAX_STEPS
        # A chain is worth one draw however little it moves.
        pace, before = (found.effective_draws / len(starts) - 1) / draws.length, pace
        if lengthened and pace < 1.5 * before:
            # What is slow is then the energy, which changes only between trajectories.
            chains.path, longest = chains.path / 2, 0.0
        lengthened = slow = pace < SLOW and short > 2 and chains.path < longest and 2 * steps <= MAX_STEPS
        if rough or found.drift > MAX_DRIFT or slow:
            # These draws become warm-up.
            _rewhiten(chains, draws.offsets, draws.centre)
            level, chains.path, length = level + rough, chains.path * (2 if slow else 1), math.ceil(1.3 * length)
            draws = _Draws(chains)
        elif diverged > MAX_DIVERGENT and short <= 1:
            return
        else:
            length = math.ceil(draws.length * min(2.0, max(0.3, 1.2 * short - 1)))
        length = max(LEAST_ROUND, min(length, (budget - chains.num_calls) // min(steps, MAX_STEPS)))


class _Draws:
    """Consecutive states of the chains, thinned as far as memory demands."""

    def __init__(self, chains: Chains) -> None:
        self._chains, self.centre, self._stride = chains, chains.mean, 1
        self.offsets: list[Tensor] = []
        self._statistics: list[dict[str, Tensor]] = []
        self.length = self.num_divergences = 0

    def extend(self, length: int, clock: Clock, target: float | None = None) -> None:
        chains = self._chains
        for _ in range(length):
            move = chains.move(clock, target)
            self.length, self.num_divergences = self.length + 1, self.num_divergences + int(move.diverged.sum())
            if self.length % self._stride:
                continue
            self.offsets.append(compact(chains.factor.color(chains.white)))
            steps = torch.full_like(move.diverged, move.num_steps, dtype=torch.long)
            self._statistics.append(
                {
                    "acceptance_rate": move.acceptance,
                    "diverging": move.diverged,
                    "energy": move.energy,
                    "n_steps": steps,
                }
            )
            if (
                len(self.offsets) * len(chains.white) > min(most_draws(len(self.centre)), 2**17)
                and len(self.offsets) > 7
            ):
                self.offsets, self._statistics, self._stride = (
                    self.offsets[1::2],
                    self._statistics[1::2],
                    2 * self._stride,
                )

    def answer(self, found: Mixing, doubt: str) -> Answer:
        evidence = {
            "effective_sample_size": found.effective_draws,
            "r_hat": found.r_hat,
            "num_divergences": self.num_divergences,
            "num_chains": len(self._chains.white),
        }
        statistics = {name: torch.stack([each[name] for each in self._statistics]) for name in self._statistics[0]}
        return Answer("HMC", doubt, evidence, self.centre, torch.cat(self.offsets), None, statistics)


def _rewhiten(chains: Chains, offsets: list[Tensor], centre: Tensor) -> None:
    dim = len(centre)
    if dim <= MAX_ADAPTED_DIM:
        factor = Dense.adopt(chains.factor)
        white = factor.whiten(torch.cat(offsets).to(centre) + (centre - chains.mean))
        share = len(white) / (len(white) + PRIOR_DRAWS_PER_DIM * dim * 4)
        covariance = torch.eye(dim, dtype=centre.dtype, device=centre.device).lerp(
            white.mT.cov().reshape(dim, dim), share
        )
        chains.whiten_by(chains.mean + factor.color(share * white.mean(0)), factor.recolored(covariance))


def _doubt(found: Mixing, diverged: float, least: float) -> str:
    if diverged > MAX_DIVERGENT:
        return f"{diverged:.1%} of the transitions diverged, so the chains may not reach all of the posterior"
    if not found.r_hat <= MAX_R_HAT or found.drift > MAX_DRIFT:
        return "the chains have not mixed: they disagree with each other, or are still drifting"
    return "" if found.effective_draws >= least else "the chains move too slowly to give enough effective draws"
