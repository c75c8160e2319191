"""A potential whose terms are spread over the ranks of torch.distributed.

During a fit, rank 0 alone decides and the others evaluate what it asks for. So the ranks cannot drift
apart, even on machines that round differently.
"""

from __future__ import annotations

import copy
import signal
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributions import Transform

from ..basics.errors import FBGVIError, FitError, InputError, check_positive
from ..basics.tensors import list_tensors, map_tensors
from ..engine.couplings import Couplings, merged
from ..engine.model import Term
from ..engine.target import Cost, Evaluation
from .base import Potential, T


def _release(group: Any) -> None:
    """End a group's threads, unless the user has destroyed all groups already."""
    with suppress(AssertionError, RuntimeError, ValueError):
        dist.destroy_process_group(group)


class _Link:
    """A private gloo group. Messages are small, and go through the CPU whatever device the data is on."""

    def __init__(self, timeout: float) -> None:
        self.rank = dist.get_rank()
        self.leading = False
        self.broken = False
        with self._guard():
            self._group = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
        weakref.finalize(self, _release, self._group).atexit = False

    def __deepcopy__(self, memo: Any) -> _Link:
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
            dist.all_gather_object(reports, (repr(failure), None) if failure else (None, share(result)), self._group)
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
def _interrupts_held(deliver: bool) -> Iterator[None]:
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


class ShardedPotential(Potential):
    """The sum of one local potential on each rank. Outside a fit, all ranks must evaluate the same points together."""

    collective = True
    _in_double = False

    def __init__(self, local: Potential, link: _Link, has_pilot: bool) -> None:
        super().__init__(local.layout)
        self._shards = {"whole": local, "pilot": local.pilot() or local}
        self._shard = "whole"
        self._link = link
        self._has_pilot = has_pilot

    @classmethod
    def connect(cls, build: Callable[[bool], Potential], timeout: float) -> ShardedPotential:
        """Build each rank's part, with the prior on rank 0 alone, and check that the parts agree."""
        if not (dist.is_available() and dist.is_initialized()):
            raise InputError(
                "sharded=True needs a process group. Start with torchrun, and call init_process_group first."
            )
        link = _Link(check_positive("timeout", timeout))
        local, reports = link.gather(
            lambda: build(link.rank == 0), lambda p: (p.layout.signature(), p.pilot() is not None)
        )
        if any(signature != reports[0][0] for signature, _ in reports):
            raise InputError(
                f"The ranks have different variables: {[r[0] for r in reports]}. Give every rank the same init."
            )
        return cls(local, link, any(has_pilot for _, has_pilot in reports))

    def terms(self) -> Iterable[Term]:
        return self._shards[self._shard].terms()

    def constrain(self, points: Tensor) -> Any:
        return self._shards["whole"].constrain(points)

    def bijections(self) -> dict[str, Transform]:
        return self._shards["whole"].bijections()

    @property
    def cost(self) -> Cost:
        return self._shards["whole"].cost

    def pilot(self) -> Potential | None:
        pilot = copy.copy(self)
        pilot._shard = "pilot"
        return pilot if self._has_pilot else None

    def __call__(self, x: Tensor) -> Tensor:
        points = self._as_points(x)
        values, gradients, _ = self.evaluate(points.detach())
        return (values + ((points - points.detach()) * gradients).sum(-1)).reshape(x.shape[:-1])

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        self.num_gradients += len(points)
        return self._on_all_ranks(self._shard, "evaluate", points)

    def values(self, points: Tensor) -> Tensor:
        return self._on_all_ranks(self._shard, "values", points)

    def hessian_products(self, points: Tensor, vectors: Tensor) -> Tensor:
        self.num_gradients += 2 * len(points)
        return self._on_all_ranks(self._shard, "hessian_products", points, vectors)

    def _couplings(self, point: Tensor, most_edges: int, without_sums: bool) -> Couplings | None:
        return merged(self._on_all_ranks("whole", "_couplings", point, most_edges, without_sums), point, most_edges)

    def confine(self, points: Tensor) -> bool:
        return any(self._on_all_ranks("whole", "confine", points))

    def verify(self, draws: Tensor) -> bool:
        return all(self._on_all_ranks("whole", "verify", draws))

    @contextmanager
    def doubled(self) -> Iterator[bool]:
        before = self._in_double
        self._in_double = True
        try:
            yield False  # Some rank may be unable to.
        finally:
            self._in_double = before

    def run_together(self, job: Callable[[Potential], T]) -> T:
        return self._lead(job) if self._link.rank == 0 else self._follow()

    def _on_all_ranks(self, shard: str, method: str, *tensors: Any) -> Any:
        return self._together(shard, method, self._in_double, *tensors)

    def _together(self, shard: str, method: str, in_double: bool, *tensors: Any) -> Any:
        link = self._link
        local = self._shards[shard]

        def work() -> Any:
            with local.doubled() if in_double else nullcontext():
                return getattr(local, method)(*tensors)

        with _interrupts_held(deliver=True):
            if link.leading:
                link.broadcast(("call", (shard, method, in_double, *tensors)))
            if method in ("confine", "verify", "_couplings"):  # Their results are not sums.
                return link.gather(work, lambda found: map_tensors(Tensor.cpu, found))[1]
            result, _ = link.gather(work)
            for tensor in filter(torch.numel, list_tensors(result)):
                link.add_up(tensor)
        return result

    def _lead(self, job: Callable[[Potential], T]) -> T:
        link = self._link
        link.leading = True
        try:
            result = job(self)
        except BaseException as error:
            if not link.broken:
                link.broadcast(
                    ("error", error if isinstance(error, FBGVIError) else FitError(f"Rank 0 failed with {error!r}"))
                )
            raise
        finally:
            link.leading = False
        link.broadcast(("result", result))
        return result

    def _follow(self) -> Any:
        failure = None
        with _interrupts_held(deliver=False):
            while True:
                kind, content = map_tensors(lambda tensor: tensor.to(self.device), self._link.broadcast())
                if kind == "result":
                    return content
                if kind == "error":
                    raise failure or content
                try:
                    self._together(*content)
                except Exception as error:
                    if self._link.broken:
                        raise
                    # Rank 0 has heard of it too, and will say whether it ends the job.
                    failure = error
