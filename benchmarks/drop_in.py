"""An unchanged SVI loop with Adam at 0.01, with each guide: the steps to the best Gaussian, and what a step costs."""

import argparse
import time
import warnings
from pathlib import Path

import pyro
import torch
from pyro.infer.autoguide import AutoMultivariateNormal

import torch_fbgvi as fbgvi

from .machine import describe, markdown
from .peers import suite, torch_methods

STEPS = 2000
STEPS_PER_CHECK = 50


def run(kind, model, name):
    """The first check that passed, and the CPU seconds of all the steps and of the first fifty."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = kind(model, init_loc_fn=torch_methods.start) if kind is AutoMultivariateNormal else kind(model)
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO())
    reached = None
    seconds = []
    for steps in range(STEPS_PER_CHECK, STEPS + 1, STEPS_PER_CHECK):
        start = time.process_time()
        for _ in range(STEPS_PER_CHECK):
            svi.step()
        seconds.append(time.process_time() - start)
        if reached is None:
            with torch.no_grad(), pyro.plate("draws", suite.SCORING_DRAWS, dim=-2):
                reached = steps if suite.error(guide(), name) <= suite.TOLERANCE else None
    return reached or "miss", sum(seconds), seconds[0]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.drop_in", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    clone, rows = parser.parse_args().posteriordb, []
    warnings.simplefilter("ignore")
    for name in ("kidiq", "earnings", "diamonds", "arK", "wells", "radon_mn"):
        model = torch_methods.load(clone, name, "cpu")
        torch_methods.warm_up()
        ours, theirs = (run(kind, model, name) for kind in (fbgvi.AutoFBGVI, AutoMultivariateNormal))
        rows.append([name, ours[0], theirs[0], f"{ours[1] / theirs[1]:.1f}", f"{ours[2] / theirs[2]:.1f}"])
    head = ["posterior", "steps: AutoFBGVI", "AutoMultivariateNormal", "cost of a step, ours over theirs", "first 50"]
    print(describe("cpu", "torch", "pyro-ppl"), markdown([head, *rows]), sep="\n\n")


if __name__ == "__main__":
    main()
