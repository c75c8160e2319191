"""The dtype in which a Pyro model runs.

A prior that is built from Python floats has the default dtype, whatever the data has. So the latents follow float64
data, and a model that mixes the two is run in whichever it accepts.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from ...engine.calls import failing_operation
from ...engine.layout import quoted
from . import checks
from .first_run import FirstRun
from .run import Program
from .sites import Site, tensors_in
from .supports import arguments

# float32 reaches from 1e-38 to 3e38. A scale within this many decades of one can be squared, with room for residuals.
SCALE_DECADES = 16


def run_in_suitable_dtype(program: Program, attempt: int) -> FirstRun:
    """The model's first run from start number `attempt`. Its distributions are widened if float32 cannot hold them."""
    first = _first_run(program, attempt)
    if any(map(_has_extreme_scale, first.sites.values())):
        return _first_run(replace(program, in_float64=True), attempt)
    return first


def _first_run(program: Program, attempt: int) -> FirstRun:
    """Try the latents in the dtypes of their priors, then all in float64, and then all in float32."""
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
