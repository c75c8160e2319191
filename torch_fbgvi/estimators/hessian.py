"""The paper's stochastic estimator, and the smoothness β: both take Hessians from autograd."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.errors import FitError, InputError, check_count
from ..basics.tensors import make_generator, working_dtype
from ..families import Dense, Expectations, Matrix, from_plain
from ..families.normal_draws import normal
from ..gaussian import GaussianVariational
from ..potentials.base import Potential
from .base import Estimator

# The steps of power iteration in `smoothness`. Up to as many dimensions, a whole Hessian costs no more, and is used.
POWER_ITERATIONS = 200


def whitened_hessian_at(potential: Potential, point: Tensor, factor: Matrix) -> Tensor:
    """Lᵀ ∇²V(point) L, in the form of `factor`."""
    columns = factor.scale_tril().mT
    return factor.restrict(factor.pull(potential.hessian_products(point.expand_as(columns).contiguous(), columns)))


@dataclass(frozen=True)
class Hessian(Estimator):
    """∇V and the autograd Hessian at independent draws. With one draw, this is the paper's Stochastic FB-GVI.

    Args:
        num_draws: Draws to average over.
        control_variate: c in [0, 1]. The estimate of E∇V becomes ∇V(x) - c Σ⁻¹(x - m), which has the same mean,
            and at c = 1 no noise at the optimum of a Gaussian target.
    """

    num_draws: int = 1
    control_variate: float = 0.0

    def __post_init__(self) -> None:
        check_count("num_draws", self.num_draws)
        if not isinstance(self.control_variate, (int, float)) or not 0 <= self.control_variate <= 1:
            raise InputError(f"control_variate must be between 0 and 1, but got {self.control_variate!r}.")

    def __call__(self, potential: Potential, mean: Tensor, factor: Tensor, seed: int) -> Expectations:
        white = normal(self.num_draws, len(mean), make_generator(mean.device, seed), mean.dtype)
        root = from_plain(factor)
        points = mean + root.color(white)
        values, gradients, _ = potential.evaluate(points)
        gradient = gradients.mean(0)
        if self.control_variate:
            gradient = gradient - self.control_variate * root.push(white.mean(0))
        hessians = (whitened_hessian_at(potential, point, root) / len(points) for point in points)
        return Expectations(values.mean(), gradient, sum(hessians, torch.zeros_like(factor)))


def smoothness(
    potential: Potential, q: GaussianVariational | None = None, num_points: int = 32, seed: int = 0
) -> float:
    """Estimate β, the largest ‖∇²V‖, so that the paper's step size is ``1 / smoothness(potential)``.

    The estimate is the maximum over the mean of `q` and draws from it. It is a lower bound on the true β,
    which many posteriors do not have: a scale parameter makes ∇²V unbounded.

    Args:
        potential: The target.
        q: Where to look. The default is unit variance around the potential's start.
        num_points: How many points to look at.
        seed: Seeds the draws.
    """
    dtype = working_dtype(potential.device)
    generator = make_generator(potential.device, seed, "smoothness")
    if q is not None and q.dim != potential.dim:
        raise InputError(f"q has dimension {q.dim}, but the potential has {potential.dim}. Build q from potential.dim.")
    mean = (potential.start if q is None else q.mean.detach()).to(dtype)
    white = normal(check_count("num_points", num_points), potential.dim, generator, dtype)
    white[0] = 0
    points = mean + (white if q is None else q._root.to(dtype).color(white))
    norms = _hessian_norms(potential, points, generator)
    if not norms:
        raise FitError("The Hessian is not finite at any point tried. Pass a q that lies where the density is smooth.")
    return max(norms)


def _hessian_norms(potential: Potential, points: Tensor, generator: torch.Generator) -> list[float]:
    """The spectral norm of ∇²V at each of `points` where it is finite."""
    if potential.dim <= POWER_ITERATIONS:
        identity = Dense(torch.ones_like(points[0]).diag())
        hessians = [whitened_hessian_at(potential, point, identity) for point in points]
        return [float(torch.linalg.eigvalsh(hessian).abs().max()) for hessian in hessians if hessian.isfinite().all()]
    vectors = normal(len(points), potential.dim, generator, points.dtype)
    for _ in range(POWER_ITERATIONS):
        vectors = potential.hessian_products(points, torch.nn.functional.normalize(vectors, dim=1, eps=1e-30))
    return [float(norm) for norm in vectors.norm(dim=1) if norm.isfinite()]
