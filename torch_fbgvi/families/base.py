"""The verbs that every family of Gaussians offers. The solvers and the samplers work through these."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import pyro.distributions as dist
import torch
from torch import Tensor

from .normal_draws import BLOCK_NUMBERS

# The largest step size along a flat axis. It lets an sd grow eightfold in a step.
MAX_STEP_SIZE = 64.0

Key = int | str
"""Part of the name of a stream of draws."""


def jko_scales(scales: Tensor, lr: Tensor | float) -> Tensor:
    """The JKO step of the entropy on each principal sd: s ↦ (s + √(s² + 4η)) / 2."""
    root = (scales**2 + 4 * lr).sqrt()
    # The second form is the same number, without the cancellation at a negative s.
    return torch.where(scales >= 0, (scales + root) / 2, 2 * lr / (root - scales))


class Expectations(NamedTuple):
    """What a step needs to know of the potential V, under q = N(m, L Lᵀ)."""

    value: Tensor
    """E V."""
    gradient: Tensor
    """b = E∇V, of shape (d,)."""
    whitened_hessian: Tensor
    """E∇²V in the family's own form, shaped like its tensor. For a matrix that is W = Lᵀ (E∇²V) L."""


class Pairs(NamedTuple):
    """A fixed set of antithetic pairs ±z, arranged so that averages over them have little noise."""

    size: int
    blocks: Callable[[], Iterator[Tensor]]
    """Yields one of each pair, in blocks of shape (n, d)."""
    consistent: bool = True
    """Whether the estimates on these draws are the exact derivatives of the objective on them."""
    aligned: Callable[[Any], Iterator[tuple[Tensor, Tensor]]] | None = None
    """Stands in for `under`, where the arrangement has to follow the axes of the factor."""

    def under(self, factor: Factor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each block z, with its offsets L z."""
        if self.aligned is not None:
            return self.aligned(factor)
        return ((white, factor.color(white)) for white in self.blocks())

    @classmethod
    def of(cls, white: Tensor) -> Pairs:
        """The pairs ±`white`."""
        return cls(len(white), lambda: iter(white.split(max(1, BLOCK_NUMBERS // white.shape[1]))))


class Probe(Protocol):
    """What a family may ask of a model."""

    start: Tensor
    epsilon: float

    @property
    def branches(self) -> bool:
        """Whether its operations can differ from one point to another."""

    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        """The pairs i < j that interact near `point`, of shape (2, e) and in order, or None if there are more."""

    def couplings_without_sums(self, point: Tensor, most_edges: int) -> tuple[Tensor, int, int] | None:
        """The same without the wide sums, then their number, and the number of terms in the widest."""

    def doubled(self) -> AbstractContextManager[bool]:
        """Evaluate in float64 for a while if that is possible. It gives whether it is."""

    def gradients(self, points: Tensor) -> Tensor:
        """∇V at points of shape (n, d)."""


class Family(Protocol):
    """A structure of covariance matrices."""

    @property
    def name(self) -> str:
        """As in the ``family`` option."""

    @property
    def misses_correlations(self) -> bool:
        """Whether the best member can differ from the best of all Gaussians."""

    def least_pairs(self, dim: int) -> int:
        """The fewest pairs of draws that give a usable estimate."""

    def check_memory(self, dim: int, device: torch.device) -> None:
        """Refuse a size whose fit the device cannot hold."""

    def independent(self, sds: Tensor) -> Factor:
        """The member whose coordinates are independent."""

    def adopt(self, factor: Factor) -> Factor:
        """The member that is the best fit to a Gaussian of any family."""

    def widened(self, probe: Probe, mean: Tensor, factor: Factor, seed: int) -> Family | None:
        """A larger family, if draws from a fit show that this one lacks a coupling that it is meant to have."""


class Factor(ABC):
    """A square root L of a covariance, Σ = L Lᵀ. It is never changed in place. Rows have shape (..., d).

    Attributes:
        tensor: All its numbers. A weighted average of the tensors of `canonical` factors is again a factor.
    """

    family: Family
    dim: int
    has_plain_form = True
    """Whether `plain` works."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    @abstractmethod
    def like(self, tensor: Tensor) -> Factor:
        """A factor of the same structure, with other numbers."""

    def map_tensors(self, function: Callable[[Tensor], Tensor]) -> Factor:
        """This factor on another device, or in another dtype."""
        return self.like(function(self.tensor))

    def to(self, *args: Any) -> Factor:
        """As ``Tensor.to``."""
        tensor = self.tensor.to(*args)
        return self if tensor is self.tensor else self.like(tensor)

    # Drawing and whitening

    @abstractmethod
    def color(self, white: Tensor) -> Tensor:
        """L z: from standard normal rows to offsets from the mean."""

    @abstractmethod
    def whiten(self, offsets: Tensor) -> Tensor:
        """L⁻¹ x, the inverse of `color`."""

    @abstractmethod
    def pull(self, gradients: Tensor) -> Tensor:
        """Lᵀ g: from gradients in x to gradients in z."""

    @abstractmethod
    def push(self, gradients: Tensor) -> Tensor:
        """L⁻ᵀ g, the inverse of `pull`."""

    @abstractmethod
    def pairs(self, count: int, *keys: Key) -> Pairs:
        """At least `count` pairs of standard normal draws. Equal keys give equal draws."""

    def fewest_pairs(self) -> int:
        """The number below which `pairs` cannot go."""
        return 1

    @abstractmethod
    def training_draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, float]:
        """Exactly `count` draws z, and the relative variance that too few of them leave in the curvature."""

    def even_draws(self, mean: Tensor, count: int, seed: int) -> Tensor:
        """About `count` draws of N(mean, Σ) that are spread evenly, for tables and plots with little noise."""
        blocks = self.pairs(-(-count // 2), seed, "even").blocks()
        offsets = torch.cat([self.color(block.to(mean.dtype)) for block in blocks])
        return mean + torch.cat([offsets, -offsets])

    # Estimating and stepping

    @abstractmethod
    def cross(self, white: Tensor, gradients: Tensor, offsets: Tensor | None = None) -> Tensor:
        """A sum over draws z whose average estimates E∇²V. `offsets` holds Lz, and `gradients` ∇V at m + Lz."""

    def curvature(self, cross: Tensor) -> Tensor:
        """E∇²V as `Expectations` holds it, from the average of `cross`."""
        return cross

    def training_cross(self, white: Tensor, gradients: Tensor) -> Tensor:
        """`cross` for the optimizer: linear in the gradients, and defined for any number of draws."""
        return self.cross(white, gradients)

    @abstractmethod
    def draw_excess(self, white: Tensor) -> Tensor:
        """The error of the average `training_cross` on these draws if the target were this very Gaussian."""

    @abstractmethod
    def training_spectrum(self, cross: Tensor, noise: float, lr: float) -> Spectrum:
        """W from the average `training_cross`, made safe for a step of `lr` despite the `noise` of the draws."""

    @abstractmethod
    def spectrum(self, curvature: Tensor) -> Spectrum:
        """W = Lᵀ (E∇²V) L, ready to step with."""

    @abstractmethod
    def from_excess(self, excess: Tensor) -> Spectrum:
        """The W that has this `Spectrum.excess`."""

    @abstractmethod
    def gradient_norm_squared(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """The squared norm of the Bures-Wasserstein gradient."""

    @abstractmethod
    def scaled(self, multiple: float) -> Factor:
        """With every sd times `multiple`."""

    @abstractmethod
    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """Σᵢ leftᵢ rightᵢᵀ over whitened rows, as far as `recolored` can use it."""

    @abstractmethod
    def recolored(self, covariance: Tensor) -> Factor:
        """The factor under which the whitened coordinates have this covariance, in the form of `outer`."""

    # Entropy, marginals and distance

    @abstractmethod
    def log_determinant(self) -> Tensor:
        """log |det L|, which is half of log det Σ."""

    def entropy(self) -> Tensor:
        """-E log q."""
        return self.log_determinant() + self.dim * math.log(2 * math.pi * math.e) / 2

    def log_density(self, white: Tensor) -> Tensor:
        """log q at m + Lz."""
        return -(white.square().sum(-1) + self.dim * math.log(2 * math.pi)) / 2 - self.log_determinant()

    @abstractmethod
    def marginal_sds(self) -> Tensor:
        """The sd of each coordinate."""

    @abstractmethod
    def conditional_sds(self) -> Tensor:
        """The sd of each coordinate given all the others."""

    @abstractmethod
    def relative_sds(self, other: Factor) -> Tensor:
        """The sds of this factor's whitened coordinates under `other`, of the same family."""

    def distance(self, offset: Tensor, other: Factor) -> float:
        """The largest change of any mean (in sds) or log sd, when the mean moves by `offset` and L becomes `other`."""
        return self.change(self.whiten(offset), self.relative_sds(other), offset, other)

    def change(self, shift: Tensor, scales: Tensor, offset: Tensor, other: Factor) -> float:
        """`distance`, along the model's coordinates and the whitened ones, which show a change in a tight contrast."""
        sds = self.marginal_sds()
        changes = torch.cat([shift, scales.log(), offset / sds, (other.marginal_sds() / sds).log()])
        return float(changes.abs().max().nan_to_num(torch.inf))

    # Handing over and storing

    def canonical(self) -> Factor:
        """The one factor of this covariance that users and files see."""
        return self

    @abstractmethod
    def plain(self) -> Tensor:
        """L as the functions of `geometry` take it."""

    @abstractmethod
    def scale_tril(self) -> Tensor:
        """L of a `canonical` factor, of shape (d, d), or a refusal if that does not fit in memory."""

    def distribution(self, mean: Tensor, module: Any = dist) -> Any:
        """N(mean, Σ) of a `canonical` factor, from `module`: Pyro's distributions or torch's."""
        return module.MultivariateNormal(mean, scale_tril=self.scale_tril(), validate_args=False)

    def sampler(self, mean: Tensor) -> Any:
        """The same as a Pyro distribution that draws and scores at no more cost than this factor does."""
        return self.distribution(mean)

    def structure(self) -> dict[str, Any] | None:
        """What `restore` needs besides `tensor`, as tensors and plain data."""
        return None

    def store(self) -> Any:
        """Tensors and plain data, from which `restore` rebuilds this factor."""
        structure = self.structure()
        return self.tensor if structure is None else {**structure, "tensor": self.tensor}


class Spectrum(ABC):
    """The whitened Hessian W of one factor, as a curvature λ along each of d axes. W = I at the best Gaussian."""

    @property
    @abstractmethod
    def values(self) -> Tensor:
        """λ."""

    @property
    @abstractmethod
    def excess(self) -> Tensor:
        """W - I as a vector: the gradient of the objective, scaled so that a Gaussian target has unit curvature."""

    @abstractmethod
    def shortened(self, length: float) -> Spectrum:
        """I + `length` (W - I)."""

    @abstractmethod
    def apply(self, weights: Tensor, vector: Tensor) -> Tensor:
        """`vector`, with its part along each axis times the matching weight."""

    @abstractmethod
    def stretched(self, scales: Tensor, lr: Tensor) -> tuple[Factor, Tensor]:
        """The factor after a step of sizes `lr` that scales each axis, and its `relative_sds`."""

    @abstractmethod
    def tangent(self, scales: Tensor, lr: Tensor) -> Tensor:
        """That step, in the coordinates of `excess`."""

    def least_pivot(self) -> float:
        """Where the axes come from an elimination: its least pivot, before any was made positive."""
        return 1.0

    def blended(self, share: float) -> Spectrum:
        """I + `share` (W - I), with axes of its own."""
        return self.shortened(share)

    def step_sizes(self, largest: float | Tensor, damping: float = 1.0) -> Tensor:
        """The paper's η = 1/β along each axis, where β is |λ|, times `damping` and at most `largest`."""
        return (damping / self.values.abs()).clamp(max=largest)
