"""Where each named latent lies in the flat unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Latent:
    """One named latent, in unconstrained space."""

    name: str
    start: Tensor
    """The starting value. It also fixes the shape and the dtype."""
    active: Tensor | None = None
    """Flat indices of the entries that are coordinates of the fit, or None for all. The rest stay at `start`."""

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.start.numel() if self.active is None else len(self.active)

    def from_coordinates(self, coordinates: Tensor) -> Tensor:
        """Map (..., size) to (..., *shape), in the latent's dtype."""
        batch = coordinates.shape[:-1]
        flat = coordinates.to(self.start.dtype)
        if self.active is not None:
            flat = self.start.reshape(-1).expand(*batch, -1).index_copy(-1, self.active, flat)
        return flat.reshape(batch + self.start.shape)

    def to_coordinates(self, value: Tensor) -> Tensor:
        """Map one unconstrained value to shape (size,)."""
        return value.reshape(-1) if self.active is None else value.reshape(-1)[self.active]


class Layout:
    """The latents in order, each holding a consecutive range of coordinates."""

    def __init__(self, latents: Iterable[Latent]) -> None:
        self.latents = {latent.name: latent for latent in latents}
        self.sizes = [latent.size for latent in self.latents.values()]
        self.dim = sum(self.sizes)

    def start(self) -> Tensor:
        """The starting point, of shape (d,), in the widest dtype of any latent."""
        return torch.cat([latent.to_coordinates(latent.start) for latent in self.latents.values()])

    def split(self, points: Tensor) -> dict[str, Tensor]:
        """Map (..., d) to each latent's unconstrained value."""
        parts = points.split(self.sizes, -1) if len(self.sizes) > 1 else [points]
        return {x.name: x.from_coordinates(part) for x, part in zip(self.latents.values(), parts, strict=True)}

    def select(self, kept: Tensor) -> Layout:
        """The layout of those coordinates, in their order, at which the boolean mask `kept` of shape (d,) is true."""
        latents = []
        for latent, mask in zip(self.latents.values(), kept.split(self.sizes), strict=True):
            active = mask.nonzero()[:, 0] if latent.active is None else latent.active[mask]
            latents.append(replace(latent, active=active))
        return Layout(latents)

    def names_along(self, weights: Tensor, share: float = 0.3) -> str:
        """The quoted names of the latents whose largest weight is at least `share` of the largest of all."""
        weights = weights.abs().nan_to_num(math.inf)
        parts = zip(self.latents, weights.split(self.sizes), strict=True)
        return quoted([name for name, part in parts if len(part) and part.max() >= share * weights.max()])

    def signature(self) -> list[tuple[str, list[int], int]]:
        """Name, unconstrained shape and number of coordinates of each latent, as plain data."""
        return [(x.name, list(x.start.shape), x.size) for x in self.latents.values()]


def quoted(names: Sequence[str], most: int = 6) -> str:
    """Names for a message, shortened if there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
