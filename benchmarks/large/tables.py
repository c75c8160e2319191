"""Large models: how a fit grows with size, and how it compares with NumPyro's NUTS and Pyro's AutoNormal."""

import argparse
import warnings
from types import SimpleNamespace

import numpy as np

from ..machine import describe, in_fresh_process, markdown, peak_megabytes
from ..peers.suite import Stopwatch
from . import models

SVI_STEPS = 5000


def pyro_model(name, size):
    import pyro
    import torch

    from ..peers import torch_methods

    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch_methods.warm_up()
    lib = SimpleNamespace(**vars(pyro), dist=pyro.distributions, array=torch.tensor, exp=torch.exp)
    return getattr(models, name)(lib, size, np.random.default_rng(0))


def moments(draws):
    return {name: (np.asarray(values).mean(0), np.asarray(values).std(0)) for name, values in draws.items()}


def ours(name, size, then=None, family="auto"):
    import torch_fbgvi as fbgvi

    model, before, watch = pyro_model(name, size), peak_megabytes(), Stopwatch()
    posterior = answer = fbgvi.fit(fbgvi.from_pyro(model), seed=0, progress=False, family=family)
    found = {"seconds": watch.seconds, "added": peak_megabytes() - before, "dim": posterior.potential.dim}
    found |= {"peak": peak_megabytes(), "status": posterior.status}
    if then == "diagnose":
        found["reliable"] = posterior.diagnose().reliable
    elif then == "refine":
        answer = posterior.refine(0, progress=False)
        found["reliable"] = answer.reliable
    found["then"] = watch.seconds - found["seconds"]
    return found | ({"moments": moments(answer.sample(4000, seed=0))} if found["dim"] < 20_000 else {})


def auto_normal(name, size):
    import pyro

    from ..peers import torch_methods

    model, watch = pyro_model(name, size), Stopwatch()
    pyro.set_rng_seed(0)
    guide = pyro.infer.autoguide.AutoNormal(model, init_loc_fn=torch_methods.start)
    optimizer = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / SVI_STEPS)})
    svi = pyro.infer.SVI(model, guide, optimizer, pyro.infer.Trace_ELBO())
    with pyro.validation_enabled(False):
        for _ in range(SVI_STEPS):
            svi.step()
    seconds = watch.seconds
    with pyro.plate("draws", 4000, dim=-2):
        draws = {site: values.detach().reshape(4000, -1) for site, values in guide().items()}
    return {"seconds": seconds, "moments": moments(draws)}


def nuts(name, size):
    import jax.numpy as jnp
    import numpyro

    from ..peers import jax_methods

    numpyro.enable_x64()
    jax_methods.warm_up()
    lib = SimpleNamespace(**vars(numpyro), dist=numpyro.distributions, array=jnp.asarray, exp=jnp.exp)
    trial = jax_methods.compile_nuts(getattr(models, name)(lib, size, np.random.default_rng(0)))(0)
    return {"seconds": trial.seconds, "moments": moments(trial.draws)}


def worst_sd_ratio(found, reference):
    ratios = [
        np.log(np.ravel(found["moments"][site][1]) / np.ravel(sd)) for site, (_, sd) in reference["moments"].items()
    ]
    return f"{np.exp(abs(np.concatenate(ratios)).max()):.1f}"


def growth():
    yield ["model", "d", "fit (s)", "status", "peak (MB)", "time over a tenth's", "memory", "diagnose (s)", "reliable"]
    for name, size in models.FULL_SIZES.items():
        full, tenth = in_fresh_process(ours, name, size, "diagnose"), in_fresh_process(ours, name, size // 10)
        ratios = [f"{full[key] / tenth[key]:.1f}" for key in ("seconds", "added")]
        head = [name, f"{full['dim']:,}", f"{full['seconds']:.1f}", full["status"], f"{full['peak']:,.0f}"]
        yield [*head, *ratios, f"{full['then']:.1f}", "yes" if full["reliable"] else "no"]


def against_dense():
    yield ["model", "d", "sparse (s)", "dense (s)", "ratio"]
    for name, size in (("groups", 1000), ("nested", 333), ("chain", 2000)):
        sparse, dense = (in_fresh_process(ours, name, size, None, family) for family in ("sparse", "dense"))
        times = sparse["seconds"], dense["seconds"]
        yield [name, f"{sparse['dim']:,}", *(f"{x:.2f}" for x in times), f"{times[1] / times[0]:.0f}"]


def low_rank():
    """Each fit against another: the dense one, a tenth of the predictors, and the model without its sum."""
    yield ["model", "d", "fit (s)", "peak (MB)", "against", "time ratio", "memory ratio"]
    narrow = in_fresh_process(ours, "wide", 2000)
    comparisons = [
        ("wide", narrow, 'family="dense"', in_fresh_process(ours, "wide", 2000, None, "dense")),
        ("wide", in_fresh_process(ours, "wide", 20_000), "d = 2,000", narrow),
        (
            "groups_that_sum_to_zero",
            in_fresh_process(ours, "groups_that_sum_to_zero", 50_000),
            "groups",
            in_fresh_process(ours, "groups", 50_000),
        ),
    ]
    for name, own, label, other in comparisons:
        if {own["status"], other["status"]} != {"converged"}:
            raise RuntimeError(f"{name} ended as {own['status']}, against {other['status']}.")
        ratios = [f"{own[key] / other[key]:.2f}" for key in ("seconds", "added")]
        yield [name, f"{own['dim']:,}", f"{own['seconds']:.1f}", f"{own['peak']:,.0f}", label, *ratios]


def against_peers(names=tuple(models.FULL_SIZES)[:-1], then=None):
    yield ["model", "d", "fit (s)", "refine (s)", "NUTS (s)", "AutoNormal (s)", "worst sd ratio: ours", "AutoNormal"]
    for name in names:
        size = models.FULL_SIZES.get(name, 0) // 20
        own = in_fresh_process(ours, name, size, then)
        sampler, svi = in_fresh_process(nuts, name, size), in_fresh_process(auto_normal, name, size)
        times = [f"{own['seconds']:.1f}", f"{own['then']:.1f}" if then else "-"]
        times += [f"{x['seconds']:.1f}" for x in (sampler, svi)]
        yield [name, f"{own['dim']:,}", *times, worst_sd_ratio(own, sampler), worst_sd_ratio(svi, sampler)]


def insteval():
    yield from against_peers(["insteval"], "refine")


def main():
    tables = {table.__name__: table for table in (growth, against_dense, low_rank, against_peers, insteval)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    print(describe("cpu", "torch", "pyro-ppl", "jax", "numpyro"))
    for name in parser.parse_args().tables:
        print(f"\n{markdown(list(tables[name]()))}", flush=True)
