"""`infer` against one compiled chain of NumPyro's NUTS, each in a process of its own.

reference.json holds the true mean and sd of up to 60 scalars of each model, by site and zero-based flat index.
docs/benchmarks.md says where they come from.
"""

import json
import statistics
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..machine import cpu_seconds, in_fresh_process, keep_to_one_core, markdown, peak_megabytes
from ..peers import suite
from . import applied, library, spreads

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
MAX_SECONDS = 120
# Scoring holds every latent of every draw, so a large model gets fewer draws.
SCORING_DRAWS = 20_000
SCORED_NUMBERS = 60_000_000


class Inferred(NamedTuple):
    dim: int
    seconds: float
    megabytes: float
    method: str
    """With the status, unless the answer is reliable."""
    error: float | None = None


class Sampled(NamedTuple):
    seconds: float
    effective_draws: float
    error: float


def load(lib, clone, name):
    return spreads.MODELS[name](lib) if name in spreads.MODELS else applied.load(lib, clone, name)


def scored_scalars(draws, name):
    """By site, the columns of `draws` that the reference has."""
    flat = {site: np.asarray(draws[site]).reshape(len(draws[site]), -1) for site in REFERENCE[name]}
    return {site: flat[site][:, known["index"]] for site, known in REFERENCE[name].items()}


def timed_infer(model):
    import torch_fbgvi as fbgvi

    from ..peers import torch_methods

    warnings.simplefilter("ignore")
    torch_methods.warm_up()
    watch = suite.Stopwatch(cpu_seconds)
    answer = fbgvi.infer(fbgvi.from_pyro(model), seed=0, progress=False, max_seconds=MAX_SECONDS)
    seconds = watch.seconds
    method = answer.method if answer.reliable else f"{answer.method} ({answer.status})"
    return answer, Inferred(answer.potential.dim, seconds, peak_megabytes(), method)


def ours(clone, name):
    answer, found = timed_infer(load(library.for_pyro(), clone, name))
    draws = answer.sample(min(SCORING_DRAWS, SCORED_NUMBERS // found.dim), seed=0)
    return found._replace(error=suite.worst_error(scored_scalars(draws, name), REFERENCE[name]))


def ours_on_clicks(users):
    return timed_infer(spreads.clicks(library.for_pyro(), users))[1]


def nuts(clone, name):
    keep_to_one_core()
    from ..peers import jax_methods

    sample = jax_methods.compile_nuts(load(library.for_numpyro(), clone, name), cpu_seconds)
    trial = sample(0)
    scalars = scored_scalars(trial.draws, name)
    return Sampled(trial.seconds, suite.effective_draws(scalars), suite.worst_error(scalars, REFERENCE[name]))


def measured(function, *arguments):
    """The function's result from a fresh process. It is logged at once, since a table takes long."""
    found = in_fresh_process(function, *arguments)
    print(arguments[-1], found, file=sys.stderr, flush=True)
    return found


def cells(name, own, sampler):
    """One row, by heading. `sampler` is None if NUTS was not run."""
    row = {"model": name, "d": f"{own.dim:,}", "infer (s)": f"{own.seconds:.2f}", "by": own.method}
    if name in spreads.MODELS:
        row["peak (MB)"] = f"{own.megabytes:,.0f}"
    row["our error"] = f"{own.error:.2f}"
    if sampler is not None:
        row["NUTS (s)"] = f"{sampler.seconds:.2f}"
        row["its least ESS"] = f"{sampler.effective_draws:,.0f}"
        row["its error"] = f"{sampler.error:.2f}"
        row["NUTS over infer"] = f"{sampler.seconds / own.seconds:.2f}"
    return row


def against_nuts(clone, names, with_nuts):
    """The table of one suite."""
    rows, ratios = [], []
    for name in names:
        own = measured(ours, clone, name)
        sampler = measured(nuts, clone, name) if with_nuts else None
        rows.append(cells(name, own, sampler))
        if sampler is not None:
            ratios.append(sampler.seconds / own.seconds)
    if ratios:
        mean = f"{statistics.geometric_mean(ratios):.2f}"
        rows.append(dict.fromkeys(rows[0], "") | {"model": "geometric mean", "NUTS over infer": mean})
    return markdown([rows[0].keys(), *(row.values() for row in rows)])


def growth():
    """The table of what ten times the groups costs, on clicks."""
    few = measured(ours_on_clicks, spreads.USERS // 10)
    many = measured(ours_on_clicks, spreads.USERS)
    return markdown(
        [
            ["groups", "infer (s)", "by", "peak (MB)"],
            [f"{spreads.USERS // 10:,}", f"{few.seconds:.1f}", few.method, f"{few.megabytes:,.0f}"],
            [f"{spreads.USERS:,}", f"{many.seconds:.1f}", many.method, f"{many.megabytes:,.0f}"],
            ["ten times the groups, as a ratio", f"{many.seconds / few.seconds:.1f}", "", ""],
        ]
    )
