"""FB-GVI as a torch optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import FitError, InputError, check_count, check_positive, warn
from ..basics.tensors import ordinary_modes, working_dtype
from ..families.step import DEFAULT_LR, Trust, plain_step, preconditioned_step
from .module import GaussianVariational
from .pace import Pace
from .tally import Gradients

# Bad minibatches come singly. This many in a row means that q sits where the loss is not finite.
MAX_SKIPS = 10

_ONE_DRAW = "One draw cannot tell a distant mean from too wide a q, so a cold start may stall. Use q(2) or more."
_ALTERED = (
    "q's gradients were changed after backward(), as clipping by value does, or the loss uses q.mean directly. "
    "That biases the posterior. Leave q's parameters out of any clipping, and compute the loss from q(n) alone."
)
_SHORT_GROUP = (
    "This step accumulated {} backward passes, and earlier ones {}. Its losses must still add up to the negative log "
    "joint of all the data: divide them by the true length of the group, or the posterior comes out too wide."
)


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

    # GradScaler then says that it is at work, in the attributes found_inf and grad_scale.
    _step_supports_amp_scaling = True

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
        if not precondition:
            q._make_plain()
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
            for key, like in (("displacement", self.q.mean), ("average_factor", self.q._root.tensor)):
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
        scale, overflow = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
        if overflow is not None and overflow:
            return loss
        found = q._from_grads(working_dtype(q.mean.device), unscaled=overflow is not None and scale is None)
        if found is None or lr == 0:
            return loss
        state = self.state[q.mean]
        weight = self._accumulation_weight(closure, state) / (1.0 if scale is None else scale)
        found = found._replace(gradient=weight * found.gradient, cross=weight * found.cross)
        if found.unpaired and group["precondition"]:
            _warn_once(state, "warned", _ONE_DRAW)
        if found.altered:
            _warn_once(state, "warned_altered", _ALTERED)
        with ordinary_modes():
            update = self._update(found, lr, group["precondition"], state)
        if update is None:
            self._skip(state)
            return loss
        averaging = group["average_after"] is not None and state.get("step", 0) >= group["average_after"]
        if averaging:
            state["averaged"] = count = state.get("averaged", 0) + 1
            # Where the gradients were taken, less the Newton step of their average, is the optimum for all of them.
            slow = (update["share"] < 1) & (not q._root.family.misses_correlations) if "share" in update else None
            averaged = {"mean": update["mean"], "factor": update["factor"], "gradient": found.gradient.to(q.mean)}
            if slow is not None:
                averaged.update(mean=torch.where(slow, q.mean, update["mean"]), gradient=slow * averaged["gradient"])
            else:
                averaged["gradient"] = torch.zeros_like(q.mean)
            for name, value in averaged.items():
                before = state.get(f"average_{name}", torch.zeros_like(value))
                state[f"average_{name}"] = before.to(value).lerp(value, 1 / count)
        q.mean.copy_(update.pop("mean"))
        q._root.tensor.copy_(update.pop("factor"))
        state.update(update, step=state.get("step", 0) + 1, skipped=0)
        return loss

    def averaged(self) -> GaussianVariational:
        """A new Gaussian: the average of the steps after `average_after`, which removes the noise of minibatches."""
        state, q = self.state[self.q.mean], self.q
        if "average_mean" not in state:
            raise FitError("No iterate has been averaged yet. Pass average_after=k, and take more than k steps.")
        mean, root = state["average_mean"].to(q.mean), q._root.like(state["average_factor"].to(q.mean))
        gradient = state.get("average_gradient", torch.zeros_like(mean)).to(mean)
        return GaussianVariational._of(mean - root.color(root.pull(gradient)), root)

    def _accumulation_weight(self, closure: Any, state: dict[str, Any]) -> float:
        """What makes up for a group of accumulated batches that is shorter than the others."""
        count, usual = self.q._backwards, state.get("backwards", 0)
        state["backwards"] = max(count, usual)
        # Lightning divides each loss by the full length of a group, and its closure holds the module.
        for holder in getattr(closure, "args", ()):
            length = getattr(getattr(holder, "_trainer", None), "accumulate_grad_batches", None)
            if length is not None and getattr(holder, "automatic_optimization", False):
                return length / count if 0 < count < length else 1.0
        if 0 < count < usual:
            _warn_once(state, "warned_short", _SHORT_GROUP.format(count, usual))
        return 1.0

    def _update(
        self, found: Gradients, lr: float, precondition: bool, state: dict[str, Any]
    ) -> dict[str, Tensor] | None:
        """The new mean, factor and state in q's dtype, or None if anything is not finite."""
        gradient, cross, noise = found[:3]
        if not (gradient.sum() + cross.sum()).isfinite():
            return None
        (mean, factor), update = self.q._working(), {}
        try:
            if precondition:
                trust, pace = (_restored(kind, state, mean) for kind in (Trust, Pace))
                spectrum = factor.training_spectrum(cross, noise, lr)
                mean, factor, trust = preconditioned_step(
                    mean, factor, gradient, spectrum, lr, trust, bool(noise), pace.share
                )
                update = {**trust._asdict(), **pace.after(gradient, factor, lr)._asdict()}
            else:
                mean, stepped = plain_step(mean, factor.plain(), gradient, factor.curvature(cross), lr)
                factor = factor.like(stepped)
        except torch.linalg.LinAlgError:
            return None
        update.update(mean=mean, factor=factor.canonical().tensor)
        # torch casts a loaded state to the parameter's dtype, so holding it in that dtype makes resuming exact.
        update = {name: value.to(self.q.mean) for name, value in update.items()}
        update.update({name: update[name].nan_to_num() for name in ("square_sum", "last_square") if name in update})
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


def _restored(kind: Any, state: dict[str, Any], mean: Tensor) -> Any:
    return kind(*(state[key].to(mean) for key in kind._fields)) if kind._fields[0] in state else kind.initial(mean)


def _warn_once(state: dict[str, Any], key: str, message: str) -> None:
    if not state.get(key):
        state[key] = True
        warn(message)
