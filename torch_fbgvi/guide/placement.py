"""From a guide's flat Gaussian to the model's sites: their values, their Jacobians, their plates and quantiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.util import ignore_jit_warnings
from torch import Tensor
from torch.distributions import Transform, register_kl
from torch.distributions.transforms import identity_transform

from ..basics.errors import InputError
from ..basics.tensors import resolve_seed
from ..engine.batching import join, plan_batching
from ..engine.calls import user_code
from ..engine.layout import Latent, Layout
from ..gaussian import GaussianVariational
from ..potentials.pyro.description import Description, unpack_constraint
from ..potentials.pyro.forward import Forward
from ..potentials.pyro.handlers import unblocked
from ..potentials.pyro.run import Program, Run
from ..potentials.pyro.sites import core, jacobian_terms
from ..potentials.variables import bijection
from ..reports.summary import DrawCount, quantiles_of
from .source import Source

# The draws behind the quantiles that have no closed form. Their error is about 0.01 sd.
QUANTILE_DRAWS = DrawCount(usual=2**13, fewest=256)

Inputs = tuple[tuple[Any, ...], dict[str, Any]]
"""The arguments of the model."""
Values = dict[str, tuple[Tensor, Tensor]]
"""By site: the values, and their log Jacobians, both with a leading dimension of draws."""


class _Placed(dist.Delta):
    """The site of one latent. Its log density is that of the map from the Gaussian's coordinates."""


@register_kl(_Placed, dist.Distribution)
def _divergence(placed: _Placed, prior: Any) -> Tensor:
    """Pyro's number, with the gradient of the Jacobian that Pyro's formula for a `Delta` leaves out.

    `TraceMeanField_ELBO` uses this. Without that gradient its optimum is not the posterior, and may not exist.
    """
    return placed.log_density - placed.log_density.detach() - prior.log_prob(placed.v)


class Placement:
    """The sites of a `Description`.

    Attributes:
        sites: The latents that the guide draws. It leaves out those that a ``poutine.block`` hides.
        moving: The names of those whose support depends on another latent. Only for them does the model have to run.
    """

    def __init__(self, description: Description, source: Source) -> None:
        self.description = description
        self.source = source
        latents = description["latents"]
        self.layout = Layout(Latent(name, site["start"], site["active"]) for name, site in latents.items())
        self.sites = {name: site for name, site in latents.items() if not site.get("hidden")}
        self.moving = frozenset(name for name, site in self.sites.items() if site["support"] is None)
        self._bijections = {
            name: bijection(name, unpack_constraint(site["support"]))
            for name, site in self.sites.items()
            if name not in self.moving
        }

    @property
    def needs_padding(self) -> bool:
        """Whether a parallel `Predictive` would take some latent's event dimension for that of one of the plates."""
        depth = self.description["padding"]
        for site in self.sites.values():
            num_batch_dims = len(site["batch_shape"])
            has_events = site["start"].ndim > num_batch_dims
            if has_events and num_batch_dims < depth:
                return True
        return False

    def constrained_coordinates(self) -> Tensor:
        """Of shape (d,): whether each coordinate reaches its latent through a map other than the identity."""
        flags = []
        for name, latent in self.layout.latents.items():
            is_free = name in self._bijections and core(self._bijections[name]) == identity_transform
            flags.append(torch.full((latent.size,), not is_free, device=latent.start.device))
        return torch.cat(flags)

    def constrain(self, points: Tensor, inputs: Inputs) -> Values:
        """The sites' values at points of shape (n, d). Gradients pass through."""
        found = self._through_the_model(points, inputs) if self.moving else {}
        free = self.layout.split(points)
        return {
            name: found.get(name) or _transformed(self._bijections[name], free[name], site)
            for name, site in self.sites.items()
        }

    def _through_the_model(self, points: Tensor, inputs: Inputs) -> Values:
        for name in self.moving:
            if self.sites[name].get("subsampled"):
                raise InputError(
                    f"The support of {name!r} differs between the rows of its subsampled plate, which a guide cannot "
                    "follow. Use the Posterior that fit returns, or drop the subsampling."
                )
        program = Program(unblocked(self.source.require_model()), *inputs)
        choices = dict.fromkeys(self.description["discrete"], 0)

        def at(point: Tensor) -> Values:
            run = Run(program, self.layout.split(point), None, choices, self.moving).execute()
            return {name: _transformed(run.transforms[name], run.free[name], self.sites[name]) for name in self.moving}

        with user_code(seed=0):
            first = at(points[0])
            if len(points) == 1:
                return join(torch.stack, [first])
            batching = plan_batching(at, points[0])
            return batching.run(at, points) if points.requires_grad else batching.run_in_chunks(at, points, points[0])

    def resized(self, values: Values, inputs: Inputs) -> Values:
        """`values` for a model whose plates have other sizes. New entries are drawn from their prior."""
        program = Program(unblocked(self.source.require_model()), *inputs)

        def run(index: int) -> dict[str, Tensor]:
            known = {name: value[index] for name, (value, _) in values.items()}
            sites = Forward(program, known, frozenset(known)).execute().sites
            return {name: sites[name]["value"] for name in known if name in sites}

        first_value, _ = next(iter(values.values()))
        with user_code(grad=False, seed=resolve_seed(None)):
            found = join(torch.stack, [run(index) for index in range(len(first_value))])
        batch_dims = {name: 1 + len(site["batch_shape"]) for name, site in self.sites.items()}
        return {name: (x, x.new_zeros(x.shape[: batch_dims[name]])) for name, x in found.items()}

    def subsampling_plates(self, given: Mapping[str, Any], bare: bool) -> dict[str, Any]:
        """The plates that choose rows of some latent: those `given` by the user, and unless `bare` the model's own."""
        plates = {}
        for name, site in self.sites.items():
            for plate, size, dim in site["plates"]:
                is_subsampled = plate in site.get("subsampled", ())
                if plate in given and (is_subsampled or _chooses_rows(given[plate])):
                    plates[plate] = given[plate]
                elif is_subsampled and not bare and plate not in plates:
                    plates[plate] = _subsampled(name, site, plate, size, dim)
        return plates

    def emit(self, values: Values, shape: Sequence[int], plates: Mapping[str, Any], bare: bool) -> dict[str, Tensor]:
        """Give Pyro a Delta site for each of `values`, and return the draws.

        Args:
            values: For all the rows of each latent.
            shape: The batch shape of the draws.
            plates: The plates that choose a subsample of rows, by name.
            bare: Whether to leave the sites out of their other plates.
        """
        draws = {}
        for name, (value, log_jacobian) in values.items():
            frames = []
            for plate, _, dim in self.sites[name]["plates"]:
                if plate in plates:
                    frames.append(plates[plate])
                    axis = log_jacobian.ndim + dim
                    rows = plates[plate].indices.to(value.device)
                    value = value.index_select(axis, rows)
                    log_jacobian = log_jacobian.index_select(axis, rows)
                elif not bare:
                    frames.append(hidden_plate(plate, log_jacobian.shape[dim], dim))
            batch_shape = torch.broadcast_shapes(shape, log_jacobian.shape[1:])
            event_shape = value.shape[log_jacobian.ndim :]
            delta = _Placed(
                value.reshape(batch_shape + event_shape), -log_jacobian.reshape(batch_shape), len(event_shape)
            )
            with ExitStack() as stack:
                for frame in frames:
                    stack.enter_context(frame)
                draws[name] = pyro.sample(name, delta)
        return draws

    def quantiles(self, gaussian: GaussianVariational, levels: Sequence[float], inputs: Inputs) -> dict[str, Tensor]:
        """The marginal quantiles of each scalar, by site."""
        mean = gaussian.mean.detach()
        scores = torch.special.ndtri(torch.tensor(levels, dtype=mean.dtype, device=mean.device))[:, None]
        below, above = (self.layout.split(mean + sign * scores.abs() * gaussian.stddev) for sign in (-1, 1))
        found = {}
        drawn = None
        for name in self.sites:
            transform = None if name in self.moving else core(self._bijections[name])
            if transform is not None and transform.domain.event_dim == 0:
                # A monotone map of one coordinate carries quantiles over, in one order or the other.
                one, other = transform(below[name]), transform(above[name])
                is_upper = (scores > 0).reshape(-1, *[1] * (one.ndim - 1))
                found[name] = torch.where(is_upper, one.maximum(other), one.minimum(other))
                continue
            if drawn is None:
                points = gaussian._root.even_draws(mean, QUANTILE_DRAWS.count(len(mean)), 0)
                drawn = self.constrain(points, inputs)
            values, _ = drawn[name]
            found[name] = quantiles_of(values, levels)
        return found

    def prototype(self) -> poutine.Trace:
        """The sites as Pyro's own guides keep them, as far as its reparameterisers read that."""
        trace = poutine.Trace()
        for name, site in self.sites.items():
            value = site["start"] if site["support"] is None else self._bijections[name](site["start"])
            support = dist.constraints.real if site["support"] is None else unpack_constraint(site["support"])
            fn = dist.ImproperUniform(support, site["batch_shape"], value.shape[len(site["batch_shape"]) :])
            trace.add_node(name, name=name, type="sample", fn=fn, value=value, is_observed=False, infer={})
        return trace


def hidden_plate(name: str, size: int, dim: int) -> Any:
    """A plate that leaves nothing in the trace, so that a replayed model keeps its own indices."""
    with poutine.block():
        return pyro.plate(name, size, dim=dim)


def _chooses_rows(plate: Any) -> bool:
    with ignore_jit_warnings():
        return bool(plate.subsample_size < plate.size)


def _subsampled(name: str, site: Description, plate: str, size: int, dim: int) -> Any:
    if site["subsampled"][plate] is None:
        raise InputError(
            f"The latent {name!r} is in the plate {plate!r}, whose subsample the model is handed. The guide needs the "
            "same rows: give it create_plates=, a function of the model's arguments that returns that plate."
        )
    return pyro.plate(plate, size, subsample_size=site["subsampled"][plate], dim=dim, device=site["start"].device)


def _transformed(transform: Transform, free: Tensor, site: Description) -> tuple[Tensor, Tensor]:
    """The constrained value, and the log Jacobian summed over each event. `free` may have leading dimensions."""
    value = transform(free)
    terms = jacobian_terms(transform, free, value, Latent("", site["start"], site["active"]))
    return value, terms.reshape(*terms.shape[:-1], *site["batch_shape"], -1).sum(-1)
