"""Potentials from a prior and a likelihood over more data than one batch holds.

Every evaluation is a whole pass, so minibatches add no noise. What keeps the passes few is a pilot fit on
a small part of the data, from which the full fit needs only some Newton-like steps.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from ..basics.errors import InputError
from ..basics.tensors import map_tensors, ordinary_modes
from ..engine.model import Term
from .base import Potential
from .loaders import batches, check_loader, count_rows, first_pass
from .log_prob import LogProbPotential, as_log_density
from .sharded import ShardedPotential
from .variables import Variables


@ordinary_modes()
def from_data(
    log_prior: Callable[[Any], Tensor],
    log_likelihood: Callable[[Any, Any], Tensor],
    loader: Iterable[Any],
    init: Any,
    constraints: Any = None,
    *,
    sharded: bool = False,
    timeout: float = 300.0,
) -> Potential:
    """A potential whose likelihood is summed over the batches of a DataLoader.

    Args:
        log_prior: Takes one point shaped like `init`, and returns a scalar.
        log_likelihood: Takes a point and a batch, and returns the batch's log likelihood: a sum, or one value a
            row. Do not average or rescale it. The batch's tensors arrive on the device of `init`.
        loader: Anything that yields the same rows each time that it is iterated, in any order.
        init: As for `from_log_prob`.
        constraints: As for `from_log_prob`.
        sharded: Whether `loader` holds only this process's share of the data. Every rank of torch.distributed must
            then make the same calls. The prior counts once.
        timeout: Seconds that a rank waits for the others before it fails, if sharded.
    """

    def build(with_prior: bool) -> Potential:
        check_loader(loader, sharded)
        return DataPotential(log_prior, log_likelihood, loader, Variables(init, constraints), with_prior)

    return ShardedPotential.connect(build, timeout) if sharded else build(True)


class DataPotential(LogProbPotential):
    """V = -log prior - log Jacobian - Σ over batches of the log likelihood."""

    repeats_its_terms = False

    def __init__(
        self,
        log_prior: Callable[[Any], Tensor],
        log_likelihood: Callable[[Any, Any], Tensor],
        loader: Iterable[Any],
        variables: Variables,
        with_prior: bool,
    ) -> None:
        if not (callable(log_prior) and callable(log_likelihood)):
            raise InputError("from_data takes two functions first: log_prior(point) and log_likelihood(point, batch).")
        self._log_prior = log_prior
        self._log_likelihood = log_likelihood
        self._loader = loader
        self._with_prior = with_prior
        self._weight = 1.0
        self._num_rows, self._kept = first_pass(loader)
        device = variables.layout.start().device
        first = map_tensors(lambda tensor: tensor.to(device), self._kept[0])
        super().__init__(functools.partial(self._joint, first), variables)

    def _summands(self) -> Iterator[Term]:
        if self._with_prior:
            yield self._prior_term
        rows = 0
        for batch in batches(self._loader):
            rows += count_rows(batch)
            yield functools.partial(self._batch_term, map_tensors(lambda tensor: tensor.to(self.device), batch))
        if rows != self._num_rows:
            raise InputError(
                f"The loader gave {self._num_rows:,} rows in one pass and {rows:,} in another. It must repeat its data."
            )

    def pilot(self) -> Potential | None:
        rows = sum(map(count_rows, self._kept))
        if 2 * rows > self._num_rows:  # A pilot on more than half of the rows would save nothing.
            return None
        pilot = copy.copy(self)
        pilot._loader = self._kept
        pilot._num_rows = rows
        pilot._weight = self._num_rows / rows
        return pilot

    def _prior(self, values: Any) -> Tensor:
        return as_log_density("log_prior", self._log_prior(values), ())

    def _likelihood(self, values: Any, batch: Any) -> Tensor:
        found = self._log_likelihood(values, batch)
        return as_log_density("log_likelihood", found.sum() if isinstance(found, Tensor) else found, ())

    def _joint(self, batch: Any, values: Any) -> Tensor:
        return self._prior(values) + self._likelihood(values, batch)

    def _prior_term(self, point: Tensor) -> Tensor:
        values, log_jacobian = self.variables.constrain(point)
        return -(self._prior(values) + log_jacobian)

    def _batch_term(self, batch: Any, point: Tensor) -> Tensor:
        return -self._weight * self._likelihood(self.constrain(point), batch)
