"""Partial centring: coordinates in which a location-scale site follows its scale as far as the data let it.

With u the new coordinate, x = loc + (scale / scale₀)^power · (u - loc). A power of zero is the centred form, and one
the non-centred. The best is (conditional sd / prior sd)²: near one where the data say little about that entry.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import AffineTransform

from .supports import unwrap

# In unconstrained space, each of these is its loc plus its scale times a fixed distribution.
LOCATION_SCALE = tuple(
    getattr(torch.distributions, name) for name in ("Normal", "LogNormal", "StudentT", "Cauchy", "Laplace")
)
# A site whose powers are all smaller than this has no funnel to speak of.
MIN_POWER = 0.02


class Centring(NamedTuple):
    """For one site. Both tensors have its shape."""

    power: Tensor
    log_scale: Tensor
    """log scale₀."""

    def affine(self, fn: Any) -> AffineTransform:
        """From u to x, under the distribution that the site has in this run."""
        base = unwrap(fn)
        stretch = (self.power * (base.scale.log() - self.log_scale)).exp()
        return AffineTransform(base.loc * (1 - stretch), stretch)


def choose_centring(fn: Any, conditional_sds: Tensor) -> Centring | None:
    """The centring of a site in a run that tracks gradients, or None if its scale is not a latent."""
    base = unwrap(fn)
    if not isinstance(base, LOCATION_SCALE) or not (scale := base.scale).requires_grad:
        return None
    scale = scale.detach().expand_as(conditional_sds)
    power = (conditional_sds.to(scale) / scale).square().clamp(max=1.0)
    return Centring(power, scale.log()) if power.max() >= MIN_POWER and scale.log().isfinite().all() else None
