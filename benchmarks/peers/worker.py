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

    trials = _tuned(run, name, seeds) if method.endswith("_svi") else _repeated(run, name, method, seeds)
    return {
        "seconds": statistics.median(trial.seconds for trial in trials),
        # NUTS does not aim at the best Gaussian, and counts as done when it ends.
        "reached": sum(method == "numpyro_nuts" or suite.reached(trial, name) for trial in trials),
        "seeds": len(trials),
        "gradients": trials[0].gradients and statistics.median(trial.gradients for trial in trials),
        "error": statistics.median(suite.error(trial.draws, name, "nuts") for trial in trials),
        "megabytes": peak_megabytes(),
    }


def _tuned(run, name: str, seeds: int) -> list[suite.Trial]:
    """SVI at the best learning rate of the first seed. The search is not timed, and a grid that all misses ends it."""
    grid, best = {}, None
    for rate in suite.SVI_RATES:
        grid[rate] = run(0, rate, suite.SVI_STEPS if best is None else grid[best].gradients)
        if suite.reached(grid[rate], name) and (best is None or grid[rate].gradients < grid[best].gradients):
            best = rate
    if best is None:
        return [min(grid.values(), key=lambda trial: suite.error(trial.draws, name))]
    return [grid[best], *(run(seed, best, suite.SVI_STEPS) for seed in range(1, seeds))]


def _repeated(run, name: str, method: str, seeds: int) -> list[suite.Trial]:
    """Every seed, unless a method that aims at a Gaussian is far off on the first. Ours always gets them all."""
    first = run(0)
    if method not in ("ours", "numpyro_nuts") and suite.error(first.draws, name) > 2 * suite.TOLERANCE:
        return [first]
    return [first, *(run(seed) for seed in range(1, seeds))]
