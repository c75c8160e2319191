"""What a guide is made from: a model and options, and the sites and the start that those give."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide import initialization
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..basics.errors import FitError, InputError
from ..engine.calls import try_out, user_code
from ..potentials.pyro.handlers import Given, unblocked
from ..potentials.pyro.potential import PyroPotential
from ..potentials.pyro.run import Program, Run
from ..potentials.pyro.sites import Site, free_shape, is_derived, is_discrete, site_shape

# The options that are the guide's own. The rest are for `fit`.
OWN_OPTIONS = ("init_loc_fn", "init_scale", "create_plates")
# Pyro's generic starts say nothing of where the posterior is, so they do not stop the search for the best optimum.
_GENERIC_STARTS = (
    initialization.init_to_feasible,
    initialization.init_to_mean,
    initialization.init_to_median,
    initialization.init_to_sample,
    initialization.init_to_uniform,
)


@dataclass(frozen=True)
class Source:
    """The user's model and options. Copies of a guide share it, and a pickle leaves out what it cannot hold."""

    model: Callable[..., Any] | None
    options: dict[str, Any]
    inputs: tuple[tuple[Any, ...], dict[str, Any]] | None = None
    """The arguments of training. They are kept only if the model has to run to give some latent's support."""

    def require_model(self) -> Callable[..., Any]:
        if self.model is None:
            raise FitError(
                "This guide was pickled without its model, and needs it. Build AutoFBGVI(model), "
                "and call its load_state_dict on this guide's state_dict()."
            )
        return self.model

    @property
    def fit_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in OWN_OPTIONS}

    @property
    def picks_its_mode(self) -> bool:
        """Whether the user has given a start that means something."""
        function = self.options.get("init_loc_fn")
        while isinstance(function, functools.partial):
            function = function.func
        return function is not None and function not in _GENERIC_STARTS

    def hidden_sites(self, args: Any, kwargs: Any) -> dict[str, Tensor]:
        """A typical value for each latent that a ``poutine.block`` keeps from this guide and that is not summed out."""
        model = self.require_model()
        if unblocked(model) is model:
            return {}
        with user_code(grad=False):
            started = initialization.InitMessenger(typical_value)(unblocked(model))
            sites = _sample_sites(started, args, kwargs)
            values = {name: site["value"] for name, site in sites.items()}
            visible = _sample_sites(unblocked(model, Given(values)), args, kwargs)
        return {name: values[name] for name, site in sites.items() if name not in visible and _needs_a_value(site)}

    def start(self, potential: PyroPotential) -> Tensor:
        """The unconstrained point that `init_loc_fn` gives, or else the potential's own start."""
        init_loc_fn = self.options.get("init_loc_fn")
        if init_loc_fn is None:
            return potential.start
        with user_code(grad=False, seed=self.options.get("seed") or 0):
            free = _Starting(potential, init_loc_fn).execute().free
        parts = [latent.to_coordinates(free[name]) for name, latent in potential.layout.latents.items()]
        return torch.cat([part.to(potential.start) for part in parts])

    def __deepcopy__(self, memo: Any) -> Source:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        options = {name: value for name, value in self.options.items() if _if_picklable(value) is not None}
        return Source, (_if_picklable(self.model), options, _if_picklable(self.inputs))


def _needs_a_value(site: Site) -> bool:
    """Whether the site is a latent that cannot be summed out."""
    if site["is_observed"] or site_is_subsample(site) or is_derived(site):
        return False
    return not (is_discrete(site) and site["fn"].has_enumerate_support)


def typical_value(site: Site) -> Any:
    """The median of a continuous latent's prior, for an `InitMessenger`."""
    return None if is_discrete(site) or is_derived(site) else initialization.init_to_median(site)


def _initial_values(program: Program, choose: Callable[[Site], Any]) -> dict[str, Tensor]:
    """The latents as Pyro's guides start them. A reparameteriser asks `choose` for the site that it replaces."""
    model = initialization.InitMessenger(lambda site: None if is_discrete(site) else choose(site))(program.model)
    for handler in reversed(program.handlers):
        model = handler(model)
    return {name: site["value"] for name, site in _sample_sites(model, program.args, program.kwargs).items()}


def _sample_sites(model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Site]:
    nodes = poutine.trace(model).get_trace(*args, **kwargs).nodes
    return {name: site for name, site in nodes.items() if site["type"] == "sample"}


class _Starting(Run):
    """A run that replaces each latent in `free` by the value that `init_loc_fn` gives it.

    The values come from a run as Pyro's guides make it. If that run fails, the function is asked at each site.
    """

    def __init__(self, potential: PyroPotential, init_loc_fn: Callable[[Site], Any]) -> None:
        density = potential.density
        free = potential.layout.split(potential.start)
        super().__init__(density.program, free, density.first_blocks(), density.paths[0])
        self._init_loc_fn = init_loc_fn
        found = try_out(lambda: _initial_values(density.program, init_loc_fn))
        self._chosen = {} if isinstance(found, Exception) else found

    def _free_value(self, site: Site, transform: Any) -> Tensor:
        name = site["name"]
        own = super()._free_value(site, transform)
        if own.shape != free_shape(site, transform):  # Only some rows of it are in this run.
            return own
        try:
            value = self._chosen[name] if name in self._chosen else self._init_loc_fn(site)
        except NotImplementedError:  # An improper prior has no draws to take a median of.
            return own
        free = own if value is None else transform.inv(torch.as_tensor(value).to(own).expand(site_shape(site)))
        if not free.isfinite().all():
            raise InputError(f"init_loc_fn puts {name!r} outside its support, or on the edge. Give a value inside.")
        self.free[name] = free  # type: ignore[index]
        return free


def _if_picklable(thing: Any) -> Any:
    try:
        pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return thing
