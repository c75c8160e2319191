"""Running a model forwards on new arguments, with the latents that a fit knows held at its draws."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from pyro.infer import infer_discrete
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...basics.errors import InputError
from ...basics.tensors import list_tensors
from ...engine.batching import join
from ...engine.calls import succeeds
from ...engine.layout import quoted
from .density import Density
from .handlers import as_tensors
from .run import Program, Run
from .scoring import log_joint
from .sites import Site, is_data, is_discrete_latent, site_shape
from .supports import unwrap


class Forward(Run):
    """Draws every site that is not `known`, and any entries by which a known one has grown, from the model."""

    def __init__(self, program: Program, known: Mapping[str, Tensor], until: frozenset[str] | None = None) -> None:
        super().__init__(replace(program, parallel=frozenset()), {}, until=until)
        self.known = known
        self._rows: dict[str, Tensor] = {}

    def _process_message(self, msg: Any) -> None:
        if site_is_subsample(msg) and msg["value"] is not None and self.program.whole_plates:
            self._rows[msg["name"]] = msg["value"]
        super()._process_message(msg)

    def _on_plate(self, msg: Any) -> None:
        fn = msg["fn"]
        if fn.subsample_size is not None and fn.subsample_size < fn.size:
            raise InputError(
                f"The plate {msg['name']!r} shows {fn.subsample_size} random rows of {fn.size}, so a prediction would "
                "be for other rows at each draw. Give it subsample_size=None, or the whole size, when you predict."
            )

    def _on_latent(self, site: Site) -> None:
        name, shape = site["name"], site_shape(site)
        if name not in self.known:
            return
        value, events = self.known[name], site["fn"].event_dim
        for frame in site["cond_indep_stack"]:
            if frame.vectorized and frame.name in self._rows:
                value = value.index_select(frame.dim - events, self._rows[frame.name])
        if value.ndim != len(shape) or (events and value.shape != shape and unwrap(site["fn"]).event_shape):
            raise InputError(
                f"Site {name!r} had the shape {tuple(value.shape)} in the fit, and has {tuple(shape)} with these "
                "arguments. Only independent entries, such as those of a plate, can be added."
            )
        value = value[tuple(slice(size) for size in shape)]
        if value.shape != shape:
            try:
                fresh = site["fn"](*site["args"], **site["kwargs"])
            except NotImplementedError as error:
                raise InputError(f"Site {name!r} has new entries, and no proper prior to draw them from.") from error
            pads = [pad for old, new in zip(value.shape[::-1], shape[::-1], strict=True) for pad in (0, new - old)]
            known = torch.nn.functional.pad(torch.ones(value.shape, dtype=torch.bool, device=value.device), pads)
            value = torch.where(known, torch.nn.functional.pad(value, pads), fresh)
        site["value"] = value

    _on_discrete = _on_latent


def predict(
    density: Density, sites: Mapping[str, Site], points: Tensor, known: dict[str, Tensor], args: Any, kwargs: Any
) -> dict[str, Tensor]:
    """Every site but the factors, at each draw. `known` holds the constrained latents. Call it within `user_code`."""
    if names := _shared_discrete(sites):
        known = known | join(torch.stack, [_draw_discrete(density, names, point) for point in points])
    program = replace(density.program, args=args, kwargs=kwargs)
    converted = as_tensors((args, kwargs))
    has_arrays = len(list_tensors(converted)) > len(list_tensors((args, kwargs)))
    if has_arrays and not succeeds(Forward(program, {name: value[0] for name, value in known.items()}).execute):
        program = replace(program, args=converted[0], kwargs=converted[1])

    def run(values: dict[str, Tensor]) -> dict[str, Tensor]:
        found = Forward(program, values).execute().sites
        return {name: site["value"] for name, site in found.items() if site["fn"].event_shape != (0,)}

    rows = [{name: value[index] for name, value in known.items()} for index in range(len(points))]
    first = run(rows[0])
    try:
        return torch.vmap(run, randomness="different", chunk_size=max(1, 2**20 // _numbers(first)))(known)
    except Exception:  # vmap cannot sample every distribution. A real fault shows again in the loop.
        return join(torch.stack, [first, *map(run, rows[1:])])


def _numbers(values: Mapping[str, Tensor]) -> int:
    return max(1, sum(tensor.numel() for tensor in list_tensors(values)))


def _shared_discrete(sites: Mapping[str, Site]) -> list[str]:
    """The discrete latents that rows share. One that belongs to a single row is drawn anew for a new row."""
    rows = {frozenset(f.name for f in site["cond_indep_stack"]) for site in sites.values() if is_data(site)}
    plates = {name: frozenset(f.name for f in site["cond_indep_stack"]) for name, site in sites.items()}
    return [
        name for name, site in sites.items() if is_discrete_latent(site) and plates[name] not in rows - {frozenset()}
    ]


def _draw_discrete(density: Density, names: list[str], point: Tensor) -> dict[str, Tensor]:
    """One joint draw from their posterior, given the continuous latents."""
    program = density.program
    if density.plates:
        raise InputError(
            f"The discrete latents {quoted(names)} cannot be drawn from subsampled data. Drop subsample_size."
        )
    runs = [Run(program, density.layout.split(point), None, path).execute() for path in density.paths]
    weights = torch.stack([torch.as_tensor(log_joint(run, point.dtype)) for run in runs]).softmax(0)
    sites = runs[int(torch.multinomial(weights, 1))].sites
    values = {name: site["value"] for name, site in sites.items() if name not in program.parallel}
    if not program.parallel:
        return {name: values[name] for name in names}

    def model() -> None:
        with ExitStack() as stack:
            stack.enter_context(poutine.infer_config(config_fn=runs[0]._enumeration))
            stack.enter_context(poutine.condition(data={k: values[k] for k in (*runs[0].free, *density.paths[0])}))
            for handler in program.handlers:
                stack.enter_context(handler)
            program.model(*program.args, **program.kwargs)

    drawn = poutine.trace(infer_discrete(model, first_available_dim=-1 - program.plate_nesting)).get_trace().nodes
    return {name: drawn[name]["value"].reshape(site_shape(drawn[name])) for name in names}
