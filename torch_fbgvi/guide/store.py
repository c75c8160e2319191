"""The guide's Gaussian in Pyro's param store, so that saving and loading the store saves and loads the guide.

The entries have the names that `AutoMultivariateNormal` gives them. No loss depends on them, so no optimizer moves
them: the guide writes them after each step, and reads them back if anything else has changed them.
"""

from __future__ import annotations

import io
import weakref
import zlib
from typing import Any

import pyro
import torch
from torch import Tensor

from .. import families
from ..basics.errors import InputError
from ..families import Dense, Diagonal, Factor
from ..potentials.pyro.param_store import is_global

_KEYS = ("loc", "scale", "scale_tril", "factor", "structure", "layout")
# A checksum of this many bits is exact in float32.
_CHECKSUM_BITS = 24
# The entries that some guide of this process has written or read. Any other comes from a file, or from the script.
_known: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


class StoredGaussian:
    """The entries of one guide.

    Args:
        prefix: The guide's name.
        signature: That of its latents. Entries that a guide with other latents has written are not read.
    """

    def __init__(self, prefix: str, signature: Any) -> None:
        self.prefix = prefix
        self._checksum = zlib.crc32(repr(signature).encode()) % 2**_CHECKSUM_BITS
        self._dim = sum(size for _, _, size in signature)
        self._own: dict[str, tuple[Tensor, Tensor]] = {}
        """By key, the entry that belongs to this guide, and a copy of what it last held."""
        self._structure: tuple[Any, Tensor] | None = None

    @property
    def is_written(self) -> bool:
        """Whether the store holds this guide's entries, and not those of another or none."""
        return "loc" in self._own and self._entry("loc") is self._own["loc"][0]

    def write(self, mean: Tensor, factor: Factor) -> None:
        """Put a canonical factor and its mean in the store, in place of whatever is there."""
        if not is_global():
            return
        store, values = pyro.get_param_store(), self._encode(mean.detach(), factor)
        for key in _KEYS:
            entry, name = self._entry(key), f"{self.prefix}.{key}"
            is_own = key in self._own and entry is self._own[key][0]
            if entry is not None and not (is_own and key in values and entry.shape == values[key].shape):
                del store[name]
                entry = None
            if key in values and entry is None:
                store[name] = values[key].clone()
            elif key in values and entry is not None:
                entry.data = values[key].clone()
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
        store, name = pyro.get_param_store(), f"{self.prefix}.{key}"
        return store[name].unconstrained() if name in store else None

    def _entries(self) -> dict[str, Tensor]:
        return {key: entry for key in _KEYS if (entry := self._entry(key)) is not None}

    def _is_news(self, key: str, entry: Tensor) -> bool:
        if key in self._own and entry is self._own[key][0]:
            return not torch.equal(entry, self._own[key][1])
        return _known.get(id(entry)) is not entry

    def _claim(self) -> None:
        self._own = {key: (entry, entry.detach().clone()) for key, entry in self._entries().items()}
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
        mean, scale = values["loc"], values["scale"]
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
