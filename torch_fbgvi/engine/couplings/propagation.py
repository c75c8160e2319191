"""What each kind of operation does to the sets of coordinates."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from . import operations
from .sets import Sets
from .tape import Entry, View, address

# A moved set travels as this plus its number, which tells it from a constant that the operation fills in.
_MARK = 2.0**40
# A sum over more coordinates than this is wide. A narrower one costs little as a dense block.
WIDE_SUM = 48


class Propagation:
    """The set of coordinates on which each number of a run depends, and the pairs of sets that have interacted.

    Attributes:
        num_sums: The wide sums that have been left out, if that was asked for with `without_sums`.
        widest: The number of coordinates in the widest of them.
    """

    def __init__(self, point: Tensor, most_edges: int, without_sums: bool) -> None:
        self.num_sums = 0
        self.widest = 0
        self.sets = Sets(point.numel(), point.device, most_edges)
        self._without_sums = without_sums
        self._device = point.device
        self._storages = {address(point): 1 + torch.arange(point.numel(), device=point.device)}

    def of(self, thing: Any) -> Tensor:
        """The set of each entry of an argument."""
        if not isinstance(thing, View):
            return torch.zeros((), dtype=torch.long, device=self._device).expand(getattr(thing, "shape", ()))
        if thing.storage not in self._storages:
            self._storages[thing.storage] = torch.zeros(thing.length, dtype=torch.long, device=self._device)
        return self._storages[thing.storage].as_strided(*thing.geometry)

    def apply(self, entry: Entry, needs_result: bool) -> None:
        """Note the couplings that one operation makes, and if a later one needs them, the sets of its results."""
        found = self._by_own_rule(entry, needs_result)
        if found is None:
            found = self._dependencies(entry)
            if not operations.is_linear(entry):
                self.sets.couple(found, found)
        if needs_result:
            for output in entry.outputs:
                self.of(output).copy_(self._fitted(found, output.shape))

    def _by_own_rule(self, entry: Entry, needs_result: bool) -> Tensor | None:
        """The sets of a product or a solve, which is linear in each factor, and so couples less than all it reads.

        It notes those couplings. For any other operation it returns None.
        """
        name = entry.name
        arguments = entry.arguments
        if name in ("mul", "div") and "rounding_mode" not in arguments:
            return self._multiplied(entry, needs_result)
        if name in operations.PRODUCTS:
            return self._matrix_product(entry, needs_result)
        if name in operations.SOLVES and arguments.get("left", True):
            return self._solved(entry)
        if name == "convolution" and not arguments["transposed"] and len(arguments["stride"]) < 3:
            return self._convolved(entry)
        return None

    def _dependencies(self, entry: Entry) -> Tensor:
        """The sets of the result. That of an unknown operation depends on every entry of every argument."""
        name = entry.name
        adds_at_indices = name in operations.ADDS_AT and entry.arguments.get("accumulate", True)
        if adds_at_indices and operations.has_fixed_indices(entry):
            return self._without_wide(self._added(entry))
        if name in operations.MOVES and operations.is_linear(entry) and not entry.arguments.get("reduce"):
            return self._moved(entry)
        if operations.is_entrywise(entry):
            return functools.reduce(self.sets.joined, map(self.of, entry.inputs))
        is_reduction = name in operations.SUMS or name in operations.ALONG or name in operations.MATRICES
        if is_reduction and len(entry.inputs) == 1:
            return self._reduced(entry)
        return functools.reduce(self.sets.joined, map(self._all, entry.inputs))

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
        """The sets of an operation that combines entries along some dimensions."""
        name = entry.name
        terms = self.of(entry.inputs[0])
        dims = [-2, -1] if name in operations.MATRICES else entry.arguments.get("dim")
        if isinstance(dims, int):
            dims = [dims]
        whole = self.sets.reduced(terms, dims or list(range(terms.ndim)))
        if name not in operations.SUMS and name not in operations.OF_SUMS:
            return whole
        copies = terms.numel() // whole.numel() if name in operations.RUNNING else 1
        found = self._without_wide(whole, copies)
        if found is whole:
            return whole
        # The wide sums are left out, but what the operation does to each term alone remains.
        if name in operations.OF_SUMS:
            self.sets.couple(terms, terms)
        return self.sets.joined(found, terms) if name in operations.NORMALISING else found

    def _fitted(self, found: Tensor, shape: torch.Size) -> Tensor:
        """`found`, for an output of this shape. If it neither matches nor broadcasts, every entry gets all the sets."""
        if found.numel() == shape.numel():
            return found.reshape(shape).clone()
        sizes = zip(reversed(found.shape), reversed(shape), strict=False)
        broadcasts = found.ndim <= len(shape) and all(own in (1, wanted) for own, wanted in sizes)
        return found.clone() if broadcasts else self.sets.reduced(found, list(range(found.ndim))).reshape(())

    def _all(self, thing: Any) -> Tensor:
        """The union of the sets of all the entries of an argument."""
        return self.sets.reduced(self.of(thing).reshape(-1), [0]).reshape(())

    def _moved(self, entry: Entry) -> Tensor:
        """The operation itself, run on the sets."""
        takes_indices = entry.name not in operations.WITHOUT_INDICES

        def marked(thing: Any) -> Any:
            if isinstance(thing, (list, tuple)):
                return [marked(item) for item in thing]
            is_index = isinstance(thing, Tensor) and not thing.is_floating_point() and takes_indices
            if is_index or not isinstance(thing, (View, Tensor)):
                return thing
            return (self.of(thing).double() + _MARK).contiguous()

        names = [argument.name for argument in entry.function._schema.arguments if not argument.kwarg_only]
        moved = entry.function(*(marked(entry.arguments[name]) for name in names)) - _MARK
        return torch.where((moved >= 0) & (moved < 2**31), moved, 0).long()

    def _added(self, entry: Entry) -> Tensor:
        """Each entry of the target gets the sets of all that is added to it."""
        given = entry.arguments
        target = self.of(given["self"])
        places = torch.arange(target.numel(), device=self._device).view(target.shape)
        if entry.name == "index_put":
            where = torch.ops.aten.index(places, given["indices"])
            source = self.of(given["values"]).expand_as(where)
        elif entry.name == "index_add":
            where = places.index_select(given["dim"], given["index"])
            source = self.of(given["source"])
        else:
            where = places.gather(given["dim"], given["index"])
            source = self.of(given["src"])[tuple(map(slice, where.shape))]
        groups = torch.cat([places.reshape(-1), where.reshape(-1)])
        sets = torch.cat([target.reshape(-1), source.reshape(-1)])
        return self.sets.gathered(groups, sets, target.numel()).view(target.shape)

    def _multiplied(self, entry: Entry, needs_result: bool) -> Tensor:
        left, right = entry.arguments["self"], entry.arguments["other"]
        one, other = self.of(left), self.of(right)
        if entry.name == "div" and isinstance(right, View):
            self.sets.couple(other, other)
        if len(entry.inputs) == 2:
            self.sets.couple(one, other)
            return self.sets.joined(one, other) if needs_result else one
        sets, constant = (one, right) if isinstance(left, View) else (other, left)
        if entry.name == "mul" and _is_fixed_array(constant):  # A factor of zero carries nothing, as in a mask.
            return sets * (constant != 0)
        return sets

    def _matrix_product(self, entry: Entry, needs_result: bool) -> Tensor:
        left, right = operations.factors(entry)
        one, other = self.of(left), self.of(right)
        # Both become batches of matrices. A vector is a row on the left, and a column on the right.
        one = one[None] if one.ndim == 1 else one
        other = other[:, None] if other.ndim == 1 else other
        one = one.reshape(-1, *one.shape[-2:])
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
        if needs_result:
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
        # `index` lists the weights that are not zero. Its last two rows become their rows and their columns.
        if weights.ndim == 1:
            index = torch.cat([torch.zeros_like(index), index])
            num_rows = 1
        elif transposed:
            index = torch.cat([index[:-2], index[-2:].flip(0)])
            num_rows = weights.shape[-1]
        else:
            num_rows = weights.shape[-2]
        batch = index[0] if len(index) == 3 else 0
        width = sets.shape[2]
        groups = ((batch * num_rows + index[-2]) * width)[:, None] + torch.arange(width, device=self._device)
        found = self.sets.gathered(groups.reshape(-1), sets[batch, index[-1]].reshape(-1), len(sets) * num_rows * width)
        return found.view(len(sets), num_rows, width)

    def _solved(self, entry: Entry) -> Tensor:
        matrix, sides = (self.of(entry.arguments[name]) for name in operations.SOLVES[entry.name])
        is_vector = sides.ndim < matrix.ndim
        matrix = self.sets.reduced(matrix, [-2, -1])
        found = self.sets.joined(matrix, self.sets.reduced(sides[..., None] if is_vector else sides, [-2]))
        self.sets.couple(matrix, found)
        return found[..., 0] if is_vector else found

    def _convolved(self, entry: Entry) -> Tensor:
        """Each output depends on one patch of the image, over all its channels, and on all the weights."""
        given = entry.arguments
        shape = entry.outputs[0].shape
        image = self.of(given["input"]).double()
        weight = self._all(given["weight"])
        size = given["weight"].shape[2:]
        options = [given[name] for name in ("dilation", "padding", "stride")]
        if len(size) == 1:  # `unfold` needs two dimensions, so a series becomes an image of height one.
            image = image[:, :, None]
            size = (1, *size)
            options = [[first, *option] for first, option in zip((1, 0, 1), options, strict=True)]
        patches = self.sets.reduced(torch.nn.functional.unfold(image, size, *options).long(), [1])
        self.sets.couple(patches, weight)
        found = self.sets.joined(patches, self.sets.joined(weight, self._all(given["bias"])))
        return found.view(shape[0], 1, *shape[2:])


def _is_fixed_array(thing: Any) -> bool:
    """Whether it is a dense tensor that is not a learned parameter, so that its zeros stay zero."""
    return isinstance(thing, Tensor) and thing.layout == torch.strided and not thing.requires_grad
