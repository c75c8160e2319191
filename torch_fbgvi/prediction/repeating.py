"""Repeating a run of the model: for every draw, by vmap where it can, and for every block of subsampled rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.distributions.util import broadcast_shape
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..basics.tensors import list_tensors, map_tensors
from ..engine.batching import join, quiet_vmap
from ..engine.calls import try_out
from ..potentials.pyro.run import Block
from ..potentials.pyro.sites import Site, site_shape, subsampled_axes
from ..potentials.pyro.subsampling import SubsampledPlate

Values = dict[str, Tensor]
"""By site name."""

# The memory that the draws of one vmapped run may take. Larger chunks would save little of the overhead of a run.
CHUNK_BYTES = 2**26

_FILLS = frozenset(["normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_", "bernoulli_"])


class _SeparateNoise(TorchFunctionMode):
    """Lets vmap run samplers that write their noise into a tensor that all the draws share.

    ``torch.empty(shape).normal_()`` is the usual one. The noise goes into a new tensor, and the shared one becomes NaN,
    so that code which reads it in place of the result cannot pass for right.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = getattr(function, "__name__", "")
        if operation == "binomial":  # Its result is shared if its counts are. Adding zero times noise parts them.
            args = tuple(x + 0 * torch.rand((), dtype=x.dtype, device=x.device) for x in args)
        elif operation in _FILLS and args and args[0].is_floating_point():
            shared, *others = args
            separate = torch.rand(shared.shape, dtype=shared.dtype, device=shared.device)
            shared.fill_(torch.nan)
            args = (separate, *others)
        return function(*args, **(kwargs or {}))


def draws_in_a_chunk(draw_bytes: int) -> int:
    """How many draws one vmapped run may hold."""
    return max(1, CHUNK_BYTES // max(1, draw_bytes))


def for_each_draw(function: Callable[[Values], Any], values: Values, num_draws: int, work_bytes: int = 0) -> Any:
    """The results of `function` for each draw of `values`, stacked. It may draw random numbers.

    `work_bytes` is the memory that one call needs beside its result.
    """

    def one(index: int) -> Any:
        return map_tensors(Tensor.detach, function({name: value[index] for name, value in values.items()}))

    def vectorised() -> Any:
        result_bytes = sum(tensor.numel() * tensor.element_size() for tensor in list_tensors(first))
        size = draws_in_a_chunk(work_bytes + result_bytes)
        counter = torch.empty(num_draws, device="cpu")  # vmap needs an input, even where `values` is empty.
        with quiet_vmap(), _SeparateNoise():
            run = torch.vmap(lambda draw, _: function(draw), randomness="different", chunk_size=size)
            return map_tensors(Tensor.detach, run(values, counter))

    first = one(0)
    found = try_out(vectorised)
    if isinstance(found, Exception) or _has_nan(found) != _has_nan(first):
        # vmap cannot sample every distribution. A real fault shows again in the loop.
        return join(torch.stack, [first, *map(one, range(1, num_draws))])
    return found


def _has_nan(results: Any) -> list[bool]:
    return [bool(tensor.isnan().any()) for tensor in list_tensors(results)]


def for_all_rows(
    function: Callable[[Mapping[str, Block]], dict[str, Any]],
    plates: Sequence[SubsampledPlate],
    sites: Mapping[str, Site],
) -> dict[str, Any]:
    """The results of `function` on every block of the subsampled `plates`, put together along each site's rows.

    Its results are by site name. Each tensor in them has a dimension of draws, and then the site's batch dimensions.
    """

    def joined(blocks: Mapping[str, Block], remaining: Sequence[SubsampledPlate]) -> dict[str, Any]:
        if not remaining:
            return function(blocks)
        plate, *others = remaining
        by_site: dict[str, list[Any]] = {}
        for start in plate.starts:
            for name, part in joined({**blocks, plate.name: plate.block(start, plate.num_real(start))}, others).items():
                by_site.setdefault(name, []).append(part)
        return {name: _along_plate(parts, plate, sites.get(name)) for name, parts in by_site.items()}

    return joined({}, plates)


def _along_plate(parts: list[Any], plate: SubsampledPlate, site: Site | None) -> Any:
    dims = {} if site is None else subsampled_axes(site, [plate.name])
    if site is None or not dims:
        return parts[0]
    axis = 1 + len(batch_shape(site)) + dims[plate.name]
    return join(lambda tensors: torch.cat(tensors, axis).narrow(axis, 0, plate.size), parts)


def batch_shape(site: Site) -> torch.Size:
    """The shape of the site's log density. Its data may have more dimensions than its distribution."""
    shape = broadcast_shape(site["value"].shape, site_shape(site))
    return torch.Size(shape[: len(shape) - len(site["fn"].event_shape)])
