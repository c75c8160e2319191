"""A joint posterior draw of the discrete latents that a run sums out, by variable elimination.

The forward pass sums out one latent at a time, innermost plates first. The backward pass then draws each one, given
those that were summed out after it. For a chain this is forward filtering and backward sampling. Pyro's
``infer_discrete`` does the same, but vmap cannot run it, and it would take one pass for each posterior draw.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..potentials.pyro.enumeration import enumeration_id
from ..potentials.pyro.run import Run
from ..potentials.pyro.scoring import log_joint, site_log_prob
from ..potentials.pyro.sites import Site, vectorized_plates
from .repeating import Values


class _Table(NamedTuple):
    """Log weights, with a dimension for each of `latents` and then the model's batch dimensions."""

    latents: tuple[int, ...]
    """Each is an `enumeration_id`."""
    logs: Tensor


def draw_discrete(runs: Sequence[Run], shapes: Mapping[str, torch.Size], like: Tensor) -> Values:
    """One draw of the latents in `shapes`, from the finished `runs` of every path. `like` gives the working dtype."""
    by_path = []
    for run in runs:
        values = _draw_parallel(run, like)
        values |= {name: run.sites[name]["value"] for name in run.choices}
        by_path.append({name: values[name].reshape(shape) for name, shape in shapes.items()})
    if len(runs) == 1:
        return by_path[0]
    weights = torch.stack([like.new_zeros(()) + log_joint(run, like.dtype) for run in runs])
    chosen = _choose(weights, weights.shape)[None]
    return {name: torch.stack([values[name] for values in by_path]).index_select(0, chosen)[0] for name in shapes}


def _draw_parallel(run: Run, like: Tensor) -> Values:
    nesting = run.program.plate_nesting
    latents = {enumeration_id(site): site for name, site in run.sites.items() if name in run.program.parallel}
    tables = list(_tables(run.sites.values(), nesting, like.dtype)) if latents else []
    latest_first = list(reversed(latents))
    order = sorted(latest_first, key=lambda latent: -len(_plate_sizes(latents[latent])))

    conditionals = {}
    for latent in order:
        involved = [table for table in tables if latent in table.latents]
        tables = [table for table in tables if latent not in table.latents]
        joint = _combined(involved, latent, latents[latent], nesting, like)
        conditionals[latent] = joint
        tables.append(_Table(joint.latents[:-1], joint.logs.logsumexp(len(joint.latents) - 1)))

    indices: dict[int, Tensor] = {}
    for latent in reversed(order):
        logs = _given(conditionals[latent], indices)
        sizes = _plate_sizes(latents[latent])
        indices[latent] = _choose(logs, (len(logs), *(sizes.get(dim, 1) for dim in range(-nesting, 0))))
    return {site["name"]: _support(site)[indices[latent]] for latent, site in latents.items()}


def _tables(sites: Iterable[Site], nesting: int, dtype: torch.dtype) -> Iterable[_Table]:
    """The log density of each site that reads an enumerated latent. A scalar scale lies outside the sum, so it goes."""
    for site in sites:
        logs = site_log_prob(site)
        if logs is None or logs.ndim <= nesting:
            continue
        if isinstance(site["scale"], Tensor) and site["scale"].ndim > 0:
            logs = logs * site["scale"]
        dims = [dim for dim in range(-logs.ndim, -nesting) if logs.shape[dim] > 1]
        shape = (*(logs.shape[dim] for dim in dims), *logs.shape[logs.ndim - nesting :])
        yield _Table(tuple(site["infer"]["_dim_to_id"][dim] for dim in dims), logs.reshape(shape).to(dtype))


def _combined(tables: list[_Table], latent: int, site: Site, nesting: int, like: Tensor) -> _Table:
    """The sum of `tables`, with `latent` last, and with every batch dimension summed over that is not its plate."""
    latents = (*sorted({other for table in tables for other in table.latents} - {latent}), latent)
    foreign = [dim for dim in range(-nesting, 0) if dim not in _plate_sizes(site)]
    total = like.new_zeros((len(_support(site)), *[1] * nesting))
    for table in tables:
        logs = table.logs.sum(foreign, keepdim=True) if foreign else table.logs
        present = [table.latents.index(other) for other in latents if other in table.latents]
        logs = logs.permute([*present, *range(len(present), logs.ndim)])
        total = total + logs[tuple(slice(None) if other in table.latents else None for other in latents)]
    return _Table(latents, total)


def _given(table: _Table, indices: Mapping[int, Tensor]) -> Tensor:
    """The log weights of the table's last latent, at the drawn `indices` of its others."""
    logs = table.logs
    for latent in table.latents[:-1]:
        logs, index = torch.broadcast_tensors(logs, indices[latent])
        logs = logs.gather(0, index[:1])[0]
    return logs


def _choose(logs: Tensor, shape: Sequence[int]) -> Tensor:
    """An index along the first dimension for each entry of the others, by the Gumbel-max trick."""
    uniform = torch.rand(tuple(shape), dtype=logs.dtype, device=logs.device)
    return (logs - (-uniform.log()).log()).argmax(0)


def _support(site: Site) -> Tensor:
    return site["value"].reshape(-1, *site["fn"].event_shape)


def _plate_sizes(site: Site) -> dict[int, int]:
    """The size of each of the site's plates, by its dimension."""
    return {frame.dim: frame.size for frame in vectorized_plates(site)}
