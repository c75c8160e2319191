"""The first run of a model, which picks a starting value for each latent and checks each site."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor
from torch.distributions import Transform, TransformedDistribution
from torch.distributions.constraints import real

from ...basics.errors import InputError
from ...basics.tensors import CPU, list_tensors, make_generator
from ...families.normal_draws import normal
from ..log_prob import START_SPREADS, TRIES_PER_SPREAD
from . import checks
from .dependence import Dependence
from .run import Block, Program, Run, leave_out
from .sites import Site, free_shape, listed_values, site_shape, tensors_in, vectorized_plates
from .subsampling import SubsampledPlate
from .supports import support_of, unwrap


class _Start(NamedTuple):
    """One way to choose the starting value of every latent."""

    on_prior: bool
    """Whether it is centred on a typical value of the prior, or else on unconstrained zero."""
    spread: float
    """The sd of the noise that is added, in unconstrained space."""
    is_modest: bool = False
    """Whether a scale with a vague prior starts at one."""


_SCATTERED = [_Start(turn % 2 == 0, spread) for spread in START_SPREADS for turn in range(TRIES_PER_SPREAD)]
STARTS = (_Start(True, 0.0), _Start(False, 0.0), *_SCATTERED, _Start(True, 0.0, is_modest=True))
"""The starts to try, in order."""
SCATTERED_START = STARTS.index(_Start(True, 1.0))
"""The number of a start at which no latent is zero, and no two entries are alike."""
MODEST_START = len(STARTS) - 1
"""The number of the start at which vague scales are one."""
VAGUE_SCALE = 10.0
"""A prior whose typical value is no larger than this is never called vague."""


class FirstRun(Run):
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
        self.attempt = attempt
        self.dtype = dtype
        self._stride = stride
        self.plates: dict[str, SubsampledPlate] = {}
        self.discrete: dict[str, Tensor] = {}
        """For each discrete latent, the index into its support that each entry was given."""
        self.unlisted: list[str] = []
        """The discrete latents whose values cannot be listed. No other site reads them, so they are left out."""
        self.has_vague_scale = False
        self._draws_unlisted = False
        self._devices: dict[torch.device, str] = {}

    def execute(self) -> FirstRun:
        try:
            with checks.telling_validation_apart():
                super().execute()
        finally:
            # Also after an exception, whose true cause may be the placeholder in such a site.
            if self.unlisted and not self._draws_unlisted:
                self._refuse_unlisted_parents()
        return self

    def _postprocess_message(self, msg: Any) -> None:
        super()._postprocess_message(msg)
        if msg["type"] == "param" and msg["name"] not in self.program.params:
            self._note_parameter(msg)
        elif self.sites.get(msg["name"]) is msg:
            checks.check_devices(msg, self._devices)
            checks.check_data(msg)

    def _note_parameter(self, msg: Any) -> None:
        name = msg["name"]
        value = msg["value"]
        leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
        declared = msg["kwargs"].get("constraint", real)
        self.program.params[name] = leaf, pyro.get_param_store()._constraints.get(name, declared)

    def _on_plate(self, msg: Any) -> None:
        if found := SubsampledPlate.of(msg):
            plate = self.plates.setdefault(found.name, found)
            self.blocks.setdefault(plate.name, plate.block(0, plate.block_size))
        super()._on_plate(msg)

    def _on_discrete(self, site: Site) -> None:
        name = site["name"]
        fn = site["fn"]
        support = listed_values(site)
        if support is None:
            self._on_unlisted(site)
            return
        places = torch.arange(math.prod(fn.batch_shape), device=support.device).reshape(fn.batch_shape)
        index = (self.choices.get(name, 0) + self._stride * places) % len(support)
        self.discrete[name] = index
        site["value"] = support.gather(0, index.reshape(index.shape + (1,) * fn.event_dim).expand_as(support[:1]))[0]

    def _on_unlisted(self, site: Site) -> None:
        """Leave out the gaps that ``obs_mask`` makes in counts. `execute` then checks that no other site reads them."""
        name = site["name"]
        if not _holds_gaps(site):
            raise _unlisted_refusal(site)
        self.discrete[name] = torch.tensor(0, device=CPU)
        self.unlisted.append(name)
        if self._draws_unlisted:
            site["value"] = site["fn"](*site["args"], **site["kwargs"])
        else:
            leave_out(site)

    def _refuse_unlisted_parents(self) -> None:
        """Run once more with real values in the `unlisted` sites, and see whether any site with a density reads one."""
        dependence = Dependence()
        watched = FirstRun(dependence.watching(self.program), self.attempt, self.dtype, self.blocks, self.choices)
        watched._draws_unlisted = True
        watched.execute()
        for name in watched.unlisted:
            if set(dependence.children(name)).difference(watched.unlisted):
                raise _unlisted_refusal(watched.sites[name])

    def _free_value(self, site: Site, transform: Transform) -> Tensor:
        name = site["name"]
        for frame in site["cond_indep_stack"]:
            if frame.name in self.plates and not frame.vectorized:
                raise InputError(
                    f"Site {name!r} is a latent inside a loop over the subsampled plate {frame.name!r}, so each run "
                    "has other sites. Write `with pyro.plate(...)` in place of the loop, or remove subsample_size."
                )
        like = self._template(site)
        on_prior, spread, is_modest = STARTS[self.attempt]
        free = like.new_zeros(free_shape(site, transform))
        centre = _centre(site["fn"]) if on_prior else None
        if centre is not None and _is_vague_scale(site["fn"], centre):
            self.has_vague_scale = True
            centre = torch.ones_like(centre) if is_modest else centre
        if centre is not None:
            with torch.no_grad():
                free = transform.inv(centre.to(like).expand(site_shape(site))).nan_to_num(0.0, 0.0, 0.0).to(like)
        for frame in vectorized_plates(site):
            if frame.name in self.blocks:  # The run shows some of the rows, and the latent needs a start for them all.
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
        if own := list(filter(torch.is_floating_point, tensors_in(site["fn"]))):
            like = max(own, key=torch.Tensor.element_size)
        else:  # An improper prior holds no tensor, and follows the other latents or the model's arguments.
            others = [*self._starts.values(), *list_tensors([self.program.args, dict(self.program.kwargs)])]
            like = next(filter(torch.is_floating_point, others), torch.zeros(()))
        return like.new_zeros((), dtype=self.dtype or like.dtype)


def _holds_gaps(site: Site) -> bool:
    """Whether Pyro made the site for the entries that ``obs_mask`` hides."""
    return site["name"].endswith("_unobserved") and site["mask"] is not None


def _unlisted_refusal(site: Site) -> InputError:
    name = site["name"]
    base = unwrap(site["fn"])
    if _holds_gaps(site):
        remedy = (
            "It holds the gaps under obs_mask, and a later site reads them. Fill those gaps with numbers of your own "
            "where they are read, and leave them out of the likelihood with poutine.mask."
        )
    elif base.has_enumerate_support and base is not site["fn"]:
        remedy = "Declare its dimensions with pyro.plate instead of .to_event, so that it can be enumerated."
    else:
        remedy = (
            "Truncate it to a Categorical, or sum it out by hand (a Gamma-Poisson is a NegativeBinomial). "
            "If it is data, pass obs=."
        )
    return InputError(
        f"Site {name!r} is a discrete latent ({type(base).__name__}) whose values cannot be listed, "
        f"so it can be neither summed out nor given a Gaussian. {remedy}"
    )


def _is_vague_scale(distribution: Any, centre: Tensor) -> bool:
    """Whether a prior on positive numbers has a large `centre`, and yet is no less dense at one."""
    base = unwrap(distribution)
    lower_bound = getattr(support_of(base), "lower_bound", None)
    is_positive = lower_bound is not None and bool(torch.as_tensor(lower_bound).eq(0).all())
    if not (is_positive and (centre > VAGUE_SCALE).all()):
        return False
    with torch.no_grad():
        return bool((base.log_prob(torch.ones_like(centre)) >= base.log_prob(centre)).all())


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
