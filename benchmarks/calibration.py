"""Simulation-based calibration on a centred hierarchical model: is the true spread's rank among the draws uniform?"""

import argparse
import warnings

import pyro
import pyro.distributions as dist
import scipy.stats
import torch

import torch_fbgvi as fbgvi

from .machine import markdown

BINS = 10


def model(outcomes=None):
    centre, spread = pyro.sample("centre", dist.Normal(0.0, 5.0)), pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("groups", 8):
        effect = pyro.sample("effect", dist.Normal(centre, spread))
        return spread, pyro.sample("y", dist.Normal(effect, 1.0), obs=outcomes)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    count = parser.parse_args().data_sets
    warnings.simplefilter("ignore", fbgvi.FBGVIWarning)
    torch.set_default_dtype(torch.float64)
    ranks, reliable = {"fit": [], "fit + refine": []}, 0
    for seed in range(count):
        pyro.set_rng_seed(seed)
        truth, outcomes = model()
        posterior = fbgvi.fit(fbgvi.from_pyro(model, outcomes), seed=seed, progress=False)
        answer = posterior.refine(seed, progress=False)
        reliable += answer.reliable
        for own, source in zip(ranks.values(), (posterior, answer), strict=True):
            own.append(int((source.sample(100 * BINS - 1, seed=seed)["spread"] < truth).sum()) // 100)
    counts = {name: torch.tensor(own).bincount(minlength=BINS).tolist() for name, own in ranks.items()}
    rows = [[name, " ".join(map(str, x)), f"{scipy.stats.chisquare(x).pvalue:.2g}"] for name, x in counts.items()]
    print(markdown([["", "ranks, by tenths", "p of uniformity"], *rows]))
    print(f"\n{reliable} of {count} refined answers were called reliable.")


if __name__ == "__main__":
    main()
