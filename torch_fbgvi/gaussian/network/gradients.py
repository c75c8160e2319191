"""What the backward passes have left in ``.grad``, and what has been done to it since.

To Adam the gradient's scale means nothing. Here it sets the width of the posterior, so clipping must be undone, and
a gradient that did not come through a draw must be pointed out.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .weights import Weights


@dataclass(frozen=True)
class GradientSettings:
    """How the norms of the gradients are compared."""

    rounding: float = 4.0
    """Norms that differ by fewer than this many roundings of the parameters' dtype are equal."""
    least_tolerance: float = 1e-3
    """Norms that differ by less than this share are equal too, since a long sum has an error of its own."""
    largest_norm: float = 1e17
    """A longer gradient counts as infinite, since its square nearly overflows in float32."""


SETTINGS = GradientSettings()


class Reading(NamedTuple):
    """The gradient that a step should use."""

    gradients: list[Tensor]
    """One for each parameter."""
    scale: float
    """The factor on them, which includes that which undoes any clipping by norm."""
    is_finite: bool
    is_altered: bool
    """Whether it was changed after the backward pass in a way that cannot be undone."""


class GradientRecord:
    """Notes the norms of the gradients as each backward pass ends.

    Attributes:
        num_backwards: The backward passes since the last step.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.num_backwards = 0
        self._norms: Tensor | None = None
        self._task = -1
        self._handles = []
        for parameter in weights.parameters:
            was_trainable = parameter.requires_grad  # A copy of an optimizer may hold one that was frozen since.
            self._handles.append(parameter.requires_grad_().register_post_accumulate_grad_hook(self._on_gradient))
            parameter.requires_grad_(was_trainable)

    def detach(self) -> None:
        for handle in self._handles:
            handle.remove()

    def clear(self) -> None:
        self.num_backwards = 0
        self._norms = None

    def _on_gradient(self, _: Tensor) -> None:
        task = torch._C._current_graph_task_id()
        if task != self._task:
            self._task = task
            # Queued twice over, so that it comes after DistributedDataParallel has averaged the gradients.
            after_backward(functools.partial(after_backward, self._note_norms))

    @torch.no_grad()
    def _note_norms(self) -> None:
        self.num_backwards += 1
        self._norms = self._norms_of(self._gradients())

    def _gradients(self) -> list[Tensor]:
        """A parameter that the loss did not use has a gradient of zero."""
        return [
            torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
            for parameter in self.weights.parameters
        ]

    def _norms_of(self, gradients: list[Tensor]) -> Tensor:
        return torch.stack(torch._foreach_norm(gradients, 2, dtype=self.weights.dtype))

    def read(self, weight: float) -> Reading:
        """The gradients, which are to count `weight` times. This makes the one wait for the device in a step."""
        gradients = self._gradients()
        now = self._norms_of(gradients)
        before = now if self._norms is None else self._norms.to(now) / _loss_scale()
        norm, norm_before = now.norm(), before.norm()
        # Clipping by norm shrinks every parameter's gradient alike. Any other change turns the vector of their norms.
        turn = (now / norm - before / norm_before).norm()
        length, length_before, turned = torch.stack([norm, norm_before, turn]).tolist()

        is_altered = turned > max(SETTINGS.least_tolerance, _rounding(self.weights))
        shrinkage = length_before / length if length > 0 else 1.0
        if _is_clipping(shrinkage) and not is_altered:
            weight *= shrinkage
        is_finite = weight * length < SETTINGS.largest_norm and length_before < SETTINGS.largest_norm
        return Reading(gradients, weight, is_finite, is_altered)


class BypassCheck:
    """Compares the gradient that reaches each parameter with the gradient that came through its draws.

    They differ where the loss reads a parameter outside any call of the network, as a weight penalty does.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self._differences: dict[int, Tensor] = {}
        self._sizes: dict[int, Tensor] = {}
        self._is_open = True
        self._handles = [
            parameter.register_hook(functools.partial(self._add, position, 1))
            for position, parameter in enumerate(weights.parameters)
            if parameter.requires_grad
        ]

    def watch(self, draws: Mapping[int, Tensor]) -> None:
        """Follow these draws, which are keyed by the position of their parameter."""
        for position, draw in draws.items():
            if draw.requires_grad:
                draw.register_hook(functools.partial(self._add, position, -1))

    def _add(self, position: int, sign: int, gradient: Tensor | None) -> None:
        if self._is_open and gradient is not None:
            signed = sign * gradient.detach().to_dense().to(self.weights.dtype)
            self._differences[position] = signed + self._differences.get(position, 0)
            self._sizes[position] = signed.norm() + self._sizes.get(position, 0)

    def bypassed(self) -> list[str]:
        """The names of the parameters whose gradient did not all come through draws."""
        positions = sorted(self._differences)
        if not positions:
            return []
        shares = torch.stack([self._differences[position].norm() / self._sizes[position] for position in positions])
        limit = 10 * _rounding(self.weights)
        return [self.weights.names[at] for at, share in zip(positions, shares.tolist(), strict=True) if share > limit]

    def close(self) -> None:
        self._is_open = False
        self._differences.clear()
        for handle in self._handles:
            handle.remove()


def _is_clipping(shrinkage: float) -> bool:
    """A division by a whole number is no clipping, but the user's own average over batches or processes."""
    return 1 < shrinkage < math.inf and abs(shrinkage - round(shrinkage)) > SETTINGS.least_tolerance


def _rounding(weights: Weights) -> float:
    """The relative error that the coarsest parameter's dtype leaves in a gradient."""
    return SETTINGS.rounding * max(torch.finfo(dtype).eps for dtype in {p.dtype for p in weights.parameters})


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


def after_backward(callback: Callable[[], None]) -> None:
    """From within a backward pass, have `callback` run as it ends."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def _loss_scale() -> float:
    """The factor on the loss, if a GradScaler is taking this step.

    torch tells an optimizer the scale only while the gradients still carry it. Clipping needs them unscaled first, and
    then their norm cannot tell the one change from the other. So the scaler is looked up among the callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "step" and "optimizer" in frame.f_code.co_varnames:
            caller = frame.f_locals.get("self")
            if isinstance(caller, torch.GradScaler):
                return caller.get_scale()
        frame = frame.f_back
    return 1.0
