"""From a model and its arguments to a `Density` that is finite at its start, or to a refusal.

A first run finds the latents and a start for each. `_examine` then settles, in turn, how discrete latents are summed
out, how subsampled rows are grouped, whether the gradient is finite, and which entries of the latents matter at all.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...basics.errors import FBGVIError, InputError
from ...basics.tensors import list_tensors, make_generator, map_tensors, working_dtype
from ...engine.calls import failing_operation, is_numerical, may_be_numerical, succeeds, try_out
from ...engine.layout import Latent, Layout, quoted
from ...families.normal_draws import normal
from . import checks
from .density import Density
from .discrete import choose_enumeration
from .first_run import STARTS, FirstRun
from .handlers import as_tensors
from .run import Block, Program
from .scoring import entry_mask, site_log_prob
from .sites import Site, has_moving_support, is_data, tensors_in
from .subsampling import SubsampledPlate, group_blocks
from .supports import arguments, support_of, unwrap

# Rows of a subsampled plate that one vmapped run covers. Enough to hide the Python overhead of a run.
GROUP_ROWS = 2**14
# float32 reaches from 1e-38 to 3e38. A scale within this many decades of one can be squared, with room for residuals.
SCALE_DECADES = 16
# Distances from the start at which a guess about the density is tested. At the start itself many latents are zero.
PROBE_SPREADS = (0.1, 1.0, 3.0)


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
    first = _first_run(program, attempt)
    if any(map(_has_extreme_scale, first.sites.values())):
        first = _first_run(replace(program, in_float64=True), attempt)
    return _examine(first), first


def _first_run(program: Program, attempt: int) -> FirstRun:
    """Run the model with the dtypes that suit it: priors built from Python floats follow float64 data."""
    as_written = _run_in(program, attempt, None)
    if isinstance(as_written, FirstRun) and not _mixes_dtypes(as_written):
        return as_written
    in_float64 = _run_in(program, attempt, torch.float64)
    for found in (in_float64, as_written):
        if isinstance(found, FirstRun):
            return found
    in_float32 = _run_in(program, attempt, torch.float32)
    if isinstance(in_float32, FirstRun):
        return in_float32
    assert isinstance(as_written, RuntimeError)
    raise as_written


def _run_in(program: Program, attempt: int, dtype: torch.dtype | None) -> FirstRun | RuntimeError:
    """A first run with all the latents in `dtype`, or its exception if that comes from a clash of dtypes."""
    first = FirstRun(program, attempt, dtype)
    try:
        return first.execute()
    except RuntimeError as error:
        operation = failing_operation(FirstRun(program, attempt, dtype).execute)
        if len(operation.devices) > 1:
            where = quoted(list(first.sites)[-1:]) or "the start"
            raise checks.device_mismatch(f"after {where}, {' meets '.join(operation.devices)}") from error
        if not operation.mixes_dtypes:
            raise
        return error


def _has_extreme_scale(site: Site) -> bool:
    """Whether the site has a float32 scale whose square, which torch's densities take, is out of range."""
    scales = [given for name, _, given in arguments(site["fn"]) if name == "scale" and given.dtype == torch.float32]
    decades = [scale.detach().log10().abs() for scale in scales if not scale.requires_grad]
    return any(bool((x.isfinite() & (x > SCALE_DECADES)).any()) for x in decades)


def _mixes_dtypes(first: FirstRun) -> bool:
    found = tensors_in([(site["fn"], site["value"]) for site in first.sites.values()])
    has_float64 = any(tensor.dtype == torch.float64 for tensor in found)
    return has_float64 and any(latent.dtype != torch.float64 for latent in first.free.values())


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
    return _without_idle_entries(density, first)


def _value_and_gradient(density: Density, point: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """V and ∇V on all the data, at the start unless `point` is given."""
    point = density.layout.start() if point is None else point
    point = point.detach().to(working_dtype(point.device)).requires_grad_()
    value = point.new_zeros(())
    gradient = torch.zeros_like(point)
    for term in density.terms():
        part = term(point)
        value += part.detach()
        if part.requires_grad:
            gradient += torch.autograd.grad(part, point, materialize_grads=True)[0]
    return value, gradient


def _probes(density: Density) -> list[Tensor]:
    """A point at each of `PROBE_SPREADS` from the start, but for those at which the model raises."""
    start = density.layout.start()
    noise = normal(len(PROBE_SPREADS), len(start), make_generator(start.device, "probes"), start.dtype)
    points = [start + spread * direction for spread, direction in zip(PROBE_SPREADS, noise, strict=True)]
    return [point for point in points if succeeds(functools.partial(_value_and_gradient, density, point))]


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
    value, gradient = _value_and_gradient(density)
    if not value.isfinite():
        scores = {name: site_log_prob(site, name in density.moving_supports) for name, site in first.sites.items()}
        broken = [name for name, score in scores.items() if score is not None and not score.isfinite().all()]
        raise _BadStartError(f"the log density{f' of site {quoted(broken)}' if broken else ''} is not finite")
    if not gradient.isfinite().all():
        density = _with_gaps_filled(density)
        gradient = _value_and_gradient(density)[1]
    if not gradient.isfinite().all():
        culprits = density.layout.names_along(~gradient.isfinite() * 1.0)
        masked = [name for name, site in first.sites.items() if isinstance(entry_mask(site), Tensor)]
        hint = f" (a NaN predictor in a masked row of {quoted(masked)} does that: use torch.nan_to_num)"
        raise _BadStartError(f"the gradient in {culprits} is not finite{hint if masked else ''}")
    return density


def _with_gaps_filled(density: Density) -> Density:
    """Zeros in place of NaN, in each argument where that changes no value of the density.

    A NaN predictor in a masked row spoils the gradient alone.
    """
    points = [density.layout.start(), *_probes(density)]

    def values(candidate: Density) -> Tensor:
        return torch.stack([_value_and_gradient(candidate, point)[0] for point in points])

    for tensor in list_tensors([density.program.args, density.program.kwargs]):
        if not tensor.isnan().any():
            continue
        program = density.program
        args, kwargs = map_tensors(functools.partial(_fill, tensor), (program.args, program.kwargs))
        filled = replace(density, program=replace(program, args=args, kwargs=kwargs))
        if torch.allclose(values(filled), values(density), rtol=0.0, atol=0.0, equal_nan=True):
            density = filled
    return density


def _fill(chosen: Tensor, tensor: Tensor) -> Tensor:
    return tensor.masked_fill(tensor.isnan(), 0.0) if tensor is chosen else tensor


def _without_idle_entries(density: Density, first: FirstRun) -> Density:
    """Leave out the masked entries of a latent that nothing uses: padding, and what `obs_mask` has observed."""
    whole = [name for name, free in first.free.items() if first.shown[name] is free]
    masks = {name: mask for name in whole if isinstance(mask := entry_mask(first.sites[name]), Tensor)}
    if not masks:
        return density
    moves_density = density.layout.split(_moves_density(density))
    latents = dict(density.layout.latents)
    for name, mask in masks.items():
        site = first.sites[name]
        num_events = site["value"].numel() // math.prod(unwrap(site["fn"]).event_shape)
        has_prior = mask.expand(site["value"].shape).reshape(num_events, -1).any(1)
        is_used = has_prior | moves_density[name].reshape(num_events, -1).bool().any(1)
        if not is_used.all():
            active = is_used.repeat_interleave(latents[name].size // num_events).nonzero()[:, 0]
            latents[name] = replace(latents[name], active=active)
    if not any(latent.size for latent in latents.values()):
        raise InputError(f"Every entry of {quoted(list(latents))} is masked out, so there is no posterior to fit.")
    return replace(density, layout=Layout(latents.values()))


def _moves_density(density: Density) -> Tensor:
    """For each coordinate, whether the log joint, without Jacobians, has a gradient in it at any probe or block."""
    found = torch.zeros_like(density.layout.start(), dtype=torch.bool)
    for point in _probes(density) or [density.layout.start()]:
        point.requires_grad_()
        for blocks in _every_block(density.plates):
            value = density.value(point, blocks, jacobian=False)
            gradient = torch.autograd.grad(value, point, materialize_grads=True)[0]
            found |= gradient.nan_to_num(0.0) != 0
    return found


def _every_block(plates: Sequence[SubsampledPlate]) -> Iterator[dict[str, Block]]:
    """Each combination of one block from every subsampled plate."""
    for starts in itertools.product(*(plate.starts for plate in plates)):
        yield {p.name: p.block(start, p.num_real(start)) for p, start in zip(plates, starts, strict=True)}
