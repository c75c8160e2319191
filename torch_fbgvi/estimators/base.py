"""What every estimator offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel

from ..basics.errors import InputError
from ..engine.calls import user_code
from ..families import Expectations, Factor
from ..gaussian import GaussianVariational
from ..potentials.base import Potential


class Estimator(ABC):
    """Estimates E V, E∇V and E∇²V under a Gaussian. Pass one to `fit`, or use its `loss` with the optimizer."""

    deterministic: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, potential: Potential, mean: Tensor, factor: Tensor, seed: int) -> Expectations:
        """The expectations under N(mean, factor factorᵀ). Equal seeds give equal results."""

    def estimate(self, potential: Potential, mean: Tensor, factor: Factor, seed: int) -> Expectations:
        """The same, for a factor of any family that this estimator supports."""
        # A user's subclass may draw from the global generator. The library's own never do.
        is_own = type(self).__module__.startswith(f"{__package__}.")
        with user_code(seed=None if is_own else seed, draws=False):
            return self(potential, mean, factor.plain(), seed)

    @torch._disable_dynamo
    def loss(self, potential: Potential, q: GaussianVariational) -> Tensor:
        """E V under `q`. Its ``backward()`` gives `FBGVIOptimizer` this estimator's E∇V and E∇²V.

        Under DistributedDataParallel, pass the wrapper as `q`, so that the ranks' estimates are averaged.
        """
        caller = q
        if isinstance(caller, DistributedDataParallel):
            q = caller.module
        if q.dim != potential.dim:
            raise InputError(
                f"q has dimension {q.dim}, but the potential has {potential.dim}. Build q from potential.dim."
            )
        return self._loss(potential, q, caller)

    def _loss(self, potential: Potential, q: GaussianVariational, caller: Module) -> Tensor:
        q._make_plain()
        seed = 0 if self.deterministic else q._next_seed()
        return caller(_expectations=self.estimate(potential, *q._working(), seed))
