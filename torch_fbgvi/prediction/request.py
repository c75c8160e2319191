"""The program that a request runs: the fit's model, with the caller's arguments and the handlers around the caller."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.distributions.util import broadcast_shape
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger, _context_wrap
from pyro.poutine.reparam_messenger import ReparamMessenger
from pyro.poutine.trace_struct import Trace

from ..engine.calls import succeeds
from ..potentials.pyro.discovery import with_tensors
from ..potentials.pyro.run import Program
from ..potentials.pyro.sites import Site, is_data, site_shape, vectorized_plates
from .probe import Probe
from .repeating import Values


class _Intervention(Messenger):
    """``poutine.do``, with the site under its own name, so that the results show the value that the model was given."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__()
        self.values = {name: value for name, value in values.items() if value is not None}

    def _pyro_sample(self, site: Site) -> None:
        if site["name"] in self.values:
            value = self.values[site["name"]]
            site.update(value=value if torch.is_tensor(value) else torch.tensor(value), is_observed=True, mask=False)


class _DropMisfits(Messenger):
    """Takes the data from each site whose shape it does not have: that of the fit, at a site with new rows."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def _pyro_sample(self, site: Site) -> None:
        if is_data(site) and torch.is_tensor(site["value"]) and not _has_shape_of_site(site):
            self.names.add(site["name"])
            site.update(value=None, is_observed=False)


def _has_shape_of_site(site: Site) -> bool:
    try:
        shape = broadcast_shape(site["value"].shape, site_shape(site))
    except ValueError:
        return False
    return all(shape[frame.dim - site["fn"].event_dim] == frame.size for frame in vectorized_plates(site))


@dataclass(frozen=True)
class Request:
    """One call of `predict` or `log_likelihood`."""

    program: Program
    """The model under all the handlers."""
    undisturbed: Program
    """The model without the caller's handlers, but for the data that they give. It can be compared with the fit."""
    imposed: frozenset[str]
    """The sites that the caller's handlers set, other than data."""
    misfits: set[str]
    """The sites whose data was dropped in some run, because it had the wrong shape."""

    @classmethod
    def build(
        cls, fit: Program, args: Any, kwargs: Any, handlers: tuple[Messenger, ...], latents: Collection[str], at: Values
    ) -> Request:
        """`handlers` are around the caller, outermost first. `latents` are the fit's, and `at` is one draw of them."""
        own = _with_wrappers_as_handlers(replace(fit, args=args, kwargs=kwargs, parallel=frozenset()))
        outer = [_as_obeyed(handler) for handler in handlers if _adds_something(handler, own.handlers)]
        given = _conditioned(outer)
        data = ConditionMessenger({name: value for name, value in given.items() if name not in latents})
        imposed = {name for name in given if name in latents}
        imposed.update(name for handler in outer if isinstance(handler, _Intervention) for name in handler.values)

        trial = _with_usable_arguments(_under([_DropMisfits(), data], own), at)
        # Data that a handler gave to the fit are left out, so that their sites are predicted.
        fitted_data = _conditioned_data(own, trial, at)
        own = _without_conditions(replace(own, args=trial.args, kwargs=trial.kwargs), fitted_data)
        dropping = _DropMisfits()
        program = _under([dropping, *outer], own)
        undisturbed = _under([_DropMisfits(), data], own)
        return cls(program, undisturbed, frozenset(imposed), dropping.names)


def _under(handlers: list[Messenger], program: Program) -> Program:
    return replace(program, handlers=(*handlers, *program.handlers))


def _with_wrappers_as_handlers(program: Program) -> Program:
    """The same program, with a wrapper such as ``poutine.condition(model, data)`` moved among its handlers."""
    wrapper = getattr(program.model, "func", None)
    if not (isinstance(wrapper, functools.partial) and wrapper.func is _context_wrap):
        return program
    handler, inner = wrapper.args
    return _with_wrappers_as_handlers(replace(program, model=inner, handlers=(*program.handlers, handler)))


def _adds_something(handler: Messenger, own: tuple[Messenger, ...]) -> bool:
    """False for a reparameteriser, which changes no distribution, and for a handler that was around the fit too."""

    def is_copy(other: Messenger) -> bool:
        return type(other) is type(handler) and all(x is vars(other).get(key) for key, x in vars(handler).items())

    if isinstance(handler, ConditionMessenger):
        return True
    return not isinstance(handler, ReparamMessenger) and not any(map(is_copy, own))


def _as_obeyed(handler: Messenger) -> Messenger:
    return _Intervention(handler.data) if isinstance(handler, DoMessenger) else handler


def _conditioned(handlers: Collection[Messenger]) -> dict[str, Any]:
    """The values that the ``condition`` handlers give. The outermost has the last word."""
    values: dict[str, Any] = {}
    for data in (handler.data for handler in handlers if isinstance(handler, ConditionMessenger)):
        if isinstance(data, Trace):
            data = {name: data.nodes[name]["value"] for name in (*data.stochastic_nodes, *data.observation_nodes)}
        values = {**data, **values}
    return values


def _conditioned_data(own: Program, trial: Program, at: Values) -> set[str]:
    """The sites that the fit's handlers gave as data. One that another site reads is a fixed parameter, and stays."""
    names = set(_conditioned(own.handlers))
    if not names:
        return names
    probe = Probe(trial, at)
    read = set().union(*probe.dependence.tensor_parents.values())
    return {name for name in names if name not in read or name in probe.drawn}


def _without_conditions(program: Program, names: set[str]) -> Program:
    def without(handler: Messenger) -> Messenger:
        if not isinstance(handler, ConditionMessenger):
            return handler
        return ConditionMessenger({name: x for name, x in _conditioned([handler]).items() if name not in names})

    return replace(program, handlers=tuple(map(without, program.handlers)))


def _with_usable_arguments(program: Program, at: Values) -> Program:
    """Arrays become tensors if the model needs that, as in the fit."""
    converted = with_tensors(program)
    tracked = {name: value.detach().requires_grad_() for name, value in at.items()}
    with torch.enable_grad():
        return program if converted is None or succeeds(lambda: Probe(program, tracked)) else converted
