"""The variables of a torch log-density: their start, their constraints and their Jacobians."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import IndependentTransform, Transform, biject_to
from torch.distributions.constraints import (
    Constraint,
    independent,
    lower_cholesky,
    positive_definite,
    positive_semidefinite,
)

from ..basics.errors import InputError, check_count
from ..basics.tensors import as_float_tensor
from ..engine.layout import Latent, Layout, quoted
from .matrix_bijections import LogCholesky

UNNAMED = "x"
"""The name, in tables and messages, of a variable that the user gave as a bare tensor."""


def by_name(draws: Any) -> dict[str, Tensor]:
    """Constrained draws as a dict, whether or not the user named them."""
    return draws if isinstance(draws, dict) else {UNNAMED: draws}


def bijection(name: str, constraint: Constraint) -> Transform:
    """The map from unconstrained space onto `constraint`."""
    try:
        return biject_to(constraint)
    except NotImplementedError as error:
        if isinstance(constraint, independent):
            inner = bijection(name, constraint.base_constraint)
            return IndependentTransform(inner, constraint.reinterpreted_batch_ndims)
        if isinstance(constraint, (type(lower_cholesky), type(positive_definite), type(positive_semidefinite))):
            return LogCholesky(square=not isinstance(constraint, type(lower_cholesky)))
        raise InputError(
            f"{name!r} has the support {constraint}, which no known bijection maps to the real line. "
            "Rewrite it in terms of other variables: a direction, for one, through ProjectedNormalReparam."
        ) from error


def core(transform: Transform) -> Transform:
    """`transform` without the wrappers that only sum its Jacobian over more dimensions."""
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return transform


def is_elementwise(transform: Transform) -> bool:
    """If so, it keeps every shape. Asking it for one can make torch import sympy, which outlasts most fits."""
    return core(transform).codomain.event_dim == 0


class Variables:
    """Maps flat unconstrained points to what the user's function takes: a tensor, or a dict of them."""

    def __init__(self, init: Any, constraints: Any = None) -> None:
        self.named = isinstance(init, Mapping)
        is_dimension = isinstance(init, numbers.Integral)
        if is_dimension:
            values = {UNNAMED: torch.zeros(check_count("The dimension", init))}
        else:
            values = dict(init) if self.named else {UNNAMED: init}
        self.transforms = _transforms(constraints, list(values), self.named)
        self.typed = not is_dimension and all(map(_has_float_dtype, values.values()))
        """Whether the user chose the dtype, as opposed to giving a dimension, lists or integers."""

        devices = {value.device for value in values.values() if isinstance(value, Tensor)}
        if len(devices) > 1:
            where = ", ".join(f"{name!r} on {v.device}" for name, v in values.items() if isinstance(v, Tensor))
            raise InputError(f"init has tensors on different devices ({where}). Move them to one device.")
        device = next(iter(devices), None)
        latents = []
        for name, value in values.items():
            if not isinstance(name, str):
                raise InputError(f"The keys of init must be strings, but got {name!r}.")
            start = as_float_tensor(f"init[{name!r}]" if self.named else "init", value, device)
            if name in self.transforms:
                start = _unconstrain(name, start, self.transforms[name], is_dimension)
            latents.append(Latent(str(name), start))
        self.layout = Layout(latents)
        if self.layout.dim == 0:
            raise InputError("init is empty, so there is nothing to fit. Give at least one number.")

    def restart(self, point: Tensor, dtype: torch.dtype | None = None) -> None:
        """Start from `point` instead, optionally with every variable in `dtype`."""
        starts = self.layout.split(point)
        self.layout = Layout(Latent(name, start.to(dtype or start.dtype)) for name, start in starts.items())

    def constrain(self, points: Tensor) -> tuple[Any, Tensor | float]:
        """The user's view of points of shape (..., d), and the log Jacobian, of shape (...)."""
        values = self.layout.split(points)
        log_jacobian: Tensor | float = 0.0
        for name, transform in self.transforms.items():
            free = values[name]
            values[name] = transform(free)
            log_jacobian += transform.log_abs_det_jacobian(free, values[name]).reshape(*points.shape[:-1], -1).sum(-1)
        return (values if self.named else values[UNNAMED]), log_jacobian


def _has_float_dtype(value: Any) -> bool:
    return "float" in str(getattr(value, "dtype", ""))


def _transforms(constraints: Any, names: list[str], named: bool) -> dict[str, Transform]:
    if constraints is None:
        return {}
    if isinstance(constraints, Constraint):
        constraints = dict.fromkeys(names, constraints)
    elif not (named and isinstance(constraints, Mapping)):
        raise InputError(
            "constraints must be a torch.distributions constraint, or a dict of them when init is a dict, "
            f"but got {constraints!r:.80}."
        )
    for name, constraint in constraints.items():
        if name not in names:
            raise InputError(f"constraints names {name!r}, but init holds only {quoted(names)}.")
        if not isinstance(constraint, Constraint):
            raise InputError(f"constraints[{name!r}] must be a torch.distributions constraint, not {constraint!r:.80}.")
    return {str(name): bijection(name, constraint) for name, constraint in constraints.items()}


def _unconstrain(name: str, value: Tensor, transform: Transform, shape_only: bool) -> Tensor:
    try:
        shape = transform.inverse_shape(value.shape)
        if transform.forward_shape(shape) != value.shape or value.ndim < transform.codomain.event_dim:
            raise ValueError("the shapes differ")
    except (ValueError, RuntimeError) as error:
        raise InputError(f"The shape {tuple(value.shape)} of {name!r} does not suit its constraint.") from error
    if shape_only:
        return value.new_zeros(shape)
    free = transform.inv(value)
    # A round trip catches what the inverse would quietly clamp or renormalise.
    if not free.isfinite().all() or not torch.allclose(transform(free), value, rtol=1e-3, atol=1e-5):
        raise InputError(
            f"The start of {name!r} is outside its constraint or on the boundary. "
            "init is in your own, constrained space: give a value strictly inside."
        )
    return free
