"""A fit, as a Pyro guide."""

from __future__ import annotations

import copy
import inspect
import pickle
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger, init_to_feasible
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor, nn
from torch.distributions import Transform

from ..basics.errors import FitError, InputError
from ..basics.tensors import map_tensors
from ..fitting import fit
from ..gaussian import GaussianVariational
from ..posterior import Posterior
from ..potentials.batching import plan_batching
from ..potentials.calls import user_code
from ..potentials.layout import Latent, Layout
from ..potentials.pyro.description import Description, describe, unpack_constraint
from ..potentials.pyro.handlers import outer_handlers
from ..potentials.pyro.parameters import Reclaim, restore_parameters
from ..potentials.pyro.potential import PyroPotential, check_model
from ..potentials.pyro.run import Program, Run
from ..potentials.pyro.sites import core, jacobian_terms
from ..potentials.variables import bijection
from ..reports.summary import check_levels, quantiles_of

VERSION = 1
LATENT_SITE = "_AutoFBGVI_latent"
# Draws behind the quantiles that have no closed form. Their error is about 0.01 sd.
QUANTILE_DRAWS = 2**13


class AutoFBGVI(nn.Module):
    """A replacement for ``AutoMultivariateNormal`` that is fitted by `fit`, not by SVI.

    It keeps nothing of its own in Pyro's param store, and saves through ``state_dict()``.

    Args:
        model: A Pyro model.
        **options: For `torch_fbgvi.fit`, such as ``seed`` and ``progress``.

    Attributes:
        gaussian: The fitted `GaussianVariational`, in unconstrained space, or None.
    """

    _unclaimed: Sequence[str] = ()

    def __init__(self, model: Callable[..., Any], **options: Any) -> None:
        super().__init__()
        for name in options.keys() - list(inspect.signature(fit).parameters)[1:]:
            raise InputError(f"fit has no option {name!r}. The model's own arguments go to guide.fit(...).")
        self._source = _Source(check_model(model), options)
        self.gaussian: GaussianVariational | None = None
        self._sites: Description = {}

    @property
    def model(self) -> Callable[..., Any] | None:
        """The model. It is None in an unpickled guide whose model could not be pickled."""
        return self._source.model

    def fit(self, /, *args: Any, **kwargs: Any) -> Posterior:
        """Fit the guide to ``model(*args, **kwargs)``, and return the `Posterior` for its summary and diagnosis."""
        self._reclaim(args, kwargs)
        potential = PyroPotential(Program(self._source.require_model(), args, kwargs, handlers=outer_handlers()))
        posterior = fit(potential, **self._source.options)
        self._sites, self.gaussian = describe(potential), copy.deepcopy(posterior.gaussian)
        # Only a support that depends on another latent makes the guide run the model again.
        inputs = (args, kwargs) if self._moving() else None
        self._source = _Source(self.model, self._source.options, inputs)
        return posterior

    def forward(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample the model's continuous latents, in constrained space."""
        # SVI.step, unlike any other caller, collects parameters in such a trace.
        if any(getattr(handler, "param_only", False) for handler in _PYRO_STACK):
            raise FitError("AutoFBGVI is not trained by SVI. Replace the SVI loop by guide.fit(*args, **kwargs).")
        posterior = self.get_posterior()
        self._reclaim(args, kwargs)
        # Predictive, which masks its guide, pads each value to the depth of the guide's plates. That must be the
        # model's depth for a parallel run, and zero for a model that does not broadcast.
        predicting, padding = poutine.get_mask() is False, self._sites["padding"]
        with _plates([(f"{LATENT_SITE}_padding", 1, -padding)] if predicting and padding else []):
            latent = pyro.sample(LATENT_SITE, posterior, infer={"is_auxiliary": True})
        draws = {}
        for name, (value, log_jacobian) in self._constrain(latent.reshape(-1, latent.shape[-1]), args, kwargs).items():
            site = self._sites["latents"][name]
            batch_shape = torch.broadcast_shapes(latent.shape[:-1], site["batch_shape"])
            event_shape = value.shape[1 + len(site["batch_shape"]) :]
            value = value.reshape(batch_shape + event_shape)
            delta = dist.Delta(value, -log_jacobian.reshape(batch_shape), len(event_shape))
            with _plates(site["plates"] if padding or not predicting else []):
                draws[name] = pyro.sample(name, delta)
        return draws

    def get_posterior(self, /, *args: Any, **kwargs: Any) -> dist.TorchDistribution:
        """The Gaussian over all latents in unconstrained space, as a Pyro distribution."""
        gaussian = self._fitted()
        return gaussian._root.sampler(gaussian.mean.detach())

    def sample_latent(self, /, *args: Any, **kwargs: Any) -> Tensor:
        """One flat, unconstrained draw, as an auxiliary sample site."""
        return pyro.sample(LATENT_SITE, self.get_posterior(), infer={"is_auxiliary": True})

    def median(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The median of each scalar, by site. Those of a simplex need not sum to one."""
        return {name: values[0] for name, values in self.quantiles([0.5], *args, **kwargs).items()}

    def quantiles(self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The marginal quantiles of each scalar, by site, with shape (len(quantiles), *site shape)."""
        gaussian, levels = self._fitted(), check_levels(quantiles)
        mean, layout = gaussian.mean.detach(), self._layout()
        scores = torch.special.ndtri(torch.tensor(levels, dtype=mean.dtype, device=mean.device))[:, None]
        below, above = (layout.split(mean + sign * scores.abs() * gaussian.stddev) for sign in (-1, 1))
        found, drawn = {}, None
        for name, site in self._sites["latents"].items():
            transform = site["support"] and core(bijection(name, unpack_constraint(site["support"])))
            if transform and transform.domain.event_dim == 0:
                # A monotone map of one coordinate carries quantiles over, in one order or the other.
                one, other = transform(below[name]), transform(above[name])
                upper = (scores > 0).reshape(-1, *[1] * (one.ndim - 1))
                found[name] = torch.where(upper, one.maximum(other), one.minimum(other))
            else:
                drawn = drawn or self._constrain(gaussian._root.even_draws(mean, QUANTILE_DRAWS, 0), args, kwargs)
                found[name] = quantiles_of(drawn[name][0], levels)
        return found

    def get_extra_state(self) -> dict[str, Any]:
        return {"version": VERSION, "sites": self._sites}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._sites = map_tensors(lambda tensor: self._placed(tensor).clone(), state["sites"])
        saved = self._sites.get("params", {})
        self._unclaimed = [name for name, (_, packed) in saved.items() if packed is not None]
        restore_parameters(self.model, {name: (x, unpack_constraint(packed)) for name, (x, packed) in saved.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """A fresh guide does not know its shapes, and takes them from the state."""
        extra = state_dict.get(f"{prefix}_extra_state")
        if extra is None and not any(key.startswith(prefix) for key in state_dict):
            super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)  # It reports the missing keys.
            return
        if not isinstance(extra, dict) or "sites" not in extra:
            raise InputError("This state was not saved by an AutoFBGVI. Pass the whole of guide.state_dict().")
        if extra["version"] > VERSION:
            raise InputError(f"This guide has format version {extra['version']}, not {VERSION}. Upgrade torch_fbgvi.")
        gaussian = None
        if extra["sites"]:
            mean = self._placed(state_dict[f"{prefix}gaussian.mean"])
            root = GaussianVariational._saved_root(state_dict, f"{prefix}gaussian.")
            assert root is not None
            gaussian = GaussianVariational._of(mean, root.to(mean.device))
        self.gaussian = gaussian
        self._source = _Source(self.model, self._source.options)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _placed(self, tensor: Tensor) -> Tensor:
        """`tensor` on this guide's device and in its dtype, if it has those yet."""
        if self.gaussian is None:
            return tensor
        like = self.gaussian.mean
        return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._sites = map_tensors(fn, self._sites)
        return super()._apply(fn, recurse)

    def _reclaim(self, args: Any, kwargs: Any) -> None:
        """After a load, run the model once to hand its modules their weights."""
        if self._unclaimed and self.model is not None:
            with user_code(grad=False), Reclaim(self._unclaimed), InitMessenger(init_to_feasible):
                self.model(*args, **kwargs)
            self._unclaimed = ()

    def _fitted(self) -> GaussianVariational:
        if self.gaussian is None:
            raise FitError("This guide has not been fitted. Call guide.fit(*args, **kwargs) first. It replaces SVI.")
        return self.gaussian

    def _layout(self) -> Layout:
        return Layout(Latent(name, site["start"], site["active"]) for name, site in self._sites["latents"].items())

    def _moving(self) -> frozenset[str]:
        return frozenset(name for name, site in self._sites["latents"].items() if site["support"] is None)

    def _constrain(self, points: Tensor, args: Any, kwargs: Any) -> dict[str, tuple[Tensor, Tensor]]:
        """For points of shape (n, d): each site's values, and their log Jacobians of shape (n, *batch shape)."""
        layout, moving, sites = self._layout(), self._moving(), self._sites["latents"]

        def through_model(point: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
            program = Program(self._source.require_model(), *(self._source.inputs or (args, kwargs)))
            run = Run(program, layout.split(point), None, dict.fromkeys(self._sites["discrete"], 0), moving).execute()
            return {name: _transformed(run.transforms[name], run.free[name], sites[name]) for name in moving}

        found = {}
        if moving:
            with user_code():
                found = through_model(points[0])
                if len(points) > 1:
                    found = plan_batching(through_model, points[0]).run_in_chunks(through_model, points, points[0])
        for name, free in layout.split(points).items():
            if name not in moving:
                found[name] = _transformed(
                    bijection(name, unpack_constraint(sites[name]["support"])), free, sites[name]
                )
            elif len(points) == 1:
                found[name] = found[name][0][None], found[name][1][None]
        return {name: found[name] for name in sites}


@dataclass(frozen=True)
class _Source:
    """What a guide is fitted from. Copies of a guide share it, and a pickle leaves out what it cannot hold."""

    model: Callable[..., Any] | None
    options: dict[str, Any]
    inputs: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    def require_model(self) -> Callable[..., Any]:
        if self.model is None:
            raise FitError(
                "This guide was pickled without its model, and needs it. Build AutoFBGVI(model), "
                "and call its load_state_dict on this guide's state_dict()."
            )
        return self.model

    def __deepcopy__(self, memo: Any) -> _Source:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        options = {name: value for name, value in self.options.items() if _if_picklable(value) is not None}
        return _Source, (_if_picklable(self.model), options, _if_picklable(self.inputs))


def _if_picklable(thing: Any) -> Any:
    try:
        pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return thing


def _plates(frames: Sequence[tuple[str, int, int]]) -> ExitStack:
    stack = ExitStack()
    for name, size, dim in frames:
        # Hidden from the trace, so that a replayed model keeps its own indices.
        with poutine.block():
            plate = pyro.plate(name, size, dim=dim)
        stack.enter_context(plate)
    return stack


def _transformed(transform: Transform, free: Tensor, site: Description) -> tuple[Tensor, Tensor]:
    """The constrained value, and the log Jacobian summed over each event. `free` may have leading dimensions."""
    value = transform(free)
    terms = jacobian_terms(transform, free, value, Latent("", site["start"], site["active"]))
    return value, terms.reshape(*terms.shape[:-1], *site["batch_shape"], -1).sum(-1)
