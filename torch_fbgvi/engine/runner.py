"""Running the user's own code on a term: batched, in chunks, and with a failure kept to the point that caused it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batching import Batching
from .calls import attempt
from .couplings import Couplings, find_couplings, merged
from .model import Description, Term
from .precision import widened


class Runner(NamedTuple):
    """One way to run the terms of `model`. Use it within `user_code`."""

    model: Description
    batching: Batching
    in_double: bool = False
    """Whether a float32 model runs in float64."""

    def run(self, function: Callable[[Tensor], Any], points: Tensor) -> Any:
        """`function` of each of `points`, all at once. Any exception is raised."""
        return self.batching.run(widened(function) if self.in_double else function, points)

    def values(self, term: Term, points: Tensor) -> Tensor:
        """The term at `points`, with a graph if gradients are on. It is NaN where the model fails."""
        return torch.cat([self._isolated_values(term, chunk) for chunk in self.batching.chunks(points)])

    def differentiate(self, term: Term, points: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
        """The term, its gradients, and the gradient of its sum in each leaf. A chunk in which it fails is all NaN."""
        parts = []
        for chunk in self.batching.chunks(points):
            inputs = chunk.detach().requires_grad_()
            outputs = self._attempt(term, inputs)
            if outputs is None:
                return [torch.full_like(x, torch.nan) for x in (points[:, 0], points, *leaves)]
            parts.append(with_gradients(outputs, inputs, leaves))
        return join_chunks(parts)

    def hessian_products(self, term: Term, points: Tensor, vectors: Tensor) -> Tensor:
        """The term's Hessian at each of `points`, times the matching row of `vectors`."""
        parts = []
        for chunk, directions in zip(self.batching.chunks(points), self.batching.chunks(vectors), strict=True):
            inputs = chunk.detach().requires_grad_()
            outputs = self._attempt(term, inputs)
            if outputs is None:
                return torch.full_like(points, torch.nan)
            gradients = _gradient(outputs.sum(), inputs, create_graph=True)
            parts.append(_gradient((gradients * directions).sum(), inputs))
        return torch.cat(parts)

    def couplings(self, point: Tensor, most_edges: int, without_sums: bool) -> Couplings | None:
        """The coordinates that interact in any term, in a run at `point`. A term that fails there adds none."""

        def of_term(term: Term) -> Couplings | Exception | None:
            run = functools.partial(self.batching.run, term)
            return attempt(
                lambda: find_couplings(run, point[None], most_edges, without_sums),
                lambda: self._run_at_start(term, point[None]),
            )

        parts = (found for found in map(of_term, self.model.terms()) if not isinstance(found, Exception))
        return merged(parts, point, most_edges)

    def _attempt(self, term: Term, points: Tensor) -> Tensor | None:
        found = attempt(lambda: self.run(term, points), lambda: self._run_at_start(term, points))
        if isinstance(found, Exception):
            self.model.last_failure = f"{type(found).__name__}: {found}"[:300]
            return None
        return found.to(points.dtype)

    def _run_at_start(self, term: Term, like: Tensor) -> None:
        with self.model.parameters.at(self.model.parameters.initial):
            self.run(term, self.model.start.to(like).expand_as(like).clone().requires_grad_())

    def _isolated_values(self, term: Term, points: Tensor) -> Tensor:
        """One failed Cholesky aborts a whole batch, so halve the batch until the failures stand alone."""
        values = self._attempt(term, points)
        if values is not None:
            return values
        if len(points) == 1:
            return points.sum(-1) * torch.nan
        return torch.cat([self._isolated_values(term, half) for half in points.tensor_split(2)])


def with_gradients(values: Tensor, inputs: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """`values`, and the gradients of their sum in `inputs` and in each of `leaves`. No ``.grad`` is touched."""
    if not values.requires_grad:
        return [values, *map(torch.zeros_like, (inputs, *leaves))]
    return [values.detach(), *torch.autograd.grad(values.sum(), [inputs, *leaves], materialize_grads=True)]


def join_chunks(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """The results for all the points, as new tensors. Values and gradients have a row each, and the rest are sums."""
    columns = list(zip(*parts, strict=True))
    return [*map(torch.cat, columns[:2]), *(functools.reduce(torch.add, column) for column in columns[2:])]


def _gradient(output: Tensor, inputs: Tensor, create_graph: bool = False) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(output, inputs, create_graph=create_graph, materialize_grads=True)[0]
