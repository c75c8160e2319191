"""The guide's own copy of the model, which it can run on many draws at once, kept at the script's latest arguments."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..basics.errors import FBGVIWarning, InputError
from ..basics.tensors import derive_seed, list_tensors
from ..engine.calls import user_code
from ..engine.layout import Layout
from ..potentials.pyro.handlers import Given, as_tensors
from ..potentials.pyro.potential import PyroPotential
from ..potentials.pyro.run import Block, Program
from ..potentials.pyro.sites import is_derived, is_discrete
from .backward import Call, Draws, global_generators
from .internals import version


class OtherLatentsError(InputError):
    """The guide cannot serve the script's step, whatever the loss is."""


class Snapshot:
    """The contents of some arguments, to compare with later ones."""

    def __init__(self, thing: Any) -> None:
        self._leaves = list(_leaves(thing))
        self._versions = [version(leaf) if isinstance(leaf, Tensor) else 0 for leaf in self._leaves]

    @property
    def sizes(self) -> list[Any]:
        """All that may decide which sites the model has: shapes, and integers."""
        return [getattr(x, "shape", x) for x in self._leaves if hasattr(x, "shape") or isinstance(x, int)]

    def matches(self, later: Snapshot) -> bool:
        """Whether both hold the same values."""
        if len(self._leaves) != len(later._leaves):
            return False
        return all(map(_is_unchanged, self._leaves, self._versions, later._leaves))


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
        self._converts = len(list_tensors([program.args, program.kwargs])) > len(list_tensors([call.args, call.kwargs]))
        self._built_for = arguments_of(call).sizes
        self.is_random = self._depends_on_its_seed()
        """Whether the model picks its own minibatch, say, by other means than a plate."""

    @property
    def has_discrete(self) -> bool:
        """Whether it sums over any discrete latent."""
        density = self.potential.density
        return bool(density.program.parallel or density.paths[0])

    @property
    def given(self) -> Mapping[str, Tensor]:
        """The values of the latents that are not the guide's."""
        handler = self.potential.density.program.handlers[-1]
        assert isinstance(handler, Given)
        return handler.values

    @property
    def shown_share(self) -> float:
        """The least share of a latent's entries that one step's arguments show."""
        potential = self.potential
        frames = [frame for name in potential.layout.latents for frame in potential.sites[name]["cond_indep_stack"]]
        walked = {plate.name for plate in potential.density.plates}
        handed = [frame for frame in frames if frame.vectorized and frame.full_size and frame.name not in walked]
        return min((frame.size / frame.full_size for frame in handed), default=1.0)

    def fits(self, arguments: Snapshot) -> bool:
        """Whether `bind` is enough for these. Plates and discrete sites were found for arguments of one size."""
        return not (self.has_discrete or self.potential.density.plates) or arguments.sizes == self._built_for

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
        program = replace(density.program, handlers=(*density.program.handlers[:-1], Given(self.given, None)))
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
            program = potential.density.program
            potential.rebind(replace(program, handlers=(*program.handlers[:-1], Given(self.given, None))))
        return potential

    def others(self, call: Call) -> dict[str, Tensor]:
        """What the rest of the script's guide has drawn in `call`, with the rows of the plates around those draws."""
        sites = _sample_sites(call)
        drawn = {name: x for name, x in sites.items() if name not in self._own_sites and _is_a_guide_latent(x)}
        plates = {frame.name for site in drawn.values() for frame in site["cond_indep_stack"]}
        drawn.update({name: sites[name] for name in plates & sites.keys() if site_is_subsample(sites[name])})
        return {name: site["value"].detach().clone() for name, site in drawn.items()}

    def _program(self, call: Call, seed: int) -> Program:
        args, kwargs = as_tensors((call.args, call.kwargs)) if self._converts else (call.args, call.kwargs)
        handlers = (*call.handlers, Given({**self.given, **self.others(call)}, seed))
        return replace(self.potential.density.program, args=args, kwargs=kwargs, handlers=handlers)

    def _depends_on_its_seed(self) -> bool:
        density, start = self.potential.density, self.potential.start
        point = start + 0.1 * torch.arange(1, len(start) + 1, dtype=start.dtype, device=start.device).cos()
        values = []
        for seed in (1, 2):
            program = replace(density.program, handlers=(*density.program.handlers[:-1], Given(self.given, seed)))
            with user_code(grad=False, seed=seed):
                try:
                    values.append(float(replace(density, program=program).value(point, density.first_blocks())))
                except (ArithmeticError, torch.linalg.LinAlgError):
                    values.append(math.nan)
        return abs(values[0] - values[1]) > self.potential.epsilon * abs(values[0])


def arguments_of(call: Call) -> Snapshot:
    """All that the script has handed to the model in `call`."""
    return Snapshot([call.args, call.kwargs, [vars(handler) for handler in call.handlers]])


def has_random_partner(call: Call) -> bool:
    """Whether another part of the script's guide draws at random, as opposed to giving point estimates."""
    sites = _sample_sites(call).values()
    return sum(not (site_is_subsample(site) or is_derived(site)) for site in sites) > 1


def check_latents(own: Layout, found: Layout) -> None:
    """Refuse a model whose latents are not the guide's."""
    if own.signature() != found.signature():
        raise OtherLatentsError(
            f"The guide has the latents {own.signature()}, but for these arguments the model has {found.signature()}. "
            "Build the guide for that model, first call it on the training data, and give each plate its full size."
        )


class _DrawDiscrete(Messenger):
    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg) and is_discrete(msg):
            msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"])
            msg["is_observed"] = True


def _sample_sites(call: Call) -> dict[str, Any]:
    trace = None if call.trace is None else call.trace()
    return {} if trace is None else {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}


def _is_a_guide_latent(site: Any) -> bool:
    return not (site["is_observed"] or site_is_subsample(site) or site["infer"].get("is_auxiliary"))


def _leaves(thing: Any) -> Iterator[Any]:
    """A list of labels or the like counts as one leaf, since a walk through it could take longer than the step."""
    if isinstance(thing, Mapping):
        thing = list(thing.values())
    elif not isinstance(thing, (list, tuple)) or (thing and all(isinstance(x, str) for x in (thing[0], thing[-1]))):
        yield thing
        return
    for item in thing:
        yield from _leaves(item)


def _is_unchanged(old: Any, old_version: int, new: Any) -> bool:
    if isinstance(old, Tensor):
        if version(old) != old_version or not isinstance(new, Tensor):
            return False
        return new is old or (new.shape == old.shape and new.device == old.device and _same_numbers(old, new))
    if new is old:
        return True
    if hasattr(old, "__array__") and hasattr(new, "__array__"):
        old, new = old.__array__(), new.__array__()
        return old.shape == new.shape and old.tobytes() == new.tobytes()
    return isinstance(old, (int, float, str)) and type(new) is type(old) and new == old


def _same_numbers(one: Tensor, other: Tensor) -> bool:
    return one.layout == torch.strided and bool(((one == other) | (one.isnan() & other.isnan())).all())
