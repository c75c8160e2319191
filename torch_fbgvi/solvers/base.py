"""What the loop in `fit` asks of a solver."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..estimators import Estimator
from ..families import Factor


class Iterate(NamedTuple):
    """A Gaussian, and the values of any model parameters that are learned with it."""

    mean: Tensor
    factor: Factor
    parameters: Tensor
    """The learned parameters, flattened and unconstrained. It is empty if none are learned."""


class Step(NamedTuple):
    """One entry of a fit's history. It describes the iterate that the step started from."""

    elbo: float
    """The estimate on that step's draws."""
    distance: float
    """The estimated distance still to go, in posterior sds. With a fixed step size: the length of the step."""
    num_gradients: int
    """Evaluations of ∇V that the step took."""
    gradient_norm_squared: float | None = None
    """The squared norm of the Bures-Wasserstein gradient, with ``record=True``."""

    @property
    def objective(self) -> float:
        """The paper's F = E V - entropy, which is -ELBO."""
        return -self.elbo


class Outcome(NamedTuple):
    """How a fit ended."""

    status: str
    message: str

    @property
    def at_rest(self) -> bool:
        """Whether it ended at an optimum, however loosely that is located."""
        return self.status in ("converged", "rough", "flat", "max_draws", "capped")


class Solver(Protocol):
    """A method that can be stepped, saved and resumed. A step that raises leaves it as it was."""

    estimator: Estimator

    @property
    def iterate(self) -> Iterate:
        """The best answer so far."""

    @property
    def outcome(self) -> Outcome | None:
        """None until the solver has nothing more to do."""

    @property
    def located(self) -> bool:
        """Whether it has found its optimum, and only noise is left to remove."""

    def step(self) -> tuple[float, float]:
        """Advance, and return the ELBO and the distance of a `Step`."""

    def elbo(self) -> float:
        """The ELBO of `iterate`."""

    def out_of_steps(self) -> Outcome:
        """The verdict when the step budget is spent."""

    def state_dict(self) -> dict[str, Any]:
        """Everything that decides the next steps, as tensors and plain data."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a `state_dict`."""


def is_check_due(steps: int, first_check: int) -> bool:
    """Whether `steps` is `first_check` times a power of two. Checks at such steps stay a small part of a long run."""
    doublings = math.log2(steps / first_check)
    return doublings >= 0 and doublings.is_integer()


def gap(old: Iterate, new: Iterate) -> float:
    """The largest difference of any mean (in sds) or log sd between two iterates."""
    return old.factor.distance(new.mean - old.mean, new.factor)
