"""A Pyro model at draws of its posterior, on the data of its fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..basics.tensors import working_dtype
from ..potentials.pyro.forward import joint_shape
from ..potentials.pyro.potential import PyroPotential
from ..potentials.pyro.run import Block
from ..potentials.pyro.scoring import entry_mask
from ..potentials.pyro.sites import is_derived, is_discrete_latent, subsampled_axes
from .discrete_draws import draw_discrete
from .probe import Probe
from .repeating import Values, for_all_rows, for_each_draw
from .scenario import Scenario


class FittedModel:
    """What is known of the latents, computed when it is first needed. Use it within `user_code`.

    Args:
        potential: The model.
        points: Posterior draws, of shape (n, d).
        check_data: Raises an `InputError` if the model no longer has the density that was fitted.
    """

    def __init__(self, potential: PyroPotential, points: Tensor, check_data: Callable[[], None]) -> None:
        self.potential = potential
        self.density = potential.density
        self.num_draws = len(points)
        self.like = points.new_zeros((), dtype=working_dtype(points.device))
        """A scalar with the dtype and the device in which densities are added up."""
        self._points = points
        self._check_data = check_data

    @cached_property
    def draws(self) -> Values:
        """The continuous latents in constrained space, and the derived sites that they determine."""
        try:
            return self.potential.constrain(self._points)
        except (InputError, RuntimeError, IndexError):
            self._check_data()  # Data of another shape is the likely cause.
            raise

    @cached_property
    def continuous(self) -> Values:
        """The latents among `draws`."""
        return {name: self.draws[name] for name in self.density.layout.latents}

    @cached_property
    def scenario(self) -> Scenario:
        """The model on the fit's own arguments. Its probe is at the first draw, and tracks gradients."""
        self._check_data()
        with torch.enable_grad():
            probe = Probe(self.density.program, self.first_draw(tracked=True))
        return Scenario(self.density.program, probe, self.density.paths)

    @cached_property
    def discrete(self) -> Values:
        """The discrete latents that the fit summed out, from their posterior given each draw of the others."""
        scenario = self.scenario
        shapes = scenario.summed

        def of_block(blocks: Mapping[str, Block]) -> Values:
            def of_draw(values: Values) -> Values:
                return draw_discrete(scenario.runs(values, blocks), shapes, self.like)

            return self.for_each_draw(of_draw, self.continuous)

        return for_all_rows(of_block, self.density.plates, scenario.probe.sites) if shapes else {}

    @cached_property
    def unfitted(self) -> Values:
        """Masks of the entries of which the fit knows nothing, such as those that ``obs_mask`` has observed."""
        masks = {}
        for name, latent in self.density.layout.latents.items():
            if latent.active is not None:
                value = self.continuous[name][0]
                num_events = value.numel() // joint_shape(self.potential.sites[name]).numel()
                is_idle = torch.ones_like(latent.start, dtype=torch.bool).flatten().index_fill(0, latent.active, False)
                by_event = is_idle.reshape(num_events, -1).all(1)
                masks[name] = by_event.repeat_interleave(value.numel() // num_events).reshape(value.shape)
        for name, site in self.potential.sites.items():
            mask = entry_mask(site)
            if is_discrete_latent(site) and isinstance(mask, Tensor) and not self.is_subsampled(name):
                masks[name] = ~mask.expand(site["value"].shape)
        return masks

    def with_discrete(self) -> Values:
        """`draws`, with the discrete latents, the gaps in counts, and the derived sites that depend on those."""
        sites = self.scenario.probe.sites
        missing = [name for name in sites if name not in self.draws]
        names = [name for name in missing if is_discrete_latent(sites[name])]
        if not names:
            return self.draws
        if not self.density.plates:  # Otherwise a derived site may depend on which rows a block shows.
            names += [name for name in missing if is_derived(sites[name]) and torch.is_tensor(sites[name]["value"])]
        latents = self.continuous | self.discrete

        def of_block(blocks: Mapping[str, Block]) -> Values:
            def of_draw(values: Values) -> Values:
                found = self.scenario.plain_run(values, blocks, self.unfitted).sites
                return {name: found[name]["value"] for name in names if name in found}

            return self.for_each_draw(of_draw, latents)

        return self.draws | for_all_rows(of_block, self.density.plates, sites)

    def first_draw(self, tracked: bool = False) -> Values:
        """The first draw of the continuous latents. If `tracked`, gradients can be taken in them."""
        first = {name: value[0] for name, value in self.continuous.items()}
        return _tracked(first) if tracked else self.as_input(first)

    def as_input(self, values: Values) -> Values:
        """One draw, as the model needs it. A model that vmap cannot run may take gradients in its own latents."""
        return _tracked(values) if self.potential.cost.looped else values

    def is_subsampled(self, name: str) -> bool:
        """Whether that site of the fit lies in a subsampled plate."""
        return bool(subsampled_axes(self.potential.sites[name], [plate.name for plate in self.density.plates]))

    def for_each_draw(self, function: Callable[[Values], dict], values: Values) -> dict:
        """The results of `function`, which runs the model, at each draw of `values`."""
        work_bytes = self.potential.cost.point_bytes
        return for_each_draw(lambda draw: function(self.as_input(draw)), values, self.num_draws, work_bytes)


def _tracked(values: Values) -> Values:
    return {name: value.detach().requires_grad_(value.is_floating_point()) for name, value in values.items()}
