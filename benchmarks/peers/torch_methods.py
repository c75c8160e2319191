"""Our methods, and Pyro's SVI."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import torch_fbgvi as fbgvi

from . import pyro_models, suite
from .suite import Stopwatch, Trial

# The plain step needs about κ iterations, which is days on some of these posteriors.
PLAIN_SECONDS = 3.0


def load(clone, name, device):
    torch.set_default_dtype(torch.float64)
    torch.set_default_device(None if device == "cpu" else device)
    return getattr(pyro_models, name)(suite.read_data(clone, name, lambda x: torch.tensor(x, dtype=torch.float64)))


def warm_up():
    """Trigger the imports that torch and Pyro put off until first use, on a model that is not measured."""

    def model():
        pyro.sample("x", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))

    torch.broadcast_shapes((1,), (2,))  # It imports sympy. Some distributions call it, such as MultivariateNormal.
    pyro.clear_param_store()
    fbgvi.fit(fbgvi.from_pyro(model), seed=0, progress=False).refine(0, progress=False)
    fbgvi.infer(fbgvi.from_pyro(model), seed=0, progress=False)
    SVI(model, AutoMultivariateNormal(model), pyro.optim.ClippedAdam({}), Trace_ELBO()).step()


def _draws(posterior):
    try:
        return {name: values.cpu() for name, values in posterior.sample(suite.SCORING_DRAWS, seed=0).items()}
    except torch.linalg.LinAlgError:
        return None


def _one_call(method, model):
    watch = Stopwatch()
    potential = fbgvi.from_pyro(model)
    try:
        posterior = method(potential)
    except fbgvi.FBGVIError:
        return Trial(watch.seconds, potential.num_gradients, None)
    return Trial(watch.seconds, potential.num_gradients, _draws(posterior), posterior.converged)


def ours(model, name, seed):
    return _one_call(lambda potential: fbgvi.fit(potential, seed=seed, progress=False), model)


def laplace(model, name, seed):
    return _one_call(fbgvi.laplace, model)


def plain(model, name, seed):
    watch, trials = Stopwatch(), []
    potential = fbgvi.from_pyro(model)

    def check(now):
        late = watch.seconds > PLAIN_SECONDS
        if not late and len(now.history) % suite.STEPS_PER_CHECK:
            return False
        seconds = watch.seconds
        with watch.paused():
            trials.append(Trial(seconds, potential.num_gradients, _draws(now)))
            return late or suite.reached(trials[-1], name)

    lr = 1 / fbgvi.smoothness(potential, num_points=8, seed=seed)
    fbgvi.fit(
        potential, lr=lr, precondition=False, max_steps=suite.SVI_STEPS, seed=seed, progress=False, callback=check
    )
    return trials[-1] if trials else Trial(watch.seconds, potential.num_gradients, None)


def start(site):
    """Pyro's default start, the prior median, or zero in unconstrained space for a prior that cannot be sampled."""
    if not isinstance(site["fn"], dist.ImproperUniform):
        return pyro.infer.autoguide.init_to_median(site)
    return dist.transforms.biject_to(site["fn"].support)(torch.zeros(site["fn"].shape()))


def pyro_svi(model, name, seed, rate, limit):
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    watch, guide = Stopwatch(), AutoMultivariateNormal(model, init_loc_fn=start)
    optimizer = pyro.optim.ClippedAdam({"lr": rate, "lrd": suite.SVI_DECAY ** (1 / suite.SVI_STEPS)})
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    with pyro.validation_enabled(False):
        for step in range(1, suite.SVI_STEPS + 1):
            try:
                svi.step()
            except torch.linalg.LinAlgError:
                # A run that fails is a miss, and counts at the time that its whole budget would have taken.
                return Trial(watch.seconds * suite.SVI_STEPS / step, suite.SVI_STEPS, None)
            if step % suite.STEPS_PER_CHECK == 0:
                seconds = watch.seconds
                with watch.paused(), torch.no_grad(), pyro.plate("draws", suite.SCORING_DRAWS, dim=-2):
                    trial = Trial(seconds, step, {site: values.cpu() for site, values in guide().items()})
                    if suite.reached(trial, name) or step >= limit:
                        break
    return trial
