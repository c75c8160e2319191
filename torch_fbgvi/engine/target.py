"""The interface that solvers and samplers see: V = -log density, and its gradient, on batches of points.

A `Potential` implements it by running the user's model. A change of coordinates, or holding some of them still, is a
small subclass that wraps another target.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from .couplings import Couplings
from .layout import Layout
from .parameters import Parameters

RANDOM_DENSITY = (
    "The log density is random: two calls at one point gave different values. Turn off dropout with "
    "module.eval(), and give minibatches to from_data or to pyro.plate(subsample_size=...) instead of "
    "drawing them yourself. FBGVIOptimizer accepts a noisy loss."
)


class Evaluation(NamedTuple):
    """V and its gradients at n points. NaN marks points where the model failed."""

    values: Tensor
    """Shape (n,)."""
    gradients: Tensor
    """∇V, of shape (n, d)."""
    parameter_gradient: Tensor
    """The gradient of the sum of `values` in the model's flattened parameters, or empty if not asked for."""


class Cost(NamedTuple):
    """What one more point in a call costs, from which a caller chooses how many to send at once."""

    point_bytes: int
    """The memory that its intermediate results take. The time is about proportional."""
    looped: bool
    """Whether the points run one at a time, so that a batch saves nothing."""
    num_saved: int = 0
    """How many tensors autograd keeps in a run. The fixed cost of a call grows with it."""


class Target(ABC):
    """V on Rᵈ. A subclass gives `evaluate`, `values`, `couplings` and `cost`, and the rest has defaults.

    Attributes:
        layout: Which coordinates belong to which latent.
        start: A point of shape (d,) at which V is finite.
        dim: The number d of coordinates.
        dtype: The widest dtype of any latent. Points may have a wider one, and results have that of the points.
        device: The device of the latents.
        epsilon: The relative rounding error of the narrowest latent.
        num_gradients: The points at which ∇V has been evaluated so far.
        parameters: What a solver may learn beside the Gaussian.
    """

    branches = True
    """Whether the operations, and with them the couplings, can differ from one point to another."""
    violation: str | None = None
    """What `confine` found out of bounds. From then on V is not finite wherever that happens."""
    last_failure: str | None = None
    """The last exception that a point out of the model's range caused, for messages."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.start = layout.start()
        self.dim = layout.dim
        self.dtype = self.start.dtype
        self.device = self.start.device
        self.epsilon = max(torch.finfo(latent.start.dtype).eps for latent in layout.latents.values())
        self.num_gradients = 0
        self.parameters = Parameters()

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """What a point costs."""

    @abstractmethod
    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        """V and ∇V at points of shape (n, d), as new tensors. It adds n to `num_gradients`.

        Where the model raises at one point, all the values may be NaN.
        """

    @abstractmethod
    def values(self, points: Tensor) -> Tensor:
        """V at points of shape (n, d), with no graph. It is infinite wherever the model fails."""

    @abstractmethod
    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        """The pairs i < j that interact at `point`, of shape (2, e) and in order, or None if there are more."""

    def couplings_without_sums(self, point: Tensor, most_edges: int) -> Couplings | None:
        """`couplings`, with wide sums, means and dense rows counted and left out, where the target can tell them."""
        edges = self.couplings(point, most_edges)
        return None if edges is None else Couplings(edges)

    def gradients(self, points: Tensor) -> Tensor:
        """∇V at points of shape (n, d)."""
        return self.evaluate(points).gradients

    def evaluate_apart(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """V and ∇V, where a point at which the model fails costs no other its result. There they are ∞ and zero."""
        values, gradients, _ = self.evaluate(points)
        if math.isfinite(values.sum() + gradients.sum()):
            return values, gradients
        if values.isnan().all() and (usable := self.values(points).isfinite()).any():
            values[usable], gradients[usable], _ = self.evaluate(points[usable])
        failed = ~(values + gradients.sum(1)).isfinite()
        return values.masked_fill_(failed, torch.inf), gradients.masked_fill_(failed[:, None], 0.0)

    def gradients_apart(self, points: Tensor) -> Tensor:
        """∇V alone, in the same way. It is zero at each point where it is not finite."""
        gradients = self.gradients(points)
        if math.isfinite(gradients.sum()):
            return gradients
        failed = ~gradients.sum(1).isfinite()
        if failed.all():  # One point may have made the model raise.
            return self.evaluate_apart(points)[1]
        return gradients.masked_fill_(failed[:, None], 0.0)

    def doubled(self) -> AbstractContextManager[bool]:
        """Evaluate in float64 for a while, if the model has fewer digits and can run with more. It gives whether."""
        return nullcontext(False)

    def pilot(self) -> Target | None:
        """A much cheaper approximation of V on part of the data, to get near the optimum with."""
        return None

    def confine(self, points: Tensor) -> bool:
        """Change V if it has no meaning at some of these draws, of shape (n, d), and say whether it was changed."""
        return False
