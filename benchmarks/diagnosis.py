"""The verdicts on the Gaussians of real posteriors, and what they and `refine` cost in CPU time on one thread."""

import argparse
import statistics
import warnings
from pathlib import Path

import torch

import torch_fbgvi as fbgvi

from .machine import cpu_seconds, describe, markdown
from .peers import suite, torch_methods

SEEDS = 5


def trial(name, model, seed):
    """The verdict, the errors before and after `refine`, and the seconds of the three calls."""
    start = cpu_seconds()
    posterior = fbgvi.fit(fbgvi.from_pyro(model), seed=seed, progress=False)
    fitted = cpu_seconds()
    report = posterior.diagnose(seed=seed)
    diagnosed = cpu_seconds()
    answer = posterior.refine(seed, progress=False)
    refined = cpu_seconds()
    errors = [suite.error(x.sample(suite.SCORING_DRAWS, seed=seed), name, "nuts") for x in (posterior, answer)]
    return report.reliable, *errors, fitted - start, diagnosed - fitted, refined - diagnosed


def row(name, model):
    reliable, before, after, *times = zip(*(trial(name, model, seed) for seed in range(SEEDS)), strict=True)
    medians = (f"{1000 * statistics.median(seconds):,.0f}" for seconds in times)
    return [name, f"{sum(reliable)} of {SEEDS}", f"{max(before):.2f}", f"{max(after):.2f}", *medians]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.diagnosis", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    clone = parser.parse_args().posteriordb
    warnings.simplefilter("ignore", fbgvi.FBGVIWarning)
    torch.set_num_threads(1)
    models = {name: torch_methods.load(clone, name, "cpu") for name in suite.DATA_SETS}
    torch_methods.warm_up()
    head = ["posterior", "called reliable", "worst error", "after refine", "fit (ms)", "diagnose (ms)", "refine (ms)"]
    print(describe("cpu", "torch", "pyro-ppl"), end="\n\n")
    print(markdown([head, *(row(name, model) for name, model in models.items())]))


if __name__ == "__main__":
    main()
