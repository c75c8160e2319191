"""Choosing how to sum out a model's discrete latents, and proving that the model allows it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...basics.errors import InputError
from ...engine.calls import may_be_numerical
from ...engine.layout import quoted
from .density import Density
from .enumeration import ScaleMismatchError, at_assignment
from .run import Run, changing_structure
from .scoring import log_joint, site_log_prob
from .scout import SCATTERED_START, Scout
from .sites import is_derived

# Each path is a whole run of the model at every evaluation.
MAX_PATHS = 256


def with_enumeration(density: Density, scout: Scout) -> Density:
    """`density` with its discrete latents summed out: in parallel if the model broadcasts, else run by run."""
    names = list(scout.discrete)
    single = [name for name in names if scout.discrete[name].numel() == 1]
    marked = [name for name in single if scout.sites[name]["infer"].get("enumerate") == "sequential"]
    nesting = max(len(site["fn"].batch_shape) for site in scout.sites.values())
    nesting = max([nesting, *(lp.ndim for lp in map(site_log_prob, scout.sites.values()) if lp is not None)])
    failure: Exception | None = None
    for sequential in [marked] if density.plates or marked == single else [marked, single]:
        program = replace(density.program, parallel=frozenset(names) - set(sequential), plate_nesting=nesting)
        try:
            if program.parallel:
                for plain in _trials(scout, program.parallel):
                    _check_broadcasting(Run(program, plain.free, plain.blocks, dict.fromkeys(sequential, 0)), plain)
        except Exception as error:
            failure = failure or error
            continue
        if sequential and density.plates:
            break
        return replace(density, program=program, paths=_paths(scout, sequential))
    if isinstance(failure, ScaleMismatchError):
        raise failure
    raise InputError(
        f"The discrete latents {quoted(names)} cannot be summed out{f': {failure}' if failure else ''}".rstrip(".")
        + ". Enumeration adds dimensions on the left of their values, so declare batch dimensions with pyro.plate, "
        "index with [..., k] or Vindex, avoid reductions over them, and keep a global one out of subsampled models."
    ) from failure


def _trials(scout: Scout, names: frozenset[str]) -> Iterator[Scout]:
    """Plain runs at several discrete values. At one alone, or with latents at zero, a wrong sum can look right."""
    yield scout
    for offset, stride in ((0, 0), (1, 0), (1, 1)):
        choices = {name: offset + stride * place for place, name in enumerate(sorted(names))}
        for attempt in (SCATTERED_START, scout.attempt):
            trial = Scout(scout.program, attempt, scout.dtype, scout.blocks, choices, stride)
            try:
                trial.execute()
            except Exception as error:
                if not may_be_numerical(error):
                    raise
            else:
                yield trial
                break


def _check_broadcasting(run: Run, scout: Scout) -> None:
    """Compare the enumerated run with the scout's plain one, at the scout's discrete values."""
    sites, program = run.execute().sites, run.program
    infer = {name: sites[name]["infer"] for name in program.parallel}
    assignment = {found["_dim_to_id"][found["_enumerate_dim"]]: scout.discrete[name] for name, found in infer.items()}
    for name, plain in scout.sites.items():
        if name in scout.free and sites[name]["value"].shape != plain["value"].shape:
            raise ValueError(f"the support of site {name!r} depends on one of them")
        expected, found = site_log_prob(plain), site_log_prob(sites[name])
        if expected is None or found is None or is_derived(plain):
            continue
        found = at_assignment(sites[name], found, assignment, program.plate_nesting)
        if not torch.allclose(_total(found), _total(expected), rtol=1e-4, atol=1e-4, equal_nan=True):
            raise ValueError(f"site {name!r} does not broadcast over their values")
    log_joint(run, next(iter(scout.free.values())).dtype)


def _total(log_prob: Tensor) -> Tensor:
    return log_prob.detach().sum().float()


def _paths(scout: Scout, names: list[str]) -> tuple[dict[str, int], ...]:
    """Every joint value of `names`, each tried once to see that it leaves the model's latents as they are."""
    supports = [range(len(scout.sites[name]["fn"].enumerate_support(expand=False))) for name in names]
    paths = [
        dict(zip(names, path, strict=True)) for path in itertools.islice(itertools.product(*supports), MAX_PATHS + 1)
    ]
    if len(paths) > MAX_PATHS:
        raise InputError(
            f"The discrete latents {quoted(names)} have more than {MAX_PATHS} joint values, too many to sum out "
            "one run at a time. Write the model so that it broadcasts over their values (no Python `if` on them, "
            "and pyro.markov around a chain)."
        )
    for path in paths[1:]:
        other = Scout(scout.program, scout.attempt, scout.dtype, choices=path)
        other.execute()
        for name in {*other.free, *other.discrete} ^ {*scout.free, *scout.discrete}:
            raise changing_structure(name)
    return tuple(paths)
