"""Standard normal draws, arranged so that averages over them have little noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .geometry import color, is_diagonal, outer_sum
from .tensors import CPU, derive_seed, make_generator, working_dtype

# Numbers in one block of draws (32 MB in float64). It bounds memory when d is in the millions.
BLOCK_NUMBERS = 2**22
# Above this dimension Sobol points beat independent ones by too little to repay their set-up.
MAX_SOBOL_DIM = 64


def normal(count: int, dim: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    """Independent draws of shape (count, dim), on the generator's device."""
    # float32 sampling is several times faster, and a draw has no use for more digits.
    return torch.randn(count, dim, generator=generator, dtype=torch.float32, device=generator.device).to(dtype)


def low_discrepancy_normal(count: int, dim: int, device: torch.device, *keys: int | str) -> Tensor:
    """Draws of shape (count, dim), each exactly N(0, I), that cover the space evenly where d allows."""
    dtype = working_dtype(device)
    if dim > MAX_SOBOL_DIM:
        return normal(count, dim, make_generator(device, *keys), dtype)
    with CPU:
        cells = SobolEngine(dim, scramble=True, seed=derive_seed(*keys)).draw(count, dtype=torch.float64)
    # The centre of each Sobol cell is never 0 or 1, where the quantile is infinite.
    return torch.special.ndtri(cells + 0.5 ** (SobolEngine.MAXBIT + 1)).to(device, dtype)


def standardize(white: Tensor, diagonal: bool) -> Tensor:
    """Rescale draws of shape (n, d) so that their average z zᵀ is the identity (its diagonal, if `diagonal`)."""
    second_moment = outer_sum(white, white, diagonal) / len(white)
    if diagonal:
        return white / second_moment.sqrt()
    root = torch.linalg.cholesky_ex(second_moment)[0]
    return torch.linalg.solve_triangular(root.mT, white, upper=True, left=False)


class Pairs:
    """A fixed set of at least `count` antithetic pairs ±z. Iteration yields one of each pair, in blocks (n, d).

    The dense form has unit sample covariance, so its averages are exact for every polynomial of degree
    three. It needs d pairs or more. The diagonal form is a Latin hypercube with unit variances, rebuilt
    from its seed on every use, so that its memory does not grow with `count`.
    """

    def __init__(self, count: int, dim: int, diagonal: bool, device: torch.device, *keys: int | str) -> None:
        self.count = _next_prime(count) if diagonal else max(count, dim)
        self._dim, self._device, self._keys = dim, device, keys
        self._block_size = max(1, BLOCK_NUMBERS // dim)
        self._dense = None if diagonal else standardize(low_discrepancy_normal(self.count, dim, device, *keys), False)

    def __iter__(self) -> Iterator[Tensor]:
        return self._hypercube() if self._dense is None else iter(self._dense.split(self._block_size))

    def _hypercube(self) -> Iterator[Tensor]:
        count, device = self.count, self._device
        generator = make_generator(device, *self._keys)
        rows = torch.arange(count, device=device)
        magnitudes = torch.special.ndtri(0.5 + (rows.to(working_dtype(device)) + 0.5) / (2 * count))
        magnitudes /= magnitudes.square().mean().sqrt()
        signed = torch.cat([magnitudes, -magnitudes])
        # Modulo a prime, i ↦ ai + b with random a and b is a permutation whose entries are pairwise independent.
        slopes = torch.randint(1, count, (self._dim,), generator=generator, device=device)
        offsets = torch.randint(count, (self._dim,), generator=generator, device=device)
        for block in rows.split(self._block_size):
            index = torch.addcmul(offsets, block[:, None], slopes).remainder_(count)
            yield signed[index.add_(torch.randint(2, index.shape, generator=generator, device=device), alpha=count)]


def even_draws(mean: Tensor, factor: Tensor, count: int, seed: int) -> Tensor:
    """About `count` draws of N(mean, L Lᵀ) that are spread evenly, for tables and plots with little noise."""
    pairs = Pairs(-(-count // 2), len(mean), is_diagonal(factor), mean.device, seed, "even")
    offsets = color(torch.cat([block.to(mean.dtype) for block in pairs]), factor)
    return mean + torch.cat([offsets, -offsets])


def _next_prime(least: int) -> int:
    return next(n for n in itertools.count(max(2, least)) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def gauss_hermite(order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights that integrate polynomials of degree below 2 `order` exactly against N(0, 1)."""
    couplings = torch.arange(1, order, dtype=working_dtype(device), device=device).sqrt()
    nodes, vectors = torch.linalg.eigh(couplings.diag(-1) + couplings.diag(1))
    return nodes, vectors[0] ** 2
