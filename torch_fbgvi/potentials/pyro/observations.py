"""What a model says of its data at posterior draws: replicates, and the log likelihood of each observation."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import working_dtype
from ...engine.batching import join
from ...engine.calls import user_code
from .potential import PyroPotential
from .run import Block, Run
from .scoring import entry_mask, log_joint, site_log_prob
from .sites import Site, is_data, is_derived, is_discrete_latent

# A state of the discrete latents counts as at most this many nats less likely than the best, so that none underflows.
FLOOR_NATS = 300.0


class Observations(NamedTuple):
    """Each by site name. The first two have a leading dimension of draws."""

    replicates: dict[str, Tensor]
    log_likelihoods: dict[str, Tensor]
    data: dict[str, Tensor]
    dims: dict[str, list[str]]


def plate_names(site: Site, shape: Sequence[int]) -> list[str]:
    """A name for each dimension of a value of the site: that of its plate, if it has one."""
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    batch_dims = len(shape) - site["fn"].event_dim
    if is_derived(site) and not batch_dims:
        # pyro.deterministic counts every dimension as an event by default. Only the shape can then show the plates.
        frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        fits = [
            end
            for end in range(len(shape) + 1)
            if all(-f.dim <= end and shape[end + f.dim] in (f.size, f.full_size) for f in frames)
        ]
        batch_dims = fits[0] if len(fits) == 1 else 0
    for frame in site["cond_indep_stack"]:
        if frame.vectorized and -frame.dim <= batch_dims:
            axis = batch_dims + frame.dim
            if shape[axis] in (frame.size, frame.full_size):
                names[axis] = frame.name
    return names


def observe(potential: PyroPotential, points: Tensor, seed: int) -> Observations:
    """Evaluate the observed sites on all the data, at points of shape (n, d).

    A site with masked entries keeps only the others, along one dimension.
    """
    found = Observations({}, {}, {}, {})
    with user_code(grad=False, seed=seed):
        sites = _on_all_rows(potential, points)
    for name, parts in sites.items():
        if name in potential.sites and potential.sites[name]["value"].requires_grad:
            continue  # A latent that is passed as obs= writes a prior.
        data, seen = parts["data"][0], parts["seen"][0]
        dims = plate_names(potential.sites[name], data.shape) if name in potential.sites else []
        if not seen.all():
            parts, data = {key: part[:, seen] for key, part in parts.items()}, data[seen]
            dims = [f"{name}_seen", *dims[seen.ndim :]]
        found.data[name], found.log_likelihoods[name], found.dims[name] = data, parts["log_likelihood"], dims
        if "replicate" in parts:
            found.replicates[name] = parts["replicate"]
    return found


def _on_all_rows(potential: PyroPotential, points: Tensor) -> dict[str, dict[str, Tensor]]:
    """`_one_run` at every point, with the blocks of any subsampled plates put back together."""
    plates, discrete = potential.density.plates, any(map(is_discrete_latent, potential.sites.values()))
    whole: dict[str, dict[str, Tensor]] = {}
    for starts in itertools.product(*(plate.starts for plate in plates)):
        offsets = {plate.name: start for plate, start in zip(plates, starts, strict=True)}
        blocks = {p.name: p.block(offsets[p.name], p.num_real(offsets[p.name])) for p in plates}
        run = functools.partial(_summed_run if discrete else _one_run, potential, blocks)
        try:
            results = join(torch.cat, [torch.vmap(run, randomness="different")(c) for c in potential.chunks(points)])
        except Exception:
            # vmap cannot sample every distribution. A real fault shows again in the loop.
            results = join(torch.stack, [run(point) for point in points])
        for name, parts in results.items():
            stack = potential.sites[name]["cond_indep_stack"] if name in potential.sites else ()
            frames = {parts["seen"].ndim + f.dim: f for f in stack if f.vectorized and f.name in blocks}
            for key, part in parts.items():
                if key not in whole.setdefault(name, {}):
                    shape = [frames[axis].full_size if axis in frames else n for axis, n in enumerate(part.shape)]
                    whole[name][key] = part.new_empty(shape) if frames else part
                target = whole[name][key]
                for axis, frame in frames.items():
                    rows = blocks[frame.name].num_real
                    target, part = target.narrow(axis, offsets[frame.name], rows), part.narrow(axis, 0, rows)
                if frames:
                    target.copy_(part)
    return whole


def _one_run(potential: PyroPotential, blocks: Mapping[str, Block], point: Tensor) -> dict[str, dict[str, Tensor]]:
    results = {}
    for name, site in Run(potential.density.program, potential.layout.split(point), blocks).execute().sites.items():
        log_prob = site_log_prob(site) if is_data(site) else None
        if log_prob is None:
            continue
        fn, shape = site["fn"], log_prob.shape + site["fn"].event_shape
        entries = torch.as_tensor(entry_mask(site), device=log_prob.device).expand(shape)
        seen = entries.reshape(*log_prob.shape, -1).any(-1)
        results[name] = {"log_likelihood": log_prob, "seen": seen, "data": site["value"].expand(shape)}
        try:
            results[name]["replicate"] = fn.expand(log_prob.shape).sample()
        except NotImplementedError:
            continue
    return results


def _summed_run(potential: PyroPotential, blocks: Mapping[str, Block], point: Tensor) -> dict[str, dict[str, Tensor]]:
    """`_one_run` with the discrete latents summed out: each log likelihood is given all the other observations.

    The derivative of the log joint in an observation's score under each discrete state is that state's posterior γ.
    Then 1 / Σ (γ / likelihood) is the density wanted, which for a mixture is the usual weighted sum.
    """
    density, dtype = potential.density, working_dtype(point.device)
    runs = [Run(density.program, potential.layout.split(point), blocks, path).execute() for path in density.paths]
    plain = {name: site_log_prob(site) for name, site in potential.sites.items() if is_data(site)}
    shapes = {k: x.shape for k, x in plain.items() if x is not None and all(k in run.sites for run in runs)}
    scores: list[dict[str, Tensor]] = [{} for _ in runs]
    for name, shape in shapes.items():
        found = [torch.as_tensor(site_log_prob(run.sites[name])).to(dtype) for run in runs]
        best = torch.cat([x.reshape(-1, *shape) for x in found]).amax(0)
        for own, score in zip(scores, found, strict=True):
            own[name] = score.maximum(best - FLOOR_NATS)

    def total(scores: list[dict[str, Tensor]]) -> Tensor:
        parts = [log_joint(run, dtype, scores=own) for run, own in zip(runs, scores, strict=True)]
        return torch.stack([torch.as_tensor(part) for part in parts]).logsumexp(0)

    posteriors, results = torch.func.grad(total)(scores), {}
    for name, shape in shapes.items():
        score, logs = (torch.cat([own[name].reshape(-1, *shape) for own in x]) for x in (scores, posteriors))
        logs, site = logs.clamp(min=torch.finfo(dtype).tiny).log().log_softmax(0), runs[0].sites[name]
        whole = shape + site["fn"].event_shape
        seen = torch.as_tensor(entry_mask(site), device=point.device).expand(whole).reshape(*shape, -1).any(-1)
        likelihood = -(logs - score).logsumexp(0).to(point.dtype)
        results[name] = {"log_likelihood": likelihood, "seen": seen, "data": site["value"].expand(whole)}
        with suppress(NotImplementedError):
            pairs = zip(runs, scores, strict=True)
            draws = torch.cat(
                [run.sites[name]["fn"].expand(own[name].shape).sample().reshape(-1, *whole) for run, own in pairs]
            )
            chosen = (logs - (-torch.rand_like(logs).log()).log()).argmax(0)
            index = chosen.reshape(1, *shape, *[1] * site["fn"].event_dim).expand(1, *whole)
            results[name]["replicate"] = draws.gather(0, index)[0]
    return results
