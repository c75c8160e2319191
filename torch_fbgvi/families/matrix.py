"""What the families share whose factor L, and whose W, are plain tensors."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .base import Factor, Spectrum
from .normal_draws import balanced, normal

_ROOT_2 = math.sqrt(2)


class Matrix(Factor):
    """A factor that is its own tensor. The class serves as its `Family`."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self.family = type(self)  # type: ignore[assignment]
        self.dim = len(tensor)

    def like(self, tensor: Tensor) -> Matrix:
        return type(self)(tensor)

    @abstractmethod
    def identity(self) -> Tensor:
        """The identity matrix, in this form."""

    @abstractmethod
    def restrict(self, matrix: Tensor) -> Tensor:
        """A symmetric matrix of shape (d, d), in this form."""

    @abstractmethod
    def decompose(self, matrix: Tensor) -> tuple[Tensor, Matrix]:
        """The eigenvalues of a symmetric matrix in this form, and its axes."""

    @abstractmethod
    def standardize(self, white: Tensor) -> Tensor:
        """Rescale draws of shape (n, d) so that their average `outer` product is the identity."""

    @abstractmethod
    def _noise(self, pairs: int) -> float:
        """What `pairs` draws that cannot be standardised leave in W, times their number. Zero if they can be."""

    def training_draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, float]:
        pairs, odd = divmod(count, 2)
        white = normal(pairs + odd, self.dim, generator, self.tensor.dtype)
        if noise := self._noise(pairs):
            return balanced(white, odd) if pairs else white, noise / len(white)
        half = self.standardize(white[:pairs]) * math.sqrt(count / (2 * pairs))
        return torch.cat([half, -half, torch.zeros_like(white[pairs:])]), 0.0

    def spectrum(self, curvature: Tensor) -> Eigensystem:
        return Eigensystem(self, curvature)

    @staticmethod
    def widened(*_: Any) -> None:
        """Its structure is the same for every model."""

    def draw_excess(self, white: Tensor) -> Tensor:
        return self.outer(white, white) / len(white) - self.identity()

    def from_excess(self, excess: Tensor) -> Eigensystem:
        return Eigensystem(self, self.identity() + _ROOT_2 * excess.reshape(self.tensor.shape))

    def unwhiten(self, matrix: Tensor) -> Tensor:
        """L⁻ᵀ `matrix`. It turns W into S L."""
        return self.push(matrix.t()).t()

    def gradient_norm_squared(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        return gradient.square().sum() + self.unwhiten(curvature - self.identity()).square().sum()

    def scaled(self, multiple: float) -> Factor:
        return self.like(self.tensor * multiple)

    def relative_sds(self, other: Factor) -> Tensor:
        return self.like(self.whiten(other.tensor.t()).t()).marginal_sds()

    def plain(self) -> Tensor:
        return self.tensor


class Eigensystem(Spectrum):
    """W = U diag(λ) Uᵀ. It is decomposed only when a step needs that."""

    def __init__(self, factor: Matrix, matrix: Tensor) -> None:
        self._factor = factor
        self._matrix = matrix

    @cached_property
    def _parts(self) -> tuple[Tensor, Matrix]:
        return self._factor.decompose(self._matrix)

    @property
    def values(self) -> Tensor:
        return self._parts[0]

    @property
    def axes(self) -> Matrix:
        """U."""
        return self._parts[1]

    @cached_property
    def excess(self) -> Tensor:
        return (self._matrix - self._factor.identity()).reshape(-1) / _ROOT_2

    def shortened(self, length: float) -> Spectrum:
        shorter = Eigensystem(self._factor, self._factor.identity().lerp(self._matrix, length))
        shorter._parts = 1 + length * (self.values - 1), self.axes
        return shorter

    def matrix(self, values: Tensor) -> Tensor:
        """U diag(`values`) Uᵀ."""
        return self.axes.color(self.axes.tensor * values)

    def apply(self, weights: Tensor, vector: Tensor) -> Tensor:
        return self.axes.color(weights * self.axes.pull(vector))

    def stretched(self, scales: Tensor, lr: Tensor) -> tuple[Factor, Tensor]:
        # L is stretched without being rotated, so that each fixed draw moves only as far as the Gaussian does.
        stretch = self._factor.like(self.matrix(scales))
        return self._factor.like(stretch.pull(self._factor.tensor)), stretch.marginal_sds()

    def tangent(self, scales: Tensor, lr: Tensor) -> Tensor:
        return _ROOT_2 * self.matrix(scales.log()).reshape(-1)
