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


def exact_level(outcomes, truth):
    """The posterior probability of a smaller spread, on a grid, with the effects and the centre integrated out."""
    grid = torch.linspace(1e-4, 6, 3000)
    covariance = 25 + (1 + grid**2)[:, None, None] * torch.eye(8)
    weights = (dist.MultivariateNormal(torch.zeros(8), covariance).log_prob(outcomes) - grid**2 / 2).softmax(0)
    return float(weights[grid < truth].sum())


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--data-sets", type=int, default=400)
    count = parser.parse_args().data_sets
    warnings.simplefilter("ignore", fbgvi.FBGVIWarning)
    torch.set_default_dtype(torch.float64)
    levels, reliable = {"fit": [], "fit + refine": [], "the exact posterior": []}, 0
    for seed in range(count):
        pyro.set_rng_seed(seed)
        truth, outcomes = model()
        posterior = fbgvi.fit(fbgvi.from_pyro(model, outcomes), seed=seed, progress=False)
        answer = posterior.refine(seed, progress=False)
        reliable += answer.reliable
        found = [float((x.sample(4000, seed=seed)["spread"] < truth).double().mean()) for x in (posterior, answer)]
        for own, level in zip(levels.values(), [*found, exact_level(outcomes, truth)], strict=True):
            own.append(level)
    rows = []
    for name, own in levels.items():
        counts = torch.tensor(own).histc(BINS, 0, 1).long().tolist()
        gap = (torch.tensor(own) - torch.tensor(levels["the exact posterior"])).abs().max()
        rows.append([name, " ".join(map(str, counts)), f"{scipy.stats.chisquare(counts).pvalue:.2g}", f"{gap:.2f}"])
    print(markdown([["", "ranks, by tenths", "p of uniformity", "largest gap to the exact rank"], *rows]))
    print(f"\n{reliable} of {count} refined answers were called reliable.")


if __name__ == "__main__":
    main()
