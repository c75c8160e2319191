"""Any covariance, as a factor of shape (d, d)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..basics.errors import TooLargeError
from ..basics.memory import available_bytes
from ..basics.tensors import working_dtype
from .base import Factor, Key, Pairs, Spectrum
from .matrix import Matrix
from .normal_draws import MIN_PAIRS, SPARE_PAIRS, low_discrepancy_normal

# float64 matrices of d by d that a fit holds at its peak, draws included.
FIT_MATRICES = 32


class Dense(Matrix):
    """L need not be triangular."""

    name = "dense"
    misses_correlations = False

    @staticmethod
    def least_pairs(dim: int) -> int:
        return max(MIN_PAIRS, dim + SPARE_PAIRS)

    @staticmethod
    def fits(dim: int, device: torch.device, matrices: int = FIT_MATRICES) -> bool:
        """Whether the device can hold that many matrices."""
        return dim <= 1000 or 8 * matrices * dim**2 <= available_bytes(device)

    @staticmethod
    def check_memory(dim: int, device: torch.device, matrices: int = FIT_MATRICES) -> None:
        if not Dense.fits(dim, device, matrices):
            needed = 8 * matrices * dim**2
            memory = available_bytes(device)
            raise TooLargeError(
                f"A dense Gaussian in {dim:,} dimensions needs about {needed / 1e9:,.0f} GB of memory, and {device} "
                f"has {memory / 1e9:,.0f} GB, so the limit is d = {math.isqrt(memory // (8 * matrices)):,}. "
                'Use family="auto" or family="diagonal", and read the sds from .stddev, which needs no such matrix.'
            )

    @classmethod
    def independent(cls, sds: Tensor) -> Factor:
        return cls(sds.diag())

    @classmethod
    def adopt(cls, factor: Factor) -> Factor:
        return factor if isinstance(factor, cls) else cls(factor.scale_tril())

    def color(self, white: Tensor) -> Tensor:
        return white @ self.tensor.mT

    def whiten(self, offsets: Tensor) -> Tensor:
        return _solve(self.tensor, offsets)

    def pull(self, gradients: Tensor) -> Tensor:
        return gradients @ self.tensor

    def push(self, gradients: Tensor) -> Tensor:
        return _solve(self.tensor.mT, gradients)

    def pairs(self, count: int, *keys: Key) -> Pairs:
        """With unit sample covariance, so that averages are exact for every polynomial of degree three."""
        white = low_discrepancy_normal(max(count, self.dim), self.dim, self.tensor.device, *keys)
        return Pairs.of(self.standardize(white))

    def fewest_pairs(self) -> int:
        return self.dim

    def standardize(self, white: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(white.mT @ white / len(white))[0]
        return torch.linalg.solve_triangular(root.mT, white, upper=True, left=False)

    def _noise(self, pairs: int) -> float:
        return 0 if pairs >= self.dim else self.dim + 1

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return left.mT @ right

    def cross(self, white: Tensor, gradients: Tensor, offsets: Tensor | None = None) -> Tensor:
        return self.pull(gradients).mT @ white if len(white) < self.dim else self.pull(white.mT @ gradients).mT

    def curvature(self, cross: Tensor) -> Tensor:
        return self.restrict(cross)

    def training_spectrum(self, cross: Tensor, noise: float, lr: float) -> Spectrum:
        """On fewer than 2d draws the estimate sees a few directions, magnified by 1 + `noise`, and is scaled back.

        Its symmetric part pairs each stiff direction with a spurious negative one. Completing the square, so that
        I + η(W - I) = (I + ηD/2)(I + ηD/2)ᵀ, turns the stiff direction onto the true one, and adds only O(η).
        """
        if not noise:
            return self.spectrum(self.restrict(cross))
        excess = (cross - self.identity()) / (1 + noise)
        return self.spectrum(self.identity() + self.restrict(excess) + lr / 4 * excess @ excess.mT)

    def identity(self) -> Tensor:
        return torch.eye(self.dim, dtype=self.tensor.dtype, device=self.tensor.device)

    def restrict(self, matrix: Tensor) -> Tensor:
        return (matrix + matrix.mT) / 2

    def decompose(self, matrix: Tensor) -> tuple[Tensor, Matrix]:
        values, axes = torch.linalg.eigh(matrix)
        return values, Dense(axes)

    def recolored(self, covariance: Tensor) -> Factor:
        return Dense(self.tensor @ torch.linalg.cholesky(covariance + 1e-6 * self.identity()))

    def log_determinant(self) -> Tensor:
        return torch.linalg.slogdet(self.tensor)[1]

    def marginal_sds(self) -> Tensor:
        return self.tensor.norm(dim=-1)

    def conditional_sds(self) -> Tensor:
        return 1 / torch.linalg.inv_ex(self.tensor)[0].norm(dim=0)

    def canonical(self) -> Factor:
        """Lower triangular, with a positive diagonal."""
        lower = torch.linalg.qr(self.tensor.mT, mode="r").R.mT
        return Dense(lower * lower.diagonal().sign())

    def scale_tril(self) -> Tensor:
        return self.tensor


def scale_tril_of(factor: Factor) -> Tensor:
    """`Factor.scale_tril` for a family that holds no such matrix."""
    device = factor.tensor.device
    Dense.check_memory(factor.dim, device, matrices=4)
    root = factor.color(torch.eye(factor.dim, dtype=working_dtype(device), device=device)).mT
    return Dense(root).canonical().tensor.to(factor.tensor.dtype)


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, rows.reshape(-1, len(matrix)).mT)[0].mT.reshape(rows.shape)
