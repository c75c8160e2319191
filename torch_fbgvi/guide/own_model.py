"""The guide's own copy of the model, which it can run on many draws at once, kept at the script's latest arguments.

A `Given` handler, the innermost around the model, holds the latents that the rest of the script's guide has drawn. It
also seeds anything that the model draws by itself, so that the density is the same function for a whole step.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..basics.errors import FBGVIWarning, InputError
from ..basics.tensors import derive_seed, irregular, list_tensors
from ..engine.calls import user_code
from ..engine.layout import Layout
from ..engine.randomness import global_generators
from ..potentials.pyro.handlers import Given, as_tensors
from ..potentials.pyro.potential import PyroPotential
from ..potentials.pyro.run import Block, Program
from ..potentials.pyro.sites import is_derived, is_discrete
from .backward import Call, Draws
from .snapshot import Snapshot, arguments_of


class OtherLatentsError(InputError):
    """The guide cannot serve the script's step, whatever the loss is."""


class OwnModel:
    """The potential of the guide's model, for the arguments of one call.

    Args:
        potential: As built for `call`, with a `Given` as its last handler.
        call: The first call.
        own_sites: The names of the guide's latents. Any other comes from the rest of the script's guide.
        seed: For whatever the model draws by itself.
    """

    def __init__(self, potential: PyroPotential, call: Call, own_sites: Container[str], seed: int) -> None:
        self.potential = potential
        self._own_sites = own_sites
        self._seed = seed
        self._bindings = 0
        program = potential.density.program
        num_tensors = len(list_tensors([program.args, program.kwargs]))
        self._converts_arrays = num_tensors > len(list_tensors([call.args, call.kwargs]))
        self._built_for = arguments_of(call).sizes
        self.is_random = self._depends_on_its_seed()
        """Whether the model picks its own minibatch, say, by other means than a plate."""

    @property
    def has_discrete(self) -> bool:
        """Whether it sums over any discrete latent."""
        density = self.potential.density
        return bool(density.program.parallel or density.paths[0])

    @property
    def has_masked_latents(self) -> bool:
        """Whether a mask leaves some entries of a latent out of the fit."""
        return any(latent.active is not None for latent in self.potential.layout.latents.values())

    @property
    def given(self) -> Mapping[str, Tensor]:
        """The values of the latents that are not the guide's."""
        handler = self.potential.density.program.handlers[-1]
        assert isinstance(handler, Given)
        return handler.values

    @property
    def shown_share(self) -> float:
        """The least share of a latent's entries that one step shows, where the script passes a plate's subsample."""
        potential = self.potential
        frames = [frame for name in potential.layout.latents for frame in potential.sites[name]["cond_indep_stack"]]
        covered = {plate.name for plate in potential.density.plates}  # The potential goes through all their rows.
        others = [frame for frame in frames if frame.vectorized and frame.full_size and frame.name not in covered]
        return min((frame.size / frame.full_size for frame in others), default=1.0)

    def share_of_rows(self, call: Call) -> float:
        """The share of the rows that the guide's own subsamples leave, of plates that the model declares whole."""
        frames = [frame for site in self.potential.sites.values() for frame in site["cond_indep_stack"]]
        sizes = {frame.name: frame.size for frame in frames}
        return math.prod(min(1.0, len(rows) / sizes[name]) for name, rows in call.subsamples.items() if name in sizes)

    def is_subsampled(self, call: Call) -> bool:
        """Whether the loss saw only some of the rows that the potential has."""
        return bool(self.potential.density.plates or call.subsamples)

    def parameter_values(self) -> Tensor | None:
        """A flat copy of the model's learned parameters, if it has any."""
        parameters = self.potential.parameters
        return parameters.flat(self.potential.start) if len(parameters) else None

    def fits(self, arguments: Snapshot) -> bool:
        """Whether `bind` is enough for these arguments, or else the model must be `rebuilt`."""
        # Subsampled plates and discrete sites were found for arguments of one size.
        depends_on_sizes = self.has_discrete or self.potential.density.plates
        return not depends_on_sizes or arguments.sizes == self._built_for

    def bind(self, call: Call) -> None:
        """Take the arguments of `call`, and a new seed."""
        self._bindings += 1
        self.potential.rebind(self._program(call, derive_seed(self._seed, self._bindings, "model")))

    def rebuilt(self, call: Call) -> OwnModel:
        """The same model, examined anew for `call`."""
        program = self._program(call, self._seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FBGVIWarning)  # The first potential has given them.
            potential = PyroPotential(
                Program(program.model, call.args, call.kwargs, handlers=program.handlers, whole_plates=True)
            )
        check_latents(self.potential.layout, potential.layout)
        return OwnModel(potential, call, self._own_sites, self._seed)

    def gradient(self, draws: Draws, point: Tensor, draws_discrete: bool) -> Tensor:
        """∇V at one point, in one plain run on the same rows as the loss had for `draws`.

        With `draws_discrete`, discrete latents come from their priors, as in a loss that does not enumerate them.
        """
        density = self.potential.density
        program = self._reseeded(None)
        if draws_discrete:
            program = replace(program, parallel=frozenset(), handlers=(*program.handlers, _DrawDiscrete()))
            density = replace(density, paths=({},))
        blocks = {name: Block(rows, len(rows)) for name, rows in draws.call.subsamples.items()}
        with user_code(grad=True, seed=0):
            for generator, state in zip(global_generators(), draws.random_states, strict=False):
                generator.set_state(state)
            point = point.detach().requires_grad_()
            value = replace(density, program=program).value(point, blocks)
            return torch.autograd.grad(value, point, materialize_grads=True)[0]

    def for_reports(self) -> PyroPotential:
        """A copy that later steps leave alone. It has a seed only if it needs one: predictions must not share it."""
        potential = copy.copy(self.potential)
        if not self.is_random:
            potential.rebind(self._reseeded(None))
        return potential

    def others(self, call: Call) -> dict[str, Tensor]:
        """What the rest of the script's guide has drawn in `call`, with the rows of the plates around those draws."""
        sites = _sample_sites(call)
        drawn = {name: site for name, site in sites.items() if name not in self._own_sites and _is_guide_latent(site)}
        plates = {frame.name for site in drawn.values() for frame in site["cond_indep_stack"]}
        drawn.update({name: sites[name] for name in plates & sites.keys() if site_is_subsample(sites[name])})
        return {name: site["value"].detach().clone() for name, site in drawn.items()}

    def _program(self, call: Call, seed: int) -> Program:
        args, kwargs = as_tensors((call.args, call.kwargs)) if self._converts_arrays else (call.args, call.kwargs)
        handlers = (*call.handlers, Given({**self.given, **self.others(call)}, seed))
        return replace(self.potential.density.program, args=args, kwargs=kwargs, handlers=handlers)

    def _reseeded(self, seed: int | None) -> Program:
        """The present program with another seed. With None, the model draws from the generators as they are."""
        program = self.potential.density.program
        return replace(program, handlers=(*program.handlers[:-1], Given(self.given, seed)))

    def _depends_on_its_seed(self) -> bool:
        one, other = self._value_with_seed(1), self._value_with_seed(2)
        return abs(one - other) > self.potential.epsilon * abs(one)

    def _value_with_seed(self, seed: int) -> float:
        density = replace(self.potential.density, program=self._reseeded(seed))
        start = self.potential.start
        point = start + 0.1 * irregular(len(start), start)  # At the start many latents are zero, and hide the data.
        with user_code(grad=False, seed=seed):
            try:
                return float(density.value(point, density.first_blocks()))
            except (ArithmeticError, torch.linalg.LinAlgError):
                return math.nan


def has_random_partner(call: Call) -> bool:
    """Whether another part of the script's guide draws at random, as opposed to giving point estimates."""
    sites = _sample_sites(call).values()
    random_sites = [site for site in sites if not (site_is_subsample(site) or is_derived(site))]
    return len(random_sites) > 1  # One is this guide's own Gaussian.


def check_latents(own: Layout, found: Layout) -> None:
    """Refuse a model whose latents are not the guide's."""
    if own.signature() != found.signature():
        raise OtherLatentsError(
            f"The guide has the latents {own.signature()}, but for these arguments the model has {found.signature()}. "
            "Build the guide for that model, first call it on the training data, and give each plate its full size."
        )


class _DrawDiscrete(Messenger):
    """Draws each discrete latent from its prior."""

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg) and is_discrete(msg):
            msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"])
            msg["is_observed"] = True


def _sample_sites(call: Call) -> dict[str, Any]:
    trace = None if call.trace is None else call.trace()
    return {} if trace is None else {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}


def _is_guide_latent(site: Any) -> bool:
    return not (site["is_observed"] or site_is_subsample(site) or site["infer"].get("is_auxiliary"))
