"""Independent coordinates, as a vector of sds."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from .base import Factor, Key, Pairs, Spectrum
from .dense import Dense
from .matrix import Matrix
from .normal_draws import MIN_PAIRS, latin_hypercube, next_prime

# With fewer pairs, rescaling each coordinate to unit variance thins the tails enough to bias the optimizer.
MIN_STANDARDIZED_PAIRS = 8


class Diagonal(Matrix):
    """Every matrix is held as its diagonal, of shape (d,)."""

    name = "diagonal"
    misses_correlations = True

    @staticmethod
    def least_pairs(dim: int) -> int:
        return MIN_PAIRS

    @staticmethod
    def check_memory(dim: int, device: torch.device) -> None:
        """A fit takes a few times the memory of the start, which exists already."""

    @classmethod
    def independent(cls, sds: Tensor) -> Factor:
        return cls(sds)

    @classmethod
    def adopt(cls, factor: Factor) -> Factor:
        return factor if isinstance(factor, cls) else cls(factor.conditional_sds())

    def color(self, white: Tensor) -> Tensor:
        return white * self.tensor

    def whiten(self, offsets: Tensor) -> Tensor:
        return offsets / self.tensor

    pull, push = color, whiten  # type: ignore[assignment]

    def pairs(self, count: int, *keys: Key) -> Pairs:
        """Rebuilt from their seed on every use, so that their memory does not grow with `count`."""
        count = next_prime(count)
        dim = self.dim
        device = self.tensor.device
        return Pairs(count, lambda: latin_hypercube(count, dim, device, *keys))

    def standardize(self, white: Tensor) -> Tensor:
        return white / white.square().mean(0).sqrt()

    def _noise(self, pairs: int) -> float:
        return 0 if pairs >= MIN_STANDARDIZED_PAIRS else 2

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(0)

    def cross(self, white: Tensor, gradients: Tensor, offsets: Tensor | None = None) -> Tensor:
        return self.pull(self.outer(gradients, white))

    def training_spectrum(self, cross: Tensor, noise: float, lr: float) -> Spectrum:
        return self.spectrum(1 + (cross - 1) / (1 + noise) if noise else cross)

    def identity(self) -> Tensor:
        return torch.ones_like(self.tensor)

    def restrict(self, matrix: Tensor) -> Tensor:
        return matrix.diagonal()

    def decompose(self, matrix: Tensor) -> tuple[Tensor, Matrix]:
        return matrix, Diagonal(self.identity())

    def recolored(self, covariance: Tensor) -> Factor:
        return Diagonal(self.tensor * (covariance + 1e-6).sqrt())

    def log_determinant(self) -> Tensor:
        return self.tensor.abs().log().sum()

    def marginal_sds(self) -> Tensor:
        return self.tensor.abs()

    conditional_sds = marginal_sds

    def canonical(self) -> Factor:
        return Diagonal(self.tensor.abs())

    def scale_tril(self) -> Tensor:
        Dense.check_memory(self.dim, self.tensor.device, matrices=1)
        return self.tensor.diag()

    def distribution(self, mean: Tensor, module: Any = dist) -> Any:
        return module.Independent(module.Normal(mean, self.tensor, validate_args=False), 1, validate_args=False)
