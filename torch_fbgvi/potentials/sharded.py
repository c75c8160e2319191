"""A potential whose terms are spread over the ranks of torch.distributed.

During a fit, rank 0 alone decides and the others evaluate what it asks for. So the ranks cannot drift
apart, even on machines that round differently.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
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
from .ranks import Link, interrupts_held

# The methods whose results are listed by rank. Those of any other are added up.
_NOT_SUMS = ("confine", "verify", "_couplings")

_Link = Link  # As pickles of earlier releases name it.


class ShardedPotential(Potential):
    """The sum of one local potential on each rank. Outside a fit, all ranks must evaluate the same points together."""

    collective = True
    _in_double = False

    def __init__(self, local: Potential, link: Link, has_pilot: bool) -> None:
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
        link = Link(check_positive("timeout", timeout))

        def report(local: Potential) -> tuple[Any, bool]:
            return local.layout.signature(), local.pilot() is not None

        local, reports = link.gather(lambda: build(link.rank == 0), report)
        signatures = [signature for signature, _ in reports]
        if any(signature != signatures[0] for signature in signatures):
            raise InputError(f"The ranks have different variables: {signatures}. Give every rank the same init.")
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
        zeros_with_gradients = ((points - points.detach()) * gradients).sum(-1)
        return (values + zeros_with_gradients).reshape(x.shape[:-1])

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        self.num_gradients += len(points)
        return self._on_all_ranks(self._shard, "evaluate", points)

    def gradients(self, points: Tensor) -> Tensor:
        return self.evaluate(points).gradients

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
        """Call one method of every rank's own potential. During a fit, rank 0 first tells the others to."""
        link = self._link
        local = self._shards[shard]

        def work() -> Any:
            with local.doubled() if in_double else nullcontext():
                return getattr(local, method)(*tensors)

        with interrupts_held(deliver=True):
            if link.leading:
                link.broadcast(("call", (shard, method, in_double, *tensors)))
            if method in _NOT_SUMS:
                return link.gather(work, lambda found: map_tensors(Tensor.cpu, found))[1]
            result, _ = link.gather(work)
            for tensor in filter(torch.numel, list_tensors(result)):
                link.add_up(tensor)
        return result

    def _lead(self, job: Callable[[Potential], T]) -> T:
        """Rank 0 does the job, and then sends the others its result or its error."""
        link = self._link
        link.leading = True
        try:
            result = job(self)
        except BaseException as error:
            if not link.broken:
                refusal = error if isinstance(error, FBGVIError) else FitError(f"Rank 0 failed with {error!r}")
                link.broadcast(("error", refusal))
            raise
        finally:
            link.leading = False
        link.broadcast(("result", result))
        return result

    def _follow(self) -> Any:
        """Any other rank makes the calls that rank 0 asks for, until the job is over."""
        failure = None
        with interrupts_held(deliver=False):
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
