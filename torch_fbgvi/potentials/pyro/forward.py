"""Running a model forwards, with some latents held at known values and the rest drawn from the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ...basics.errors import InputError
from .run import Block, Program, Run
from .sites import Site, is_factor, site_shape, subsampled_axes
from .subsampling import SubsampledPlate
from .supports import unwrap


class Forward(Run):
    """Draws every site that is not `known`, and any entries by which a known one has grown.

    Args:
        program: What to run.
        known: Values in constrained space. Entry i of a value stands for entry i of its site.
        until: As for `Run`, like `blocks` and `choices`.
        unfitted: For some of the known sites, a mask of the entries that hold only a placeholder. They are drawn too.
    """

    def __init__(
        self,
        program: Program,
        known: Mapping[str, Tensor],
        until: frozenset[str] | None = None,
        *,
        blocks: Mapping[str, Block] | None = None,
        choices: Mapping[str, int] | None = None,
        unfitted: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__(program, {}, blocks, choices, until)
        self.known = known
        self.unfitted = unfitted or {}
        self.drawn: dict[str, Tensor] = {}
        """For each site that was not wholly known, a mask of the entries that were drawn."""

    def has_kept(self, msg: Any) -> bool:
        """Whether the message is one of `sites`, and not a plate or a parameter."""
        return self.sites.get(msg["name"]) is msg

    def _on_plate(self, msg: Any) -> None:
        name = msg["name"]
        if name in self.blocks:
            msg["value"] = self.blocks[name].indices
        elif plate := SubsampledPlate.of(msg):
            raise InputError(
                f"The plate {name!r} shows {plate.block_size} random rows of {plate.size}, so a prediction would "
                "be for other rows at each draw. Give it subsample_size=None, or the whole size, when you predict."
            )

    def _on_discrete(self, site: Site) -> None:
        if site["name"] in self.choices:
            super()._on_discrete(site)
        else:
            self._on_latent(site)

    def _on_latent(self, site: Site) -> None:
        name = site["name"]
        if name in self.known:
            site["value"] = self._completed(site)
        elif not is_factor(site):  # poutine.uncondition takes the value from a factor too.
            site["value"] = self._draw(site)
            self.drawn[name] = torch.ones(site["value"].shape, dtype=torch.bool, device=site["value"].device)

    def _draw(self, site: Site) -> Tensor:
        """A value for the whole site."""
        try:
            return site["fn"](*site["args"], **site["kwargs"])
        except NotImplementedError as error:
            raise InputError(
                f"Site {site['name']!r} must be drawn anew, but its {type(unwrap(site['fn'])).__name__} cannot be "
                "sampled. Give it a proper distribution that has a sample method."
            ) from error

    def _completed(self, site: Site) -> Tensor:
        """The known value, cut down or filled up to the shape that the site has in this run."""
        name = site["name"]
        value = self._shown_rows(site, self.known[name])
        shape = self._shape_for(site, value)
        if value.shape == shape and name not in self.unfitted:
            return value
        is_known = torch.ones(value.shape, dtype=torch.bool, device=value.device)
        if name in self.unfitted:
            is_known = ~self._shown_rows(site, self.unfitted[name])
        is_known = resized(is_known, shape)
        if is_known.all():
            return resized(value, shape)
        self.drawn[name] = ~is_known
        return torch.where(is_known, resized(value, shape), self._draw(site).to(value.dtype))

    def _shown_rows(self, site: Site, value: Tensor) -> Tensor:
        for plate, dim in subsampled_axes(site, self.blocks).items():
            value = value.index_select(dim - site["fn"].event_dim, self.blocks[plate].indices)
        return value

    def _shape_for(self, site: Site, value: Tensor) -> torch.Size:
        """The site's shape, if `value` can be resized to it."""
        shape = site_shape(site)
        if self.program.parallel:  # Enumeration adds dimensions on the left of a prior that reads a discrete latent.
            shape = shape[max(0, len(shape) - value.ndim) :]
        event_shape = joint_shape(site)
        if value.ndim != len(shape) or value.shape[value.ndim - len(event_shape) :] != event_shape:
            raise InputError(
                f"Site {site['name']!r} had the shape {tuple(value.shape)} in the fit, and has {tuple(shape)} with "
                "these arguments. Only independent entries, such as those of a plate, can be added. Draw the new "
                "part in a site of its own, given this one."
            )
        return shape


def joint_shape(site: Site) -> torch.Size:
    """The last dimensions of the site, within which entries depend on one another. Along the others it can grow."""
    base = unwrap(site["fn"])
    if not isinstance(base, dist.ImproperUniform):
        return torch.Size(base.event_shape)
    support = base.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return torch.Size(base.event_shape[len(base.event_shape) - support.event_dim :])


def resized(tensor: Tensor, shape: torch.Size) -> Tensor:
    """The leading entries of `tensor` along each dimension, with zeros after them where `shape` is larger."""
    tensor = tensor[tuple(slice(size) for size in shape)]
    if tensor.shape == shape:
        return tensor
    pads = [pad for old, new in zip(tensor.shape[::-1], shape[::-1], strict=True) for pad in (0, new - old)]
    return torch.nn.functional.pad(tensor, pads)
