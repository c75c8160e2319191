"""`infer` on the small posteriors, against samplers with and without their compile time."""

import json
import statistics
import subprocess
import sys
import warnings

from ..machine import cpu_seconds, in_fresh_process, keep_to_one_core, markdown
from . import nutpie_run, suite

NAMES = tuple(suite.DATA_SETS | suite.HARD)
# A chain that takes longer than this is run for one seed only.
LONG_CHAIN_SECONDS = 20


def ours(clone, name, seeds):
    import torch_fbgvi as fbgvi

    from . import torch_methods

    warnings.simplefilter("ignore")
    model = torch_methods.load(clone, name, "cpu")
    torch_methods.warm_up()
    rows = []
    for seed in range(seeds):
        watch = suite.Stopwatch(cpu_seconds)
        answer = fbgvi.infer(fbgvi.from_pyro(model), seed=seed, progress=False)
        seconds = watch.seconds
        error = suite.error(answer.sample(suite.SCORING_DRAWS, seed=0), name, "nuts")
        rows.append((seconds, error, (answer.effective_sample_size or 0) / seconds, answer.method, answer.reliable))
    *numbers, methods, verdicts = zip(*rows, strict=True)
    found = dict(zip(("seconds", "error", "rate"), map(statistics.median, numbers), strict=True))
    return found | {"method": statistics.mode(methods) + ("" if all(verdicts) else f" ({sum(verdicts)} reliable)")}


def numpyro_nuts(clone, name, seeds):
    keep_to_one_core()
    from . import jax_methods

    model = jax_methods.load(clone, name, "cpu")
    jax_methods.warm_up()
    watch = suite.Stopwatch(cpu_seconds)
    sample = jax_methods.compile_nuts(model, cpu_seconds)
    compile_seconds = watch.seconds
    trials = [sample(0)]
    if trials[0].seconds < LONG_CHAIN_SECONDS:
        trials += [sample(seed) for seed in range(1, seeds)]
    return suite.summarize_chains(trials, name) | {"compile": compile_seconds}


def nutpie(python, clone, name, seeds):
    command = [python, "-m", "benchmarks.peers.nutpie_run", str(clone), name, str(seeds)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])


def time_cells(own, samplers):
    row = {"infer (s)": f"{own['seconds']:.3f}", "by": own["method"]}
    for tool, found in samplers.items():
        row[f"{tool}, compiled (s)"] = f"{found['seconds']:.2f}"
        row[f"{tool}, in all (s)"] = f"{found['seconds'] + found['compile']:.1f}"
        row[f"{tool}, compiled, over infer"] = f"{found['seconds'] / own['seconds']:.2f}"
    return row


def quality_cells(own, samplers):
    tools = {"infer": own} | samplers
    errors = {f"error: {tool}": f"{found['error']:.2f}" for tool, found in tools.items()}
    rates = {f"ESS a second: {tool}": f"{x['rate']:,.0f}" if x["rate"] else "-" for tool, x in tools.items()}
    return errors | rates


def table(results, cells):
    rows = [{"posterior": name} | cells(own, samplers) for name, (own, samplers) in results.items()]
    headings = max(rows, key=len).keys()
    return markdown([headings, *([row.get(heading, "-") for heading in headings] for row in rows)])


def mean_ratios(results, tool, names):
    """A sentence on the tool's time over ours, if it ran on any of `names`."""
    pairs = [(own, samplers[tool]) for name, (own, samplers) in results.items() if name in names and tool in samplers]
    if pairs:
        compiled = statistics.geometric_mean(found["seconds"] / own["seconds"] for own, found in pairs)
        in_all = statistics.geometric_mean((x["seconds"] + x["compile"]) / own["seconds"] for own, x in pairs)
        yield f"{tool} over infer on {len(pairs)}, in geometric mean: {compiled:.1f} compiled, and {in_all:.0f} in all."


def against_nuts(clone, names, with_nuts, seeds, nutpie_python):
    """A table of times, one of accuracy, and the mean ratios: over all, and over those that have a PyMC version."""
    results = {}
    for name in names:
        own = in_fresh_process(ours, clone, name, seeds)
        samplers = {}
        if with_nuts:
            samplers["NumPyro"] = in_fresh_process(numpyro_nuts, clone, name, seeds)
        if nutpie_python and name in nutpie_run.NAMES:
            samplers["nutpie"] = nutpie(nutpie_python, clone, name, seeds)
        results[name] = own, samplers
        print(name, own, samplers, file=sys.stderr, flush=True)
    parts = [table(results, time_cells), table(results, quality_cells)]
    for tool, among in (("NumPyro", NAMES), ("NumPyro", nutpie_run.NAMES), ("nutpie", nutpie_run.NAMES)):
        parts += mean_ratios(results, tool, among)
    return "\n\n".join(parts)
