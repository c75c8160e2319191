"""The map that a warm-up learns from its draws and their gradients, so that the chains see a standard normal.

It has two layers. The outer one takes the skew out of each coordinate. The inner one is linear: a scale for each
coordinate, and a full matrix within a few directions. Scales are the geometric mean of what the draws and the
gradients say, as in nutpie (Seyboldt, Carlson and Carpenter), which is exact for a Gaussian on very few draws.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..engine.coordinates import Mapped
from ..engine.target import Target
from ..families import Factor
from ..families.normal_draws import normal


@dataclass(frozen=True)
class _Learning:
    bend_width: float = 2.0
    """In sds. Beyond it, the skew's map is nearly linear."""
    most_tilt: float = 0.75
    """The map's slopes in the two tails are one plus and one minus the tilt."""
    slope_per_tilt: float = 2.6
    """How much of the bend shows in the gradient: 3 at the centre, and 2 in the tails."""
    draws_per_direction: int = 3
    """With this many draws for each coordinate, the matrix covers all of them."""
    always_directions: int = 16
    """Up to this dimension it does so on any number of draws."""
    most_directions: int = 160
    """Beyond this dimension it never does, since its products would cost more than most models."""
    principal_directions: int = 4
    """Otherwise it covers this many of the widest directions and of the stiffest, and the leading coordinates."""
    prior_draws: float = 2.0
    """The weight of the identity in that matrix, beside the draws."""


LEARNING = _Learning()


class Affine:
    """x = m + Lz."""

    def __init__(self, mean: Tensor, factor: Factor) -> None:
        self._mean = mean
        self._factor = factor
        self._log_determinant = factor.log_determinant()

    def forward(self, white: Tensor) -> Mapped:
        return Mapped(self._mean + self._factor.color(white), self._log_determinant, self._factor.pull)


class Skew:
    """y = centre + sd (v + tilt (√(v² + w²) - w)), for each coordinate."""

    def __init__(self, centre: Tensor, sd: Tensor, tilt: Tensor) -> None:
        width = LEARNING.bend_width
        self._sd = sd
        self._tilt = tilt
        self._origin = centre - sd * tilt * width
        self._tilted_sd = sd * tilt
        self._squared_width = sd.new_tensor(width**2)
        self._steepest_bend = width**2 * self._tilted_sd

    def forward(self, white: Tensor, with_determinant: bool = True) -> Mapped:
        """Without the determinant, zero takes its place. The gradients still count it."""
        nearness = torch.addcmul(self._squared_width, white, white).rsqrt_()  # 1 / √(v² + w²)
        slope = torch.addcmul(self._sd, white * nearness, self._tilted_sd)
        points = torch.addcmul(self._origin, white, self._sd).addcdiv_(self._tilted_sd, nearness)

        def pull(gradients: Tensor) -> Tensor:
            return (gradients * slope).addcmul_(nearness.pow(3).div_(slope), self._steepest_bend, value=-1)

        return Mapped(points, slope.log().sum(1) if with_determinant else points.new_zeros(()), pull)

    def inverse(self, points: Tensor) -> Tensor:
        shifted = (points - self._origin) / self._sd
        squeeze = 1 - self._tilt.square()
        return (shifted - self._tilt * (shifted.square() + squeeze * self._squared_width).sqrt()) / squeeze


@dataclass(frozen=True)
class Linear:
    """v = centre + scale (u + B (M - I) Bᵀ u), where the r columns of B are orthonormal and M is symmetric."""

    centre: Tensor
    scale: Tensor
    basis: Tensor
    matrix: Tensor

    @functools.cached_property
    def _change(self) -> Tensor:
        """(M - I) Bᵀ."""
        return self.matrix @ self.basis.mT - self.basis.mT

    def _mixed(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows, rows @ self.basis, self._change)

    def color(self, white: Tensor) -> Tensor:
        return torch.addcmul(self.centre, self._mixed(white), self.scale)

    def pull(self, gradients: Tensor) -> Tensor:
        return self._mixed(gradients * self.scale)

    def inverse(self, points: Tensor) -> Tensor:
        undoing = replace(self, matrix=torch.linalg.inv(self.matrix))
        return undoing._mixed((points - self.centre) / self.scale)


class Preconditioner:
    """From the chains' coordinates u to those of the target."""

    def __init__(self, linear: Linear, skew: Skew | None = None) -> None:
        self.dtype = linear.centre.dtype
        self._linear = linear
        self._skew = skew
        self._log_determinant = linear.scale.log().sum() + torch.linalg.slogdet(linear.matrix)[1]

    @classmethod
    def identity(cls, like: Tensor) -> Preconditioner:
        """For points like this one, of shape (d,)."""
        return cls.of_marginal(like, like.new_zeros(0, dtype=torch.long), like[:0], like.new_zeros(0, 0))

    @classmethod
    def of_marginal(cls, like: Tensor, indices: Tensor, mean: Tensor, covariance: Tensor) -> Preconditioner:
        """With these moments for a few coordinates, and the others as they are."""
        centre = torch.zeros_like(like).index_copy_(0, indices, mean)
        basis = _unit_vectors(indices, like)
        return cls(Linear(centre, torch.ones_like(like), basis, _power(covariance, 0.5)))

    def forward(self, white: Tensor) -> Mapped:
        points = self._linear.color(white)
        if self._skew is None:
            return Mapped(points, self._log_determinant, self._linear.pull)
        points, log_determinant, pull = self._skew.forward(points)
        return Mapped(points, log_determinant + self._log_determinant, lambda rows: self._linear.pull(pull(rows)))

    def gradients(self, target: Target, white: Tensor) -> Tensor:
        """Of the `target` in the chains' coordinates, with none of the work that only its value needs."""
        points = self._linear.color(white)
        if self._skew is None:
            return self._linear.pull(target.gradients(points))
        points, _, pull = self._skew.forward(points, with_determinant=False)
        return self._linear.pull(pull(target.gradients(points)))

    def inverse(self, points: Tensor) -> Tensor:
        """u for points of the target."""
        return self._linear.inverse(points if self._skew is None else self._skew.inverse(points))


def learn(draws: Tensor, gradients: Tensor, leading: Tensor, generator: torch.Generator) -> Preconditioner:
    """From draws and gradients of shape (n, d). The `leading` coordinates are the few that the rest depend on."""
    skew = _learn_skew(draws, gradients)
    straight = skew.inverse(draws)
    straight_gradients = skew.forward(straight).pull(gradients)
    plain = _learn_linear(draws, gradients, leading, generator)
    bent = _learn_linear(straight, straight_gradients, leading, generator)
    # Bending coordinates that are strongly correlated turns a ridge into a curve.
    if _misfit(bent, straight, straight_gradients) < _misfit(plain, draws, gradients):
        return Preconditioner(bent, skew)
    return Preconditioner(plain)


def _misfit(linear: Linear, draws: Tensor, gradients: Tensor) -> float:
    """The mean size of what the gradient adds to a standard normal's."""
    return float((linear.pull(gradients) - linear.inverse(draws)).norm(dim=1).mean())


def _learn_skew(draws: Tensor, gradients: Tensor) -> Skew:
    """Regress each gradient on its own coordinate and on the bend. A slope that noise could explain is dropped."""
    centre = draws.mean(0)
    sd = draws.std(0).clamp(min=1e-12)
    white = (draws - centre) / sd
    bend = _residual((white.square() + LEARNING.bend_width**2).sqrt(), white)
    unexplained = _residual(gradients * sd, white)
    information = bend.square().sum(0)
    slope = (bend * unexplained).sum(0) / information
    variance = (bend * (unexplained - slope * bend)).square().sum(0) / information.square()
    slope = slope * (1 - 2 * variance / slope.square()).clamp(min=0)
    tilt = (-slope / LEARNING.slope_per_tilt).nan_to_num(0.0).clamp(-LEARNING.most_tilt, LEARNING.most_tilt)
    # The bend has this mean under a standard normal, so the steepest part of it stays at the centre of the draws.
    return Skew(centre - sd * tilt / (2 * LEARNING.bend_width), sd, tilt)


def _residual(values: Tensor, white: Tensor) -> Tensor:
    """What a regression on the standardised `white` leaves, in each column."""
    values = values - values.mean(0)
    return values - white * ((white * values).sum(0) / (len(white) - 1))


def _learn_linear(draws: Tensor, gradients: Tensor, leading: Tensor, generator: torch.Generator) -> Linear:
    mean, mean_gradient = draws.mean(0), gradients.mean(0)
    scale = (draws.std(0) / gradients.std(0)).sqrt().nan_to_num(1.0, 1.0).clamp(1e-3, 1e3)
    draws = (draws - mean) / scale
    gradients = (gradients - mean_gradient) * scale
    basis, fresh = _directions(draws, gradients, leading, generator)
    covariance = _covariance(draws[fresh] @ basis)
    stiffness = _covariance(gradients[fresh] @ basis)
    metric = _geometric_mean(covariance, stiffness)
    linear = Linear(mean, scale, basis, _power(metric, 0.5))
    # A Newton step corrects the draws' mean. It is exact for a Gaussian, and less so as the two scales disagree.
    agreement = (draws.var(0) * gradients.var(0)).reciprocal().clamp(max=1.0).index_fill_(0, leading, 0.0)
    step = scale * agreement.nan_to_num(0.0) * replace(linear, matrix=metric).pull(mean_gradient[None])[0]
    return replace(linear, centre=mean - step)


def _directions(draws: Tensor, gradients: Tensor, leading: Tensor, generator: torch.Generator) -> tuple[Tensor, slice]:
    """An orthonormal basis for the matrix, and the rows that had no part in choosing it."""
    count, dim = draws.shape
    supported = max(count // LEARNING.draws_per_direction, LEARNING.always_directions)
    if dim <= min(LEARNING.most_directions, supported):
        return torch.eye(dim, dtype=draws.dtype, device=draws.device), slice(None)
    principal = [_principal(rows[: count // 2], generator) for rows in (draws, gradients)]
    return torch.linalg.qr(torch.cat([_unit_vectors(leading, draws[0]), *principal], 1)).Q, slice(count // 2, None)


def _unit_vectors(indices: Tensor, like: Tensor) -> Tensor:
    return like.new_zeros(len(like), len(indices)).scatter_(0, indices[None], 1.0)


def _principal(rows: Tensor, generator: torch.Generator) -> Tensor:
    """The leading right singular vectors, roughly, by subspace iteration."""
    basis = normal(rows.shape[1], LEARNING.principal_directions, generator, rows.dtype)
    for _ in range(4):
        basis = rows.mT @ torch.linalg.qr(rows @ basis).Q
    return basis


def _covariance(rows: Tensor) -> Tensor:
    unit = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    return (rows.mT @ rows + LEARNING.prior_draws * unit) / (len(rows) + LEARNING.prior_draws)


def _geometric_mean(covariance: Tensor, stiffness: Tensor) -> Tensor:
    """The S with S `stiffness` S = `covariance`."""
    root = _power(covariance, 0.5)
    return root @ _power(root @ stiffness @ root, -0.5) @ root


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=1e-30).pow(exponent) @ axes.mT
