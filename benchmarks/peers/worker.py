"""Runs one method on one posterior, in a process of its own so that its peak memory is its own."""

import importlib
import statistics
import warnings
from pathlib import Path

from ..machine import peak_megabytes
from . import suite

# Each method's function, the module that holds it, and its name in tables.
METHODS = {
    "ours": ("torch_methods", "torch_fbgvi"),
    "pyro_svi": ("torch_methods", "Pyro SVI"),
    "numpyro_svi": ("jax_methods", "NumPyro SVI"),
    "numpyro_nuts": ("jax_methods", "NumPyro NUTS"),
    "pathfinder": ("jax_methods", "Pathfinder"),
    "laplace": ("torch_methods", "Laplace"),
    "plain": ("torch_methods", "plain FB-GVI"),
}


def measure(clone: Path, name: str, method: str, seeds: int, device: str) -> dict:
    """Medians over seeds."""
    warnings.simplefilter("ignore")
    module = importlib.import_module(f".{METHODS[method][0]}", __package__)
    model = module.load(clone, name, device)

    def run(*arguments):
        module.warm_up()
        return getattr(module, method)(model, name, *arguments)

    if method.endswith("_svi"):
        # The grid is searched on the first seed, and its cost is not counted.
        grid, limit = {}, suite.SVI_STEPS
        for rate in suite.SVI_RATES:
            grid[rate] = trial = run(0, rate, limit)
            limit = trial.gradients if suite.reached(trial, name) else limit
        rate = min(grid, key=lambda r: (0, grid[r].gradients) if suite.reached(grid[r], name) else (1, suite.error(grid[r].draws, name)))
        trials = [grid[rate], *(run(seed, rate, suite.SVI_STEPS) for seed in range(1, seeds))]
    else:
        trials = [run(seed) for seed in range(seeds)]
    return {
        "seconds": statistics.median(trial.seconds for trial in trials),
        # NUTS does not aim at the best Gaussian, and counts as done when it ends.
        "reached": sum(method == "numpyro_nuts" or suite.reached(trial, name) for trial in trials),
        "seeds": seeds,
        "gradients": trials[0].gradients and statistics.median(trial.gradients for trial in trials),
        "error": statistics.median(suite.error(trial.draws, name, "nuts") for trial in trials),
        "megabytes": peak_megabytes(),
    }
