"""What `FBGVIOptimizer` does for a `GaussianVariational`: one step from ``.grad``, and the average of the steps.

`state` is the dict that torch keeps for q's mean. Its keys are part of the saved format.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.errors import FitError, InputError
from ..basics.tensors import ordinary_modes, working_dtype
from ..families.step import plain_step
from ..families.trust_region import Trust, preconditioned_step
from .guards import count_skipped_step, lightning_group_weight, warn_once
from .noise_damping import NoiseDamping
from .tally import Gradients
from .variational import GaussianVariational

_ONE_DRAW = "One draw cannot tell a distant mean from too wide a q, so a cold start may stall. Use q(2) or more."
_ALTERED = (
    "q's gradients were changed after backward(), as clipping by value does, or the loss uses q.mean directly. "
    "That biases the posterior. Leave q's parameters out of any clipping, and compute the loss from q(n) alone."
)
_SHORT_GROUP = (
    "This step accumulated {} backward passes, and earlier ones {}. Its losses must still add up to the negative log "
    "joint of all the data: divide them by the true length of the group, or the posterior comes out too wide."
)
_NOT_FINITE_REMEDY = "Check the data for NaN, start q narrower (scale_tril=0.01), or lower lr."


class LossScaling(NamedTuple):
    """What a GradScaler has told the optimizer. Without one, both are None."""

    scale: Tensor | None
    """The factor that the gradients still carry. It is None if the scaler has removed it."""
    found_inf: Tensor | None
    """Nonzero if any scaled gradient has overflowed."""

    @property
    def has_overflowed(self) -> bool:
        return self.found_inf is not None and bool(self.found_inf)

    @property
    def is_unscaled(self) -> bool:
        return self.found_inf is not None and self.scale is None


def step(
    q: GaussianVariational, state: dict[str, Any], options: Mapping[str, Any], scaling: LossScaling, closure: Any
) -> None:
    """Update q and `state` in place. `options` is the optimizer's parameter group."""
    if scaling.has_overflowed:
        return
    lr = float(options["lr"])
    found = q._from_grads(working_dtype(q.mean.device), scaling.is_unscaled)
    if found is None or lr == 0:
        return
    weight: float | Tensor = _accumulation_weight(q._backwards, closure, state)
    if scaling.scale is not None:
        weight = weight / scaling.scale
    found = found._replace(gradient=weight * found.gradient, cross=weight * found.cross)
    if found.unpaired and options["precondition"]:
        warn_once(state, "warned", _ONE_DRAW)
    if found.altered:
        warn_once(state, "warned_altered", _ALTERED)

    with ordinary_modes():
        update = _next_iterate(q, found, lr, options["precondition"], state)
    if update is None:
        count_skipped_step(state, _NOT_FINITE_REMEDY)
        return
    num_steps = state.get("step", 0)
    if options["average_after"] is not None and num_steps >= options["average_after"]:
        _add_to_average(q, update, found.gradient.to(q.mean), state)
    q.mean.copy_(update.pop("mean"))
    q._root.tensor.copy_(update.pop("factor"))
    state.update(update, step=num_steps + 1, skipped=0)


def averaged(q: GaussianVariational, state: Mapping[str, Any]) -> GaussianVariational:
    """The average of the iterates, less a Newton step on the gradient that `_add_to_average` has kept."""
    if "average_mean" not in state:
        raise FitError("No iterate has been averaged yet. Pass average_after=k, and take more than k steps.")
    mean = state["average_mean"].to(q.mean)
    root = q._root.like(state["average_factor"].to(q.mean))
    gradient = state.get("average_gradient", torch.zeros_like(mean)).to(mean)
    return GaussianVariational._of(mean - root.color(root.pull(gradient)), root)


def check_saved(q: GaussianVariational, state_dict: Mapping[str, Any]) -> None:
    """Refuse an optimizer's state that does not belong to a Gaussian like q."""
    for state in state_dict["state"].values():
        for key, like in (("displacement", q.mean), ("average_factor", q._root.tensor)):
            if key in state and state[key].shape != like.shape:
                raise InputError(
                    f"This optimizer state holds shape {tuple(state[key].shape)} where q has {tuple(like.shape)}. "
                    "Build q with the dimension and family of the saved run."
                )
    if not all("precondition" in group for group in state_dict["param_groups"]):
        raise InputError(
            "This state was not saved by an FBGVIOptimizer of a GaussianVariational. "
            "Load it into the optimizer that saved it."
        )


def _accumulation_weight(num_backwards: int, closure: Any, state: dict[str, Any]) -> float:
    """What makes up for a short group of accumulated batches. Outside Lightning it can only be pointed out."""
    usual = state.get("backwards", 0)
    state["backwards"] = max(num_backwards, usual)
    weight = lightning_group_weight(closure, num_backwards)
    if weight is not None:
        return weight
    if 0 < num_backwards < usual:
        warn_once(state, "warned_short", _SHORT_GROUP.format(num_backwards, usual))
    return 1.0


def _next_iterate(
    q: GaussianVariational, found: Gradients, lr: float, precondition: bool, state: Mapping[str, Any]
) -> dict[str, Tensor] | None:
    """The new mean, factor and state in q's dtype, or None if anything is not finite."""
    if not (found.gradient.sum() + found.cross.sum()).isfinite():
        return None
    mean, factor = q._working()
    update = {}
    try:
        if precondition:
            trust = _restored(Trust, state, mean)
            damping = _restored(NoiseDamping, state, mean)
            spectrum = factor.training_spectrum(found.cross, found.noise, lr)
            mean, factor, trust = preconditioned_step(
                mean, factor, found.gradient, spectrum, lr, trust, few_draws=bool(found.noise), lr_share=damping.share
            )
            update = {**trust._asdict(), **damping.after(found.gradient, factor, lr)._asdict()}
        else:
            mean, stepped = plain_step(mean, factor.plain(), found.gradient, factor.curvature(found.cross), lr)
            factor = factor.like(stepped)
    except torch.linalg.LinAlgError:
        return None
    update.update(mean=mean, factor=factor.canonical().tensor)

    # torch casts a loaded state to the parameter's dtype, so holding it in that dtype makes resuming exact.
    update = {name: value.to(q.mean) for name, value in update.items()}
    for name in update.keys() & {"square_sum", "last_square"}:  # These may overflow on a step that is sound.
        update[name] = update[name].nan_to_num()
    checked = [*update.values(), factor.like(update["factor"]).log_determinant()]
    is_finite = torch.stack([value.isfinite().all() for value in checked]).all()
    return update if is_finite else None


def _restored(kind: Any, state: Mapping[str, Any], mean: Tensor) -> Any:
    """The named tuple `kind`, from its fields in `state`, or its initial value before the first step."""
    if kind._fields[0] not in state:
        return kind.initial(mean)
    return kind(*(state[field].to(mean) for field in kind._fields))


def _add_to_average(
    q: GaussianVariational, update: Mapping[str, Tensor], gradient: Tensor, state: dict[str, Any]
) -> None:
    """Count one more iterate. q has not moved yet.

    Once noise has lowered the step size, the iterates lag behind the optimum. Then the gradients are averaged too, and
    so are the points at which they were taken. A Newton step on the average gradient, from the average point, makes up
    for the lag.
    """
    terms = {"mean": update["mean"], "factor": update["factor"], "gradient": torch.zeros_like(gradient)}
    has_newton_step = "share" in update and not q._root.family.misses_correlations
    if has_newton_step:
        is_slowed = update["share"] < 1
        terms["mean"] = torch.where(is_slowed, q.mean, update["mean"])
        terms["gradient"] = is_slowed * gradient
    state["averaged"] = state.get("averaged", 0) + 1
    for name, value in terms.items():
        average = state.get(f"average_{name}", torch.zeros_like(value))
        state[f"average_{name}"] = average.to(value).lerp(value, 1 / state["averaged"])
