"""From labelled tensors to an ``InferenceData`` under ArviZ 0.x, or a ``DataTree`` under 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...basics.errors import InputError, missing_extra, warn
from ...engine.layout import quoted
from .groups import OBSERVED, Groups
from .labels import Labelled, label


def import_arviz() -> Any:
    """The module, or a refusal that says how to install it."""
    try:
        import arviz
    except ImportError as error:
        raise missing_extra("to_arviz", "arviz", "arviz") from error
    return arviz


def to_arviz(groups: Groups, statistics: Mapping[str, Tensor], coords: Any, dims: Any) -> Any:
    """With a sampler's `statistics`, of shape (chains, draws), the draws are those chains, one after the other."""
    arviz = import_arviz()
    labelled = label(groups, coords, dims)
    _check_names(labelled)
    num_chains = len(statistics["diverging"]) if statistics else 1
    if statistics:
        labelled["sample_stats"] = {name: Labelled(values.flatten(), [], {}) for name, values in statistics.items()}
    with warnings.catch_warnings():
        # ArviZ takes more chains than draws for a mistake, but the sampler does run many short chains.
        warnings.filterwarnings("ignore", ".*(More chains|Found chain dimension to be longer)")
        # ArviZ takes one list of dims for each name, and a site's dims differ between groups, so they go singly.
        parts = {group: _convert(arviz, group, variables, num_chains) for group, variables in labelled.items()}
        if _is_version_0(arviz):
            return arviz.InferenceData(**{group: part[group] for group, part in parts.items()})
        return type(parts["posterior"]).from_dict({group: part[group].to_dataset() for group, part in parts.items()})


def _convert(arviz: Any, group: str, variables: Mapping[str, Labelled], num_chains: int) -> Any:
    arrays = {}
    dims = {}
    coords = {}
    for site, variable in variables.items():
        values = variable.values.detach().cpu()
        if group != OBSERVED:
            values = values.unflatten(0, (1 if group.startswith("prior") else num_chains, -1))
        arrays[_storable(site)] = values.numpy().copy()
        dims[_storable(site)] = list(map(_storable, variable.dims))
        coords.update({_storable(name): labels for name, labels in variable.coords.items()})
    if _is_version_0(arviz):
        return arviz.from_dict(**{group: arrays}, dims=dims, coords=coords)
    return arviz.from_dict({group: arrays}, dims=dims, coords=coords)


def _check_names(labelled: Mapping[str, Mapping[str, Labelled]]) -> None:
    sites = {site for variables in labelled.values() for site in variables}
    dims = {dim for variables in labelled.values() for variable in variables.values() for dim in variable.dims}
    names = sites | dims
    for name in {"chain", "draw"} & names:
        raise InputError(f"ArviZ reserves the name {name!r} for a dimension. Rename that site or plate.")
    for name in sites & dims:
        raise InputError(f"ArviZ would lose the site {name!r}, since a dimension has that name. Rename one of them.")
    if slashed := sorted(name for name in names if "/" in name):
        if clash := [name for name in slashed if _storable(name) in names]:
            raise InputError(f"netCDF cannot store the slash in {quoted(clash)}. Rename that site or plate.")
        warn(f"netCDF cannot store the slash in {quoted(slashed)}, so the export has a dot in its place.")


def _is_version_0(arviz: Any) -> bool:
    return arviz.__version__.startswith("0.")


def _storable(name: str) -> str:
    return name.replace("/", ".")
