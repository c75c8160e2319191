"""A Pyro autoguide that FB-GVI trains, under SVI or in one call."""

from __future__ import annotations

import copy
import inspect
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Transform

from ..basics.errors import FitError, InputError, check_positive, warn
from ..basics.tensors import list_tensors, ordinary_modes
from ..engine.calls import ambient_handlers
from ..families import Diagonal
from ..fitting import fit
from ..gaussian import GaussianVariational
from ..posterior import Posterior, Refined
from ..potentials.pyro.description import Description, describe
from ..potentials.pyro.handlers import Given, outer_handlers, unblocked
from ..potentials.pyro.potential import PyroPotential, check_model
from ..potentials.pyro.run import Program
from ..reports.diagnosis import Diagnosis
from ..reports.summary import Summary, check_levels
from ..solvers.base import Iterate
from ..solvers.start import START_SD
from .hook import Lesson, Training, current_lesson
from .placement import Placement, hidden_plate
from .source import Source
from .state import GuideState, Live
from .trainer import Trainer
from .transform import Coloring

_Source = Source  # As the first release's pickles name it.
# The anchors that this process has put in the param store. Any other there came from a file.
_anchors: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


class AutoFBGVI(GuideState):
    """A replacement for ``AutoMultivariateNormal``. An unchanged SVI loop trains it, and `fit` does so faster.

    Its numbers are not in Pyro's param store: save it with ``state_dict()`` or ``torch.save``.

    Args:
        model: A Pyro model.
        init_loc_fn: As in Pyro. One that gives values, such as ``init_to_value``, picks the mode.
        init_scale: The sd of each latent before training. The answer does not depend on it.
        create_plates: As in Pyro. It is needed only for latents in a plate whose subsample the model is handed.
        **options: For `torch_fbgvi.fit`, such as ``seed`` and ``progress``.

    Attributes:
        gaussian: The `GaussianVariational`, in unconstrained space, or None before the first call.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any] | None = None,
        init_scale: float = 0.1,
        *,
        create_plates: Callable[..., Any] | None = None,
        **options: Any,
    ) -> None:
        for name in options.keys() - list(inspect.signature(fit).parameters)[1:]:
            raise InputError(f"fit has no option {name!r}. The model's own arguments go to guide.fit(...).")
        for name, function in (("init_loc_fn", init_loc_fn), ("create_plates", create_plates)):
            if not (function is None or callable(function)):
                raise InputError(f"{name} must be a function, but got {function!r:.80}.")
        options.update(
            init_loc_fn=init_loc_fn, init_scale=check_positive("init_scale", init_scale), create_plates=create_plates
        )
        super().__init__(Source(check_model(model), options))

    @property
    def converged(self) -> bool:
        """Whether training, by SVI or by `fit`, has reached the best Gaussian."""
        return self._status == "converged"

    def fit(self, /, *args: Any, **kwargs: Any) -> Posterior:
        """Fit the guide to ``model(*args, **kwargs)``, and return the `Posterior` for its summary and diagnosis."""
        source, options = self._source, self._source.fit_options
        with self._aside():
            self._reclaim(args, kwargs)
            potential = PyroPotential(
                Program(unblocked(source.require_model()), args, kwargs, handlers=outer_handlers())
            )
            if source.picks_its_mode and options.get("init") is None:
                start = GaussianVariational(source.start(potential), scale_tril=START_SD, family=Diagonal.name)
                options.update(init=start, family=options.get("family") or "auto")
            posterior = fit(potential, **options)
            sites = describe(potential, source.hidden_sites(args, kwargs))
        self._hold(sites, copy.deepcopy(posterior.gaussian), posterior.status, args, kwargs)
        self._live = Live(posterior=posterior)
        return posterior

    def summary(self, *args: Any, **kwargs: Any) -> Summary:
        """As `Posterior.summary`."""
        return self._posterior(whole=False).summary(*args, **kwargs)

    def diagnose(self, *args: Any, **kwargs: Any) -> Diagnosis:
        """As `Posterior.diagnose`, for the arguments that the guide was trained on."""
        return self._posterior().diagnose(*args, **kwargs)

    def refine(self, *args: Any, **kwargs: Any) -> Refined:
        """As `Posterior.refine`. The guide stays as it is."""
        return self._posterior().refine(*args, **kwargs)

    def forward(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample the model's continuous latents, in constrained space."""
        self._prepare(args, kwargs)
        placement = Placement(self._sites, self._source, args, kwargs)
        # Predictive, which masks its guide, pads each value to the depth of the guide's plates. That must be the
        # model's depth for a parallel run, and zero for a model that does not broadcast.
        predicting, padding = poutine.get_mask() is False, self._sites["padding"]
        with hidden_plate(f"_{self._pyro_name}_padding", 1, -padding) if predicting and padding else nullcontext():
            latent = self.sample_latent(*args, **kwargs)
        values = placement.constrain(latent.reshape(-1, latent.shape[-1]))
        if predicting:
            self._warn_if_untrained()
            values = self._resized(placement, values, args, kwargs)
        return placement.emit(values, latent.shape[:-1], self._user_plates(args, kwargs), predicting and not padding)

    def sample_latent(self, /, *args: Any, **kwargs: Any) -> Tensor:
        """One flat, unconstrained draw, as an auxiliary sample site."""
        lesson = current_lesson(args, kwargs)
        if lesson is not None and self._anchor.requires_grad and (torch.is_grad_enabled() or lesson.collector):
            anchor = self._anchor if lesson.collector is None else self._stored_anchor()
            posterior = Training(self.get_posterior, self._teach, lesson, anchor, (self.latent_dim,))
        else:
            posterior = self.get_posterior()
        return pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})

    def get_posterior(self, /, *args: Any, **kwargs: Any) -> dist.TorchDistribution:
        """The Gaussian over all latents in unconstrained space, as a Pyro distribution."""
        gaussian = self._started()
        return gaussian._root.sampler(gaussian.mean.detach())

    def get_base_dist(self) -> dist.TorchDistribution:
        """The standard normal that `get_transform` carries to the posterior."""
        zeros = torch.zeros_like(self._started().mean)
        return dist.Normal(zeros, zeros + 1).to_event(1)

    def get_transform(self, /, *args: Any, **kwargs: Any) -> Transform:
        """z ↦ m + Lz."""
        gaussian = self._started()
        return Coloring(gaussian.mean.detach().clone(), gaussian._root.map_tensors(torch.clone))

    def median(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The median of each scalar, by site. Those of a simplex need not sum to one."""
        return {name: values[0] for name, values in self.quantiles([0.5], *args, **kwargs).items()}

    def quantiles(self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The marginal quantiles of each scalar, by site, with shape (len(quantiles), *site shape)."""
        gaussian, levels = self._started(), check_levels(quantiles)
        self._warn_if_untrained()
        return Placement(self._sites, self._source, args, kwargs).quantiles(gaussian, levels)

    @property
    def latent_dim(self) -> int:
        """The number of unconstrained coordinates."""
        self._started()
        return sum(
            int(x["start"].numel() if x["active"] is None else len(x["active"]))
            for x in self._sites["latents"].values()
        )

    # What Pyro's own code reads of an AutoContinuous.

    @property
    def prototype_trace(self) -> Any:
        return Placement(self._sites, self._source).prototype() if self._sites else None

    @property
    def plates(self) -> dict[str, Any]:
        frames = [frame for site in self._sites.get("latents", {}).values() for frame in site["plates"]]
        return {name: SimpleNamespace(name=name, size=size, dim=dim) for name, size, dim in frames}

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self._started().mean.detach(), self._started().stddev

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[Any, Tensor]]:
        placement = Placement(self._sites, self._source)
        free, nodes = placement.layout.split(latent), placement.prototype().nodes
        for name, site in placement.sites.items():
            events = site["start"].ndim - len(site["batch_shape"])
            shape = (*latent.shape[:-1], *[1] * events)
            if latent.ndim > 1 and any(one != 1 for one in shape[-site["start"].ndim :][: len(site["batch_shape"])]):
                yield nodes[name], free[name]  # The draws are not to the left of the plates, as from MCMC.
            else:
                yield nodes[name], free[name].reshape(torch.broadcast_shapes(site["start"].shape, shape))

    # Training

    @ordinary_modes()
    def _prepare(self, args: Any, kwargs: Any) -> None:
        """At the first call, find the model's sites and put a narrow Gaussian at the start."""
        if self.gaussian is not None and not self._unclaimed:
            return
        source = self._source
        with self._aside():
            self._reclaim(args, kwargs)
            if self.gaussian is not None:
                return
            handlers = (*outer_handlers(self._stack_outside(), quiet=True), Given(source.hidden_sites(args, kwargs)))
            program = Program(unblocked(source.require_model()), args, kwargs, handlers=handlers, whole_plates=True)
            potential = PyroPotential(program)
            start = GaussianVariational(
                source.start(potential), scale_tril=source.options.get("init_scale", 0.1), family=Diagonal.name
            )
            self._hold(describe(potential), start, "new", args, kwargs)
        stored = pyro.get_param_store()._params.get(self._anchor_name)
        if stored is not None and _anchors.get(id(stored)) is not stored:
            warn("The param store came from a file, but it never holds an AutoFBGVI. Load the guide's state_dict.")

    @staticmethod
    def _stack_outside() -> list[Any]:
        """The handlers that may change which sites are latent. A block here only hides the guide from a trace."""
        kinds = (poutine.condition_messenger.ConditionMessenger, poutine.do_messenger.DoMessenger)
        return [handler for handler in ambient_handlers() if isinstance(handler, kinds)]

    @ordinary_modes()
    def _teach(self, lesson: Lesson) -> None:
        live, step = self._live, lesson.collector or torch._C._current_graph_task_id()
        if step is live.step or step == live.step:
            return
        gaussian = self._started()
        with self._aside():
            trainer = live.trainer or self._new_trainer(lesson, gaussian)
            found = trainer.step(lesson)
        live.trainer, live.step, live.posterior, self._status = trainer, step, None, trainer.outcome.status
        if found is not None:
            gaussian.mean.data = found[0].to(gaussian.mean, copy=True)
            gaussian._take(found[1].canonical())

    def _new_trainer(self, lesson: Lesson, gaussian: GaussianVariational) -> Trainer:
        source, placement = self._source, Placement(self._sites, self._source)
        trainer = Trainer(lesson, placement.layout.latents, source.fit_options)
        if trainer.potential.layout.signature() != placement.layout.signature():
            raise InputError(
                f"The guide has the latents {placement.layout.signature()}, but SVI's model has "
                f"{trainer.potential.layout.signature()}. Build the guide for that model, "
                "and first call it on the training data."
            )
        mean, factor = gaussian._working()
        if self._status == "new":
            factor = Diagonal(torch.full_like(mean, START_SD))
        warm = self._status != "new" or source.picks_its_mode
        trainer.begin(Iterate(mean, factor, mean.new_zeros(0)) if warm else None, search=not warm)
        return trainer

    @property
    def _anchor_name(self) -> str:
        return f"{self._pyro_name}.anchor"

    def _stored_anchor(self) -> Tensor:
        """SVI calls ``backward()`` only if it has met a parameter, and a Jit loss looks each up in the store."""
        anchor: Any = pyro.param(self._anchor_name, torch.zeros(()))
        _anchors[id(anchor.unconstrained())] = anchor.unconstrained()
        return anchor

    def _posterior(self, whole: bool = True) -> Posterior:
        live = self._live
        if live.trainer is not None and whole and live.trainer.on_batches:
            raise FitError(
                "The guide was trained on data that changed from step to step, so it does not hold all the rows that "
                "this needs. Call guide.fit on all the data first."
            )
        found = live.posterior if live.trainer is None else live.trainer.posterior()
        if found is None:
            raise FitError(
                "The guide holds no data: it is untrained or restored. Take a step of SVI, or call guide.fit."
            )
        return found

    def _hold(self, sites: Description, gaussian: GaussianVariational, status: str, args: Any, kwargs: Any) -> None:
        self._sites, self.gaussian, self._status = sites, gaussian, status
        # Only a support that depends on another latent makes the guide run the model again.
        inputs = (args, kwargs) if Placement(sites, self._source).moving else None
        self._source = replace(self._source, inputs=inputs)

    def _user_plates(self, args: Any, kwargs: Any) -> dict[str, Any]:
        if self.master is not None:
            return self.master().plates
        create = self._source.options.get("create_plates")
        plates = [] if create is None else create(*args, **kwargs)
        return {plate.name: plate for plate in ([plates] if isinstance(plates, pyro.plate) else plates)}

    def _resized(self, placement: Placement, values: Any, args: Any, kwargs: Any) -> Any:
        """Draws for a prediction, whose arguments may bring new groups."""
        subsampled = any(site.get("subsampled") for site in placement.sites.values())
        if self.model is None or subsampled or torch.jit.is_tracing():
            return values
        plain = [x if isinstance(x, (int, str, type(None))) else id(x) for x in (*args, *kwargs.values())]
        key = plain, [(x.shape, x.data_ptr()) for x in list_tensors([args, kwargs])]
        if self._live.resizing == (key, False):
            return values
        with self._aside():
            found = placement.resized(values)
        changed = any(found[name][0].shape != values[name][0].shape for name in found)
        self._live.resizing = key, changed
        return values | found if changed else values

    def _warn_if_untrained(self) -> None:
        if self._status == "new":
            warn("This guide has not been trained, so it describes only its start. Run SVI, or call guide.fit.")

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """Step out of the call of a PyroModule, which would hand every run of the model the draws of the first."""
        state = vars(self._pyro_context)
        before = dict(state)
        state.update(active=0, cache={})
        try:
            yield
        finally:
            state.update(before)

    def _started(self) -> GaussianVariational:
        if self.gaussian is None:
            raise FitError(
                "This guide has not seen the model's arguments. Call guide.fit(*args), or guide(*args), first."
            )
        return self.gaussian
