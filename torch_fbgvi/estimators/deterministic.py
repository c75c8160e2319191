"""Estimators without noise: closed forms and cubature."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.errors import InputError, check_count
from ..families import Expectations, from_plain
from ..families.normal_draws import gauss_hermite
from ..potentials.base import Potential
from ..potentials.closed_form import ClosedFormPotential
from .base import Estimator

# A tensor grid beyond this takes minutes a step, where a few hundred draws would do as well.
MAX_GRID_POINTS = 10**6


@dataclass(frozen=True)
class Cubature(Estimator):
    """A fixed quadrature rule on gradients.

    Args:
        order: None for the 2d points m ± √d L eᵢ, which are exact for a Gaussian target. An integer k ≥ 2 gives
            the Gauss-Hermite grid of kᵈ points, exact for a polynomial V of degree below 2k.
    """

    order: int | None = None
    deterministic = True

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count("order", self.order, minimum=2)

    def __call__(self, potential: Potential, mean: Tensor, factor: Tensor, seed: int = 0) -> Expectations:
        white, weights = self._rule(mean)
        root = from_plain(factor)
        values, gradients, _ = potential.evaluate(mean + root.color(white))
        cross = root.cross(white, gradients * weights[:, None])
        return Expectations(weights @ values, weights @ gradients, root.curvature(cross))

    def _rule(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened points, of shape (n, d), and their weights."""
        dim = len(mean)
        if self.order is None:
            axes = mean.new_full((dim,), math.sqrt(dim)).diag()
            return torch.cat([axes, -axes]), mean.new_full((2 * dim,), 1 / (2 * dim))
        if self.order**dim > MAX_GRID_POINTS:
            raise InputError(
                f"Cubature(order={self.order}) in {dim} dimensions needs more than {MAX_GRID_POINTS:,} points. "
                "Lower the order, or use Cubature() or the default estimator."
            )
        nodes, weights = gauss_hermite(self.order, mean.device)
        grid_nodes = torch.cartesian_prod(*[nodes] * dim).reshape(-1, dim)
        grid_weights = torch.cartesian_prod(*[weights] * dim).reshape(-1, dim).prod(1)
        return grid_nodes.to(mean), grid_weights.to(mean)


@dataclass(frozen=True)
class Exact(Estimator):
    """Expectations in closed form.

    Args:
        function: Maps (mean, covariance) to (E∇V, E∇²V), of shapes (d,) and (d, d), with E V as an optional third
            item. Without that item the ELBO is estimated by `Cubature`. `GaussianPotential` and `LogisticPotential`
            need no function.
    """

    function: Callable[[Tensor, Tensor], Sequence[Tensor]] | None = None
    deterministic = True

    def __call__(self, potential: Potential, mean: Tensor, factor: Tensor, seed: int = 0) -> Expectations:
        if self.function is None:
            if not isinstance(potential, ClosedFormPotential):
                raise InputError(
                    "This potential has no closed-form expectations. Pass them as Exact(function), or use Cubature()."
                )
            return potential.expectations(mean, factor)
        root = from_plain(factor)
        scale_tril = root.scale_tril().to(potential.dtype)
        returned = self.function(mean.to(scale_tril), scale_tril @ scale_tril.mT)
        found = [torch.as_tensor(x, device=mean.device).detach().to(mean) for x in returned]
        dim = len(mean)
        shapes = [tuple(x.shape) for x in found]
        if shapes not in ([(dim,), (dim, dim)], [(dim,), (dim, dim), ()]):
            raise InputError(
                f"Exact's function must return shapes ({dim},), ({dim}, {dim}) and optionally (), not {shapes}."
            )
        value = found[2] if len(found) == 3 else Cubature()(potential, mean, factor).value
        gradient, hessian = found[:2]
        return Expectations(value, gradient, root.restrict(root.pull(root.pull(hessian).mT)))
