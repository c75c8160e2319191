"""A Gaussian with a structured factor, as a Pyro distribution."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.utils import lazy_property

from .base import Factor


class FactoredNormal(dist.MultivariateNormal):
    """Draws and scores with no d by d matrix. `scale_tril` and what follows from it are built when asked for."""

    def __init__(self, loc: Tensor, factor: Factor) -> None:
        self.loc, self._factor = loc, factor
        Distribution.__init__(self, loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @lazy_property
    def _unbroadcasted_scale_tril(self) -> Tensor:
        return self._factor.scale_tril()

    def expand(self, batch_shape: Any, _instance: Any = None) -> FactoredNormal:
        return FactoredNormal(self.loc.expand(*batch_shape, -1), self._factor)

    @property
    def variance(self) -> Tensor:
        return self._factor.marginal_sds().square().expand_as(self.loc)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + self._factor.color(self.loc.new_empty(self._extended_shape(sample_shape)).normal_())

    def log_prob(self, value: Tensor) -> Tensor:
        return self._factor.log_density(self._factor.whiten(value - self.loc))

    def entropy(self) -> Tensor:
        return self._factor.entropy().expand(torch.Size(self.batch_shape))
