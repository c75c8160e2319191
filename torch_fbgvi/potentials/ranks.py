"""Messages between the ranks of torch.distributed, such that a failure on one rank reaches them all."""

from __future__ import annotations

import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

from ..basics.errors import FitError
from ..basics.tensors import map_tensors

T = TypeVar("T")


def _release(group: Any) -> None:
    """End a group's threads, unless the user has destroyed all groups already."""
    with suppress(AssertionError, RuntimeError, ValueError):
        dist.destroy_process_group(group)


class Link:
    """A private gloo group. Messages are small, and go through the CPU whatever device the data is on.

    Attributes:
        leading: Whether this is rank 0 within a job, while the others wait to be told what to evaluate.
        broken: Whether an exchange has failed, after which no other can be made.
    """

    def __init__(self, timeout: float) -> None:
        self.rank = dist.get_rank()
        self.leading = False
        self.broken = False
        with self._guard():
            self._group = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
        weakref.finalize(self, _release, self._group).atexit = False

    def __deepcopy__(self, memo: Any) -> Link:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"rank": self.rank, "leading": False, "broken": True}

    def __getattr__(self, name: str) -> Any:
        if name == "_group":
            raise FitError("An unpickled sharded potential has no other ranks to ask. Build it again with from_data.")
        raise AttributeError(name)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self.broken = True
            raise FitError(
                f"Rank {self.rank} lost contact with another rank, which died or did not answer within the timeout. "
                f"See that rank's log, or raise timeout=. torch.distributed said: {error}"
            ) from error

    def broadcast(self, message: Any = None) -> Any:
        """Rank 0's message, on every rank."""
        box = [map_tensors(Tensor.cpu, message)]
        with self._guard():
            dist.broadcast_object_list(box, src=0, group=self._group)
        return box[0]

    def gather(self, work: Callable[[], T], share: Callable[[T], Any] = lambda _: None) -> tuple[T, list[Any]]:
        """Run `work` on every rank, and exchange `share` of each result. If it raises anywhere, every rank raises."""
        result: Any = None
        failure = None
        try:
            result = work()
        except Exception as error:
            failure = error
        reports: list[Any] = [None] * dist.get_world_size()
        with self._guard():
            own_report = (repr(failure), None) if failure else (None, share(result))
            dist.all_gather_object(reports, own_report, self._group)
        if failure:
            raise failure
        for rank, (text, _) in enumerate(reports):
            if text:
                raise FitError(f"Rank {rank} failed with {text}")
        return result, [shared for _, shared in reports]

    def add_up(self, tensor: Tensor) -> None:
        """Replace `tensor` by its sum over the ranks."""
        total = tensor.cpu().contiguous()
        with self._guard():
            dist.all_reduce(total, group=self._group)
        tensor.copy_(total)


@contextmanager
def interrupts_held(deliver: bool) -> Iterator[None]:
    """Hold Ctrl-C until an exchange is complete. Half of one would leave the other ranks waiting."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught = []
    handler = signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught and deliver:
        signal.raise_signal(signal.SIGINT)
