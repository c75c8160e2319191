"""FB-GVI as a torch optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import FitError, InputError, check_count, check_positive, warn
from ..basics.tensors import working_dtype
from ..families import Expectations
from ..families.step import DEFAULT_LR, Trust, plain_step, preconditioned_step
from .module import GaussianVariational, Gradients

# Bad minibatches come singly. This many in a row means that q sits where the loss is not finite.
MAX_SKIPS = 10


class FBGVIOptimizer(torch.optim.Optimizer):
    """Applies the forward step and the JKO step to a `GaussianVariational`, in place, from ``.grad``.

    The loss is the mean over ``q(n)`` of the negative log joint density of all the data. It has no
    entropy term, and its scale matters: a loss that is averaged over rows gives a posterior for one row.

    Args:
        q: The Gaussian to update.
        lr: The step size. Preconditioned, it has no units, 1 is a Newton-like step and the default is 0.5.
            With ``precondition=False`` it is the paper's η, and must be given.
        precondition: Whether to step in the coordinates that whiten q. False gives Algorithm 1 of the paper.
        average_after: Average the iterates that follow this many steps. Read the result with `averaged`.
    """

    def __init__(
        self,
        q: GaussianVariational,
        lr: float | None = None,
        precondition: bool = True,
        *,
        average_after: int | None = None,
    ) -> None:
        if isinstance(q, torch.nn.parallel.DistributedDataParallel):
            q = q.module
        if not isinstance(q, GaussianVariational):
            raise InputError(
                f"FBGVIOptimizer takes the GaussianVariational itself, but got {type(q).__name__}. "
                "Write FBGVIOptimizer(q), and give any other parameters to another optimizer."
            )
        if lr is None and not precondition:
            raise InputError("precondition=False needs lr, the paper's step size. Try lr=1 / smoothness(potential).")
        if average_after is not None:
            check_count("average_after", average_after, minimum=0)
        lr = DEFAULT_LR if lr is None else check_positive("lr", lr)
        self.q = q
        super().__init__(q.parameters(), {"lr": lr, "precondition": precondition, "average_after": average_after})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refused: the update is joint, and belongs to one Gaussian."""
        if self.param_groups:
            raise InputError("FBGVIOptimizer updates one Gaussian. Give other parameters to another optimizer.")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "q": self.q}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a state saved by ``state_dict()``, after checking that it belongs to a Gaussian like `q`."""
        for state in state_dict["state"].values():
            for key, like in (("displacement", self.q.mean), ("average_factor", self.q.factor)):
                if key in state and state[key].shape != like.shape:
                    raise InputError(
                        f"This optimizer state holds shape {tuple(state[key].shape)} where q has {tuple(like.shape)}. "
                        "Build q with the dimension and family of the saved run."
                    )
        if not all("precondition" in group for group in state_dict["param_groups"]):
            raise InputError("This state was not saved by an FBGVIOptimizer. Load it into the optimizer that saved it.")
        super().load_state_dict(state_dict)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A closure is called once, and its loss returned.

        A step with a non-finite gradient is skipped with a warning, and ten in a row raise.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        q, group = self.q, self.param_groups[0]
        lr = float(group["lr"])
        if not 0 <= lr < math.inf:
            raise InputError(f"lr must be finite and not negative, but param_groups holds {lr!r}.")
        found = q._from_grads(working_dtype(q.mean.device))
        if found is None or lr == 0:
            return loss
        state = self.state[q.mean]
        if found.unpaired and group["precondition"] and not state.get("warned"):
            state["warned"] = True
            warn("One draw cannot tell a distant mean from too wide a q, so a cold start may stall. Use q(2) or more.")
        update = self._update(found, lr, group["precondition"], state)
        if update is None:
            self._skip(state)
            return loss
        q.mean.copy_(update.pop("mean"))
        q.factor.copy_(update.pop("factor"))
        state.update(update, step=state.get("step", 0) + 1, skipped=0)
        if group["average_after"] is not None and state["step"] > group["average_after"]:
            state["averaged"] = count = state.get("averaged", 0) + 1
            for key, value in (("average_mean", q.mean), ("average_factor", q.factor)):
                state[key] = state.get(key, value).to(value).lerp(value, 1 / count)
        return loss

    def averaged(self) -> GaussianVariational:
        """A new Gaussian, with the average mean and Cholesky factor of the steps after `average_after`."""
        state = self.state[self.q.mean]
        if "average_mean" not in state:
            raise FitError("No iterate has been averaged yet. Pass average_after=k, and take more than k steps.")
        mean, factor = (state[key].to(self.q.factor) for key in ("average_mean", "average_factor"))
        return GaussianVariational._of(mean, self.q._root.like(factor))

    def _update(
        self, found: Gradients, lr: float, precondition: bool, state: dict[str, Any]
    ) -> dict[str, Tensor] | None:
        """The new mean, factor and state in q's dtype, or None if anything is not finite."""
        gradient, hessian, noise, _ = found
        if not (gradient.sum() + hessian.sum()).isfinite():
            return None
        mean, factor = self.q.mean.to(gradient), self.q._root.to(gradient)
        update = {}
        try:
            if precondition:
                trust = (
                    Trust(*(state[key].to(mean) for key in Trust._fields)) if "radius" in state else Trust.initial(mean)
                )
                expected = Expectations(mean.new_zeros(()), gradient, factor.curvature(hessian, noise, lr))
                mean, factor, trust = preconditioned_step(mean, factor, expected, lr, trust, bool(noise))
                update = trust._asdict()
            else:
                mean, stepped = plain_step(mean, factor.plain(), gradient, factor.curvature(hessian), lr)
                factor = factor.like(stepped)
        except torch.linalg.LinAlgError:
            return None
        # torch casts a loaded state to the parameter's dtype, so holding it in that dtype makes resuming exact.
        update = {
            k: v.to(self.q.mean) for k, v in {**update, "mean": mean, "factor": factor.canonical().tensor}.items()
        }
        checked = [*update.values(), factor.like(update["factor"]).log_determinant()]
        return update if torch.stack([value.isfinite().all() for value in checked]).all() else None

    def _skip(self, state: dict[str, Any]) -> None:
        state["skipped"] = state.get("skipped", 0) + 1
        if state["skipped"] >= MAX_SKIPS:
            raise FitError(
                f"The gradient or the step was not finite {state['skipped']} times in a row. q keeps its last good "
                "state. Check the data for NaN, start q narrower (scale_tril=0.01), or lower lr."
            )
        warn("FBGVIOptimizer skipped a step, because the gradient or the step was not finite. q is unchanged.")
