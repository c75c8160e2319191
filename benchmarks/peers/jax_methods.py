"""NumPyro's SVI and NUTS, and BlackJAX's Pathfinder."""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from numpyro.util import fori_collect

from . import numpyro_models, suite
from .suite import Stopwatch, Trial

NUTS_WARMUP = NUTS_DRAWS = 1000
# BlackJAX's default of 30 iterations stops short on the ill-conditioned posteriors.
PATHFINDER_OPTIONS = {"maxiter": 200, "num_samples": 25}


def load(clone, name, device):
    numpyro.enable_x64()
    numpyro.set_platform("cpu" if device == "cpu" else "cuda")
    return getattr(numpyro_models, name)(suite.read_data(clone, name, lambda x: np.array(x, dtype=float)))


def warm_up():
    """Forget what earlier seeds compiled, and start JAX on a model that is not measured."""
    jax.clear_caches()
    initialize_model(jax.random.key(0), lambda: numpyro.sample("x", dist.LogNormal(np.zeros(2), 1.0).to_event(1)))


def numpyro_svi(model, name, seed, rate, limit):
    watch, guide = Stopwatch(), AutoMultivariateNormal(model)
    optimizer = numpyro.optim.ClippedAdam(lambda step: rate * suite.SVI_DECAY ** (step / suite.SVI_STEPS))
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    state = svi.init(jax.random.key(seed))
    advance = jax.jit(
        lambda state: jax.lax.scan(lambda s, _: svi.stable_update(s), state, length=suite.STEPS_PER_CHECK)[0]
    )
    sample = jax.jit(
        lambda params: guide.sample_posterior(jax.random.key(0), params, sample_shape=(suite.SCORING_DRAWS,))
    )
    for step in range(suite.STEPS_PER_CHECK, suite.SVI_STEPS + 1, suite.STEPS_PER_CHECK):
        state = jax.block_until_ready(advance(state))
        seconds = watch.seconds
        with watch.paused():
            trial = Trial(seconds, step, sample(svi.get_params(state)))
            if suite.reached(trial, name) or step >= limit:
                break
    return trial


def numpyro_nuts(model, name, seed):
    """The loop inside ``MCMC.run``, which here keeps the warm-up's leapfrog counts too."""
    watch, kernel = Stopwatch(), NUTS(model)
    state = kernel.init(jax.random.key(seed), NUTS_WARMUP, model_args=(), model_kwargs={})
    points, steps = jax.block_until_ready(
        fori_collect(
            0,
            NUTS_WARMUP + NUTS_DRAWS,
            lambda state: kernel.sample(state, (), {}),
            state,
            transform=lambda state: (state.z, state.num_steps),
            progbar=False,
        )
    )
    seconds = watch.seconds
    draws = jax.vmap(kernel.postprocess_fn((), {}))({site: values[NUTS_WARMUP:] for site, values in points.items()})
    return Trial(seconds, int(steps.sum()), draws)


def compile_nuts(model, clock=time.perf_counter):
    """A function from a seed to draws, whose warm-up and sampling are under one ``jax.jit``."""
    start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    begin, advance = hmc(potential, algo="NUTS")

    def run(key):
        state = begin(start.z, NUTS_WARMUP, rng_key=key)
        state = jax.lax.fori_loop(0, NUTS_WARMUP, lambda _, now: advance(now), state)
        return jax.lax.scan(lambda now, _: (after := advance(now), after.z), state, length=NUTS_DRAWS)[1]

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()

    def sample(seed):
        watch = Stopwatch(clock)
        points = jax.block_until_ready(compiled(jax.random.key(seed)))
        return Trial(watch.seconds, None, jax.vmap(constrain)(points))

    return sample


def pathfinder(model, name, seed):
    import blackjax

    watch, key = Stopwatch(), jax.random.key(seed)
    start, potential, constrain, _ = initialize_model(key, model)
    run = jax.jit(lambda z: blackjax.vi.pathfinder.approximate(key, lambda x: -potential(x), z, **PATHFINDER_OPTIONS))
    state, _ = jax.block_until_ready(run(start.z))
    seconds = watch.seconds
    # BlackJAX does not report the gradients that its line searches take.
    return Trial(seconds, None, jax.vmap(constrain)(blackjax.vi.pathfinder.sample(key, state, suite.SCORING_DRAWS)[0]))
