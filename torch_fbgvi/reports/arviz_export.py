"""Draws as ArviZ data."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import InputError, missing_extra, warn
from ..engine.layout import quoted
from ..potentials.base import Potential
from ..potentials.pyro.observations import observe, plate_names
from ..potentials.pyro.potential import PyroPotential
from ..potentials.variables import by_name


def to_arviz(potential: Potential, points: Tensor, seed: int, statistics: dict[str, Tensor] | None = None) -> Any:
    """An ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x.

    With a sampler's `statistics`, of shape (chains, draws), the points are those chains, one after the other.
    """
    try:
        import arviz
    except ImportError as error:
        raise missing_extra("to_arviz", "arviz", "arviz") from error
    with torch.no_grad():
        draws = by_name(potential.constrain(points))
    groups, data, dims = {"posterior": draws}, {}, {}
    if isinstance(potential, PyroPotential):
        found = observe(potential, points, seed)
        groups.update(posterior_predictive=found.replicates, log_likelihood=found.log_likelihoods)
        data = found.data
        dims = {name: plate_names(potential.sites[name], value.shape[1:]) for name, value in draws.items()} | found.dims
    for name in {"chain", "draw"} & {*draws, *data, *(dim for names in dims.values() for dim in names)}:
        raise InputError(f"ArviZ reserves the name {name!r} for a dimension. Rename that site or plate.")

    names = {*draws, *data, *(dim for names in dims.values() for dim in names)}
    if slashed := sorted(name for name in names if "/" in name):
        if clash := [name for name in slashed if _storable(name) in names]:
            raise InputError(f"netCDF cannot store the slash in {quoted(clash)}. Rename that site or plate.")
        warn(f"netCDF cannot store the slash in {quoted(slashed)}, so the export has a dot in its place.")
    dims = {_storable(name): list(map(_storable, own)) for name, own in dims.items()}

    chains = len(statistics["diverging"]) if statistics else 1
    groups = {group: {k: v.unflatten(0, (chains, -1)) for k, v in sites.items()} for group, sites in groups.items()}
    groups["sample_stats"] = statistics or {}
    parts = []
    # A log likelihood has no event dimensions, and ArviZ takes one list of dims for each name, so groups go singly.
    for group, sites in {**groups, "observed_data": data}.items():
        arrays = {_storable(name): value.detach().cpu().numpy() for name, value in sites.items()}
        leading = 0 if group == "observed_data" else 2
        own = {name: dims[name][: array.ndim - leading] for name, array in arrays.items() if name in dims}
        if arrays:
            parts.append((group, arrays, own))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(More chains|Found chain dimension to be longer)")  # Lockstep chains are.
        return _joined(arviz, parts)


def _joined(arviz: Any, parts: list[Any]) -> Any:
    if arviz.__version__.startswith("0."):
        return arviz.concat(*(arviz.from_dict(**{group: arrays}, dims=own) for group, arrays, own in parts), copy=False)
    trees = [(group, arviz.from_dict({group: arrays}, dims=own)) for group, arrays, own in parts]
    return type(trees[0][1]).from_dict({group: tree[group].to_dataset() for group, tree in trees})


def _storable(name: str) -> str:
    return name.replace("/", ".")
