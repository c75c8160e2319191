"""One face for Pyro and NumPyro, so that a model is written once. Each is imported only when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np


@dataclass(frozen=True)
class Library:
    ppl: ModuleType
    """pyro or numpyro."""
    dist: ModuleType
    xp: ModuleType
    """torch or jax.numpy."""
    convert: Callable
    """From a NumPy array to the library's own, of the same dtype."""
    log_sigmoid: Callable

    def array(self, values):
        return self.convert(np.array(values, dtype=float))

    def index(self, one_based):
        return self.convert(np.asarray(one_based).astype(int) - 1)

    def sample(self, name, distribution, obs=None):
        return self.ppl.sample(name, distribution, obs=obs)

    def flat(self, name, size):
        return self.sample(name, self.dist.ImproperUniform(self.dist.constraints.real, (), (size,)))

    def vector(self, name, distribution, size):
        with self.ppl.plate(f"{name}_plate", size):
            return self.sample(name, distribution)

    def observe(self, distribution, outcomes):
        with self.ppl.plate("rows", len(outcomes)):
            self.sample("y", distribution, obs=outcomes)

    def half_t(self, degrees, scale):
        return self.dist.FoldedDistribution(self.dist.StudentT(float(degrees), 0.0, float(scale)))


def for_pyro() -> Library:
    """It makes float64 the default."""
    import pyro
    import torch

    torch.set_default_dtype(torch.float64)
    return Library(pyro, pyro.distributions, torch, torch.tensor, torch.nn.functional.logsigmoid)


def for_numpyro() -> Library:
    """It makes float64 the default."""
    import jax
    import numpyro

    numpyro.enable_x64()
    return Library(numpyro, numpyro.distributions, jax.numpy, jax.numpy.asarray, jax.nn.log_sigmoid)
