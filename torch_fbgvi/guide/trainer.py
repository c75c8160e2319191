"""One FB-GVI step for each step of SVI.

While the model's density stays the same from step to step, those are the steps of `fit`, and they end when it would.
Once it changes, they are stochastic steps, and the guide holds their average.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .. import families
from ..basics.clock import Clock
from ..basics.errors import FitError, InputError, warn
from ..basics.tensors import derive_seed, list_tensors, resolve_seed, working_dtype
from ..engine.calls import user_code
from ..families import Factor
from ..fitting.methods import MAX_STEPS, TOLERANCE
from ..posterior import Posterior
from ..posterior.files import Result
from ..potentials.pyro.handlers import Given, as_tensors
from ..potentials.pyro.potential import PyroPotential
from ..potentials.pyro.run import Program
from ..solvers.adaptive import MAX_DRAWS, AdaptiveSolver
from ..solvers.base import Iterate, Outcome, Step
from ..solvers.modes import ROUGH_DRAWS, ROUGH_TOLERANCE, Mode, Survey, better_mode, survey
from .hook import Lesson
from .source import needs_a_value
from .tracking import Tracker

# Stochastic steps start from a rough fit to the first changed target, of at most this many steps.
WARM_UP_STEPS = 60
# A target that has stayed the same for this many steps has stopped changing.
STEADY_STEPS = 50
# With more groups of subsampled rows than this, a stochastic step takes one of them.
MOST_TERMS = 2

_RUNNING = Outcome("running", "SVI has not brought it to rest yet. Take more steps, or call guide.fit.")
_SETTLED = Outcome("converged", "The average of its steps has come to rest, to within about 0.1 sd.")


class Trainer:
    """The state of training.

    Args:
        lesson: The first step.
        own: The names of the guide's sites. Any other latent comes from the rest of SVI's guide.
        options: Those for `fit`, of which it obeys the seed, the family, the tolerance and the most draws.
    """

    def __init__(self, lesson: Lesson, own: Container[str], options: dict[str, Any]) -> None:
        self._own, self._options, self.seed = own, options, resolve_seed(options.get("seed"))
        self._has_others, self._converts, self._steps, self._steady = True, False, 0, 0
        self.on_batches = False
        """Whether the data have changed between steps, so that no one call of the model stands for the posterior."""
        program = self._program(lesson)
        self.potential = PyroPotential(program)
        found = self.potential.density.program
        self._converts = len(list_tensors([found.args, found.kwargs])) > len(list_tensors([lesson.args, lesson.kwargs]))
        self._seen = self._look(program)
        self._tracker: Tracker | None = None
        self._survey: Survey | None = None
        self._history: list[Step] = []

    def begin(self, start: Iterate | None, search: bool) -> None:
        """Choose the family, and start from `start` or from cold."""
        self._family = families.choose(self._options.get("family") or "auto", self.potential)
        self._search, self._solver = search, self._new_solver(start)

    @property
    def outcome(self) -> Outcome:
        if self._tracker is not None:
            return _SETTLED if self._tracker.converged else _RUNNING
        return self._solver.outcome or _RUNNING

    def step(self, lesson: Lesson) -> tuple[Tensor, Factor] | None:
        """The guide's new mean and factor, or None if they stay as they are."""
        self._steps += 1
        changed = self._steps > 1 and self._take(self._program(lesson))
        self._steady = 0 if changed else self._steady + 1
        with user_code():
            if changed and self._tracker is None:
                self._tracker = self._new_tracker()
            if self._tracker is not None and self._steady >= STEADY_STEPS:
                self._solver, self._tracker, self.on_batches = self._new_solver(self._iterate()), None, False
            if self._tracker is not None:
                self._track(self._tracker)
            elif self._solver.outcome is None and len(self._history) < MAX_STEPS:
                self._solve()
            else:
                return None
        mean, factor, _ = self._iterate()
        return mean, factor

    def posterior(self) -> Posterior:
        """The guide as a `Posterior` of the last step's model and arguments."""
        (mean, factor, _), potential = self._iterate(), copy.copy(self.potential)
        if not self.on_batches:  # The density needs no seed then, and predictions must not share one.
            *handlers, given = potential.density.program.handlers
            assert isinstance(given, Given)
            potential.rebind(replace(potential.density.program, handlers=(*handlers, Given(given.values, None))))
        elbo, values = self._solver.elbo(), potential.parameters.values()
        if self._tracker is not None:
            elbo = float(factor.entropy() - potential.values(factor.even_draws(mean, 128, self.seed)).mean())
        result = Result(mean, factor.canonical(), values, "FB-GVI", *self.outcome, elbo, list(self._history))
        return Posterior(potential, result._replace(survey=self._survey))

    def _iterate(self) -> Iterate:
        if self._tracker is None:
            return self._solver.iterate
        mean, factor = self._tracker.average._working()
        return Iterate(mean, factor, mean.new_zeros(0))

    def _new_solver(self, start: Iterate | None) -> AdaptiveSolver:
        limits = self._options.get("tolerance", TOLERANCE), self._options.get("max_draws", MAX_DRAWS)
        self._history, self._survey = [], None
        return AdaptiveSolver(self.potential, start, self._family, False, *limits, self.seed)

    def _solve(self) -> None:
        before = self.potential.num_gradients
        with self.potential.shortcuts(keep=True):
            self._history.append(Step(*self._solver.step(), self.potential.num_gradients - before))
            outcome = self._solver.outcome
            if outcome is not None and self._search and outcome.at_rest:
                self._move_to_a_better_mode()
        if (outcome := self._solver.outcome) is not None and outcome.status != "converged":
            warn(f"The guide has not converged ({outcome.status}). {outcome.message}")

    def _move_to_a_better_mode(self) -> None:
        mean, factor, values = self._solver.iterate
        self._survey = survey(self.potential, mean, factor, self.seed, Clock())
        own = Mode(mean, factor, self._solver.elbo())
        if better := better_mode(self.potential, own, self._survey, self.seed, Clock()):
            self._solver = self._new_solver(Iterate(better.mean, better.factor, values))

    def _new_tracker(self) -> Tracker:
        potential, share = self.potential, self._shown_share()
        if share == 1 and self._solver.outcome is None:
            self._solver.limits = ROUGH_TOLERANCE, ROUGH_DRAWS
            # One batch may leave free a direction that the others constrain.
            with suppress(FitError), potential.shortcuts(keep=True):
                for _ in range(WARM_UP_STEPS):
                    if self._solver.outcome is None:
                        self._solver.step()
                if self._search and self._solver.outcome is not None:
                    self._move_to_a_better_mode()
        mean, factor, _ = self._solver.iterate
        self._survey = None
        if self.on_batches:
            # A pattern that one batch shows misses the couplings of the others.
            self._family = families.choose(self._options.get("family"), potential, plain=True)
            factor = self._family.adopt(factor)
        return Tracker(mean, factor, share, self.seed)

    def _shown_share(self) -> float:
        """The least share of a latent's entries that one step's arguments show."""
        latents, sites = self.potential.layout.latents, self.potential.sites
        frames = [frame for name in latents for frame in sites[name]["cond_indep_stack"] if frame.vectorized]
        walked = {plate.name for plate in self.potential.density.plates}
        return min((f.size / f.full_size for f in frames if f.full_size and f.name not in walked), default=1.0)

    def _track(self, tracker: Tracker) -> None:
        terms, potential = list(self.potential.terms()), self.potential
        if len(terms) <= MOST_TERMS or potential.has_subsampled_latents:
            tracker.step(potential, self.on_batches or self._has_others)
            return
        part = copy.copy(potential)
        part._terms = [terms[derive_seed(self.seed, self._steps) % len(terms)]]
        tracker.step(part, True, len(terms))

    def _program(self, lesson: Lesson) -> Program:
        seed, others = derive_seed(self.seed, self._steps, "model"), {}
        if self._has_others:
            with user_code(grad=False, seed=seed):
                model = lesson.model
                for handler in reversed(lesson.handlers):
                    model = handler(model)
                guided = poutine.trace(lesson.guide).get_trace(*lesson.args, **lesson.kwargs)
                sites = poutine.trace(poutine.replay(model, guided)).get_trace(*lesson.args, **lesson.kwargs).nodes
            names = [name for name, site in sites.items() if name not in self._own and needs_a_value(site)]
            plates = {frame.name for name in names for frame in sites[name]["cond_indep_stack"]}
            names += [name for name in plates if name in sites and site_is_subsample(sites[name])]
            others, self._has_others = {name: sites[name]["value"] for name in names}, bool(names)
        args, kwargs = as_tensors((lesson.args, lesson.kwargs)) if self._converts else (lesson.args, lesson.kwargs)
        return Program(lesson.model, args, kwargs, handlers=(*lesson.handlers, Given(others, seed)), whole_plates=True)

    def _look(self, program: Program) -> _Seen:
        """The density at a fixed point shows a change wherever it comes from: an argument, a closure, a parameter."""
        potential, tensors = self.potential, list_tensors([program.args, program.kwargs])
        point = potential.start.to(working_dtype(potential.device))
        point = point + 0.1 * torch.arange(1, len(point) + 1, device=point.device).cos()
        with user_code(grad=False):
            try:
                value = float(potential.density.value(point, potential.density.first_blocks()))
            except (ArithmeticError, torch.linalg.LinAlgError):
                value = math.nan
        return _Seen(value, potential.parameters.flat(point), tensors, [x._version for x in tensors])

    def _take(self, program: Program) -> bool:
        """Move on to this step's program, and say whether its density differs from the last."""
        potential, before = self.potential, self._seen
        tensors = list_tensors([program.args, program.kwargs])
        same_data = len(tensors) == len(before.tensors) and all(
            version == old._version and (new is old or (new.shape == old.shape and torch.equal(new, old)))
            for new, old, version in zip(tensors, before.tensors, before.versions, strict=False)
        )
        if (
            not same_data
            and potential.density.plates
            and [x.shape for x in tensors] != [x.shape for x in before.tensors]
        ):
            self.potential = potential = self._rebuilt(program)
        terms = potential._terms
        potential.rebind(program)
        now = self._seen = self._look(program)
        same_parameters = torch.equal(now.parameters, before.parameters)
        same_value = math.isclose(now.value, before.value, rel_tol=potential.epsilon) or now.value != now.value
        if same_data and same_parameters and same_value:
            potential._terms = terms
            return False
        if not self.on_batches and (not same_data or (same_parameters and not self._has_others)):
            if any(latent.active is not None for latent in potential.layout.latents.values()):
                raise InputError(
                    "A mask on a latent site must stay the same at every step. Pass all the data each time."
                )
            self.on_batches = True
            if self._tracker is not None:
                self._solver, self._tracker = self._new_solver(self._iterate()), None
        return True

    def _rebuilt(self, program: Program) -> PyroPotential:
        potential = PyroPotential(program)
        if potential.layout.signature() != self.potential.layout.signature():
            raise InputError("The model's latents change shape from step to step. Give each plate its full size.")
        return potential


class _Seen(NamedTuple):
    value: float
    parameters: Tensor
    tensors: list[Tensor]
    versions: list[int]
