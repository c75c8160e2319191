"""The same posteriors in NumPyro, each written as suits JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .suite import runge_kutta


def flat(name, support=constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def normals(name, sd, size):
    return numpyro.sample(name, dist.Normal(0.0, sd).expand([size]).to_event(1))


def observe(distribution, outcomes):
    with numpyro.plate("rows", len(outcomes)):
        numpyro.sample("y", distribution, obs=outcomes)


def kidiq(data):
    school, iq = data["mom_hs"], data["mom_iq"]
    features = np.stack([np.ones_like(iq), school, iq, school * iq], -1)

    def model():
        mean = features @ flat("beta", shape=(4,))
        observe(dist.Normal(mean, numpyro.sample("sigma", dist.HalfCauchy(2.5))), data["kid_score"])

    return model


def earnings(data):
    features = np.stack([np.ones_like(data["height"]), data["height"]], -1)

    def model():
        observe(dist.Normal(features @ flat("beta", shape=(2,)), flat("sigma", constraints.positive)), data["earn"])

    return model


def kilpisjarvi(data):
    def model():
        alpha = numpyro.sample("alpha", dist.Normal(data["pmualpha"], float(data["psalpha"])))
        beta = numpyro.sample("beta", dist.Normal(float(data["pmubeta"]), data["psbeta"]))
        observe(dist.Normal(alpha + beta * data["x"], flat("sigma", constraints.positive)), data["y"])

    return model


def diamonds(data):
    features = data["X"][:, 1:] - data["X"][:, 1:].mean(0)

    def model():
        slopes = normals("b", 1.0, features.shape[1])
        intercept = numpyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
        sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
        observe(dist.Normal(intercept + features @ slopes, sigma), data["Y"])

    return model


def sblrc(data):
    def model():
        mean = data["X"] @ normals("beta", 10.0, data["D"])
        observe(dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal(10.0))), data["y"])

    return model


def arK(data):
    order, series = data["K"], data["y"]
    lags = np.lib.stride_tricks.sliding_window_view(series, order)[:-1, ::-1].copy()

    def model():
        mean = numpyro.sample("alpha", dist.Normal(0.0, 10.0)) + lags @ normals("beta", 10.0, order)
        observe(dist.Normal(mean, numpyro.sample("sigma", dist.HalfCauchy(2.5))), series[order:])

    return model


def eight_schools(data):
    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        with numpyro.plate("schools", data["J"]):
            theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal(0.0, 1.0)))
            numpyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])

    return model


def garch11(data):
    def model():
        mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
        alpha1 = flat("alpha1", constraints.unit_interval)
        # NumPyro follows a moving support through Uniform, but not through ImproperUniform. The factor makes it flat.
        beta1 = numpyro.sample("beta1", dist.Uniform(0.0, 1 - alpha1))
        numpyro.factor("flat_beta1", jnp.log1p(-alpha1))
        shocks = alpha0 + alpha1 * (data["y"] - mu) ** 2
        variances = jax.lax.scan(lambda now, shock: (shock + beta1 * now, now), data["sigma1"] ** 2, shocks)[1]
        observe(dist.Normal(mu, jnp.sqrt(variances)), data["y"])

    return model


def kernel(inputs, jitter):
    rho, alpha = numpyro.sample("rho", dist.Gamma(25.0, 4.0)), numpyro.sample("alpha", dist.HalfNormal(2.0))
    return alpha**2 * jnp.exp(-0.5 * ((inputs[:, None] - inputs) / rho) ** 2) + jitter * np.eye(len(inputs))


def gp_regr(data):
    def model():
        covariance = kernel(data["x"], numpyro.sample("sigma", dist.HalfNormal(1.0)))
        numpyro.sample("y", dist.MultivariateNormal(np.zeros(data["N"]), covariance), obs=data["y"])

    return model


def gp_pois_regr(data):
    def model():
        values = jnp.linalg.cholesky(kernel(data["x"], 1e-10)) @ normals("z", 1.0, data["N"])
        observe(dist.Poisson(jnp.exp(numpyro.deterministic("f", values))), data["k"])

    return model


def gauss_mix(data):
    def model():
        mu = flat("mu", constraints.ordered_vector, (2,))
        numpyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
        theta = numpyro.sample("theta", dist.Beta(5.0, 5.0))
        parts = dist.Normal(mu, sigma).log_prob(data["y"][:, None]) + jnp.stack([jnp.log(theta), jnp.log1p(-theta)])
        numpyro.factor("y", jax.nn.logsumexp(parts, -1).sum())

    return model


def wells(data):
    features = np.stack([data["dist"] / 100, data["arsenic"], data["educ"] / 4], -1)

    def model():
        observe(dist.Bernoulli(logits=flat("alpha") + features @ flat("beta", shape=(3,))), data["switched"])

    return model


def radon(data):
    county = data["county_idx"].astype(int) - 1

    def model():
        sigma_y = numpyro.sample("sigma_y", dist.HalfNormal(1.0))
        sigma_alpha = numpyro.sample("sigma_alpha", dist.HalfNormal(1.0))
        mu_alpha = numpyro.sample("mu_alpha", dist.Normal(0.0, 10.0))
        beta = numpyro.sample("beta", dist.Normal(0.0, 10.0))
        with numpyro.plate("counties", data["J"]):
            alpha = numpyro.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        observe(dist.Normal(alpha[county] + beta * data["floor_measure"], sigma_y), data["log_radon"])

    return model


radon_mn = radon_all = radon


def eight_schools_centred(data):
    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        with numpyro.plate("schools", data["J"]):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])

    return model


def hmm_drive_0(data):
    def model():
        moves = jnp.log(
            jnp.stack([numpyro.sample(f"theta{k + 1}", dist.Dirichlet(data["alpha"][k])) for k in range(2)])
        )
        phi, rate = (flat(name, constraints.positive_ordered_vector, (2,)) for name in ("phi", "lambda"))
        numpyro.factor("prior", dist.Normal(np.array([0.0, 3.0]), 1.0).log_prob(jnp.stack([phi, rate])).sum())
        emissions = jnp.log(phi * rate) - phi * data["u"][:, None] - rate * data["v"][:, None]
        last, _ = jax.lax.scan(
            lambda now, seen: (jax.nn.logsumexp(now[:, None] + moves, 0) + seen, None), emissions[0], emissions[1:]
        )
        numpyro.factor("y", jax.nn.logsumexp(last))

    return model


def lotka_volterra(data):
    counts = np.concatenate([data["y_init"][None], data["y"]])
    prior = dist.Normal(np.array([1.0, 0.05, 1.0, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]))

    def model():
        theta = flat("theta", constraints.positive, (4,))
        numpyro.factor("theta_prior", prior.log_prob(theta).sum())
        start = jnp.log(numpyro.sample("z_init", dist.LogNormal(np.log(10), 1.0).expand([2]).to_event(1)))
        sigma = numpyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
        growth, coupling = jnp.stack([theta[0], -theta[2]]), jnp.stack([-theta[1], theta[3]])

        def advance(now, _):
            return runge_kutta(lambda logs: growth + coupling * jnp.exp(logs)[::-1], now, 1 / 3), now

        path = jax.lax.scan(advance, start, length=3 * data["N"] + 1)[1]
        observe(dist.LogNormal(path[::3], sigma).to_event(1), counts)

    return model
