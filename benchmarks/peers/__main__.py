"""Time torch_fbgvi and its peers to the best Gaussian, and print tables in Markdown."""

import argparse
import math
import statistics
import sys
from pathlib import Path

from ..machine import describe, in_fresh_process, markdown
from .suite import DATA_SETS
from .worker import METHODS, measure

QUICK = ["kidiq", "eight_schools", "wells"]


def missed(result):
    return 2 * result["reached"] <= result["seeds"]


def time_cell(result):
    partly = f" ({result['reached']}/{result['seeds']})" if 0 < result["reached"] < result["seeds"] else ""
    return f"{'miss, ' if missed(result) else ''}{result['seconds']:.{3 if result['seconds'] < 1 else 1}f}{partly}"


def error_cell(result):
    error = result["error"]
    return "failed" if math.isinf(error) else ">100" if error > 100 else f"{error:.2f}"


TABLES = {
    "Seconds to the best Gaussian": time_cell,
    "Gradient evaluations": lambda result: f"{result['gradients']:,.0f}" if result["gradients"] else "-",
    "Worst error against NUTS": error_cell,
    "Peak memory (MB)": lambda result: f"{result['megabytes']:,.0f}",
}


def report(results, methods):
    labels = [METHODS[method][1] for method in methods]
    for title, cell in TABLES.items():
        rows = [[name, *map(cell, row.values())] for name, row in results.items()]
        print(f"\n### {title}\n\n{markdown([['posterior', *labels], *rows])}")
    peers = [method for method in methods if method in ("pyro_svi", "numpyro_svi", "numpyro_nuts")]
    if "ours" in methods and peers:
        ratios = {
            name: [row[peer]["seconds"] / row["ours"]["seconds"] for peer in peers] for name, row in results.items()
        }
        ratios["geometric mean"] = list(map(statistics.geometric_mean, zip(*ratios.values(), strict=True)))
        rows = [[name, *(f"{ratio:.1f}" for ratio in row)] for name, row in ratios.items()]
        print(f"\n### Their time over ours\n\n{markdown([['posterior', *(METHODS[p][1] for p in peers)], *rows])}")


def plot(results, methods, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(8, 1.4 + 0.33 * len(results)), layout="constrained")
    for index, (method, marker) in enumerate(zip(methods, "osD^vP<", strict=False)):
        color = "black" if method == "ours" else f"C{index}"
        for row, found in enumerate(results.values()):
            face = "none" if missed(found[method]) else color
            axes.plot(found[method]["seconds"], row, marker, color=color, markerfacecolor=face)
        axes.plot([], marker, color=color, label=METHODS[method][1])
    axes.set_yticks(range(len(results)), list(results))
    axes.set(xscale="log", xlabel="seconds to the best Gaussian (hollow: stopped without reaching it)")
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    parser.add_argument("--quick", action="store_true", help=f"one seed, on {', '.join(QUICK)}")
    parser.add_argument("--posteriors", nargs="+", choices=DATA_SETS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", type=Path, help="where to save a plot of the times")
    options = parser.parse_args()
    if not (options.posteriordb / "posterior_database").is_dir():
        parser.error(f"{options.posteriordb} has no folder posterior_database. Give the root of a posteriordb clone.")
    uses_jax = any(METHODS[method][0] == "jax_methods" for method in options.methods)
    peers = ["jax", "numpyro"] if uses_jax else []
    if "pathfinder" in options.methods:
        peers.append("blackjax")
    print(describe(options.device, "torch", "pyro-ppl", *peers), flush=True)
    seeds, results = options.seeds or (1 if options.quick else 3), {}
    for name in options.posteriors or (QUICK if options.quick else DATA_SETS):
        for method in options.methods:
            found = in_fresh_process(measure, options.posteriordb, name, method, seeds, options.device)
            results.setdefault(name, {})[method] = found
            print(name, method, found, file=sys.stderr, flush=True)
    report(results, options.methods)
    if options.plot:
        plot(results, options.methods, options.plot)


if __name__ == "__main__":
    main()
