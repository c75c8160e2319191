"""Summing out the discrete latents whose values lie along tensor dimensions.

This is Pyro's own variable elimination, with a backend that vmap can run.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence

import torch
from pyro import poutine
from pyro.ops.contract import contract_to_tensor
from pyro.ops.einsum.util import Tensordot
from pyro.ops.packed import pack
from pyro.ops.rings import LogRing
from torch import Tensor

from ...basics.errors import InputError
from .sites import Site, vectorized_plates


class ScaleMismatchError(InputError):
    """A site is weighted differently from a discrete latent that it depends on."""


def einsum(equation: str, *operands: Tensor) -> Tensor:
    """einsum in log space. Pyro's own uses a custom autograd function, which vmap rejects."""
    inputs, output = equation.split("->")
    order = list(output) + sorted(set(inputs) - set(output) - {","})
    aligned = []
    for symbols, operand in zip(inputs.split(","), operands, strict=True):
        operand = operand.permute([symbols.index(s) for s in order if s in symbols])
        aligned.append(operand[tuple(slice(None) if s in symbols else None for s in order)])
    total = sum(aligned[1:], aligned[0])
    if len(order) == len(output):
        return total
    # A slice of impossible states, all -inf, would give logsumexp a NaN gradient.
    impossible = total == -torch.inf
    summed = list(range(len(output), len(order)))
    result = total.masked_fill(impossible, torch.finfo(total.dtype).min).logsumexp(summed)
    return result.masked_fill(impossible.flatten(len(output)).all(-1), -torch.inf)


# With `einsum`, these make this module a backend of opt_einsum, which plans the order of contraction.
tensordot = Tensordot(einsum)
transpose = torch.permute


class _Ring(LogRing):
    _backend = __name__


def sum_out(factors: Sequence[tuple[Site, Tensor, float]]) -> Tensor:
    """Contract (site, log_prob, scale) factors over their enumeration dimensions and plates."""
    trace = poutine.Trace()
    for site, _, _ in factors:
        trace.add_node(site["name"], **site)
    trace.symbolize_dims()
    plates = set(trace.plate_to_symbol.values())

    # A scale weighs a whole marginal likelihood, so it goes outside the sum over discrete values.
    trees: dict[float, OrderedDict[frozenset[str], list[Tensor]]] = {}
    scale_of: dict[str, float] = {}
    for site, log_prob, scale in factors:
        symbols = site["infer"]["_dim_to_symbol"]
        unplated = [dim for dim in range(-log_prob.ndim, 0) if dim not in symbols and log_prob.shape[dim] > 1]
        if unplated and "_enumerate_dim" not in site["infer"]:
            log_prob = log_prob.sum(unplated, keepdim=True)
        packed = pack(log_prob, symbols)
        for symbol in set(packed._pyro_dims) - plates:
            if scale_of.setdefault(symbol, scale) != scale:
                raise ScaleMismatchError(
                    f"Site {site['name']!r} is scaled or subsampled differently from a discrete latent that it "
                    "depends on, so that latent cannot be summed out. Put both under the same scale and plates, "
                    "or drop subsample_size."
                )
        inside = frozenset(trace.plate_to_symbol[frame.name] for frame in vectorized_plates(site))
        trees.setdefault(scale, OrderedDict()).setdefault(inside, []).append(packed)
    parts = []
    for scale, tree in trees.items():
        summed = {symbol for symbol in scale_of if scale_of[symbol] == scale}
        parts.append(scale * contract_to_tensor(tree, summed, ring=_Ring()))
    return torch.stack(parts).sum()


def enumeration_id(site: Site) -> int:
    """The number by which Pyro tells an enumerated latent from others that have had the same dimension."""
    return site["infer"]["_dim_to_id"][site["infer"]["_enumerate_dim"]]


def at_assignment(site: Site, log_prob: Tensor, assignment: dict[int, Tensor], plate_nesting: int) -> Tensor:
    """Pick, from an enumerated `log_prob`, the entries of one assignment of the discrete latents.

    `assignment` maps the id of each enumerated latent to its support indices, one per plate entry.
    """
    for dim in range(-log_prob.ndim, -plate_nesting):
        if log_prob.shape[dim] > 1:
            index = assignment[site["infer"]["_dim_to_id"][dim]]
            log_prob, index = torch.broadcast_tensors(log_prob, index)
            log_prob = log_prob.gather(dim, index.narrow(dim, 0, 1))
    return log_prob
