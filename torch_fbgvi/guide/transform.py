"""A Gaussian as a transform of the standard normal."""

from __future__ import annotations

from torch import Tensor
from torch.distributions import Transform, constraints

from ..families import Factor


class Coloring(Transform):
    """z ↦ m + Lz, in any family."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, mean: Tensor, factor: Factor) -> None:
        super().__init__()
        self.mean = mean
        self.factor = factor

    def _call(self, x: Tensor) -> Tensor:
        return self.mean + self.factor.color(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.factor.whiten(y - self.mean)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.factor.log_determinant().expand(x.shape[:-1])
