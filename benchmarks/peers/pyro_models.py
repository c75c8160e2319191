"""The posteriors in Pyro. Each function takes the data and returns a model without arguments."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from .suite import runge_kutta


def flat(name, support=constraints.real, shape=()):
    return pyro.sample(name, dist.ImproperUniform(support, (), shape))


def normals(name, sd, size):
    return pyro.sample(name, dist.Normal(0.0, sd).expand([size]).to_event(1))


def observe(distribution, outcomes):
    with pyro.plate("rows", len(outcomes)):
        pyro.sample("y", distribution, obs=outcomes)


def kidiq(data):
    school, iq = data["mom_hs"], data["mom_iq"]
    features = torch.stack([torch.ones_like(iq), school, iq, school * iq], -1)

    def model():
        mean = features @ flat("beta", shape=(4,))
        observe(dist.Normal(mean, pyro.sample("sigma", dist.HalfCauchy(2.5))), data["kid_score"])

    return model


def earnings(data):
    features = torch.stack([torch.ones_like(data["height"]), data["height"]], -1)

    def model():
        observe(dist.Normal(features @ flat("beta", shape=(2,)), flat("sigma", constraints.positive)), data["earn"])

    return model


def kilpisjarvi(data):
    def model():
        alpha = pyro.sample("alpha", dist.Normal(data["pmualpha"], float(data["psalpha"])))
        beta = pyro.sample("beta", dist.Normal(float(data["pmubeta"]), data["psbeta"]))
        observe(dist.Normal(alpha + beta * data["x"], flat("sigma", constraints.positive)), data["y"])

    return model


def diamonds(data):
    features = data["X"][:, 1:] - data["X"][:, 1:].mean(0)

    def model():
        slopes = normals("b", 1.0, features.shape[1])
        intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
        sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
        observe(dist.Normal(intercept + features @ slopes, sigma), data["Y"])

    return model


def sblrc(data):
    def model():
        mean = data["X"] @ normals("beta", 10.0, data["D"])
        observe(dist.Normal(mean, pyro.sample("sigma", dist.HalfNormal(10.0))), data["y"])

    return model


def arK(data):
    order, series = data["K"], data["y"]
    lags = series.unfold(0, order, 1)[:-1].flip(-1)

    def model():
        mean = pyro.sample("alpha", dist.Normal(0.0, 10.0)) + lags @ normals("beta", 10.0, order)
        observe(dist.Normal(mean, pyro.sample("sigma", dist.HalfCauchy(2.5))), series[order:])

    return model


def eight_schools(data):
    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", data["J"]):
            theta = pyro.deterministic("theta", mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0)))
            pyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])

    return model


def garch11(data):
    def model():
        mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
        alpha1 = flat("alpha1", constraints.unit_interval)
        beta1 = flat("beta1", constraints.interval(0.0, 1 - alpha1))
        variances = [torch.full_like(mu, data["sigma1"] ** 2)]
        for shock in (alpha0 + alpha1 * (data["y"] - mu) ** 2)[:-1].unbind():
            variances.append(shock + beta1 * variances[-1])
        observe(dist.Normal(mu, torch.stack(variances).sqrt()), data["y"])

    return model


def kernel(inputs, jitter):
    rho, alpha = pyro.sample("rho", dist.Gamma(25.0, 4.0)), pyro.sample("alpha", dist.HalfNormal(2.0))
    return alpha**2 * torch.exp(-0.5 * ((inputs[:, None] - inputs) / rho) ** 2) + jitter * torch.eye(len(inputs))


def gp_regr(data):
    def model():
        covariance = kernel(data["x"], pyro.sample("sigma", dist.HalfNormal(1.0)))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(data["N"]), covariance), obs=data["y"])

    return model


def gp_pois_regr(data):
    def model():
        values = torch.linalg.cholesky(kernel(data["x"], 1e-10)) @ normals("z", 1.0, data["N"])
        observe(dist.Poisson(pyro.deterministic("f", values).exp()), data["k"])

    return model


def gauss_mix(data):
    def model():
        mu = flat("mu", constraints.ordered_vector, (2,))
        pyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
        sigma = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
        theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
        weights = torch.stack([theta.log(), (-theta).log1p()])
        pyro.factor("y", (dist.Normal(mu, sigma).log_prob(data["y"][:, None]) + weights).logsumexp(-1).sum())

    return model


def wells(data):
    features = torch.stack([data["dist"] / 100, data["arsenic"], data["educ"] / 4], -1)

    def model():
        observe(dist.Bernoulli(logits=flat("alpha") + features @ flat("beta", shape=(3,))), data["switched"])

    return model


def radon(data):
    county = data["county_idx"].long() - 1

    def model():
        sigma_y = pyro.sample("sigma_y", dist.HalfNormal(1.0))
        sigma_alpha = pyro.sample("sigma_alpha", dist.HalfNormal(1.0))
        mu_alpha = pyro.sample("mu_alpha", dist.Normal(0.0, 10.0))
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0))
        with pyro.plate("counties", data["J"]):
            alpha = pyro.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        observe(dist.Normal(alpha[county] + beta * data["floor_measure"], sigma_y), data["log_radon"])

    return model


radon_mn = radon_all = radon


def eight_schools_centred(data):
    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", data["J"]):
            pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), data["sigma"]), obs=data["y"])

    return model


def hmm_drive_0(data):
    def model():
        moves = torch.stack([pyro.sample(f"theta{k + 1}", dist.Dirichlet(data["alpha"][k])) for k in range(2)]).log()
        phi, rate = (flat(name, constraints.positive_ordered_vector, (2,)) for name in ("phi", "lambda"))
        pyro.factor("prior", dist.Normal(torch.tensor([0.0, 3.0]), 1.0).log_prob(torch.stack([phi, rate])).sum())
        emissions = (phi * rate).log() - phi * data["u"][:, None] - rate * data["v"][:, None]
        steps = moves + emissions[1:, None, :]
        while len(steps) > 1:  # The forward algorithm, with neighbouring steps multiplied in pairs.
            even = len(steps) // 2 * 2
            steps = torch.cat([(steps[0:even:2, :, :, None] + steps[1:even:2, None]).logsumexp(-2), steps[even:]])
        pyro.factor("y", (emissions[0, :, None] + steps[0]).logsumexp((0, 1)))

    return model


def lotka_volterra(data):
    counts = torch.cat([data["y_init"][None], data["y"]])
    prior = dist.Normal(torch.tensor([1.0, 0.05, 1.0, 0.05]), torch.tensor([0.5, 0.05, 0.5, 0.05]))

    def model():
        theta = flat("theta", constraints.positive, (4,))
        pyro.factor("theta_prior", prior.log_prob(theta).sum())
        path = [pyro.sample("z_init", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1)).log()]
        sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
        growth, coupling = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])
        for _ in range(3 * data["N"]):
            path.append(runge_kutta(lambda logs: growth + coupling * logs.exp().flip(0), path[-1], 1 / 3))
        observe(dist.LogNormal(torch.stack(path[::3]), sigma).to_event(1), counts)

    return model
