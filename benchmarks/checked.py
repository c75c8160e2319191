"""The time to a checked answer: `infer` against compiled NUTS, in CPU seconds on one thread."""

import argparse
import os
from pathlib import Path

from .everyday import applied, race, spreads
from .machine import describe
from .peers import small

# The names of the models in each suite.
SUITES = {
    "small": small.NAMES,
    "applied": tuple(applied.MODELS),
    "spreads": tuple(spreads.MODELS),
    "growth": ("clicks",),
}
NEED_POSTERIORDB = {"small", "applied"}


def parse_options():
    """The options, with `chosen`: the names of the models to run, by suite."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.checked", description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?", help="a clone of stan-dev/posteriordb")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--posteriors", nargs="+", metavar="PART", default=[""], help="only names with such a part")
    parser.add_argument("--no-nuts", action="store_true", help="leave NumPyro out")
    parser.add_argument("--seeds", type=int, default=5, help="for the small suite; the others run seed 0")
    parser.add_argument("--nutpie", metavar="PYTHON", help="an interpreter that has nutpie and pymc")
    options = parser.parse_args()

    available = sorted({name for suite in options.suites for name in SUITES[suite]})
    for part in options.posteriors:
        if not any(part in name for name in available):
            parser.error(f"No name has the part {part!r}. The chosen suites hold {', '.join(available)}.")
    wanted = {name for name in available if any(part in name for part in options.posteriors)}
    matches = {suite: [name for name in SUITES[suite] if name in wanted] for suite in options.suites}
    options.chosen = {suite: names for suite, names in matches.items() if names}

    has_data = options.posteriordb is not None and (options.posteriordb / "posterior_database").is_dir()
    if NEED_POSTERIORDB & options.chosen.keys() and not has_data:
        parser.error("Give the root of a posteriordb clone, which has the folder posterior_database.")
    return options


def tables(suite, names, options):
    if suite == "growth":
        return race.growth()
    if suite == "small":
        return small.against_nuts(options.posteriordb, names, not options.no_nuts, options.seeds, options.nutpie)
    return race.against_nuts(options.posteriordb, names, not options.no_nuts)


def main():
    options = parse_options()
    # Each measurement has a process of its own, which reads these as it starts.
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(describe("cpu", "torch", "pyro-ppl", "jax", "numpyro"))
    for suite, names in options.chosen.items():
        print(f"\n### {suite}\n\n{tables(suite, names, options)}", flush=True)


if __name__ == "__main__":
    main()
