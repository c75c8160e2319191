"""One execution of a Pyro model, with its latents set from unconstrained values."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint, real

from ...basics.errors import InputError
from ...engine.parameters import forget_pyro
from ..variables import bijection
from .sites import (
    Site,
    free_shape,
    in_float64,
    is_derived,
    is_discrete,
    listed_values,
    site_shape,
    subsampled_axes,
    tensors_in,
)
from .supports import support_of


@dataclass(frozen=True)
class Program:
    """A model, its arguments, and what a run must do about its parameters and discrete latents."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    params: dict[str, tuple[Tensor, Constraint]] = field(default_factory=dict)
    """The unconstrained leaf and the constraint of each `pyro.param`. Runs read these, not the param store."""
    parallel: frozenset[str] = frozenset()
    """Discrete latents that are enumerated along tensor dimensions."""
    plate_nesting: int = 0
    """How many batch dimensions the model itself uses. Enumeration takes those to their left."""
    handlers: tuple[Messenger, ...] = ()
    """The handlers that were around the call of `from_pyro`, outermost first."""
    whole_plates: bool = False
    """Whether a latent in a plate with an explicit `subsample` has an entry for every row, shown or not."""
    in_float64: bool = False
    """Whether every distribution is converted to float64, because the square of some scale leaves float32."""

    def __getstate__(self) -> dict[str, Any]:
        for leaf, _ in self.params.values():
            forget_pyro(leaf)
        return vars(self)


@dataclass(frozen=True)
class Block:
    """The rows that one subsampled plate shows in one run."""

    indices: Tensor
    num_real: int
    """How many of `indices` count. The rest repeat earlier rows, to fill the plate's last block."""


class _EnoughError(Exception):
    """Ends a run early."""


class _Enumerate(EnumMessenger):
    """Pyro's enumeration, made safe for vmap."""

    def _pyro_post_sample(self, msg: Any) -> None:
        # Pyro reads `value.data.shape`, and vmap forbids `.data`. A stand-in supplies the shape.
        super()._pyro_post_sample({**msg, "value": torch.empty(msg["value"].shape, device="meta")})


class Run(Messenger):
    """Runs a model once, out of sight of any outer handler, and keeps its sample sites.

    Each latent goes through the bijection of the support that it has in this very run, so supports
    may depend on other latents.

    Args:
        program: What to run.
        free: The unconstrained value of each continuous latent.
        blocks: The rows to show in each subsampled plate.
        choices: Values for discrete latents, as indices into their supports.
        until: If given, the run ends as soon as it has passed all these sites.
    """

    def __init__(
        self,
        program: Program,
        free: Mapping[str, Tensor],
        blocks: Mapping[str, Block] | None = None,
        choices: Mapping[str, int] | None = None,
        until: frozenset[str] | None = None,
    ) -> None:
        super().__init__()
        self.program = program
        self.free = free
        self.blocks = dict(blocks or {})
        self.choices = choices or {}
        self._awaited = None if until is None else set(until)
        self.sites: dict[str, Site] = {}
        self.transforms: dict[str, Transform] = {}
        self.shown: dict[str, Tensor] = {}
        """`free`, cut down to the rows of `blocks`."""

    def execute(self) -> Run:
        """Run the model, and return this object with `sites` and `transforms` filled."""
        program = self.program
        try:
            with self, ExitStack() as inner:
                if program.parallel:
                    inner.enter_context(_Enumerate(first_available_dim=-1 - program.plate_nesting))
                    inner.enter_context(poutine.infer_config(config_fn=self._enumeration))
                for handler in program.handlers:
                    inner.enter_context(handler)
                with torch.enable_grad():  # The model may differentiate a function of its own.
                    program.model(*program.args, **program.kwargs)
        except _EnoughError:
            return self
        finally:
            for leaf, _ in program.params.values():
                vars(leaf).pop("_pyro_subsample", None)
        for name in self.free.keys() - self.transforms.keys():
            raise changing_structure(name)
        return self

    def _enumeration(self, site: Site) -> Any:
        parallel = site["name"] in self.program.parallel
        return {"enumerate": "parallel" if parallel else None, "expand": False, "num_samples": None}

    def _process_message(self, msg: Any) -> None:
        msg["stop"] = True
        if isinstance(msg["fn"], torch.distributions.Distribution) and not isinstance(msg["fn"], dist.Distribution):
            msg["fn"] = dist.Independent(msg["fn"], 0)  # The same distribution, with the methods that Pyro adds.
        if self.program.in_float64:
            msg["fn"] = in_float64(msg["fn"])
        if msg["type"] == "param":
            self._on_param(msg)
        elif msg["type"] == "sample" and msg["value"] is None:
            self._give_value(msg)
        elif self.program.whole_plates and site_is_subsample(msg):
            self._on_given_subsample(msg)

    def _give_value(self, msg: Any) -> None:
        if site_is_subsample(msg):
            self._on_plate(msg)
        elif is_derived(msg):
            msg["value"] = msg["fn"].rsample()
        elif is_discrete(msg):
            self._on_discrete(msg)
        else:
            self._on_latent(msg)

    def _postprocess_message(self, msg: Any) -> None:
        if msg["type"] != "sample" or site_is_subsample(msg):
            return
        name = msg["name"]
        if name in self.sites:
            raise InputError(f"The model has two sites named {name!r}. Give each site a name of its own.")
        self.sites[name] = msg
        if self._awaited is not None:
            self._awaited.discard(name)
            if not self._awaited:
                raise _EnoughError

    def _on_param(self, msg: Any) -> None:
        if msg["name"] in self.program.params and msg["value"] is None:
            leaf, constraint = self.program.params[msg["name"]]
            value: Any = leaf if constraint is real else torch.distributions.transform_to(constraint)(leaf)
            value.unconstrained = weakref.ref(leaf)
            msg["value"] = value

    def _on_plate(self, msg: Any) -> None:
        if msg["fn"].size == 0:
            raise InputError(f"The plate {msg['name']!r} is empty. Give it rows, or skip it with `if len(data):`.")
        if msg["name"] in self.blocks:
            msg["value"] = self.blocks[msg["name"]].indices

    def _on_given_subsample(self, msg: Any) -> None:
        rows = msg["value"]
        if len(rows) <= msg["fn"].size:
            self.blocks[msg["name"]] = Block(rows, len(rows))

    def _on_discrete(self, site: Site) -> None:
        if site["name"] not in self.choices:
            raise changing_structure(site["name"])
        values = listed_values(site)
        if values is None:  # The first run has shown that no other site reads it, so it sums to one.
            leave_out(site)
        else:
            site["value"] = values[self.choices[site["name"]]]

    def _on_latent(self, site: Site) -> None:
        name = site["name"]
        fn = site["fn"]
        transform = bijection(name, support_of(fn))
        free = self._free_value(site, transform)
        shape = free_shape(site, transform)
        num_batch_dims = len(site_shape(site)) - fn.event_dim
        num_event_dims = len(shape) - num_batch_dims  # In unconstrained space, where a matrix may be a vector.
        for plate, dim in subsampled_axes(site, self.blocks).items():
            free = free.index_select(dim - num_event_dims, self.blocks[plate].indices)
        if self.program.parallel:  # Enumeration adds dimensions on the left of a prior that reads a discrete latent.
            shape = shape[len(shape) - free.ndim :]
        if free.shape != shape:
            raise changing_structure(name)
        self.transforms[name] = transform
        self.shown[name] = free
        site["value"] = transform(free)

    def _free_value(self, site: Site, transform: Transform) -> Tensor:
        if site["name"] not in self.free:
            raise changing_structure(site["name"])
        return self.free[site["name"]]


def leave_out(site: Site) -> None:
    """Give the site no density, and NaN for a value, so that nothing derived from it can pass for a draw."""
    like = next(filter(torch.is_floating_point, tensors_in(site["fn"])), None)
    site["value"] = torch.full(site_shape(site), torch.nan, device=None if like is None else like.device)
    site["mask"] = False


def changing_structure(name: str) -> InputError:
    """The refusal for a site that differs from run to run."""
    return InputError(
        f"The latent site {name!r} comes and goes, or changes shape, with the values of other latents. "
        "A Gaussian needs the same latents in every run: sample it unconditionally, outside the branch, "
        "and choose with torch.where whether to use it."
    )
