"""What the loop in `fit` asks of a solver."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..estimators import Estimator
from ..geometry import color, is_diagonal, marginal_sds, times


class Iterate(NamedTuple):
    """A Gaussian, and the values of any model parameters that are learned with it."""

    mean: Tensor
    factor: Tensor
    parameters: Tensor
    """Flattened and unconstrained. Empty if none are learned."""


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


class Solver(Protocol):
    """A method that can be stepped, saved and resumed. A step that raises leaves it as it was."""

    estimator: Estimator

    @property
    def iterate(self) -> Iterate:
        """The best answer so far."""

    @property
    def outcome(self) -> Outcome | None:
        """None until the solver has nothing more to do."""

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


def move_size(factor: Tensor, shift: Tensor, stretch: Tensor) -> float:
    """The largest change of any mean (in sds) or log sd, when N(0, I) in whitened coordinates becomes N(shift, M Mᵀ).

    It looks along the model's own coordinates, and along the whitened ones, which show a change in a tight contrast.
    """
    sds = marginal_sds(factor)
    changes = [
        shift,
        marginal_sds(stretch).log(),
        color(shift, factor) / sds,
        (marginal_sds(times(factor, stretch)) / sds).log(),
    ]
    return float(torch.cat(changes).abs().max().nan_to_num(torch.inf))


def gap(old: Iterate, new: Iterate) -> float:
    """`move_size` of the move between two iterates."""
    if is_diagonal(old.factor):
        return move_size(old.factor, (new.mean - old.mean) / old.factor, new.factor / old.factor)
    solved = torch.linalg.solve_ex(old.factor, torch.cat([(new.mean - old.mean)[:, None], new.factor], 1))[0]
    return move_size(old.factor, solved[:, 0], solved[:, 1:])
