"""Simulation-based calibration of `infer`: is the true spread's rank among the draws uniform?

Each data set is drawn from its model's prior, by NumPy code that shares nothing with the Pyro model. If every answer is
the posterior, the share of draws below the true spread is uniform over the data sets (Talts et al., 2018).
"""

import argparse
import statistics
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.stats
import torch

import torch_fbgvi as fbgvi

from .machine import cpu_seconds, markdown

BINS = 10
RANKED_DRAWS = 4000
MAX_SECONDS = 120
SLOW_SECONDS = 10

GROUPS = 12
ROWS_A_GROUP = 6
DAYS = 20


class Simulated(NamedTuple):
    model: Callable
    spread: float
    """The value of the site "spread" that the data came from."""


class Ranked(NamedTuple):
    rank: float
    """The share of draws below the true spread."""
    reliable: bool
    seconds: float


def logistic(rng):
    """Yes-or-no outcomes, with a slope and a centred intercept for each group."""
    true_spread = abs(rng.normal(0, 1))
    true_intercepts = rng.normal(rng.normal(0, 1), true_spread, GROUPS)
    predictor = rng.normal(size=(ROWS_A_GROUP, GROUPS))
    logits = true_intercepts + rng.normal(0, 1) * predictor
    outcomes = torch.tensor(1.0 * (rng.logistic(size=logits.shape) < logits))
    predictor = torch.tensor(predictor)

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", GROUPS):
            intercept = pyro.sample("intercept", dist.Normal(centre, spread))
            with pyro.plate("rows", ROWS_A_GROUP):
                pyro.sample("y", dist.Bernoulli(logits=intercept + slope * predictor), obs=outcomes)

    return Simulated(model, true_spread)


def volatility(rng):
    """A chain whose prior keeps the spread of its steps away from zero."""
    return _chain(rng, rng.lognormal(-1, 0.5), dist.LogNormal(-1.0, 0.5))


def volatility_funnel(rng):
    """A chain whose steps may have no spread at all, which so few days cannot rule out."""
    return _chain(rng, abs(rng.normal(0, 0.5)), dist.HalfNormal(0.5))


def _chain(rng, true_spread, spread_prior):
    """Returns whose log variance is an autoregression, written with a factor."""
    true_centre = rng.normal(0, 1)
    true_memory = rng.beta(5, 1.5)
    states = [rng.normal(true_centre, 1)]
    for _ in range(DAYS - 1):
        states.append(rng.normal(true_centre + true_memory * (states[-1] - true_centre), true_spread))
    returns = torch.tensor(rng.normal(0, np.exp(np.array(states) / 2)))

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        memory = pyro.sample("memory", dist.Beta(5.0, 1.5))
        spread = pyro.sample("spread", spread_prior)
        state = pyro.sample("state", dist.ImproperUniform(dist.constraints.real, (), (DAYS,)))
        moves = dist.Normal(centre + memory * (state[:-1] - centre), spread).log_prob(state[1:]).sum()
        pyro.factor("process", moves + dist.Normal(centre, 1.0).log_prob(state[0]))
        with pyro.plate("days", DAYS):
            pyro.sample("y", dist.Normal(0.0, (state / 2).exp()), obs=returns)

    return Simulated(model, true_spread)


MODELS = {simulate.__name__: simulate for simulate in (logistic, volatility, volatility_funnel)}


def rank(name, seed):
    """The result for one data set, which is also logged. None if `infer` raised."""
    model, spread = MODELS[name](np.random.default_rng(seed))
    start = cpu_seconds()
    try:
        answer = fbgvi.infer(fbgvi.from_pyro(model), seed=seed, progress=False, max_seconds=MAX_SECONDS)
    except Exception as error:  # It is counted and listed, and must not cost the other data sets.
        print(name, seed, repr(error), file=sys.stderr, flush=True)
        return None
    seconds = cpu_seconds() - start
    draws = answer.sample(RANKED_DRAWS, seed=seed)["spread"]
    found = Ranked(float((draws < spread).double().mean()), answer.reliable, seconds)
    print(name, seed, found, answer.method, answer.message, file=sys.stderr, flush=True)
    return found


def row(name, results):
    """Every answer is ranked, reliable or not, since leaving some out would bias the rest."""
    answers = [found for found in results.values() if found is not None]
    counts, _ = np.histogram([found.rank for found in answers], BINS, (0, 1))
    return [
        name,
        " ".join(map(str, counts)),
        f"{scipy.stats.chisquare(counts).pvalue:.2g}",
        f"{sum(found.reliable for found in answers)} of {len(results)}",
        f"{statistics.median(found.seconds for found in answers):.2f}" if answers else "-",
    ]


def seeds_to_look_at(results):
    answers = {seed: found for seed, found in results.items() if found is not None}
    return {
        "raised an error": [seed for seed in results if seed not in answers],
        "unreliable": [seed for seed, found in answers.items() if not found.reliable],
        f"over {SLOW_SECONDS} s": [seed for seed, found in answers.items() if found.seconds > SLOW_SECONDS],
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--seeds", nargs="+", type=int, help="run these data sets only")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fbgvi.FBGVIWarning)
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    seeds = options.seeds or range(options.data_sets)
    results = {name: {seed: rank(name, seed) for seed in seeds} for name in options.models}

    head = ["model", "ranks, by tenths", "p of uniformity", "called reliable", "median time (s)"]
    print(markdown([head, *(row(name, own) for name, own in results.items())]), end="\n\n")
    for name, own in results.items():
        for trouble, listed in seeds_to_look_at(own).items():
            print(f"{name}, {trouble}: {' '.join(map(str, listed)) or 'none'}")


if __name__ == "__main__":
    main()
