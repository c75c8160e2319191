"""A model's latent sites as plain data, from which a guide can place and constrain them without the model."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions.constraints import Constraint

from ...basics.errors import InputError
from ...engine.calls import try_out, user_code
from ...engine.layout import Latent
from .potential import PyroPotential
from .sites import Site, has_moving_support, has_support_by_row, is_discrete_latent, site_shape, vectorized_plates
from .supports import Image, support_of

Description = dict[str, Any]
"""Tensors and plain data only, so that ``torch.load(weights_only=True)`` opens it."""


def describe(potential: PyroPotential, hidden: Container[str] = ()) -> Description:
    """The latents with their plates and supports, the discrete sites, and the learned parameters."""
    block_sizes = {plate.name: plate.block_size for plate in potential.density.plates}
    latents = {
        name: _describe_latent(latent, potential.sites[name], block_sizes, name in hidden)
        for name, latent in potential.layout.latents.items()
    }
    frames = [frame for site in potential.sites.values() for frame in vectorized_plates(site)]
    nesting = max((-frame.dim for frame in frames), default=0)
    return {
        "latents": latents,
        "discrete": [name for name, site in potential.sites.items() if is_discrete_latent(site)],
        # The number of batch dimensions to which a prediction may pad the latents.
        "padding": nesting if _tolerates_padding(potential, nesting) else 0,
        "params": describe_parameters(potential),
    }


def _describe_latent(latent: Latent, site: Site, block_sizes: Mapping[str, int], is_hidden: bool) -> Description:
    """`block_sizes` has the `subsample_size` of each plate that chooses its own rows."""
    shape = site_shape(site)
    batch_shape = list(shape[: len(shape) - site["fn"].event_dim])
    plates = []
    subsampled = {}
    for frame in vectorized_plates(site):
        size = frame.size
        if frame.name in block_sizes or _holds_unshown_rows(latent, frame, len(batch_shape)):
            size = frame.full_size
            batch_shape[frame.dim] = size
            subsampled[frame.name] = block_sizes.get(frame.name)
        plates.append((frame.name, size, frame.dim))

    support = support_of(site["fn"])
    needs_a_run = has_moving_support(site) or isinstance(support, Image) or (subsampled and has_support_by_row(site))
    return {
        "start": latent.start.detach(),
        "active": latent.active,
        "batch_shape": batch_shape,
        "plates": plates,
        # The size of each subsample that the site is in, or None where the user passes its indices.
        "subsampled": subsampled,
        "hidden": is_hidden,
        "support": None if needs_a_run else pack_constraint(support),
    }


def _holds_unshown_rows(latent: Latent, frame: Any, num_batch_dims: int) -> bool:
    """Whether the latent has an entry for every row of a plate of which the user's `subsample` shows only some."""
    length = latent.start.shape[num_batch_dims + frame.dim]
    return length == frame.full_size and length > frame.size


def describe_parameters(potential: PyroPotential) -> Description:
    """The current value of each learned parameter, and its constraint if it is in the param store."""
    stored = potential.density.program.params
    values = potential.parameters.values()
    return {name: (x, pack_constraint(stored[name][1]) if name in stored else None) for name, x in values.items()}


def _tolerates_padding(potential: PyroPotential, nesting: int) -> bool:
    """Whether the density is the same when the latents have `nesting` batch dimensions. With ``X @ w`` it is not."""
    program = potential.density.program

    def log_joint(values: dict[str, Tensor]) -> Tensor:
        with user_code(grad=False):
            model = poutine.condition(program.model, values)
            for handler in reversed(program.handlers):
                model = handler(model)
            trace = poutine.trace(model).get_trace(*program.args, **program.kwargs)
            return torch.as_tensor(trace.log_prob_sum())

    offsets = torch.linspace(0, 0.1, potential.dim, device=potential.device).to(potential.start)
    draws = potential.constrain(potential.start[None] + offsets)
    plain = {}
    padded = {}
    for name in potential.layout.latents:
        site = potential.sites[name]
        shown_rows = tuple(slice(size) for size in site_shape(site))
        plain[name] = draws[name][0][shown_rows]
        num_missing = nesting + site["fn"].event_dim - plain[name].ndim
        padded[name] = plain[name][(None,) * num_missing]
    return try_out(lambda: torch.allclose(log_joint(padded), log_joint(plain), equal_nan=True)) is True


def pack_constraint(constraint: Any) -> Any:
    """A constraint as its class name and its attributes."""
    if isinstance(constraint, Constraint):
        return {"class": _name(type(constraint)), "state": {k: pack_constraint(v) for k, v in vars(constraint).items()}}
    if isinstance(constraint, (list, tuple)):
        return [pack_constraint(item) for item in constraint]
    return constraint.detach() if isinstance(constraint, Tensor) else constraint


def unpack_constraint(packed: Any) -> Any:
    """The inverse of `pack_constraint`. It builds only constraint classes that are already imported."""
    if isinstance(packed, list):
        return [unpack_constraint(item) for item in packed]
    if not isinstance(packed, dict):
        return packed
    kind = next((kind for kind in _subclasses(Constraint) if _name(kind) == packed["class"]), None)
    if kind is None:
        raise InputError(f"The saved guide uses the constraint {packed['class']!r}. Import the module that defines it.")
    constraint: Any = object.__new__(kind)
    vars(constraint).update({key: unpack_constraint(value) for key, value in packed["state"].items()})
    return constraint


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _subclasses(kind: type[Constraint]) -> Iterator[type[Constraint]]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
