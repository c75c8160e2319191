"""`from_pyro`, and the potential that it returns."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from ...basics.errors import InputError
from ...basics.tensors import irregular, ordinary_modes
from ...engine.batching import Batching, plan_batching
from ...engine.calls import first_contact, try_out
from ..base import PILOT_ROWS, Potential, Term
from ..variables import bijection
from .checks import bounds_kept
from .density import Density
from .discovery import discover
from .first_run import FirstRun
from .handlers import outer_handlers, warn_of_late_handlers
from .param_store import find_parameters
from .run import Block, Program, Run
from .sites import Site, has_support_by_row, is_derived, subsampled_axes
from .subsampling import SubsampledPlate, num_runs
from .supports import circle_centre, support_of

# An angle whose sd is this many radians reaches round the circle, where a Gaussian on the line gains without end.
MAX_ANGLE_SD = 1.0
# Blocks of a subsampled plate on which arguments are checked against their bounds. Each takes a run of the model.
CHECKED_BLOCKS = 16
# A derived site is kept with the draws if it is the same on this many blocks, and values of the discrete latents.
DERIVED_VARIANTS = 16
# A model with more terms than this is not recorded, since each recording holds a copy of its rows of the data.
MAX_RECORDED_TERMS = 16


@ordinary_modes()
def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Potential:
    """Turn a Pyro model into a potential over its continuous latent sites.

    Every argument after `model` goes to the model. Discrete latents of finite support are summed out,
    and a subsampled plate stands for all its rows.

    Raises:
        FBGVIError: If the model or its data cannot have a Gaussian fit. The message names the site.
    """
    return PyroPotential(Program(check_model(model), args, kwargs, handlers=outer_handlers()))


def check_model(model: Any) -> Callable[..., Any]:
    """Refuse anything that cannot be a Pyro model."""
    if not callable(model):
        raise InputError(f"model must be a function or a module, but got {model!r:.80}. Pass it uncalled.")
    return model


def _discover(program: Program) -> tuple[Density, FirstRun]:
    """Examine the model. Only its first whole run is watched for random draws, since watching doubles the time."""
    with first_contact() as watcher:
        has_run = False

        def model(*args: Any, **kwargs: Any) -> None:
            nonlocal has_run
            with nullcontext() if has_run else watcher:
                program.model(*args, **kwargs)
            has_run = True

        density, first = discover(replace(program, model=model))
    first.program = replace(first.program, model=program.model)
    return replace(density, program=replace(density.program, model=program.model)), first


def _tracked(point: Tensor) -> Tensor:
    """A model may differentiate a function of its own latents."""
    return point.clone().requires_grad_()


class PyroPotential(Potential):
    """V = -log joint - log Jacobians, over the model's latent sites in the order that it samples them."""

    _built_with: tuple[str | None, tuple[str, ...]] = (None, ())
    """The `violation` and the `windows` that the present terms obey."""

    def __init__(self, program: Program) -> None:
        self.density, first = _discover(program)
        super().__init__(self.density.layout)
        self._terms = self.density.terms()
        self._plan(self._terms[0])
        self.sites = first.sites
        with self._evaluator.user_code(grad=True):
            self.parameters = find_parameters(self.density.program, self._terms[0](_tracked(self.start)))
            self._derived = self._find_derived(first)
        self._draw_batching: Batching | None = None

    @cached_property
    def sites(self) -> dict[str, Site]:
        """The sample sites of one plain run, for their shapes and plates. Pickles leave them out."""
        return _discover(replace(self.density.program, parallel=frozenset()))[1].sites

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "sites"}

    def terms(self) -> Iterable[Term]:
        if (self.violation, self.windows) != self._built_with:
            bounds = frozenset(self._bounds_at_start() if self.violation else ())
            self.density = replace(self.density, bounds=bounds, windows=self.windows)
            self._terms = self.density.terms()
            self._built_with = (self.violation, self.windows)
        return self._terms

    @property
    def repeats_its_terms(self) -> bool:  # type: ignore[override]
        return len(self._terms) <= MAX_RECORDED_TERMS

    def check_context(self) -> None:
        warn_of_late_handlers(self.density.program.handlers)

    def confine(self, points: Tensor) -> bool:
        angles = [name for name in self._angles() if name not in self.windows]
        spreads = self.layout.split(points.std(0)) if angles else {}
        wide = [name for name in angles if not spreads[name].max() < MAX_ANGLE_SD]  # NaN counts as wide.
        self.windows += tuple(wide)
        return bool(wide) or super().confine(points)

    def _angles(self) -> list[str]:
        return [name for name in self.layout.latents if circle_centre(self.sites[name]["fn"]) is not None]

    def _bounds_kept(self, blocks: Mapping[str, Block], point: Tensor) -> dict[str, Tensor]:
        run = Run(self.density.program, self.layout.split(point), blocks, self.density.paths[0])
        return bounds_kept(run.execute().sites)

    def _bounds_at_start(self) -> list[str]:
        """The bounds that hold at the start. Any other is broken on purpose, as by a placeholder in a masked row."""
        with self._evaluator.user_code(grad=True):
            bounds = self._bounds_kept(self.density.first_blocks(), _tracked(self.start))
        return [key for key, kept in bounds.items() if kept]

    def _find_violation(self, points: Tensor) -> str | None:
        broken: set[str] = set()
        runner = self._evaluator.runner(self)
        with self._evaluator.user_code(grad=False):
            for blocks in self.density.spread_blocks(CHECKED_BLOCKS):
                check = functools.partial(self._bounds_kept, blocks)
                for chunk in runner.batching.chunks(points):
                    found = try_out(functools.partial(runner.run, check, chunk))
                    if not isinstance(found, Exception):  # A fit notices a model that raises by itself.
                        broken.update(key for key, kept in found.items() if not kept.all())
        if not broken:
            return None
        return min(broken.intersection(self._bounds_at_start()), default=None)

    @property
    def has_subsampled_latents(self) -> bool:
        names = [plate.name for plate in self.density.plates]
        return any(subsampled_axes(self.sites[name], names) for name in self.layout.latents)

    def pilot(self) -> Potential | None:
        plates = self.density.plates
        num_rows = max((plate.size for plate in plates), default=0)
        stride = min(num_rows // PILOT_ROWS, num_runs(plates))
        # Part of the data says nothing of the other rows' own latents.
        if stride < 2 or self.has_subsampled_latents:
            return None
        self.terms()  # This brings the density up to date with `confine`.
        pilot = copy.copy(self)
        pilot._terms = self.density.terms(stride)
        return pilot

    def rebind(self, program: Program) -> None:
        """Take other arguments and handlers, under which the model has the same sites."""
        changed = replace(self.density.program, args=program.args, kwargs=program.kwargs, handlers=program.handlers)
        self.density = replace(self.density, program=changed)
        self._terms = self.density.terms()

    def latent_values(self, points: Tensor) -> dict[str, Tensor]:
        values = super().latent_values(points)
        return values | {name: torch.complex(values[name].cos(), values[name].sin()) for name in self._angles()}

    def bijections(self) -> dict[str, Transform]:
        return {name: bijection(name, support_of(self.sites[name]["fn"])) for name in self.layout.latents}

    def constrain(self, points: Tensor) -> dict[str, Tensor]:
        if self._draw_batching is None:
            self._draw_batching = plan_batching(self._site_values, self.start)
        return self._draw_batching.run_in_chunks(self._site_values, points, self.start)

    def _site_values(self, point: Tensor) -> dict[str, Tensor]:
        density = self.density
        wanted = frozenset([*self.layout.latents, *self._derived])
        run = Run(density.program, self.layout.split(point), density.first_blocks(), density.paths[0], wanted)
        values = {name: site["value"] for name, site in run.execute().sites.items() if name in wanted}
        for name, transform in run.transforms.items():
            if run.shown[name] is run.free[name]:
                continue
            # The run has shown only some of this latent's rows.
            if density.plates and has_support_by_row(run.sites[name]):
                values[name] = self._by_blocks(name, run)
            else:
                values[name] = transform(run.free[name])
        return values

    def _by_blocks(self, name: str, first: Run) -> Tensor:
        """All rows of a latent in subsampled plates, whose support differs from row to row."""
        site = first.sites[name]
        density = self.density
        axes = subsampled_axes(site, first.blocks)

        def joined(blocks: Mapping[str, Block], plates: Sequence[SubsampledPlate]) -> Tensor:
            if not plates:
                run = Run(density.program, first.free, blocks, density.paths[0], frozenset([name]))
                return run.execute().sites[name]["value"]
            plate, *others = plates
            axis = axes[plate.name] - site["fn"].event_dim
            parts = [joined({**blocks, plate.name: plate.block(at, plate.block_size)}, others) for at in plate.starts]
            return torch.cat(parts, axis).narrow(axis, 0, plate.size)

        return joined(first.blocks, [plate for plate in density.plates if plate.name in axes])

    def _find_derived(self, first: FirstRun) -> list[str]:
        """The derived sites that the continuous latents determine: not by a minibatch or a discrete value."""
        density = self.density
        names = [name for name, site in first.sites.items() if is_derived(site) and isinstance(site["value"], Tensor)]
        if not names or not (density.plates or first.discrete):
            return names
        # At the start itself many latents are zero, which would hide a difference.
        free = self.layout.split(_tracked(self.start + 0.1 * irregular(self.dim, self.start)))
        last = {plate.name: plate.block(plate.starts[-1], plate.block_size) for plate in density.plates}
        variants = [(blocks, density.paths[0]) for blocks in density.spread_blocks(DERIVED_VARIANTS)]
        variants += [(last, path) for path in density.paths[::-1][:DERIVED_VARIANTS]]
        runs = [Run(density.program, free, blocks, path).execute().sites for blocks, path in variants]

        def is_determined(name: str) -> bool:
            if not all(name in sites for sites in runs):
                return False
            value, *others = (sites[name]["value"] for sites in runs)
            return value.shape == first.sites[name]["value"].shape and all(map(value.equal, others))

        return list(filter(is_determined, names))
