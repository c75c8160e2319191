"""Standard normal draws, arranged so that averages over them have little noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..basics.tensors import CPU, derive_seed, make_generator, working_dtype

# Numbers in one block of draws (32 MB in float64). It bounds memory when d is in the millions.
BLOCK_NUMBERS = 2**22
# Above this dimension Sobol points beat independent ones by too little to repay their set-up.
MAX_SOBOL_DIM = 64
# Pairs beyond the number that an estimate needs to exist. They keep it well conditioned.
SPARE_PAIRS = 8
# With fewer pairs, rescaled draws have tails too thin to stand for a Gaussian.
MIN_PAIRS = 32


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


def latin_hypercube(count: int, dim: int, device: torch.device, *keys: int | str) -> Iterator[Tensor]:
    """A prime `count` of draws whose magnitudes are stratified and have unit mean square, in blocks (n, dim)."""
    generator = make_generator(device, *keys)
    rows = torch.arange(count, device=device)
    magnitudes = torch.special.ndtri(0.5 + (rows.to(working_dtype(device)) + 0.5) / (2 * count))
    magnitudes /= magnitudes.square().mean().sqrt()
    signed = torch.cat([magnitudes, -magnitudes])
    # Modulo a prime, i ↦ ai + b with random a and b is a permutation whose entries are pairwise independent.
    slopes = torch.randint(1, count, (dim,), generator=generator, device=device)
    offsets = torch.randint(count, (dim,), generator=generator, device=device)
    for block in rows.split(max(1, BLOCK_NUMBERS // dim)):
        index = torch.addcmul(offsets, block[:, None], slopes).remainder_(count)
        yield signed[index.add_(torch.randint(2, index.shape, generator=generator, device=device), alpha=count)]


def balanced(white: Tensor, odd: int) -> Tensor:
    """Standard normal draws that sum to zero: antithetic pairs, and for an odd count a triple at 120 degrees."""
    if not odd:
        return torch.cat([white, -white])
    half = white[:-2]
    along = white[-2]
    across = math.sqrt(3) * white[-1]
    return torch.vstack([half, -half, along, (across - along) / 2, (-across - along) / 2])


def next_prime(least: int) -> int:
    """The first prime from `least` on."""
    return next(n for n in itertools.count(max(2, least)) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def gauss_hermite(order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights that integrate polynomials of degree below 2 `order` exactly against N(0, 1)."""
    couplings = torch.arange(1, order, dtype=working_dtype(device), device=device).sqrt()
    nodes, vectors = torch.linalg.eigh(couplings.diag(-1) + couplings.diag(1))
    return nodes, vectors[0] ** 2
