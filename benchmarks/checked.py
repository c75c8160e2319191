"""The time to a checked answer: `fit` and `refine`, against samplers with and without their compile time."""

import argparse
import json
import statistics
import subprocess
import sys
import warnings
from pathlib import Path

from .machine import describe, in_fresh_process, markdown
from .peers import nutpie_run, suite

NAMES = suite.DATA_SETS | suite.HARD


def ours(clone, name, seeds):
    import torch_fbgvi as fbgvi

    from .peers import torch_methods

    warnings.simplefilter("ignore")
    model, rows = torch_methods.load(clone, name, "cpu"), []
    torch_methods.warm_up()
    for seed in range(seeds):
        watch = suite.Stopwatch()
        answer = fbgvi.fit(fbgvi.from_pyro(model), seed=seed, progress=False).refine(seed, progress=False)
        seconds = watch.seconds
        error = suite.error(answer.sample(suite.SCORING_DRAWS, seed=0), name, "nuts")
        rows.append((seconds, error, (answer.effective_sample_size or 0) / seconds, answer.method, answer.reliable))
    *numbers, methods, verdicts = zip(*rows, strict=True)
    found = dict(zip(("seconds", "error", "rate"), map(statistics.median, numbers), strict=True))
    return found | {"method": statistics.mode(methods) + ("" if all(verdicts) else f" ({sum(verdicts)} reliable)")}


def numpyro_nuts(clone, name, seeds):
    from .peers import jax_methods

    model = jax_methods.load(clone, name, "cpu")
    jax_methods.warm_up()
    watch = suite.Stopwatch()
    sample = jax_methods.compile_nuts(model)
    compile_seconds, trials = watch.seconds, [sample(0)]
    trials += [sample(seed) for seed in range(1, seeds if trials[0].seconds < 20 else 1)]
    return suite.summarize_chains(trials, name) | {"compile": compile_seconds}


def nutpie(python, clone, name, seeds):
    command = [python, "-m", "benchmarks.peers.nutpie_run", str(clone), name, str(seeds)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])


def report(results):
    def cells(found, form):
        return [form(found[tool]) if tool in found else "-" for tool in ("numpyro", "nutpie")]

    times = [
        [
            "posterior",
            "fit + refine",
            "by",
            "NumPyro, compiled",
            "nutpie, compiled",
            "NumPyro, in all",
            "nutpie, in all",
        ]
    ]
    quality = [["posterior", "error: ours", "NumPyro", "nutpie", "effective draws a second: ours", "NumPyro", "nutpie"]]
    for name, found in results.items():
        own = found["ours"]
        compiled = cells(
            found, lambda x, own=own: f"{x['seconds']:.2f}" + " (faster)" * (x["seconds"] < own["seconds"])
        )
        in_all = cells(found, lambda x: f"{x['seconds'] + x['compile']:.1f}")
        times.append([name, f"{own['seconds']:.3f}", own["method"], *compiled, *in_all])
        errors, rates = cells(found, lambda x: f"{x['error']:.2f}"), cells(found, lambda x: f"{x['rate']:,.0f}")
        quality.append([name, f"{own['error']:.2f}", *errors, f"{own['rate']:,.0f}" if own["rate"] else "-", *rates])
    print(f"\n{markdown(times)}\n\n{markdown(quality)}\n")
    for tool in ("numpyro", "nutpie"):
        rows = [found for name, found in results.items() if name in nutpie_run.NAMES and tool in found]
        for label, share in (("compiled", 0), ("in all", 1)) if rows else ():
            ratios = [(x[tool]["seconds"] + share * x[tool]["compile"]) / x["ours"]["seconds"] for x in rows]
            mean = statistics.geometric_mean(ratios)
            print(f"{tool}, {label}, over ours on {len(rows)}: geometric mean {mean:.1f}, least {min(ratios):.2f}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.checked", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    parser.add_argument("--posteriors", nargs="+", choices=NAMES, default=list(NAMES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--nutpie", metavar="PYTHON", help="an interpreter that has nutpie and pymc")
    options, results = parser.parse_args(), {}
    for name in options.posteriors:
        arguments = options.posteriordb, name, options.seeds
        found = {"ours": in_fresh_process(ours, *arguments), "numpyro": in_fresh_process(numpyro_nuts, *arguments)}
        if options.nutpie and name in nutpie_run.NAMES:
            found["nutpie"] = nutpie(options.nutpie, *arguments)
        results[name] = found
        print(name, found, file=sys.stderr, flush=True)
    print(describe("cpu", "torch", "pyro-ppl", "jax", "numpyro"))
    report(results)


if __name__ == "__main__":
    main()
