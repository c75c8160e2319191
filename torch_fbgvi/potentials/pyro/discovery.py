"""From a model and its arguments to a `Density` that is finite at its start, or to a refusal."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...basics.errors import FBGVIError, InputError
from ...basics.tensors import list_tensors, make_generator, map_tensors, working_dtype
from ...engine.calls import failing_operation, is_numerical, may_be_numerical
from ...engine.layout import Latent, Layout, quoted
from ...families.draws import normal
from . import checks
from .density import Density
from .discrete import with_enumeration
from .handlers import as_tensors
from .run import Program
from .scoring import entry_mask, site_log_prob
from .scout import STARTS, Scout
from .sites import has_moving_support, is_data, tensors_in
from .subsampling import group_blocks
from .supports import support_of, unwrap

# Rows of a subsampled plate that one vmapped run covers. Enough to hide the Python overhead of a run.
GROUP_ROWS = 2**14


class _BadStartError(ArithmeticError):
    """The density is unusable at this start. Another may do."""


class _NoLatentsError(InputError, RuntimeError):
    """Pyro's own guides raise a RuntimeError for this."""


def discover(program: Program) -> tuple[Density, Scout]:
    """Examine the model, within `user_code` and with gradients on. Arrays become tensors if it needs that."""
    try:
        return _discover(program)
    except Exception as error:
        args, kwargs = as_tensors((program.args, program.kwargs))
        if len(list_tensors([args, kwargs])) > len(list_tensors([program.args, program.kwargs])):
            return discover(replace(program, args=args, kwargs=kwargs))
        if not isinstance(error, FBGVIError) and failing_operation(Scout(program, 0).execute).leaves_torch:
            raise InputError(
                "The model hands a latent to NumPy, or multiplies it by an array or a pandas column, which loses its "
                "gradient. Convert that data with torch.as_tensor, or pass it to the model as an argument."
            ) from error
        raise


def _discover(program: Program) -> tuple[Density, Scout]:
    first: Exception | None = None
    for attempt in range(len(STARTS)):
        try:
            scout = _scout(program, attempt)
            return _examine(scout), scout
        except Exception as error:
            if not may_be_numerical(error):
                raise
            first = first or error
    assert first is not None
    if not is_numerical(first):
        # The same kind of exception everywhere is a bug in the model, and its traceback is the best report.
        raise first
    raise InputError(
        f"Found no finite point to start from in {len(STARTS)} tries: {str(first).rstrip('.')}. Check the data for "
        "NaN, and give each latent a prior whose support keeps the model valid."
    ) from (None if isinstance(first, _BadStartError) else first)


def _scout(program: Program, attempt: int) -> Scout:
    """Run the model with the dtypes that suit it: priors built from Python floats follow float64 data."""
    scouts, failure = [], None
    for dtype in (None, torch.float64, torch.float32):
        scout = Scout(program, attempt, dtype)
        try:
            scout.execute()
        except RuntimeError as error:
            operation = failing_operation(Scout(program, attempt, dtype).execute)
            if len(operation.devices) > 1:
                where = quoted(list(scout.sites)[-1:]) or "the start"
                raise checks.device_mismatch(f"after {where}, {' meets '.join(operation.devices)}") from error
            if not operation.mixes_dtypes:
                raise
            failure = failure or error
        else:
            scouts.append(scout)
        if scouts and (dtype is not None or not _mixes_dtypes(scout)):
            return scouts[-1]
    assert failure is not None
    raise failure


def _mixes_dtypes(scout: Scout) -> bool:
    found = tensors_in([(site["fn"], site["value"]) for site in scout.sites.values()])
    return any(t.dtype == torch.float64 for t in found) and any(v.dtype != torch.float64 for v in scout.free.values())


def _examine(scout: Scout) -> Density:
    if not any(value.numel() for value in scout.free.values()):
        raise _NoLatentsError(
            "The model has no continuous latent sites, so there is no posterior to fit. "
            "Add a pyro.sample without obs=, or use SVI for a model that has only parameters."
        )
    for site in scout.sites.values():
        if fault := checks.invalid_argument(site):
            raise _BadStartError(fault)
    density = Density(
        scout.program,
        Layout(Latent(str(name), value.detach()) for name, value in scout.free.items()),
        frozenset(n for n, s in scout.sites.items() if is_data(s) and has_moving_support(s)),
        plates=tuple(scout.plates.values()),
    )
    if scout.discrete:
        density = with_enumeration(density, scout)
    if density.plates:
        density = _with_groups(density)
        _check_every_block(density, scout)
    density = _with_finite_gradient(density, scout)
    for site in scout.sites.values():
        checks.warn_of_outer_product(site)
    return _without_idle_entries(density, scout)


def _value_and_gradient(density: Density) -> tuple[Tensor, Tensor]:
    start = density.layout.start()
    point = start.to(working_dtype(start.device)).requires_grad_()
    value, gradient = point.new_zeros(()), torch.zeros_like(point)
    for term in density.terms():
        part = term(point)
        value += part.detach()
        if part.requires_grad:
            gradient += torch.autograd.grad(part, point, materialize_grads=True)[0]
    return value, gradient


def _with_groups(density: Density) -> Density:
    """Run many blocks of the subsampled plates at once, if vmap can batch the model over its indices."""
    rows = math.prod(plate.block_size for plate in density.plates)
    grouped = replace(density, group_size=max(1, GROUP_ROWS // rows))
    try:
        grouped.terms()[0](density.layout.start())
    except Exception:
        return density
    return grouped


def _check_every_block(density: Density, scout: Scout) -> None:
    """The scout saw one block of data. Find any other that breaks a support, and let a scout say how."""
    data = frozenset(name for name, site in scout.sites.items() if is_data(site) and _has_checkable_support(site))
    strict = replace(density, moving_supports=data)
    for group, term in zip(group_blocks(density.plates, density.group_size), strict.terms(), strict=True):
        with torch.no_grad():
            if term(density.layout.start()).isfinite():
                continue
        for starts in group.starts:
            Scout(scout.program, scout.attempt, scout.dtype, density.blocks_at(starts, group.num_real)).execute()


def _has_checkable_support(site: Any) -> bool:
    try:
        return support_of(site["fn"]).check(site["value"]) is not None
    except (NotImplementedError, ValueError):
        return False


def _with_finite_gradient(density: Density, scout: Scout) -> Density:
    value, gradient = _value_and_gradient(density)
    if not value.isfinite():
        scores = {name: site_log_prob(site, name in density.moving_supports) for name, site in scout.sites.items()}
        broken = [name for name, score in scores.items() if score is not None and not score.isfinite().all()]
        raise _BadStartError(f"the log density{f' of site {quoted(broken)}' if broken else ''} is not finite")
    # A NaN predictor in a masked row spoils the gradient alone. Zeros in its place change nothing else.
    program = density.program
    for tensor in [] if gradient.isfinite().all() else list_tensors([program.args, program.kwargs]):
        if tensor.isnan().any():
            args, kwargs = map_tensors(functools.partial(_fill, tensor), (program.args, program.kwargs))
            filled = replace(density, program=replace(program, args=args, kwargs=kwargs))
            filled_value, filled_gradient = _value_and_gradient(filled)
            if filled_value == value:
                density, program, gradient = filled, filled.program, filled_gradient
    if not gradient.isfinite().all():
        masked = [name for name, site in scout.sites.items() if isinstance(entry_mask(site), Tensor)]
        hint = (
            f" (a NaN predictor in a masked row of {quoted(masked)} does that: use torch.nan_to_num)" if masked else ""
        )
        raise _BadStartError(
            f"the gradient in {density.layout.names_along(~gradient.isfinite() * 1.0)} is not finite{hint}"
        )
    return density


def _fill(chosen: Tensor, tensor: Tensor) -> Tensor:
    return tensor.masked_fill(tensor.isnan(), 0.0) if tensor is chosen else tensor


def _without_idle_entries(density: Density, scout: Scout) -> Density:
    """Leave out the masked entries of a latent that nothing uses: padding, and what `obs_mask` has observed."""
    whole = [name for name, free in scout.free.items() if scout.shown[name] is free]
    masks = {name: mask for name in whole if isinstance(mask := entry_mask(scout.sites[name]), Tensor)}
    if not masks:
        return density
    layout, start = density.layout, density.layout.start()
    # Away from the start, where a zero gradient may be an accident of symmetry.
    point = (start + 0.1 * normal(1, layout.dim, make_generator(start.device, "idle"), start.dtype)[0]).requires_grad_()
    value = density.value(point, density.first_blocks(), jacobian=False)
    gradients = layout.split(torch.autograd.grad(value, point, materialize_grads=True)[0])
    latents = dict(layout.latents)
    for name, mask in masks.items():
        site = scout.sites[name]
        events = site["value"].numel() // math.prod(unwrap(site["fn"]).event_shape)
        used = mask.expand(site["value"].shape).reshape(events, -1).any(1)
        used = used | (gradients[name].reshape(events, -1) != 0).any(1)
        if not used.all():
            active = used.repeat_interleave(latents[name].size // events).nonzero()[:, 0]
            latents[name] = replace(latents[name], active=active)
    if not any(latent.size for latent in latents.values()):
        raise InputError(f"Every entry of {quoted(list(latents))} is masked out, so there is no posterior to fit.")
    return replace(density, layout=Layout(latents.values()))
