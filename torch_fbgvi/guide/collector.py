"""When the guide takes a step: once for each step of the script's optimizer, on all the gradients since the last.

The guide's draws depend on an anchor, a parameter whose value means nothing. The optimizer moves it like any other,
and that shows where one step ends. So several backward passes add up, and a guide that no optimizer holds stays still.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

from pyro import poutine
from torch import Tensor

from .backward import Feedback
from .internals import after_backward

# The most backward passes that count in one step. It also bounds the memory of a guide that nothing trains.
MOST_PASSES = 128
# The most traces that are kept until a backward pass. Each keeps its whole graph alive.
MOST_TRACES = 16


class Collector:
    """Gathers the `Feedback` of backward passes, and hands that of each whole step to `train`.

    A step is taken to have as many passes as the one before, so the guide is up to date when the optimizer returns.

    Args:
        train: Takes one step.
        is_new: Whether the guide has nothing to lose. It then learns from each pass until an optimizer shows itself.
    """

    def __init__(self, train: Callable[[Feedback], None], is_new: bool) -> None:
        self._train = train
        self._is_eager = is_new
        self._running: Feedback | None = None
        self._finished: deque[Feedback] = deque(maxlen=MOST_PASSES)
        self._traces: deque[poutine.Trace] = deque(maxlen=MOST_TRACES)
        self._anchors: list[tuple[Tensor, int]] = []
        """Each anchor, with the number of its moves when it was last looked at."""
        self._optimizer_has_stepped = False
        self._passes = 0
        """The backward passes since the optimizer's last step."""
        self._passes_per_step = 0
        self._had_entropy = True
        """Whether the loss of the step before read the guide's density, as an ELBO does."""

    def watch(self, anchors: Sequence[Tensor]) -> None:
        """Note whether the anchors have moved, and watch these from now on."""
        self._optimizer_has_stepped |= any(_count_moves(anchor) != moves for anchor, moves in self._anchors)
        self._anchors = [(anchor, _count_moves(anchor)) for anchor in anchors]

    def keep(self, trace: poutine.Trace) -> None:
        """Keep a trace of the whole guide alive until the next step."""
        self._traces.append(trace)

    def current(self) -> Feedback:
        """The record of the backward pass that is running."""
        if self._running is None:
            self._running = Feedback()
        after_backward(self._finish_pass)  # At every call, since a pass that raises drops its callbacks.
        return self._running

    def _finish_pass(self) -> None:
        finished, self._running = self._running, None
        if finished is None:
            return
        self.watch([anchor for anchor, _ in self._anchors])
        if self._optimizer_has_stepped:
            self._passes_per_step = self._passes
            self._passes = 0
            self._optimizer_has_stepped = False
            self._is_eager = False
        self._passes += 1
        self._finished.append(finished)
        if self._is_eager or self._passes == self._passes_per_step:
            self._finish_step()

    def _finish_step(self) -> None:
        feedback = Feedback.joined(self._finished)
        self._finished.clear()
        has_entropy = bool(feedback.weights or feedback.direct)
        # The first loss with no entropy may merely use the trained guide. A second one shows that it trains it.
        may_train = has_entropy or not self._had_entropy
        self._had_entropy = has_entropy
        try:
            if may_train:
                self._train(feedback)
        finally:
            self._traces.clear()


def _count_moves(anchor: Tensor) -> int:
    """How often the anchor has been found moved. It is put back to zero, where rounding cannot hide a small step.

    The count is kept with the anchor, since guides of one name share the one in the param store.
    """
    notes = vars(anchor)
    if anchor.item() != 0:
        anchor.data.zero_()
        notes["fbgvi_moves"] = notes.get("fbgvi_moves", 0) + 1
    return notes.get("fbgvi_moves", 0)
