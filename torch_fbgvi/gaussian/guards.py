"""What both forms of the optimizer do about bad steps, repeated warnings and short groups of batches."""

from __future__ import annotations

from typing import Any

from ..basics.errors import FitError, warn

# Bad minibatches come singly. This many in a row means that q sits where the loss is not finite.
MAX_SKIPS = 10


def count_skipped_step(state: dict[str, Any], remedy: str) -> None:
    """Warn of a step that was not finite, or raise if it is one too many."""
    state["skipped"] = state.get("skipped", 0) + 1
    if state["skipped"] >= MAX_SKIPS:
        raise FitError(
            f"The gradient or the step was not finite {state['skipped']} times in a row. q keeps its last good "
            f"state. {remedy}"
        )
    warn("FBGVIOptimizer skipped a step, because the gradient or the step was not finite. q is unchanged.")


def warn_once(state: dict[str, Any], key: str, message: str) -> None:
    """Warn, unless `state` records under `key` that this run has done so."""
    if not state.get(key):
        state[key] = True
        warn(message)


def lightning_group_weight(closure: Any, num_backwards: int) -> float | None:
    """The factor that makes up for a short group of accumulated batches in Lightning, or None outside Lightning.

    Lightning divides each loss by the full length of a group, and its closure holds the module.
    """
    for module in getattr(closure, "args", ()):
        trainer = getattr(module, "_trainer", None)
        length = getattr(trainer, "accumulate_grad_batches", None)
        if length is not None and getattr(module, "automatic_optimization", False):
            return length / num_backwards if 0 < num_backwards < length else 1.0
    return None
