"""When a potential uses a recording of its model in place of the model, and how that is kept honest."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence

from torch import Tensor

from .replay import Replay

# Numbers of points to record with. The recording needs one that divides none of the model's own sizes.
PRIMES = (7, 11, 13, 17, 19)

Differentiate = Callable[[Tensor], Sequence[Tensor]]
"""From points that require a gradient to V, ∇V and the gradients in the parameters, by the model itself."""


class Accelerator:
    """The recording of one term of V, in which tensors are known to have dimensions of these `sizes`."""

    def __init__(self, sizes: Collection[int]) -> None:
        self._primes = [prime for prime in PRIMES if not any(size and size % prime == 0 for size in sizes)][:3]
        self.checked = False
        """Whether it has been compared with the model since the user last had control."""
        self._replay: Replay | None = None
        self._hopeless = False

    def prepare(self, model: Differentiate, points: Tensor, leaves: Sequence[Tensor], epsilon: float) -> Replay | None:
        """A recording that agrees with `model` on the first and the last of `points`, or None."""
        if self.checked or self._hopeless:
            return self._replay
        trial = points[[0, -1]].detach()
        try:
            expected = model(trial.clone().requires_grad_())
        except Exception:
            return None  # The caller's own call will judge that.
        if not all(part.isfinite().all() for part in expected):
            return None
        for count in (None, *self._primes) if self._replay else self._primes:
            try:
                if count is not None:
                    # Other points than those of the trial, so that a frozen value shows.
                    inputs = (trial[0] + 1e-3 * (1 + trial[0].abs())).expand(count, -1).clone().requires_grad_()
                    self._replay = Replay(lambda: model(inputs), [inputs, *leaves])  # noqa: B023
            except Exception:
                continue
            assert self._replay is not None
            agrees = functools.partial(_agrees, self._replay, [trial, *leaves], expected, epsilon)
            if agrees() or (self._replay.join_blocks() and agrees()):
                self.checked = True
                return self._replay
        self._replay, self._hopeless = None, True
        return None


def _agrees(replay: Replay, inputs: Sequence[Tensor], expected: Sequence[Tensor], epsilon: float) -> bool:
    try:
        found = replay(len(expected), *inputs)
    except Exception:
        return False
    return all(
        one.shape == other.shape and bool(((one - other).abs() <= 1000 * epsilon * (1 + other.abs().max())).all())
        for one, other in zip(found, expected, strict=True)
        if other.numel()
    )
