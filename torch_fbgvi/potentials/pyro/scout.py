"""The first run of a model, which picks a starting value for each latent and checks each site."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Transform, TransformedDistribution
from torch.distributions.constraints import real

from ...basics.errors import InputError
from ...basics.tensors import list_tensors, make_generator
from ...families.draws import normal
from ..log_prob import START_SPREADS, TRIES_PER_SPREAD
from . import checks
from .run import Block, Program, Run
from .sites import Site, site_shape, tensors_in
from .subsampling import SubsampledPlate
from .supports import unwrap

STARTS = ((True, 0.0), (False, 0.0), *((i % 2 == 0, s) for s in START_SPREADS for i in range(TRIES_PER_SPREAD)))
"""The starts to try, as (centred on the prior or on unconstrained zero, spread around that)."""
SCATTERED_START = STARTS.index((True, 1.0))


class Scout(Run):
    """A run that finds the model's latents, parameters and subsampled plates as it meets them.

    Args:
        program: What to run. Parameters are recorded in its `params`.
        attempt: An index into `STARTS`.
        dtype: The dtype for all latents, or None for that of each one's prior.
        blocks: As for `Run`.
        choices: For each discrete latent, the index into its support of its first entry. The default is zero.
        stride: How far that index advances from entry to entry.
    """

    def __init__(
        self,
        program: Program,
        attempt: int,
        dtype: torch.dtype | None = None,
        blocks: Mapping[str, Block] | None = None,
        choices: Mapping[str, int] | None = None,
        stride: int = 1,
    ) -> None:
        self._starts: dict[str, Tensor] = {}
        super().__init__(program, self._starts, blocks, choices)
        self.attempt, self.dtype, self._stride = attempt, dtype, stride
        self.plates: dict[str, SubsampledPlate] = {}
        self.discrete: dict[str, Tensor] = {}
        """For each discrete latent, the index into its support that each entry was given."""
        self._devices: dict[torch.device, str] = {}

    def _postprocess_message(self, msg: Any) -> None:
        super()._postprocess_message(msg)
        if msg["type"] == "param" and msg["name"] not in self.program.params:
            value = msg["value"]
            leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
            stored = pyro.get_param_store()._constraints
            self.program.params[msg["name"]] = leaf, stored.get(msg["name"], msg["kwargs"].get("constraint", real))
        elif self.sites.get(msg["name"]) is msg:
            checks.check_devices(msg, self._devices)
            checks.check_data(msg)

    def _on_plate(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if fn.subsample_size is not None and fn.subsample_size < fn.size:
            device = torch.device(fn.device)
            plate = self.plates.setdefault(name, SubsampledPlate(name, fn.size, fn.subsample_size, device))
            self.blocks.setdefault(name, plate.block(0, plate.block_size))
        super()._on_plate(msg)

    def _on_discrete(self, site: Site) -> None:
        name, fn = site["name"], site["fn"]
        try:
            support = fn.enumerate_support(expand=True) if fn.has_enumerate_support else None
        except NotImplementedError:
            support = None
        if support is None:
            remedy = (
                "Declare its dimensions with pyro.plate instead of .to_event, so that it can be enumerated."
                if unwrap(fn).has_enumerate_support and unwrap(fn) is not fn
                else "Truncate it to a Categorical, or sum it out by hand (a Gamma-Poisson is a NegativeBinomial)."
            )
            raise InputError(
                f"Site {name!r} is a discrete latent ({type(unwrap(fn)).__name__}) whose values cannot be listed, "
                f"so it can be neither summed out nor given a Gaussian. {remedy} If it is data, pass obs=."
            )
        index = self._stride * torch.arange(math.prod(fn.batch_shape), device=support.device) + self.choices.get(
            name, 0
        )
        self.discrete[name] = index = index.reshape(fn.batch_shape) % len(support)
        site["value"] = support.gather(0, index.reshape(index.shape + (1,) * fn.event_dim).expand_as(support[:1]))[0]

    def _free_value(self, site: Site, transform: Transform) -> Tensor:
        name = site["name"]
        for frame in site["cond_indep_stack"]:
            if frame.name in self.plates and not frame.vectorized:
                raise InputError(
                    f"Site {name!r} is a latent inside a loop over the subsampled plate {frame.name!r}, so each run "
                    "has other sites. Write `with pyro.plate(...)` in place of the loop, or remove subsample_size."
                )
        like = self._template(site)
        on_prior, spread = STARTS[self.attempt]
        free = like.new_zeros(transform.inverse_shape(site_shape(site)))
        centre = _centre(site["fn"]) if on_prior else None
        if centre is not None:
            with torch.no_grad():
                free = transform.inv(centre.to(like).expand(site_shape(site))).nan_to_num(0.0, 0.0, 0.0).to(like)
        for frame in site["cond_indep_stack"]:
            if frame.vectorized and frame.name in self.blocks:
                axis = len(site_shape(site)) - site["fn"].event_dim + frame.dim
                free = free.index_select(axis, torch.arange(frame.full_size, device=free.device) % frame.size)
        if spread:
            generator = make_generator(like.device, name, self.attempt)
            free = free + spread * normal(1, free.numel(), generator, like.dtype).reshape(free.shape)
        self._starts[name] = free.detach().clone().requires_grad_()
        return self._starts[name]

    def _template(self, site: Site) -> Tensor:
        """A scalar with the dtype and device that the site's latent should have."""
        checks.check_devices(site, self._devices)
        own = [t for t in tensors_in(site["fn"]) if t.is_floating_point()]
        # An improper prior holds no tensor, and follows the other latents or the model's arguments.
        others = [*self._starts.values(), *list_tensors([self.program.args, dict(self.program.kwargs)])]
        like = max(own, key=torch.Tensor.element_size) if own else next(filter(torch.is_floating_point, others), None)
        like = torch.zeros(()) if like is None else like
        return like.new_zeros((), dtype=self.dtype or like.dtype)


def _centre(distribution: Any) -> Tensor | None:
    """A typical value: the median if there is one, since a vague prior's mean can be astronomical."""
    base = unwrap(distribution)
    with torch.no_grad():
        try:
            if not base.event_shape:
                return base.icdf(tensors_in(base)[0].new_tensor(0.5))
        except (NotImplementedError, AttributeError, IndexError):
            pass
        if isinstance(base, TransformedDistribution):
            value = _centre(base.base_dist)
            if value is not None:
                value = value.expand(base.base_dist.batch_shape + base.base_dist.event_shape)
                for transform in base.transforms:
                    value = transform(value)
            return value
        try:
            return base.mean
        except (NotImplementedError, AttributeError):
            return None
