"""nutpie on the PyMC versions of six posteriors. It prints one line of JSON, and may run in another environment."""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..machine import cpu_seconds
from . import suite

NAMES = ("kidiq", "wells", "arK", "eight_schools", "radon_mn", "radon_all")


def build(pm, name, data):
    if name == "kidiq":
        school, iq = data["mom_hs"], data["mom_iq"]
        mean = np.stack([np.ones_like(iq), school, iq, school * iq], -1) @ pm.Flat("beta", shape=4)
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])
    elif name == "wells":
        features = np.stack([data["dist"] / 100, data["arsenic"], data["educ"] / 4], -1)
        pm.Bernoulli("y", logit_p=pm.Flat("alpha") + features @ pm.Flat("beta", shape=3), observed=data["switched"])
    elif name == "arK":
        lags = np.lib.stride_tricks.sliding_window_view(data["y"], data["K"])[:-1, ::-1].copy()
        mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=data["K"])
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["y"][data["K"] :])
    elif name == "eight_schools":
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", 0, 1, shape=data["J"])
        pm.Normal("y", pm.Deterministic("theta", theta), data["sigma"], observed=data["y"])
    else:
        alpha = pm.Normal("alpha", pm.Normal("mu_alpha", 0, 10), pm.HalfNormal("sigma_alpha", 1), shape=data["J"])
        mean = alpha[data["county_idx"].astype(int) - 1] + pm.Normal("beta", 0, 10) * data["floor_measure"]
        pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=data["log_radon"])


def measure(clone, name, seeds):
    import nutpie
    import pymc as pm

    # One compilation that is not measured takes the costs that only a first use pays.
    with pm.Model() as toy:
        pm.LogNormal("x", 0, 1, shape=2)
    nutpie.sample(nutpie.compile_pymc_model(toy), draws=10, tune=10, chains=1, progress_bar=False)
    data, watch = suite.read_data(clone, name, lambda x: np.array(x, dtype=float)), suite.Stopwatch(cpu_seconds)
    with pm.Model() as model:
        build(pm, name, data)
    compiled, trials = nutpie.compile_pymc_model(model), []
    compile_seconds = watch.seconds
    for seed in range(seeds):
        watch = suite.Stopwatch(cpu_seconds)
        found = nutpie.sample(compiled, draws=1000, tune=1000, chains=1, seed=seed + 1, progress_bar=False).posterior
        trials.append(suite.Trial(watch.seconds, None, {site: found[site].values[0] for site in found}))
    return suite.summarize_chains(trials, name) | {"compile": compile_seconds}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        print(json.dumps(measure(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))))
