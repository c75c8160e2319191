"""The guide's Gaussian in Pyro's param store, so that saving and loading the store saves and loads the guide.

The entries have the names that `AutoMultivariateNormal` gives them. No loss depends on them, so no optimizer moves
them: the guide writes them after each step, and reads them back if anything else has changed them.
"""

from __future__ import annotations

import io
import weakref
import zlib
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from .. import families
from ..basics.errors import InputError
from ..families import Dense, Diagonal, Factor
from ..potentials.pyro.param_store import is_global

# "layout" holds a checksum of the latents. "factor" and "structure" hold a sparse or a low-rank factor.
_KEYS = ("loc", "scale", "scale_tril", "factor", "structure", "layout")
# A checksum of this many bits is exact in float32.
_CHECKSUM_BITS = 24
# The entries that some guide of this process has written or read. Any other comes from a file, or from the script.
_known: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


class _Own(NamedTuple):
    """An entry that belongs to one guide, and a copy of what it held when the guide last saw it."""

    entry: Tensor
    last_value: Tensor


class StoredGaussian:
    """The entries of one guide.

    Args:
        prefix: The guide's name.
        signature: The names and shapes of its latents. Entries of a guide with other latents are not read.
    """

    def __init__(self, prefix: str, signature: Any) -> None:
        self.prefix = prefix
        self._checksum = zlib.crc32(repr(signature).encode()) % 2**_CHECKSUM_BITS
        self._dim = sum(size for _, _, size in signature)
        self._own: dict[str, _Own] = {}
        self._structure: tuple[Any, Tensor] | None = None
        """The family that was last written, and its encoded structure, which is too slow to encode at each step."""

    @property
    def is_written(self) -> bool:
        """Whether the store holds this guide's entries, and not those of another or none."""
        return self._is_own("loc", self._entry("loc"))

    def write(self, mean: Tensor, factor: Factor) -> None:
        """Put a canonical factor and its mean in the store, in place of whatever is there."""
        if not is_global():
            return
        store = pyro.get_param_store()
        values = self._encode(mean.detach(), factor)
        for key in _KEYS:
            name = f"{self.prefix}.{key}"
            entry = self._entry(key)
            if key in values and self._is_own(key, entry) and entry.shape == values[key].shape:
                entry.data = values[key].clone()  # An optimizer may hold the entry, so it stays the same tensor.
                continue
            if entry is not None:
                del store[name]
            if key in values:
                store[name] = values[key].clone()
        self._claim()

    def read(self, from_other_guides: bool = False) -> tuple[Tensor, Factor] | None:
        """The Gaussian in the store, if it suits this guide and is news to it."""
        entries = self._entries()
        if not entries:
            return None
        is_news = any(self._is_news(key, entry) for key, entry in entries.items())
        if not (is_news or from_other_guides):
            return None
        found = self._decode({key: entry.detach().clone() for key, entry in entries.items()})
        if found is not None and is_news:
            self._claim()
        return found

    def ignore_present(self) -> None:
        """Let `read` pass over what the store holds now, because the guide has got something newer."""
        _known.update({id(entry): entry for entry in self._entries().values()})

    def _entry(self, key: str) -> Any:
        store = pyro.get_param_store()
        name = f"{self.prefix}.{key}"
        return store[name].unconstrained() if name in store else None

    def _entries(self) -> dict[str, Tensor]:
        return {key: entry for key in _KEYS if (entry := self._entry(key)) is not None}

    def _is_own(self, key: str, entry: Tensor | None) -> bool:
        return key in self._own and entry is self._own[key].entry

    def _is_news(self, key: str, entry: Tensor) -> bool:
        """Whether the script has changed the entry, or put it there."""
        if self._is_own(key, entry):
            return not torch.equal(entry, self._own[key].last_value)
        return _known.get(id(entry)) is not entry

    def _claim(self) -> None:
        self._own = {key: _Own(entry, entry.detach().clone()) for key, entry in self._entries().items()}
        _known.update({id(entry): entry for entry, _ in self._own.values()})

    def _encode(self, mean: Tensor, factor: Factor) -> dict[str, Tensor]:
        values = {"loc": mean, "layout": mean.new_full((), self._checksum, dtype=torch.float32)}
        values["scale"] = scale_of(factor).to(mean)
        if isinstance(factor, Dense):
            return {**values, "scale_tril": factor.tensor / values["scale"][:, None]}
        if factor.has_plain_form:
            return values
        if self._structure is None or self._structure[0] is not factor.family:
            self._structure = factor.family, _as_numbers(factor.structure()).to(mean.device)
        return {**values, "factor": factor.tensor, "structure": self._structure[1]}

    def _decode(self, values: dict[str, Tensor]) -> tuple[Tensor, Factor] | None:
        if not {"loc", "scale"} <= values.keys() or values["loc"].shape != (self._dim,):
            return None
        if "layout" in values and values["layout"].round() != self._checksum:
            return None
        mean = values["loc"]
        scale = values["scale"]
        if not (mean.isfinite().all() and (scale > 0).all()):
            raise InputError(
                f"The param store holds a {self.prefix}.loc that is not finite, or a scale that is not positive. "
                "Mend those entries, or clear the store."
            )
        if {"factor", "structure"} <= values.keys():
            structure = _from_numbers(values["structure"], mean.device)
            return mean, families.restore({**structure, "tensor": values["factor"]})
        if "scale_tril" in values:
            return mean, Dense(scale[:, None] * values["scale_tril"].tril())
        return mean, Diagonal(scale)


def scale_of(factor: Factor) -> Tensor:
    """The entry "scale": the diagonal of a dense canonical factor, and the sds of any other."""
    return factor.tensor.diagonal() if isinstance(factor, Dense) else factor.marginal_sds()


def _as_numbers(thing: Any) -> Tensor:
    """Tensors and plain data as one float for each byte, since the store holds only tensors of floats."""
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8).float()


def _from_numbers(numbers: Tensor, device: torch.device) -> Any:
    file = io.BytesIO(bytes(numbers.to(torch.uint8).tolist()))
    return torch.load(file, map_location=device, weights_only=True)
