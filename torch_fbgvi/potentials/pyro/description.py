"""A model's latent sites as plain data, from which a guide can place and constrain them without the model."""

from __future__ import annotations

from collections.abc import Container, Iterator
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions.constraints import Constraint

from ...basics.errors import InputError
from ...engine.calls import try_out, user_code
from .potential import PyroPotential
from .sites import has_moving_support, is_discrete_latent, site_shape, tensors_in
from .supports import Image, support_of

Description = dict[str, Any]
"""Tensors and plain data only, so that ``torch.load(weights_only=True)`` opens it."""


def describe(potential: PyroPotential, hidden: Container[str] = ()) -> Description:
    """The latents with their plates and supports, the discrete sites, and the learned parameters."""
    latents, sizes = {}, {plate.name: plate.block_size for plate in potential.density.plates}
    for name, latent in potential.layout.latents.items():
        site = potential.sites[name]
        shape, support = site_shape(site), support_of(site["fn"])
        frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        batch_shape, subsampled = list(shape[: len(shape) - site["fn"].event_dim]), {}
        for frame in frames:
            if (
                frame.name in sizes
                or (frame.full_size or 0) == latent.start.shape[len(batch_shape) + frame.dim] > frame.size
            ):
                batch_shape[frame.dim], subsampled[frame.name] = frame.full_size, sizes.get(frame.name)
        by_row = subsampled and any(tensor.ndim for tensor in tensors_in(support))
        latents[name] = {
            "start": latent.start.detach(),
            "active": latent.active,
            "batch_shape": batch_shape,
            "plates": [(f.name, f.full_size if f.name in subsampled else f.size, f.dim) for f in frames],
            # The size of each subsample that the site is in, or None where the user passes its indices.
            "subsampled": subsampled,
            "hidden": name in hidden,
            # None for a support that has to come from a run of the model.
            "support": None
            if by_row or has_moving_support(site) or isinstance(support, Image)
            else pack_constraint(support),
        }
    frames = [frame for site in potential.sites.values() for frame in site["cond_indep_stack"] if frame.vectorized]
    nesting = max((-frame.dim for frame in frames), default=0)
    return {
        "latents": latents,
        "discrete": [n for n, s in potential.sites.items() if is_discrete_latent(s)],
        "padding": nesting if _tolerates_padding(potential, nesting) else 0,
        "params": describe_parameters(potential),
    }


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

    draws = potential.constrain(
        potential.start[None] + torch.linspace(0, 0.1, potential.dim, device=potential.device).to(potential.start)
    )
    plain = {
        name: draws[name][0][tuple(map(slice, site_shape(potential.sites[name])))] for name in potential.layout.latents
    }
    missing = {name: nesting + potential.sites[name]["fn"].event_dim - value.ndim for name, value in plain.items()}
    padded = {name: value[(None,) * missing[name]] for name, value in plain.items()}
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
