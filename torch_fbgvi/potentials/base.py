"""What every adapter returns: a description of a model, which the engine evaluates."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from torch import Tensor
from torch.distributions import Transform

from ..basics.errors import InputError
from ..basics.tensors import check_device
from ..engine.batching import Batching
from ..engine.couplings import Couplings
from ..engine.evaluator import Evaluator
from ..engine.layout import Layout
from ..engine.model import Term
from ..engine.parameters import Parameters
from ..engine.target import Cost, Evaluation, Target
from .variables import by_name

T = TypeVar("T")

# Rows in a pilot fit. Its optimum is within the reach of Newton-like steps on the full data.
PILOT_ROWS = 20_000


class Potential(Target):
    """V = -log density, on unconstrained Rᵈ, with the Jacobians of the constraints included.

    ``potential(x)`` maps (..., d) to (...) and is differentiable. Build one with `from_pyro`,
    `from_log_prob`, `from_module` or `from_data`.

    Attributes:
        dim: The number d of unconstrained coordinates.
        dtype: The widest dtype of any latent.
        device: The device of the latents.
    """

    collective = False
    """Whether every evaluation needs other processes to take part."""
    repeats_its_terms = True
    """Whether `terms` gives the same few functions each time, so that recording them pays."""
    windows: tuple[str, ...] = ()
    """The angles that `confine` has limited to about one turn."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        check_device(self.device)
        self._evaluator = Evaluator(Batching(native=True, obstacle=None, point_bytes=8 * self.dim))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_evaluator" not in state:  # As the first two releases pickled it.
            self._evaluator = Evaluator(vars(self).pop("batching"), vars(self).pop("in_double", False))
        if isinstance(state["parameters"], dict):  # As the first did.
            self.parameters = Parameters(state["parameters"])

    # What an adapter describes.

    @abstractmethod
    def terms(self) -> Iterable[Term]:
        """The summands of V. Each is evaluated, and its memory freed, before the next is asked for."""

    @abstractmethod
    def constrain(self, points: Tensor) -> Any:
        """Map points of shape (n, d) to the user's own space: a tensor, or a dict of them by name."""

    def latent_values(self, points: Tensor) -> dict[str, Tensor]:
        """Each latent in the user's own space, such that equal values mean the same thing. An angle is complex."""
        values = by_name(self.constrain(points))
        return {name: values[name].to(points) for name in self.layout.latents}

    def bijections(self) -> dict[str, Transform]:
        """The map onto each constrained latent's support, as it is at the start."""
        return {}

    def predict(self, points: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any], seed: int) -> Any:
        """The model's output on new inputs, at each of the points of shape (n, d)."""
        raise InputError(
            "predict needs a potential from from_pyro or from_module. Apply your own function to posterior.sample(n)."
        )

    def pilot(self) -> Potential | None:
        return None

    def check_context(self) -> None:
        """Warn if a fit is called within something that it would be expected to obey, and cannot."""
        return

    def run_together(self, job: Callable[[Potential], T]) -> T:
        """Return ``job(self)``. A potential that spans several processes runs it once, for all of them."""
        return job(self)

    def _find_violation(self, points: Tensor) -> str | None:
        """Which argument of a distribution leaves its bounds at some of `points`, in words. None if none does."""
        return None

    def _plan(self, term: Term, native: bool = False) -> None:
        """End an adapter's ``__init__``, with a term that works at the start. A `native` one takes batches."""
        self._evaluator = Evaluator.plan(self, term, native)

    # What the engine makes of that.

    def __call__(self, x: Tensor) -> Tensor:
        """V at points of shape (..., d). Where the model fails, the value and its gradient are NaN."""
        return self._evaluator.values_with_graph(self, self._as_points(x)).reshape(x.shape[:-1])

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        self.num_gradients += len(points)
        return self._evaluator.evaluate(self, points, with_parameters)

    def values(self, points: Tensor) -> Tensor:
        return self._evaluator.values(self, points)

    def gradients(self, points: Tensor) -> Tensor:
        """This does not go through `evaluate`, so a subclass that overrides one has to override both."""
        self.num_gradients += len(points)
        return self._evaluator.gradients(self, points)

    def hessian_products(self, points: Tensor, vectors: Tensor) -> Tensor:
        """∇²V(x) v by autograd, for each row x of `points` and the matching row v of `vectors`."""
        self.num_gradients += 2 * len(points)
        return self._evaluator.hessian_products(self, points, vectors)

    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        found = self._couplings(point, most_edges, without_sums=False)
        return None if found is None else found.edges

    def couplings_without_sums(self, point: Tensor, most_edges: int) -> Couplings | None:
        return self._couplings(point, most_edges, without_sums=True)

    @property
    def cost(self) -> Cost:
        batching = self._evaluator.batching
        return Cost(batching.point_bytes, batching.obstacle is not None, batching.num_saved)

    @property
    def branches(self) -> bool:  # type: ignore[override]
        return not self._evaluator.batching.vectorised or len(self.parameters) > 0

    def confine(self, points: Tensor) -> bool:
        # Validation is off during a fit, so a formula can return numbers where the model has no density.
        if self.violation is not None or not self._find_violation(points):
            return False
        with self.doubled():  # Rounding alone can put an argument just outside.
            self.violation = self._find_violation(points)
        return self.violation is not None

    def shortcuts(self, keep: bool = False) -> AbstractContextManager[None]:
        """Within this, recordings stand in for the model. Call `verify` before reporting an answer.

        It includes `user_code`, and costs next to nothing within another such block. The outermost block records the
        model afresh. With `keep` it takes over the recordings of the block before, once they agree with the model.
        """
        return self._evaluator.shortcuts(keep)

    def paused(self) -> AbstractContextManager[None]:
        """Within `shortcuts`, the block for a user's callback. It sees their own state, and may change the model."""
        return self._evaluator.paused()

    def doubled(self) -> AbstractContextManager[bool]:
        """Within this, a float32 model is evaluated in float64 if it can be. It gives whether that is so."""
        return self._evaluator.doubled(self)

    def verify(self, draws: Tensor) -> bool:
        """Whether the shortcuts agree with the user's own code at a few of `draws`, of shape (n, d).

        If not, the faulty one is dropped for good, and the work that used it must be done again.
        """
        return self._evaluator.verify(self, draws)

    def _couplings(self, point: Tensor, most_edges: int, without_sums: bool) -> Couplings | None:
        with self._evaluator.user_code(grad=True):
            return self._evaluator.runner(self).couplings(point, most_edges, without_sums)

    def _as_points(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.ndim == 0 or x.shape[-1] != self.dim:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"This potential takes a tensor of shape (..., {self.dim}), but got {got}.")
        return x.reshape(-1, self.dim).to(x.dtype if x.is_floating_point() else self.dtype)


def check_potential(potential: object) -> Potential:
    """Refuse anything but a potential, such as a model that has not been through an adapter."""
    if not isinstance(potential, Potential):
        raise InputError(
            f"Expected a potential, but got {type(potential).__name__}. Wrap a Pyro model with "
            "from_pyro(model, *args), and a torch function with from_log_prob(log_prob, init)."
        )
    return potential
