"""The verdicts on real posteriors, what they cost, and what `refine` gains over one chain of NUTS."""

import argparse
import statistics
import warnings
from pathlib import Path

import torch_fbgvi as fbgvi

from .machine import describe, markdown
from .peers import suite, torch_methods
from .scaling import timed

SEEDS = 5
NUTS_DRAWS = 300


def verdicts(name, model):
    rows = []
    for seed in range(SEEDS):
        posterior, fitting = timed(lambda seed=seed: fbgvi.fit(fbgvi.from_pyro(model), seed=seed, progress=False))
        report, diagnosing = timed(lambda x=posterior, seed=seed: x.diagnose(seed=seed))
        answer, refining = timed(lambda x=posterior, seed=seed: x.refine(seed, progress=False))
        errors = [suite.error(x.sample(suite.SCORING_DRAWS, seed=seed), name, "nuts") for x in (posterior, answer)]
        rows.append((report.reliable, *errors, fitting, diagnosing, refining))
    reliable, before, after, *times = zip(*rows, strict=True)
    medians = (f"{1000 * statistics.median(seconds):,.0f}" for seconds in times)
    return [name, f"{sum(reliable)} of {SEEDS}", f"{max(before):.2f}", f"{max(after):.2f}", *medians]


def against_nuts(name, model):
    posterior, fitting = timed(lambda: fbgvi.fit(fbgvi.from_pyro(model), seed=0, progress=False))
    answer, refining = timed(lambda: posterior.refine(0, progress=False))
    run, sampling = timed(lambda: posterior.nuts(NUTS_DRAWS, seed=0, progress=False))
    ours, theirs = answer.effective_sample_size / (fitting + refining), run.effective_sample_size / sampling
    return [name, f"{ours:,.0f}", f"{theirs:,.1f}", f"{ours / theirs:,.0f}"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.diagnosis", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    clone = parser.parse_args().posteriordb
    warnings.simplefilter("ignore", fbgvi.FBGVIWarning)
    models = {name: torch_methods.load(clone, name, "cpu") for name in suite.DATA_SETS}
    torch_methods.warm_up()
    head = ["posterior", "called reliable", "worst error", "after refine", "fit (ms)", "diagnose (ms)", "refine (ms)"]
    print(describe("cpu", "torch", "pyro-ppl"), end="\n\n")
    print(markdown([head, *(verdicts(name, model) for name, model in models.items())]), end="\n\n", flush=True)
    rows = [against_nuts(name, models[name]) for name in ("eight_schools", "garch11", "radon_mn", "gp_pois_regr")]
    print(markdown([["posterior", "fit + refine", "posterior.nuts", "ratio"], *rows]))


if __name__ == "__main__":
    main()
