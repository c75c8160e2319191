"""The part of `AutoFBGVI` that a loss trains: its start, its differentiable draws, and its steps.

A guide is not told whether a call is for a loss, for a prediction or for a plot. It guesses from the `Surroundings`. A
call that may be for a loss gets a gradient, and one that may also be for reading gets a `Detachable` result.
"""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyro
import torch
from torch import Tensor

from ..basics.tensors import ordinary_modes, resolve_seed
from ..families import Factor
from ..gaussian import GaussianVariational
from ..potentials.pyro.description import Description, describe
from ..potentials.pyro.handlers import unblocked
from ..potentials.pyro.param_store import is_global
from .backward import Call, Feedback, TrainableNormal, differentiable
from .collector import Collector
from .detachable import Detachable
from .examination import examine
from .internals import module_name, nested_run, untraced
from .own_model import OwnModel, check_latents
from .snapshot import arguments_of
from .state import GuideState
from .surroundings import Surroundings
from .trainer import Trainer, plain_family


class TrainableGuide(GuideState):
    """Hands the gradients that reach its draws to a `Trainer`, and holds what that returns."""

    # The start

    def _prepare(self, around: Surroundings, args: Any, kwargs: Any) -> None:
        """At the first call, find the model's sites, and start from the param store or from a narrow Gaussian."""
        if self.gaussian is not None and not self._unclaimed:
            return
        with ordinary_modes(), nested_run(self), untraced():
            self._reclaim(args, kwargs)
            if self.gaussian is None:
                self._start(Call(args, kwargs, around.model_handlers()))

    def _start(self, call: Call) -> None:
        source = self._source
        examination = examine(source, call)
        mean = source.start(examination.potential).detach()
        family = plain_family(source.options.get("family"), len(mean))
        factor = family.independent(torch.full_like(mean, source.options.get("init_scale", 0.1)))
        gaussian = GaussianVariational._of(mean, factor)
        self._hold(describe(examination.potential), gaussian, "new", call.args, call.kwargs)
        self._live.examination = examination
        self._live.may_have_own_loop = True
        # The store may hold a Gaussian from a file, or else one that an earlier guide of the same name has left.
        if found := self._stored().read():
            self._adopt(*found)
        elif not source.picks_its_mode and (found := self._stored().read(from_other_guides=True)):
            self._adopt(*found)
            self._live.is_inherited = True

    def _hold(self, sites: Description, gaussian: GaussianVariational, status: str, args: Any, kwargs: Any) -> None:
        self._sites = sites
        self.gaussian = gaussian
        self._status = status
        # Only a support that depends on another latent makes the guide run the model again.
        inputs = (args, kwargs) if self._placement().moving else None
        self._source = replace(self._source, inputs=inputs)

    # Draws and other reads of the Gaussian

    def _draw(self, around: Surroundings, args: Any, kwargs: Any, plates: Mapping[str, Any]) -> Tensor:
        """The auxiliary site of all the latents. `plates` are those in which the guide has chosen rows."""
        if not self._takes_gradients(around):
            mean, factor = self._current()
            posterior = factor.sampler(mean)
        else:
            with untraced():
                dim = self._started().dim
            may_be_trained = around.is_traced or self._status == "new"
            registers = around.collects_parameters or (may_be_trained and is_global())
            anchor = self._anchored(registers)
            call = self._call(around, args, kwargs, plates)
            posterior = TrainableNormal(self._current, self._distribution, self._collector(), call, anchor, (dim,))
        return pyro.sample(f"_{module_name(self)}_latent", posterior, infer={"is_auxiliary": True})

    def _call(self, around: Surroundings, args: Any, kwargs: Any, plates: Mapping[str, Any]) -> Call:
        subsamples = {name: plate.indices for name, plate in plates.items()}
        call = Call(args, kwargs, around.model_handlers(), subsamples)
        may_have_other_parts = self._sites["discrete"] or unblocked(self.model) is not self.model
        if around.tracer is None or not may_have_other_parts:
            return call
        self._collector().keep(around.tracer.trace)
        return replace(call, trace=weakref.ref(around.tracer.trace))

    def _current(self) -> tuple[Tensor, Factor]:
        with untraced():
            gaussian = self._started()
            return gaussian.mean.detach(), gaussian._root

    def _distribution(self) -> Any:
        """The Gaussian as an ordinary distribution, whose gradients reach the collector."""
        mean, factor = differentiable(*self._current(), self._anchored(registers=False), self._collector())
        return factor.sampler(mean)

    def _readable(self) -> tuple[Tensor, Factor]:
        """The mean and the factor for the script, whose loss may depend on them."""
        mean, factor = self._current()
        around = Surroundings.now()
        if not self._takes_gradients(around) or torch.jit.is_tracing():
            return mean, factor
        anchor = self._anchored(registers=around.collects_parameters)
        mean, factor = differentiable(mean, factor, anchor, self._collector())
        if around.collects_parameters:
            return mean, factor
        if factor.has_plain_form:
            factor = factor.like(factor.tensor.as_subclass(Detachable))
        return mean.as_subclass(Detachable), factor

    def _takes_gradients(self, around: Surroundings) -> bool:
        """Whether this call may be part of a loss.

        A call outside any trace is one only if the script builds its loss by hand. The last traced call shows whether
        it does, and this method notes that. So after `SVI` or `fit`, an untraced call gives plain numbers.
        """
        if not (torch.is_grad_enabled() and self._anchor.requires_grad):
            return False
        if around.is_traced or self._status == "new":
            self._live.may_have_own_loop = not around.collects_parameters
        return around.is_traced or self._live.may_have_own_loop

    def _may_be_for_reading(self, around: Surroundings) -> bool:
        """False where the call is all but sure to be for a loss, which a plain tensor serves faster."""
        is_training = self._status == "new" or self._live.trainer is not None
        is_for_a_loss = around.collects_parameters or (around.is_traced and is_training) or torch.jit.is_tracing()
        return not is_for_a_loss

    def _collector(self) -> Collector:
        if self._live.collector is None:
            self._live.collector = Collector(self._train, is_new=self._status == "new")
        return self._live.collector

    def _anchored(self, registers: bool) -> Tensor:
        """A scalar that depends on each parameter through which an optimizer may know this guide.

        Those are the guide's own anchor, and the one in the param store, which a loaded file or another guide of the
        same name may have put there. `registers` says whether to announce the guide to the store and to `SVI`.
        """
        name = f"{module_name(self)}.anchor"
        params = pyro.get_param_store()
        anchors: list[Any] = [self._anchor]
        if registers:
            with untraced():
                if not self._stored().is_written:
                    self._stored().write(*self._current())
            pyro.param(name, self._anchor)
        if name in params and params[name] is not self._anchor:
            stored = params[name].requires_grad_()
            # A Jit loss can depend only on what is in the store.
            anchors = [stored] if torch.jit.is_tracing() else [stored, self._anchor]
        with untraced():
            self._collector().watch(anchors)
        return sum(anchors[1:], anchors[0])

    # Steps

    def _train(self, feedback: Feedback) -> None:
        """Take one step. The collector calls this at the end of a backward pass."""
        live = self._live
        with ordinary_modes(), nested_run(self), torch.no_grad():
            mean, factor = self._current()
            trainer = live.trainer or self._new_trainer(feedback)
            found = trainer.step(feedback, mean, factor)
            live.trainer = trainer
            live.posterior = None
            self._status = trainer.outcome.status
            if found is not None:
                self._move_to(*found)
            if found is not None or not self._stored().is_written:
                self._stored().write(*self._current())

    def _new_trainer(self, feedback: Feedback) -> Trainer:
        seed = resolve_seed(self._source.options.get("seed"))
        constrained = self._placement().constrained_coordinates()
        is_new = self._status == "new" or self._live.is_inherited
        return Trainer(self._own_model(feedback, seed), feedback, self._source, constrained, is_new, seed)

    def _own_model(self, feedback: Feedback, seed: int) -> OwnModel | None:
        """The model at the arguments of the first step, or None if the guide cannot run it by itself."""
        if not feedback.draws or self.model is None:
            return None
        call = feedback.draws[-1].call
        examination = self._live.examination
        if examination is None or not examination.arguments.matches(arguments_of(call)):
            examination = examine(self._source, call)
        placement = self._placement()
        check_latents(placement.layout, examination.potential.layout)
        self._live.examination = examination
        return OwnModel(examination.potential, call, placement.sites, seed) if examination.is_whole else None
