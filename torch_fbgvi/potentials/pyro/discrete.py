"""Choosing how to sum out a model's discrete latents, and proving that the model allows it."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.errors import InputError
from ...engine.calls import may_be_numerical, try_out
from ...engine.layout import quoted
from .enumeration import ScaleMismatchError, at_assignment, enumeration_id
from .first_run import SCATTERED_START, FirstRun
from .run import Program, Run, changing_structure
from .scoring import log_joint, site_log_prob
from .sites import is_derived

# Each path is a whole run of the model at every evaluation.
MAX_PATHS = 256


class Enumeration(NamedTuple):
    """How the discrete latents are summed out."""

    parallel: frozenset[str] = frozenset()
    """Those whose values lie along tensor dimensions, in one run."""
    plate_nesting: int = 0
    """How many batch dimensions the model itself uses, to the right of those."""
    paths: tuple[dict[str, int], ...] = ({},)
    """Every joint value of the others. Each takes a run of its own."""

    def applied_to(self, program: Program) -> Program:
        """`program`, enumerating the `parallel` latents."""
        return replace(program, parallel=self.parallel, plate_nesting=self.plate_nesting)


def choose_enumeration(first: FirstRun) -> Enumeration:
    """Sum out in parallel where the model broadcasts, and otherwise run by run."""
    names = [name for name in first.discrete if name not in first.unlisted]
    # Only a latent with a single entry can be summed out run by run. First, only those that the user has marked are.
    single = [name for name in names if first.discrete[name].numel() == 1]
    marked = [name for name in single if first.sites[name]["infer"].get("enumerate") == "sequential"]
    candidates = [marked]
    if single != marked and not first.plates:
        candidates.append(single)
    failure: Exception | None = None
    for sequential in candidates:
        enumeration = Enumeration(frozenset(names) - set(sequential), _plate_nesting(first))
        error = try_out(functools.partial(_check_parallel, first, enumeration, sequential))
        if error is not None:
            failure = failure or error
        elif not (sequential and first.plates):  # A sum over runs cannot be split into blocks of rows.
            return enumeration._replace(paths=_paths(first, sequential))
    if isinstance(failure, ScaleMismatchError):
        raise failure
    cause = f": {failure}".rstrip(".") if failure else ""
    raise InputError(
        f"The discrete latents {quoted(names)} cannot be summed out{cause}. Enumeration adds dimensions on the left of "
        "their values, so declare batch dimensions with pyro.plate, index with [..., k] or Vindex, avoid reductions "
        "over them, and keep a global one out of subsampled models."
    ) from failure


def _plate_nesting(first: FirstRun) -> int:
    sites = first.sites.values()
    of_distributions = [len(site["fn"].batch_shape) for site in sites]
    of_scores = [score.ndim for score in map(site_log_prob, sites) if score is not None]
    return max(of_distributions + of_scores)


def _check_parallel(first: FirstRun, enumeration: Enumeration, sequential: list[str]) -> None:
    """Raise if enumerating in parallel gives other densities than plain runs do."""
    if not enumeration.parallel:
        return
    program = enumeration.applied_to(first.program)
    choices = dict.fromkeys([*sequential, *first.unlisted], 0)
    for plain in _trials(first, enumeration.parallel):
        _check_broadcasting(Run(program, plain.free, plain.blocks, choices), plain)


def _trials(first: FirstRun, names: frozenset[str]) -> Iterator[FirstRun]:
    """Plain runs at several discrete values. At one alone, or with latents at zero, a wrong sum can look right."""

    def run(attempt: int, choices: dict[str, int], stride: int) -> FirstRun:
        return FirstRun(first.program, attempt, first.dtype, first.blocks, choices, stride).execute()

    yield first
    # Every latent at its first value, then at its second, and then at values that differ between entries and sites.
    for offset, stride in ((0, 0), (1, 0), (1, 1)):
        choices = {name: offset + stride * place for place, name in enumerate(sorted(names))}
        for attempt in (SCATTERED_START, first.attempt):
            trial = try_out(functools.partial(run, attempt, choices, stride))
            if not isinstance(trial, Exception):
                yield trial
                break
            if not may_be_numerical(trial):
                raise trial


def _check_broadcasting(run: Run, plain: FirstRun) -> None:
    """Compare an enumerated run with a plain one, at the discrete values of the plain one."""
    sites = run.execute().sites
    program = run.program
    assignment = {enumeration_id(sites[name]): plain.discrete[name] for name in program.parallel}
    for name, site in plain.sites.items():
        if name in plain.free and sites[name]["value"].shape != site["value"].shape:
            raise ValueError(f"the support of site {name!r} depends on one of them")
        expected = site_log_prob(site)
        found = site_log_prob(sites[name])
        if expected is None or found is None or is_derived(site):
            continue
        found = at_assignment(sites[name], found, assignment, program.plate_nesting)
        if not torch.allclose(_total(found), _total(expected), rtol=1e-4, atol=1e-4, equal_nan=True):
            raise ValueError(f"site {name!r} does not broadcast over their values")
    log_joint(run, torch.float32)  # It raises if the latents cannot be summed out.


def _total(log_prob: Tensor) -> Tensor:
    return log_prob.detach().sum().float()


def _paths(first: FirstRun, names: list[str]) -> tuple[dict[str, int], ...]:
    """Every joint value of `names`, each tried once to see that it leaves the model's latents as they are."""
    supports = [range(len(first.sites[name]["fn"].enumerate_support(expand=False))) for name in names]
    if math.prod(map(len, supports)) > MAX_PATHS:
        raise InputError(
            f"The discrete latents {quoted(names)} have more than {MAX_PATHS} joint values, too many to sum out "
            "one run at a time. Write the model so that it broadcasts over their values (no Python `if` on them, "
            "and pyro.markov around a chain)."
        )
    paths = [dict(zip(names, path, strict=True)) for path in itertools.product(*supports)]
    for path in paths[1:]:
        other = FirstRun(first.program, first.attempt, first.dtype, choices=path)
        other.execute()
        for name in {*other.free, *other.discrete} ^ {*first.free, *first.discrete}:
            raise changing_structure(name)
    return tuple(path | dict.fromkeys(first.unlisted, 0) for path in paths)
