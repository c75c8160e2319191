"""The names of each site's dimensions, and the labels along them, from its plates and the caller's choices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

from torch import Tensor

from ...basics.errors import InputError
from ...engine.layout import quoted
from .groups import OBSERVED, Groups, Variable


class Labelled(NamedTuple):
    """One site in one group, without its masked rows."""

    values: Tensor
    dims: list[str]
    """For the dimensions after that of the draws."""
    coords: dict[str, Any]


def label(groups: Groups, coords: Any, dims: Any) -> dict[str, dict[str, Labelled]]:
    """By group and site. `coords` and `dims` are the arguments of `to_arviz`."""
    coords = _as_mapping("coords", coords)
    dims = _as_mapping("dims", dims)
    if unknown := [name for name in dims if name not in groups.plates]:
        raise InputError(f"dims names {quoted(unknown)}, but the sites are {quoted(list(groups.plates), 12)}.")
    names = {site: _dimension_names(site, plates, dims.get(site)) for site, plates in groups.plates.items()}
    known = list(dict.fromkeys(name for own in names.values() for name in own))
    if unknown := [name for name in coords if name not in known]:
        raise InputError(
            f"coords names {quoted(unknown)}, but the dimensions are {quoted(known, 12) or 'none'}. "
            "Use the name of a plate, or name the dimension in dims."
        )
    sizes = {name: _length(name, labels) for name, labels in coords.items()}
    found: dict[str, dict[str, Labelled]] = {}
    for group, variables in groups.variables.items():
        first = 0 if group == OBSERVED else 1
        own_sizes = dict(sizes)
        for site, variable in variables.items():
            own = names[site][: variable.values.ndim - first]  # A log likelihood has no event dimensions.
            _check_sizes(site, dict(zip(own, variable.values.shape[first:], strict=True)), own_sizes)
            found.setdefault(group, {})[site] = _without_gaps(site, variable, own, coords)
    return found


def _as_mapping(name: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict, but got {given!r:.80}.")
    return given or {}


def _length(name: str, labels: Any) -> int:
    if isinstance(labels, str) or not isinstance(labels, Sized):
        raise InputError(f"coords must give a list of labels for {name!r}, but got {labels!r:.80}.")
    return len(labels)


def _dimension_names(site: str, plates: Sequence[str | None], given: Sequence[str] | str | None) -> list[str]:
    """`given` names every dimension, or else those that no plate names."""
    if given is None:
        return [plate or f"{site}_dim_{axis}" for axis, plate in enumerate(plates)]
    given = [given] if isinstance(given, str) else list(given)
    if len(given) == plates.count(None):
        others = iter(given)
        given = [plate or next(others) for plate in plates]
    if len(given) != len(plates) or len(set(given)) < len(given):
        raise InputError(f"Site {site!r} has {len(plates)} dimensions, but dims gives {given}. Give each its own name.")
    return given


def _check_sizes(site: str, own: Mapping[str, int], sizes: dict[str, int]) -> None:
    """Refuse a dimension that has another length in `sizes`, and add the others to it."""
    for name, size in own.items():
        if sizes.setdefault(name, size) != size:
            raise InputError(
                f"Site {site!r} has {size} entries along {name!r}, where coords or another site has {sizes[name]}. "
                "Give one label for each entry, and use dims to name dimensions of different lengths apart."
            )


def _without_gaps(site: str, variable: Variable, dims: list[str], coords: Mapping[str, Any]) -> Labelled:
    """The observed rows lie along a dimension of their own, with the labels that they had among all the rows."""
    values, seen = variable
    labels = {name: _as_labels(coords[name]) for name in dims if name in coords}
    if seen is None or seen.all():
        return Labelled(values, dims, labels)
    name = f"{site}_seen"
    others = dims[seen.ndim :]
    places = seen.flatten().nonzero()[:, 0].tolist()
    if seen.ndim == 1 and dims[0] in labels:
        places = [labels[dims[0]][place] for place in places]
    has_draws = values.ndim > len(dims)
    kept = values[:, seen] if has_draws else values[seen]
    return Labelled(kept, [name, *others], {name: places} | {dim: labels[dim] for dim in others if dim in labels})


def _as_labels(labels: Any) -> list[Any]:
    return labels.tolist() if isinstance(labels, Tensor) else list(labels)
