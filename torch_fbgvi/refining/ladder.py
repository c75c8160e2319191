"""The means of refinement, in order of cost."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from .. import families
from ..basics.clock import Clock, OutOfTimeError
from ..basics.errors import InputError
from ..basics.tensors import derive_seed
from ..potentials.base import Potential
from ..sampling.adequacy import FIRST_DRAWS, MANY_DIMS, MAX_ERROR, examine
from ..sampling.importance import Pool, Proposal, compact
from ..solvers.modes import ROUGH_TOLERANCE, Mode, Survey, settle, weigh_modes
from . import mixture
from .answer import Answer, most_draws
from .chains import run_chains
from .weighting import correct

# The Gaussian stands as it is while its errors are within this share of what the verdict allows.
GAUSSIAN_SHARE = 0.7
# Rounds of partial centring, each chosen from the fit before it, and the nats that one must gain to earn another.
CENTRING_ROUNDS = 3
CENTRING_GAIN = 0.15
# Below this share of effective draws, a refit in better coordinates costs less than more draws in these.
CENTRING_EFFICIENCY = 0.2
# Once the funnels are gone, heavy tails on very many coordinates mostly waste draws.
LIGHTER_TAILS = 0.7

STOPPED = {"interrupted": "it was interrupted", "max_seconds": "its time ran out"}


def refine(
    potential: Potential,
    fit: Mode,
    found: Survey | None,
    converged: bool,
    seed: int,
    clock: Clock,
    announce: Callable[[str], None],
) -> tuple[Answer, str]:
    """The answer and its status. When it is cut short, that is the best that there is so far."""
    answer = Answer("Gaussian", "it has not been checked", {})
    try:
        with potential.shortcuts():
            announce("other modes")
            weighed = weigh_modes(potential, fit, found, seed, clock)
            modes, notes = weighed.modes, {"relabelled": weighed.relabelled}
            with potential.doubled():
                if len(modes) > 1:
                    answer = _mixture(potential, modes, seed, clock, announce)
                else:
                    for answer in _climb(potential, fit, converged, seed, clock, announce):  # noqa: B007
                        pass
    except (KeyboardInterrupt, OutOfTimeError) as error:
        status = "max_seconds" if isinstance(error, OutOfTimeError) else "interrupted"
        return answer._replace(
            doubt=f"{STOPPED[status]}, and {answer.doubt or 'the draws are fewer than planned'}"
        ), status
    doubt = answer.doubt or ("" if weighed.complete else "there seem to be more modes than the search has found")
    return answer._replace(doubt=doubt, evidence=answer.evidence | notes), "unreliable" if doubt else "converged"


def _climb(
    potential: Potential, mode: Mode, may_stand: bool, seed: int, clock: Clock, announce: Callable[[str], None]
) -> Iterator[Answer]:
    """Ever better answers for one mode."""
    announce("importance sampling")
    adequate, errors, witness, pool = examine(potential, mode.mean, mode.factor, None, seed, clock)
    error = max(errors.mean, errors.log_sd)
    gaussian = Answer("Gaussian", "", {"error": error, "witness": witness})
    # Among many coordinates the largest error is mostly noise.
    if (
        may_stand
        and adequate
        and (errors.least if len(mode.mean) >= MANY_DIMS else error) <= GAUSSIAN_SHARE * MAX_ERROR
    ):
        yield gaussian
        return
    yield gaussian._replace(doubt="the Gaussian is not good enough")
    changed = potential.recentred(mode.mean, mode.factor.conditional_sds())
    if answer := correct(pool) if changed is None else correct(pool, CENTRING_EFFICIENCY):
        yield answer
        return
    announce("partial centring")
    target, best = _recentre(potential, mode, seed, clock)

    def original(answer: Answer) -> Answer:
        if target is potential:
            return answer
        blocks = answer.blocks(most_draws(len(mode.mean)) // 32)
        offsets = torch.cat([compact(target.original(block) - mode.mean) for block in blocks])
        return answer._replace(method=f"partial centring and {answer.method}", centre=mode.mean, offsets=offsets)

    if target is not potential:
        proposal = Proposal.around(best.mean, best.factor, True, 2 * FIRST_DRAWS, seed)
        lighter = LIGHTER_TAILS if len(best.mean) >= MANY_DIMS else 1.0
        pool = Pool(target, replace(proposal, tail=lighter * proposal.tail), clock)
    if changed is not None and (answer := correct(pool)):
        yield original(answer)
        return
    del pool
    announce("HMC")
    yield from map(original, run_chains(target, best.mean, best.factor, seed, clock))


def _recentre(potential: Potential, mode: Mode, seed: int, clock: Clock) -> tuple[Potential, Mode]:
    """The coordinates in which a Gaussian has the highest ELBO, and that Gaussian."""
    for _ in range(CENTRING_ROUNDS):
        changed = potential.recentred(mode.mean, mode.factor.conditional_sds())
        if changed is None:
            break
        other, start = changed
        try:
            family = families.choose(None, other, mode.factor.family)
        except InputError:  # The new coordinates are coupled too densely.
            break
        near = ROUGH_TOLERANCE if len(start) >= MANY_DIMS else 0.0
        refit = settle(other, start, family.adopt(mode.factor), seed, clock, near)
        if refit is None or refit.elbo < mode.elbo - CENTRING_GAIN:
            break
        potential, mode, gain = other, refit, refit.elbo - mode.elbo
        if gain < 2 * CENTRING_GAIN:
            break
    return potential, mode


def _mixture(
    potential: Potential, modes: list[Mode], seed: int, clock: Clock, announce: Callable[[str], None]
) -> Answer:
    answers, masses = [], []
    for index, mode in enumerate(modes):
        part, own_seed = mixture.Part(potential, modes, index), derive_seed(seed, index)
        answers.append(deque(_climb(part, mode, False, own_seed, clock, announce), maxlen=1)[0])
        masses.append(mixture.log_mass(part, mode, answers[-1], own_seed))
    return mixture.join(answers, masses, modes[0].mean, seed)
