"""From a guide's model and the arguments of one call to its sites, and to its potential where it can have one."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ..basics.errors import InputError
from ..engine.calls import try_out, user_code
from ..engine.parameters import Parameters
from ..potentials.pyro.handlers import Given, unblocked
from ..potentials.pyro.potential import PyroPotential
from ..potentials.pyro.run import Program
from ..potentials.pyro.sites import is_discrete, listed_values
from .backward import Call
from .snapshot import Snapshot, arguments_of
from .source import Source, typical_value


class Examination(NamedTuple):
    """What `examine` has found."""

    potential: PyroPotential
    is_whole: bool
    """False if the potential is only that of the priors. It then gives the sites, and no density to learn from."""
    arguments: Snapshot
    """Those for which the potential was built."""


def examine(source: Source, call: Call) -> Examination:
    """Build the model's potential, with typical values in the latents that are hidden from the guide.

    Pyro trains some models that cannot be potentials, such as one with dropout. Those are refused only if Pyro's own
    run of them fails too.
    """
    model = unblocked(source.require_model())
    given = Given(source.hidden_sites(call.args, call.kwargs))

    def potential_with(*handlers: Messenger) -> PyroPotential:
        handlers = (*call.handlers, *handlers, given)
        return PyroPotential(Program(model, call.args, call.kwargs, handlers=handlers, whole_plates=True))

    try:
        return Examination(potential_with(), True, arguments_of(call))
    except InputError:
        if not _pyro_accepts(model, call):
            raise
    potential = potential_with(_PriorsOnly())
    # A saved guide holds the model's parameters, also those that only the data depend on.
    potential.parameters = Parameters({name: leaf for name, (leaf, _) in potential.density.program.params.items()})
    return Examination(potential, False, arguments_of(call))


def _pyro_accepts(model: Any, call: Call) -> bool:
    """Whether a plain run has a finite density, with validation as the script has set it."""
    model = InitMessenger(typical_value)(model)
    for handler in reversed(call.handlers):
        model = handler(model)

    def is_finite() -> bool:
        trace = poutine.trace(model).get_trace(*call.args, **call.kwargs)
        return bool(torch.as_tensor(trace.log_prob_sum()).isfinite())

    with user_code(grad=False, seed=0, validate=pyro.distributions.is_validation_enabled()):
        return try_out(is_finite) is True


class _PriorsOnly(Messenger):
    """Masks all data, and holds at its first value each discrete latent that a loss could enumerate."""

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        if msg["value"] is None and is_discrete(msg) and (values := listed_values(msg)) is not None:
            msg["value"] = values[0]
            msg["is_observed"] = True
        if msg["is_observed"]:
            msg["mask"] = False
