"""Bijections onto triangular and positive definite matrices, which torch lacks."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints


class LogCholesky(Transform):
    """From n(n+1)/2 numbers to a lower triangular L whose diagonal is given by its logs, or with `square` to L Lᵀ."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, square: bool) -> None:
        super().__init__()
        self.square = square
        self.codomain = constraints.positive_definite if square else constraints.lower_cholesky

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        index = torch.arange(size, device=x.device)
        below = (size + index[:, None] * (index[:, None] - 1) // 2 + index).clamp(max=x.shape[-1] - 1)
        lower = x[..., below].tril(-1) + x[..., :size].exp().diag_embed()
        if not self.square:
            return lower
        product = lower @ lower.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        lower = torch.linalg.cholesky_ex(y)[0] if self.square else y
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([lower.diagonal(0, -2, -1).log(), lower[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        if not self.square:
            return x[..., :size].sum(-1)
        return (x[..., :size] * torch.arange(size + 1, 1, -1, device=x.device)).sum(-1) + size * math.log(2)

    def forward_shape(self, shape: Any) -> torch.Size:
        size = (math.isqrt(8 * int(shape[-1]) + 1) - 1) // 2
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> torch.Size:
        if len(shape) < 2:
            raise ValueError("a matrix has two dimensions")
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))
