"""The paper's two targets, with their expectations in closed form."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import InputError, check_positive
from ..basics.tensors import as_float_tensor
from ..engine.layout import Latent, Layout
from ..engine.model import Term
from ..families import Expectations, from_plain
from ..families.normal_draws import gauss_hermite
from ..gaussian import GaussianVariational
from .base import Potential
from .variables import UNNAMED

# Gauss-Hermite nodes for each row. The error in E sigmoid is below 1e-5 while the logit's sd is under 4.
LOGISTIC_NODES = 96


class ClosedFormPotential(Potential):
    """A potential on unconstrained Rᵈ whose Gaussian expectations need no draws.

    Attributes:
        smoothness: β, the exact supremum of ‖∇²V‖.
    """

    smoothness: float

    def __init__(self, start: Tensor) -> None:
        super().__init__(Layout([Latent(UNNAMED, start)]))
        self._plan(self._value, native=True)

    @abstractmethod
    def _value(self, points: Tensor) -> Tensor:
        """V at points of shape (n, d)."""

    @abstractmethod
    def expectations(self, mean: Tensor, factor: Tensor) -> Expectations:
        """E V, E∇V and the whitened E∇²V under N(mean, factor factorᵀ)."""

    def terms(self) -> Iterable[Term]:
        return [self._value]

    def constrain(self, points: Tensor) -> Tensor:
        return points.to(self.dtype)


class GaussianPotential(ClosedFormPotential):
    """V = -log N(x; mean, covariance), normalised, so that the ELBO is -KL. A fit starts from zero.

    Args:
        mean: Shape (d,).
        covariance: Shape (d, d).
        scale_tril: Its Cholesky factor, instead.
    """

    def __init__(self, mean: Any, covariance: Any = None, scale_tril: Any = None) -> None:
        target = GaussianVariational(mean, covariance, scale_tril)
        self.mean = target.mean.detach()
        self.scale_tril = target.scale_tril
        self._constant = float(target._root.log_determinant()) + target.dim * math.log(2 * math.pi) / 2
        self.smoothness = float(torch.linalg.svdvals(self.scale_tril)[-1] ** -2)
        super().__init__(torch.zeros_like(self.mean))

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.scale_tril.to(columns), columns, upper=False)

    def _value(self, points: Tensor) -> Tensor:
        return self._whiten((points - self.mean).mT).square().sum(0) / 2 + self._constant

    def expectations(self, mean: Tensor, factor: Tensor) -> Expectations:
        root = from_plain(factor)
        offset = self._whiten((mean - self.mean)[:, None])
        ratio = self._whiten(root.scale_tril())
        value = (offset.square().sum() + ratio.square().sum()) / 2 + self._constant
        gradient = torch.linalg.solve_triangular(self.scale_tril.to(mean).mT, offset, upper=True)[:, 0]
        return Expectations(value, gradient, root.outer(ratio, ratio))


class LogisticPotential(ClosedFormPotential):
    """Logistic regression: V(θ) = Σᵢ [log(1 + exp⟨θ, xᵢ⟩) - yᵢ⟨θ, xᵢ⟩], plus an optional Gaussian prior.

    Each logit is a one-dimensional Gaussian under q, and Gauss-Hermite quadrature integrates over it.

    Args:
        features: Shape (n, d).
        labels: Zeros and ones, of shape (n,).
        prior_sd: The sd of an independent, centred Gaussian prior on each weight. None is the paper's flat prior.
    """

    def __init__(self, features: Any, labels: Any, prior_sd: float | None = None) -> None:
        self.features = as_float_tensor("features", features)
        self.labels = as_float_tensor("labels", labels, self.features.device, self.features.dtype)
        if self.features.ndim != 2 or self.labels.shape != self.features.shape[:1] or not self.features.numel():
            shapes = f"{tuple(self.features.shape)} and {tuple(self.labels.shape)}"
            raise InputError(f"features and labels must have shapes (n, d) and (n,), but have {shapes}.")
        if self.labels.device != self.features.device:
            raise InputError("features and labels are on different devices. Move them to one.")
        if ((self.labels != 0) & (self.labels != 1)).any():
            raise InputError("labels must be 0 or 1. Recode labels of -1 and 1 with (labels + 1) / 2.")
        self._precision = 0.0  # Of the prior.
        self._constant = 0.0
        if prior_sd is not None:
            self._precision = check_positive("prior_sd", prior_sd) ** -2
            self._constant = self.features.shape[1] * math.log(2 * math.pi / self._precision) / 2
        self._nodes, self._weights = gauss_hermite(LOGISTIC_NODES, self.features.device)
        self.smoothness = float(torch.linalg.matrix_norm(self.features, 2)) ** 2 / 4 + self._precision
        super().__init__(torch.zeros_like(self.features[0]))

    def _value(self, points: Tensor) -> Tensor:
        logits = points.to(self.features.dtype) @ self.features.mT
        losses = -torch.nn.functional.logsigmoid(logits * (2 * self.labels - 1))
        return losses.sum(-1) + self._precision * points.square().sum(-1) / 2 + self._constant

    def expectations(self, mean: Tensor, factor: Tensor) -> Expectations:
        features = self.features.to(mean)
        labels = self.labels.to(mean)
        root = from_plain(factor)
        white = root.pull(features)
        logits = (features @ mean)[:, None] + white.norm(dim=1, keepdim=True) * self._nodes
        probabilities = logits.sigmoid()
        losses = -torch.nn.functional.logsigmoid(logits * (2 * labels[:, None] - 1)) @ self._weights
        curvatures = (probabilities * (1 - probabilities)) @ self._weights
        prior_hessian = root.pull(factor.t())
        return Expectations(
            losses.sum() + self._precision * (mean.square().sum() + factor.square().sum()) / 2 + self._constant,
            (probabilities @ self._weights - labels) @ features + self._precision * mean,
            root.outer(white * curvatures[:, None], white) + self._precision * prior_hessian,
        )
