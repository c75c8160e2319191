"""A Pyro autoguide that FB-GVI trains, under SVI or in one call."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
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
from ..basics.tensors import list_tensors
from ..families import Diagonal, check_rank
from ..fitting import fit
from ..gaussian import GaussianVariational
from ..posterior import Posterior, Refined
from ..potentials.pyro.description import describe
from ..potentials.pyro.handlers import outer_handlers, unblocked
from ..potentials.pyro.potential import PyroPotential, check_model
from ..potentials.pyro.run import Program
from ..reports.diagnosis import Diagnosis
from ..reports.summary import Summary, check_levels
from ..solvers.start import START_SD
from .detachable import Detachable
from .internals import module_name, nested_run
from .placement import Inputs, Values, hidden_plate
from .source import Source
from .state import Live
from .store import scale_of
from .surroundings import Surroundings
from .trainable import TrainableGuide
from .transform import Coloring

_Source = Source  # As the first release's pickles name it.


class AutoFBGVI(TrainableGuide):
    """A replacement for ``AutoMultivariateNormal``. An unchanged SVI loop trains it, and `fit` does so faster.

    It learns from the gradient of the script's own loss, and keeps its Gaussian in Pyro's param store while it does.

    Args:
        model: A Pyro model.
        init_loc_fn: As in Pyro. One that gives values, such as ``init_to_value``, picks the mode.
        init_scale: The sd of each latent before training. The answer does not depend on it.
        create_plates: As in Pyro. It may subsample any plate of the model.
        **options: For `torch_fbgvi.fit`, such as ``seed``, ``family`` and ``rank``.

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
        _, *options_of_fit = inspect.signature(fit).parameters
        if unknown := [name for name in options if name not in options_of_fit]:
            raise InputError(f"fit has no option {unknown[0]!r}. The model's own arguments go to guide.fit(...).")
        for name, function in (("init_loc_fn", init_loc_fn), ("create_plates", create_plates)):
            if not (function is None or callable(function)):
                raise InputError(f"{name} must be a function, but got {function!r:.80}.")
        check_rank(options.get("family"), options.get("rank"))
        init_scale = check_positive("init_scale", init_scale)
        options.update(init_loc_fn=init_loc_fn, init_scale=init_scale, create_plates=create_plates)
        super().__init__(Source(check_model(model), options))

    @property
    def converged(self) -> bool:
        """Whether training, by SVI or by `fit`, has reached the best Gaussian."""
        if self.gaussian is None:
            return False
        _, factor = self._current()
        trainer = self._live.trainer
        if self._status == "converged" and trainer is not None:
            with nested_run(self):
                trainer.confirm(factor)
            self._status = trainer.outcome.status
        return self._status == "converged"

    @property
    def create_plates(self) -> Callable[..., Any] | None:
        """As in Pyro. `Forecaster` sets it to None after training."""
        return self._source.options.get("create_plates")

    @create_plates.setter
    def create_plates(self, function: Callable[..., Any] | None) -> None:
        self._source = replace(self._source, options={**self._source.options, "create_plates": function})

    def fit(self, /, *args: Any, **kwargs: Any) -> Posterior:
        """Fit the guide to ``model(*args, **kwargs)``, and return the `Posterior` for its summary and diagnosis."""
        source = self._source
        options = source.fit_options
        with nested_run(self):
            self._reclaim(args, kwargs)
            model = unblocked(source.require_model())
            potential = PyroPotential(Program(model, args, kwargs, handlers=outer_handlers()))
            if source.picks_its_mode and options.get("init") is None:
                start = GaussianVariational(source.start(potential), scale_tril=START_SD, family=Diagonal.name)
                # A fit would otherwise take the family of its start.
                default_family = "auto" if options.get("rank") is None else "low_rank"
                options.update(init=start, family=options.get("family") or default_family)
            posterior = fit(potential, **options)
            sites = describe(potential, source.hidden_sites(args, kwargs))
        self._hold(sites, copy.deepcopy(posterior.gaussian), posterior.status, args, kwargs)
        self._live = Live(posterior=posterior)
        self._stored().ignore_present()
        return posterior

    def summary(self, *args: Any, **kwargs: Any) -> Summary:
        """As `Posterior.summary`."""
        return self._posterior(needs_density=False).summary(*args, **kwargs)

    def diagnose(self, *args: Any, **kwargs: Any) -> Diagnosis:
        """As `Posterior.diagnose`, for the arguments that the guide was trained on."""
        return self._posterior().diagnose(*args, **kwargs)

    def refine(self, *args: Any, **kwargs: Any) -> Refined:
        """As `Posterior.refine`. The guide stays as it is."""
        return self._posterior().refine(*args, **kwargs)

    def forward(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample the model's continuous latents, in constrained space."""
        around = Surroundings.now()
        self._prepare(around, args, kwargs)
        placement = self._placement()
        # Predictive, which masks its guide, pads each value to the depth of the guide's plates. That must be the
        # model's depth for a parallel run, and zero for a model that does not broadcast.
        is_predicting = poutine.get_mask() is False
        depth = self._sites["padding"]
        is_padded = is_predicting and placement.needs_padding
        is_bare = is_predicting and depth == 0
        plates = placement.subsampling_plates(self._user_plates(args, kwargs), is_bare)
        with hidden_plate(f"_{module_name(self)}_padding", 1, -depth) if is_padded else nullcontext():
            latent = self._draw(around, args, kwargs, plates)
        is_for_a_loss = around.is_traced and latent.requires_grad
        inputs = (args, kwargs) if is_for_a_loss else self._inputs(args, kwargs)
        with nested_run(self) if placement.moving else nullcontext():
            values = placement.constrain(latent.reshape(-1, latent.shape[-1]), inputs)
        if is_predicting:
            self._warn_if_untrained()
            values = self._resized(values, args, kwargs)
        if latent.requires_grad and self._may_be_for_reading(around):
            values = {name: (value.as_subclass(Detachable), jacobian) for name, (value, jacobian) in values.items()}
        return placement.emit(values, latent.shape[:-1], plates, is_bare)

    def sample_latent(self, /, *args: Any, **kwargs: Any) -> Tensor:
        """One flat, unconstrained draw, as an auxiliary sample site."""
        around = Surroundings.now()
        latent = self._draw(around, args, kwargs, {})
        return latent.as_subclass(Detachable) if latent.requires_grad and self._may_be_for_reading(around) else latent

    def get_posterior(self, /, *args: Any, **kwargs: Any) -> dist.TorchDistribution:
        """The Gaussian over all latents in unconstrained space, as a Pyro distribution."""
        mean, factor = self._readable()
        return factor.sampler(mean)

    @property
    def loc(self) -> Tensor:
        """The Gaussian's mean, of shape (d,)."""
        return self._readable()[0]

    @property
    def scale(self) -> Tensor:
        """As in `AutoMultivariateNormal`, the diagonal of a dense Cholesky factor. In other families, the sds."""
        return scale_of(self._readable()[1])

    @property
    def scale_tril(self) -> Tensor:
        """As in `AutoMultivariateNormal`, the Cholesky factor with each row divided by its entry of `scale`."""
        factor = self._readable()[1]
        return factor.scale_tril() / scale_of(factor)[:, None]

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
        gaussian = self._started()
        levels = check_levels(quantiles)
        self._warn_if_untrained()
        with nested_run(self):
            return self._placement().quantiles(gaussian, levels, self._inputs(args, kwargs))

    @property
    def latent_dim(self) -> int:
        """The number of unconstrained coordinates."""
        self._started()
        return self._placement().layout.dim

    # What Pyro's own code reads of an AutoContinuous.

    @property
    def prototype_trace(self) -> Any:
        return self._placement().prototype() if self._sites else None

    @property
    def plates(self) -> dict[str, Any]:
        frames = [frame for site in self._sites.get("latents", {}).values() for frame in site["plates"]]
        return {name: SimpleNamespace(name=name, size=size, dim=dim) for name, size, dim in frames}

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self._started().mean.detach(), self._started().stddev

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[Any, Tensor]]:
        placement = self._placement()
        free = placement.layout.split(latent)
        nodes = placement.prototype().nodes
        draw_shape = latent.shape[:-1]
        for name, site in placement.sites.items():
            site_shape = site["start"].shape
            num_batch_dims = len(site["batch_shape"])
            padded = (*draw_shape, *[1] * (len(site_shape) - num_batch_dims))
            # Draws from a plate of particles lie to the left of the site's plates. Those from MCMC do not.
            over_the_plates = padded[-len(site_shape) :][:num_batch_dims]
            if draw_shape and any(size != 1 for size in over_the_plates):
                yield nodes[name], free[name]
            else:
                yield nodes[name], free[name].reshape(torch.broadcast_shapes(site_shape, padded))

    def _posterior(self, needs_density: bool = True) -> Posterior:
        gaussian = self._started()
        trainer = self._live.trainer
        if trainer is not None:
            trainer.confirm(gaussian._root)
            return trainer.posterior(*gaussian._working(), needs_density)
        if self._live.posterior is None:
            raise FitError(
                "The guide holds no data: it is untrained or restored. Take a step of SVI, or call guide.fit."
            )
        return self._live.posterior

    def _inputs(self, args: Any, kwargs: Any) -> Inputs:
        """The arguments for a run that finds the supports: those of training, unless the guide has been restored."""
        return self._source.inputs or (args, kwargs)

    def _user_plates(self, args: Any, kwargs: Any) -> dict[str, Any]:
        """The plates that ``create_plates`` makes, or those of the `AutoGuideList` that holds this guide."""
        if self.master is not None:
            return self.master().plates
        plates = [] if self.create_plates is None else self.create_plates(*args, **kwargs)
        return {plate.name: plate for plate in ([plates] if isinstance(plates, pyro.plate) else plates)}

    def _resized(self, values: Values, args: Any, kwargs: Any) -> Values:
        """Draws for a prediction, whose arguments may bring new groups."""
        placement = self._placement()
        is_subsampled = any(site.get("subsampled") for site in placement.sites.values())
        if self.model is None or is_subsampled or torch.jit.is_tracing():
            return values
        key = _key_of(args, kwargs)
        if key == self._live.same_sized_arguments:  # `Predictive` calls the guide once for each draw.
            return values
        with nested_run(self):
            found = placement.resized(values, (args, kwargs))
        has_changed = any(value.shape != values[name][0].shape for name, (value, _) in found.items())
        self._live.same_sized_arguments = None if has_changed else key
        return values | found if has_changed else values

    def _warn_if_untrained(self) -> None:
        if self._status == "new":
            warn("This guide has not been trained, so it describes only its start. Run SVI, or call guide.fit.")


def _key_of(args: Any, kwargs: Any) -> Any:
    """Something that is equal for two calls with the very same arguments, and that keeps none of them alive."""
    objects = [each if isinstance(each, (int, str, type(None))) else id(each) for each in (*args, *kwargs.values())]
    tensors = [(tensor.shape, tensor.data_ptr()) for tensor in list_tensors([args, kwargs])]
    return objects, tensors
