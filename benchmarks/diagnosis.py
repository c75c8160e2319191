"""The verdicts on real posteriors, what importance correction gains, and what NUTS costs when a fit starts it."""

import argparse
import statistics
import warnings
from pathlib import Path

import pyro

import torch_fbgvi as fbgvi

from .machine import describe, markdown
from .peers import suite, torch_methods

SEEDS = 5


def verdicts(name, model):
    fits = [fbgvi.fit(fbgvi.from_pyro(model), seed=seed, progress=False) for seed in range(SEEDS)]
    reports = [posterior.diagnose(seed=seed) for seed, posterior in enumerate(fits)]

    def error(corrected):
        draws = (
            posterior.sample(suite.SCORING_DRAWS, corrected=corrected, seed=seed) for seed, posterior in enumerate(fits)
        )
        return f"{max(suite.error(sites, name, 'nuts') for sites in draws):.2f}"

    reliable, k_hat = sum(report.reliable for report in reports), statistics.median(r.k_hat for r in reports)
    return [name, f"{reliable} of {SEEDS}", f"{k_hat:.2f}", error(False), error(True) if reliable < SEEDS else "-"]


def nuts_costs(model):
    posterior, calls = fbgvi.fit(fbgvi.from_pyro(model), seed=0, progress=False), []
    run = posterior.nuts(seed=0, progress=False)
    ours = (run.num_gradients + posterior.potential.num_gradients) / run.effective_sample_size
    pyro.set_rng_seed(0)
    kernel = pyro.infer.NUTS(lambda: calls.append(model()), max_plate_nesting=1, init_strategy=torch_methods.start)
    chain = pyro.infer.MCMC(kernel, 1000, disable_progbar=True)
    chain.run()
    theirs = len(calls) / min(float(site["n_eff"].min()) for site in chain.diagnostics().values() if "n_eff" in site)
    return f"{ours:.0f} from the fit (its own included), and {theirs:,.0f} with Pyro's defaults"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.diagnosis", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    clone = parser.parse_args().posteriordb
    warnings.simplefilter("ignore", fbgvi.FBGVIWarning)
    models = {name: torch_methods.load(clone, name, "cpu") for name in suite.DATA_SETS}
    head = ["posterior", "called reliable", "k-hat", "worst error against NUTS", "after correction"]
    print(describe("cpu", "torch", "pyro-ppl"), end="\n\n")
    print(markdown([head, *(verdicts(name, model) for name, model in models.items())]), flush=True)
    print(f"\nGradients for each effective draw of NUTS on kidiq, warm-up included: {nuts_costs(models['kidiq'])}.")


if __name__ == "__main__":
    main()
