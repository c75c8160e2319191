"""From a model and its arguments to a `Density` that is finite at its start, or to a refusal.

A first run finds the latents, and a start for each. `_examine` then settles, in turn, how discrete latents are summed
out, how subsampled rows are grouped, whether the gradient is finite, and which entries of the latents matter at all.
If the density is unusable at that start, all this is done again from another.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ...basics.errors import FBGVIError, InputError
from ...basics.tensors import list_tensors
from ...engine.calls import failing_operation, is_numerical, may_be_numerical, succeeds, try_out
from ...engine.layout import Latent, Layout, quoted
from . import checks
from .density import Density
from .discrete import choose_enumeration
from .dtypes import run_in_suitable_dtype
from .first_run import MODEST_START, STARTS, FirstRun
from .handlers import as_tensors
from .masks import with_gaps_filled, without_idle_entries
from .run import Program
from .scoring import entry_mask, site_log_prob
from .sites import Site, has_moving_support, is_data
from .subsampling import group_blocks
from .supports import support_of

# Rows of a subsampled plate that one vmapped run covers. Enough to hide the Python overhead of a run.
GROUP_ROWS = 2**14


class _BadStartError(ArithmeticError):
    """The density is unusable at this start. Another may do."""


class _NoLatentsError(InputError, RuntimeError):
    """Pyro's own guides raise a RuntimeError for this."""


def discover(program: Program) -> tuple[Density, FirstRun]:
    """Examine the model, within `user_code` and with gradients on. Arrays become tensors if it needs that."""
    converted = with_tensors(program)
    if converted is not None:
        found = try_out(lambda: _from_any_start(program))
        if not isinstance(found, Exception):
            return found
        program = converted
    try:
        return _from_any_start(program)
    except Exception as error:
        if not isinstance(error, FBGVIError) and failing_operation(FirstRun(program, 0).execute).leaves_torch:
            raise InputError(
                "The model hands a latent to NumPy, or multiplies it by an array or a pandas column, which loses its "
                "gradient. Convert that data with torch.as_tensor, or pass it to the model as an argument."
            ) from error
        raise


def with_tensors(program: Program) -> Program | None:
    """`program` with the arrays among its arguments as tensors, or None if it has none."""
    args, kwargs = as_tensors((program.args, program.kwargs))
    has_arrays = len(list_tensors([args, kwargs])) > len(list_tensors([program.args, program.kwargs]))
    return replace(program, args=args, kwargs=kwargs) if has_arrays else None


def _from_any_start(program: Program) -> tuple[Density, FirstRun]:
    """Try each of `STARTS`, until the density and its gradient are finite."""
    failures = []
    for attempt in range(len(STARTS)):
        found = try_out(functools.partial(_from_start, program, attempt))
        if not isinstance(found, Exception):
            return found
        if not may_be_numerical(found):
            raise found
        failures.append(found)
    failure = failures[0]
    if not is_numerical(failure):
        # The same kind of exception everywhere is a bug in the model, and its traceback is the best report.
        raise failure
    raise InputError(
        f"Found no finite point to start from in {len(STARTS)} tries: {str(failure).rstrip('.')}. Check the data for "
        "NaN, and give each latent a prior whose support keeps the model valid."
    ) from (None if isinstance(failure, _BadStartError) else failure)


def _from_start(program: Program, attempt: int) -> tuple[Density, FirstRun]:
    first = run_in_suitable_dtype(program, attempt)
    if attempt == 0 and first.has_vague_scale:
        modest = try_out(lambda: _from_modest_start(program, first))
        if isinstance(modest, tuple):
            return modest
    return _examine(first), first


def _from_modest_start(program: Program, typical: FirstRun) -> tuple[Density, FirstRun] | None:
    """A fit takes dozens of steps to come down a funnel from the median of a prior such as Uniform(0, 100).

    The result is None if the data is on the scale of the priors, so that the `typical` start is the better.
    """
    modest = run_in_suitable_dtype(program, MODEST_START)
    is_better = _log_density(modest) > _log_density(typical)
    return (_examine(modest), modest) if is_better else None


def _log_density(first: FirstRun) -> float:
    with torch.no_grad():
        scores = map(site_log_prob, first.sites.values())
        return sum(float(score.sum()) for score in scores if score is not None)


def _examine(first: FirstRun) -> Density:
    if not any(value.numel() for value in first.free.values()):
        raise _NoLatentsError(
            "The model has no continuous latent sites, so there is no posterior to fit. "
            "Add a pyro.sample without obs=, or use SVI for a model that has only parameters."
        )
    for site in first.sites.values():
        if fault := checks.invalid_argument(site):
            raise _BadStartError(fault)
    layout = Layout(Latent(str(name), value.detach()) for name, value in first.free.items())
    moving = frozenset(name for name, site in first.sites.items() if is_data(site) and has_moving_support(site))
    density = Density(first.program, layout, moving, plates=tuple(first.plates.values()))
    if first.discrete:
        enumeration = choose_enumeration(first)
        density = replace(density, program=enumeration.applied_to(density.program), paths=enumeration.paths)
    if density.plates:
        density = _with_groups(density)
        _check_every_block(density, first)
    density = _with_finite_gradient(density, first)
    for site in first.sites.values():
        checks.warn_of_outer_product(site)
    return without_idle_entries(density, first)


def _with_groups(density: Density) -> Density:
    """Run many blocks of the subsampled plates at once, if vmap can batch the model over its indices."""
    rows = math.prod(plate.block_size for plate in density.plates)
    grouped = replace(density, group_size=max(1, GROUP_ROWS // rows))
    return grouped if succeeds(lambda: grouped.terms()[0](density.layout.start())) else density


def _check_every_block(density: Density, first: FirstRun) -> None:
    """The first run saw one block of data. Find any other that breaks a support, and check its sites to say how."""
    data = frozenset(name for name, site in first.sites.items() if is_data(site) and _has_checkable_support(site))
    strict = replace(density, moving_supports=data)
    for group, term in zip(group_blocks(density.plates, density.group_size), strict.terms(), strict=True):
        with torch.no_grad():
            if term(density.layout.start()).isfinite():
                continue
        for starts in group.starts:
            FirstRun(first.program, first.attempt, first.dtype, density.blocks_at(starts, group.num_real)).execute()


def _has_checkable_support(site: Site) -> bool:
    if not checks.is_checked(site):
        return False
    try:
        return support_of(site["fn"]).check(site["value"]) is not None
    except (NotImplementedError, ValueError):
        return False


def _with_finite_gradient(density: Density, first: FirstRun) -> Density:
    value, gradient = density.value_and_gradient(density.layout.start())
    if not value.isfinite():
        scores = {name: site_log_prob(site, name in density.moving_supports) for name, site in first.sites.items()}
        broken = [name for name, score in scores.items() if score is not None and not score.isfinite().all()]
        raise _BadStartError(f"the log density{f' of site {quoted(broken)}' if broken else ''} is not finite")
    if not gradient.isfinite().all():
        density = with_gaps_filled(density)
        gradient = density.value_and_gradient(density.layout.start())[1]
    if not gradient.isfinite().all():
        culprits = density.layout.names_along(~gradient.isfinite() * 1.0)
        masked = [name for name, site in first.sites.items() if isinstance(entry_mask(site), Tensor)]
        hint = f" (a NaN predictor in a masked row of {quoted(masked)} does that: use torch.nan_to_num)"
        raise _BadStartError(f"the gradient in {culprits} is not finite{hint if masked else ''}")
    return density
