"""What each kind of operation does to the sets of coordinates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...basics.ragged import distinct
from .sets import Sets, TooDenseError
from .tape import Entry, Tape, View, address

# fmt: off
_COPIES = {"clone", "_to_copy", "lift_fresh_copy", "neg", "add", "sub", "rsub"}
_ENTRYWISE = {"_to_copy", "binary_cross_entropy", "binary_cross_entropy_with_logits", "log_sigmoid_forward", "softplus",
              "mse_loss", "huber_loss", "smooth_l1_loss", "floor_divide", "gelu", "elu", "leaky_relu", "hardtanh"}
_MOVES = {"cat", "stack", "copy", "fill", "zero", "index", "index_select", "gather", "take", "flip", "roll", "repeat",
          "tril", "triu", "diag_embed", "masked_select", "masked_fill", "masked_scatter", "where", "embedding",
          "index_put", "index_copy", "index_fill", "scatter", "select_scatter", "slice_scatter", "diagonal_scatter",
          "constant_pad_nd", "reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d",
          "diagonal_copy", "block_diag", "im2col"}
_ADDS_AT = {"index_add", "scatter_add", "index_put", "scatter_reduce"}
_SUMS = {"sum", "mean", "nansum", "cumsum"}
_ALONG = {"logsumexp", "amax", "amin", "max", "min", "argmax", "argmin", "prod", "var", "std", "var_mean", "std_mean",
          "norm", "linalg_vector_norm", "median", "_softmax", "_log_softmax", "cumprod", "logcumsumexp", "sort",
          "topk"}
# Those of `_ALONG` that are a function of sums, over terms that each depend on one entry.
_OF_SUMS = {"logsumexp", "prod", "var", "std", "var_mean", "std_mean", "norm", "linalg_vector_norm", "_softmax",
            "_log_softmax", "cumprod", "logcumsumexp"}
# Those that divide each entry by such a sum.
_NORMALISING = {"_softmax", "_log_softmax"}
_RUNNING = {"cumsum", "cumprod", "logcumsumexp"}
_MATRICES = {"linalg_cholesky_ex", "linalg_inv_ex", "_linalg_slogdet", "_linalg_det", "_linalg_eigh",
             "cholesky_inverse", "linalg_matrix_exp"}
_SOLVES = {"linalg_solve_triangular": ("self", "B"), "cholesky_solve": ("input2", "self"),
           "_linalg_solve_ex": ("A", "B")}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "_sparse_addmm"}
# fmt: on
# A moved set travels as this plus its number, which tells it from a constant that the operation fills in.
_MARK = 2.0**40
# A sum over more coordinates than this is wide. A narrower one costs little as a dense block.
WIDE_SUM = 48


class Couplings(NamedTuple):
    """The Hessian is zero outside `edges` and the diagonal, but for a matrix of rank at most twice `num_sums`."""

    edges: Tensor
    """The pairs i < j that interact, of shape (2, e) and in order."""
    num_sums: int = 0
    """The wide sums that were left out."""
    widest: int = 0
    """The number of coordinates in the widest of them."""


def merged(parts: Iterable[Couplings | None], point: Tensor, most_edges: int) -> Couplings | None:
    """The couplings of a sum of functions of `point`, or None if they have more than `most_edges`."""
    dim = point.numel()
    num_sums = widest = 0
    keys = point.new_zeros(0, dtype=torch.long)
    for part in parts:
        if part is None:
            return None
        low, high = part.edges.to(point.device)
        keys = distinct(torch.cat([keys, low * dim + high]), dim**2)
        num_sums += part.num_sums
        widest = max(widest, part.widest)
    return Couplings(torch.stack([keys // dim, keys % dim]), num_sums, widest) if len(keys) <= most_edges else None


def find_couplings(
    function: Callable[[Tensor], Tensor], point: Tensor, most_edges: int, without_sums: bool = False
) -> Couplings | None:
    """The coordinates that interact in `function`, or None if they have more than `most_edges`.

    With `without_sums`, the result of a wide sum counts as a constant.
    """
    point = point.detach().clone()
    with Tape(point) as tape:
        value = function(point)
    # An operation counts if it reaches the value. Its sets are needed only if it reaches a non-linear one on the way.
    live, needed, plan = {address(value)}, set[int](), []
    for entry in reversed(tape.entries):
        if any(output.storage in live for output in entry.outputs):
            live.update(view.storage for view in entry.inputs)
            wanted = any(output.storage in needed for output in entry.outputs)
            if wanted or not _is_linear(entry):
                needed.update(view.storage for view in entry.inputs)
                plan.append((entry, wanted))
    state = _Propagation(point, most_edges, without_sums)
    try:
        for entry, wanted in reversed(plan):
            state.apply(entry, wanted)
        keys = state.sets.edges()
    except TooDenseError:
        return None
    return Couplings(torch.stack([keys // point.numel(), keys % point.numel()]), state.num_sums, state.widest)


def _indexed_by_constants(entry: Entry) -> bool:
    return entry.name in ("cat", "stack", "copy") or all(view.tensor.is_floating_point() for view in entry.inputs)


def _is_linear(entry: Entry) -> bool:
    name, arguments = entry.name, entry.arguments
    if name in _MOVES or name in _ADDS_AT:
        return _indexed_by_constants(entry) and arguments.get("reduce") in (None, "sum", "add", "mean")
    if name == "div":
        return not isinstance(arguments["other"], View) and not arguments.get("rounding_mode")
    if name in _PRODUCTS:
        return sum(isinstance(x, View) for x in _factors(entry)) < 2
    return name in _COPIES or name in _SUMS or (name in ("mul", "convolution") and len(entry.inputs) == 1)


def _factors(entry: Entry) -> list[Any]:
    return [x for x in entry.arguments.values() if isinstance(x, (View, Tensor))][-2:]


class _Propagation:
    def __init__(self, point: Tensor, most_edges: int, without_sums: bool) -> None:
        self.num_sums = self.widest = 0
        self._without_sums = without_sums
        self.sets, self._device = Sets(point.numel(), point.device, most_edges), point.device
        self._storages = {address(point): 1 + torch.arange(point.numel(), device=point.device)}

    def of(self, thing: Any) -> Tensor:
        """The set of each entry of an argument."""
        if not isinstance(thing, View):
            return torch.zeros((), dtype=torch.long, device=self._device).expand(getattr(thing, "shape", ()))
        if thing.storage not in self._storages:
            self._storages[thing.storage] = torch.zeros(thing.length, dtype=torch.long, device=self._device)
        return self._storages[thing.storage].as_strided(*thing.geometry)

    def apply(self, entry: Entry, wanted: bool) -> None:
        name, linear = entry.name, _is_linear(entry)
        entrywise = name in _ENTRYWISE or torch.Tag.pointwise in entry.function.tags or name in ("where", "masked_fill")
        couples = not linear
        if name in _ADDS_AT and _indexed_by_constants(entry) and entry.arguments.get("accumulate", True):
            found = self._without_wide(self._added(entry))
        elif name in _MOVES and linear and not entry.arguments.get("reduce"):
            found = self._moved(entry)
        elif name in ("mul", "div") and "rounding_mode" not in entry.arguments:
            found, couples = self._multiplied(entry, wanted), False
        elif name in _PRODUCTS:
            found, couples = self._matrix_product(entry, wanted), False
        elif name in _SOLVES and entry.arguments.get("left", True):
            found, couples = self._solved(entry), False
        elif name == "convolution" and not entry.arguments["transposed"] and len(entry.arguments["stride"]) < 3:
            found, couples = self._convolved(entry), False
        elif entrywise and entry.arguments.get("reduction", 0) == 0:
            found = functools.reduce(self.sets.joined, map(self.of, entry.inputs))
        elif (name in _SUMS or name in _ALONG or name in _MATRICES) and len(entry.inputs) == 1:
            found = self._reduced(entry)
        else:
            found = functools.reduce(self.sets.joined, (self._all(view) for view in entry.inputs))
        if couples:
            self.sets.couple(found, found)
        for output in entry.outputs if wanted else ():
            self.of(output).copy_(self._fitted(found, output.shape))

    def _without_wide(self, sums: Tensor, copies: int = 1) -> Tensor:
        """The sets of `sums`, with the wide ones emptied and counted. Each set stands for `copies` sums.

        Sums that outnumber their own terms stay: they cost less as dense blocks than as rank.
        """
        if not self._without_sums or not sums.numel():
            return sums
        widths = self.sets.lengths(sums)
        wide = widths > WIDE_SUM
        count = copies * int(wide.sum())
        widest = int(widths.max())
        if not 0 < count <= widest:
            return sums
        self.num_sums += count
        self.widest = max(self.widest, widest)
        return sums.masked_fill(wide, 0)

    def _reduced(self, entry: Entry) -> Tensor:
        name, terms = entry.name, self.of(entry.inputs[0])
        dims = [-2, -1] if name in _MATRICES else entry.arguments.get("dim")
        whole = self.sets.reduced(terms, [dims] if isinstance(dims, int) else dims or list(range(terms.ndim)))
        if name not in _SUMS and name not in _OF_SUMS:
            return whole
        found = self._without_wide(whole, copies=terms.numel() // whole.numel() if name in _RUNNING else 1)
        if name in _OF_SUMS and found is not whole:
            self.sets.couple(terms, terms)
        return self.sets.joined(found, terms) if name in _NORMALISING and found is not whole else found

    def _fitted(self, found: Tensor, shape: torch.Size) -> Tensor:
        """`found`, for an output that has dropped its last dimensions of size one, or some others, or has grown."""
        if found.numel() == shape.numel():
            return found.reshape(shape).clone()
        fits = found.ndim <= len(shape) and all(
            a in (1, b) for a, b in zip(found.shape[::-1], shape[::-1], strict=False)
        )
        return found.clone() if fits else self.sets.reduced(found, list(range(found.ndim))).reshape(())

    def _all(self, thing: Any) -> Tensor:
        return self.sets.reduced(self.of(thing).reshape(-1), [0]).reshape(())

    def _moved(self, entry: Entry) -> Tensor:
        """The operation itself, run on the sets."""

        def marked(thing: Any) -> Any:
            if isinstance(thing, (list, tuple)):
                return [marked(item) for item in thing]
            is_data = isinstance(thing, Tensor) and (
                thing.is_floating_point() or entry.name in ("cat", "stack", "copy")
            )
            return (self.of(thing).double() + _MARK).contiguous() if isinstance(thing, View) or is_data else thing

        names = [x.name for x in entry.function._schema.arguments if not x.kwarg_only]
        moved = entry.function(*(marked(entry.arguments[name]) for name in names)) - _MARK
        return torch.where((moved >= 0) & (moved < 2**31), moved, 0).long()

    def _added(self, entry: Entry) -> Tensor:
        given, target = entry.arguments, self.of(entry.arguments["self"])
        places = torch.arange(target.numel(), device=self._device).view(target.shape)
        if entry.name == "index_put":
            where = torch.ops.aten.index(places, given["indices"])
            source = self.of(given["values"]).expand_as(where)
        elif entry.name == "index_add":
            where, source = places.index_select(given["dim"], given["index"]), self.of(given["source"])
        else:
            where = places.gather(given["dim"], given["index"])
            source = self.of(given["src"])[tuple(map(slice, where.shape))]
        groups, sets = (torch.cat([a.reshape(-1), b.reshape(-1)]) for a, b in ((places, where), (target, source)))
        return self.sets.gathered(groups, sets, target.numel()).view(target.shape)

    def _multiplied(self, entry: Entry, wanted: bool) -> Tensor:
        left, right = entry.arguments["self"], entry.arguments["other"]
        one, other = self.of(left), self.of(right)
        if entry.name == "div" and isinstance(right, View):
            self.sets.couple(other, other)
        if len(entry.inputs) == 2:
            self.sets.couple(one, other)
            return self.sets.joined(one, other) if wanted else one
        sets, constant = (one, right) if isinstance(left, View) else (other, left)
        masks = isinstance(constant, Tensor) and entry.name == "mul" and constant.layout == torch.strided
        return sets * (constant != 0) if masks and not constant.requires_grad else sets

    def _matrix_product(self, entry: Entry, wanted: bool) -> Tensor:
        left, right = _factors(entry)
        one, other = self.of(left), self.of(right)
        one, other = one.reshape(-1, *(1, *one.shape)[-2:]), (other if other.ndim > 1 else other[:, None])
        other = other.reshape(-1, *other.shape[-2:])
        if isinstance(left, View) and isinstance(right, View):
            self.sets.couple(self.sets.reduced(one, [1]).mT, self.sets.reduced(other, [2]))
            found = self.sets.joined(self.sets.reduced(one, [2]), self.sets.reduced(other, [1]))
        elif isinstance(right, View):
            found = self._weighted(left, other, transposed=False)
        else:
            found = self._weighted(right, one.mT, transposed=True).mT
        shape = entry.outputs[0].shape
        found = found.expand(len(one), one.shape[1], other.shape[2]).reshape(shape)
        if wanted:
            found = self._without_wide(found)
        return self.sets.joined(found, self.of(entry.arguments["self"])) if "add" in entry.name else found

    def _weighted(self, weights: Tensor, sets: Tensor, transposed: bool) -> Tensor:
        """The sets of constant `weights` (B, n, k) times `sets` (B, k, m). A weight of zero carries nothing."""
        if weights.layout != torch.strided:
            index = weights.to_sparse_coo().coalesce().indices()
        elif weights.requires_grad or 2 * weights.count_nonzero() > weights.numel():
            return self.sets.reduced(sets, [1])
        else:
            index = weights.nonzero().mT
        shape = list(weights.shape)
        if weights.ndim == 1:
            index, shape = torch.cat([torch.zeros_like(index), index]), [1, *shape]
        elif transposed:
            index, shape = torch.cat([index[:-2], index[-2:].flip(0)]), [*shape[:-2], shape[-1], shape[-2]]
        batch, rows, width = index[0] if len(index) == 3 else 0, shape[-2], sets.shape[2]
        groups = ((batch * rows + index[-2]) * width)[:, None] + torch.arange(width, device=self._device)
        found = self.sets.gathered(groups.reshape(-1), sets[batch, index[-1]].reshape(-1), len(sets) * rows * width)
        return found.view(len(sets), rows, width)

    def _solved(self, entry: Entry) -> Tensor:
        matrix, sides = (self.of(entry.arguments[name]) for name in _SOLVES[entry.name])
        matrix, vector = self.sets.reduced(matrix, [-2, -1]), sides.ndim < matrix.ndim
        found = self.sets.joined(matrix, self.sets.reduced(sides[..., None] if vector else sides, [-2]))
        self.sets.couple(matrix, found)
        return found[..., 0] if vector else found

    def _convolved(self, entry: Entry) -> Tensor:
        given, shape = entry.arguments, entry.outputs[0].shape
        image, weight = self.of(given["input"]).double(), self._all(given["weight"])
        size, options = given["weight"].shape[2:], [given[name] for name in ("dilation", "padding", "stride")]
        if len(size) == 1:
            image, size = image[:, :, None], (1, *size)
            options = [[first, *option] for first, option in zip((1, 0, 1), options, strict=True)]
        patches = self.sets.reduced(torch.nn.functional.unfold(image, size, *options).long(), [1])
        self.sets.couple(patches, weight)
        found = self.sets.joined(patches, self.sets.joined(weight, self._all(given["bias"])))
        return found.view(shape[0], 1, *shape[2:])
