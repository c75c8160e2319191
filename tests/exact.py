"""Targets with known answers. Nothing here uses the library's own mathematics."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torch_fbgvi as fbgvi


def fit(potential, **options):
    return fbgvi.fit(potential, **{"seed": 0, "progress": False, **options})


def fit_pyro(model, *args, **kwargs):
    return fit(fbgvi.from_pyro(model, *args, **kwargs))


def rotation(dim):
    return torch.linalg.qr(torch.randn(dim, dim)).Q


def gaussian_target(dim, condition, mean=None):
    """Variances from 1 to `condition`, along random axes."""
    root = rotation(dim) * torch.logspace(0, math.log10(condition) / 2, dim)
    lower = torch.linalg.qr(root.T).R.T
    return MultivariateNormal(torch.rand(dim) if mean is None else mean, scale_tril=lower * lower.diagonal().sign())


def kl_to(q, target):
    own = MultivariateNormal(q.mean.detach().to(target.mean), scale_tril=q.scale_tril.to(target.mean))
    return float(kl_divergence(own, target))


def linear_posterior(features, outcomes, noise, prior_sd):
    """The posterior of w, where outcomes ~ N(features @ w, noise) and w ~ N(0, prior_sd)."""
    features, outcomes = features.double(), outcomes.double()
    prior = torch.diag(1 / torch.as_tensor(prior_sd).to(features).expand(features.shape[1]))
    orthogonal, upper = torch.linalg.qr(torch.cat([features / noise, prior]))
    root = upper.inverse()
    lower = torch.linalg.qr(root.T).R.T
    mean = root @ orthogonal[: len(outcomes)].T @ (outcomes / noise)
    return MultivariateNormal(mean, scale_tril=lower * lower.diagonal().sign())


def location_posterior(outcomes, noise=1.0, prior_sd=5.0):
    precision = len(outcomes) / noise**2 + prior_sd**-2
    return outcomes.sum() / noise**2 / precision, precision**-0.5


def regression_data(rows, columns, noise=1.0):
    features = torch.randn(rows, columns)
    return features, features @ torch.randn(columns) + noise * torch.randn(rows)


def logistic_data(rows, columns):
    features = torch.randn(rows, columns)
    return features, torch.bernoulli((features @ torch.randn(columns) / columns**0.5).sigmoid())


def grid_moments(log_density, *axes, transform=lambda *values: torch.stack(values, -1)):
    """The mean and sd of `transform` under an unnormalised density, by summing over a grid."""
    grid = [axis.reshape(-1) for axis in torch.meshgrid(*axes, indexing="ij")]
    weights, values = log_density(*grid).softmax(0), transform(*grid)
    mean = weights @ values
    return mean, (weights @ (values - mean) ** 2).sqrt()


def hermite_grid(dim, order):
    """Points and weights for expectations under N(0, I)."""
    nodes, weights = (torch.tensor(x) for x in np.polynomial.hermite_e.hermegauss(order))
    points, products = (torch.cartesian_prod(*[x] * dim).reshape(-1, dim) for x in (nodes, weights / weights.sum()))
    return points, products.prod(1)


def best_gaussian(log_prob, dim, order=20):
    """Minimise KL with L-BFGS on a quadrature grid. `log_prob` takes a batch."""
    points, weights = hermite_grid(dim, order)
    mean, raw = torch.zeros(dim, requires_grad=True), (-torch.eye(dim)).requires_grad_()
    optimizer = torch.optim.LBFGS([mean, raw], max_iter=2000, tolerance_change=1e-14, line_search_fn="strong_wolfe")

    def factor():
        return raw.tril(-1) + raw.diagonal().exp().diag()

    def closure():
        optimizer.zero_grad()
        loss = -weights @ log_prob(mean + points @ factor().T) - raw.diagonal().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return MultivariateNormal(mean.detach(), scale_tril=factor().detach())


def assert_moments(found_mean, found_sd, mean, sd, tolerance):
    mean, sd = (torch.as_tensor(x).double().cpu() for x in (mean, sd))
    assert ((found_mean.detach().cpu() - mean).abs() / sd).max() < tolerance
    assert (found_sd.cpu() / sd).log().abs().max() < tolerance


def assert_gaussian(q, target, tolerance=0.05):
    assert_moments(q.mean, q.stddev, target.mean.detach(), target.stddev, tolerance)


def assert_site(posterior, name, mean, sd, tolerance=0.1):
    assert posterior.converged
    draws = posterior.sample(6000, seed=1)[name].double()
    assert draws.shape[1:] == torch.as_tensor(mean).shape
    assert_moments(draws.mean(0), draws.std(0), mean, sd, tolerance)


def regression(features, outcomes=None, noise=1.0, prior_sd=5.0):
    weights = pyro.sample("w", dist.Normal(features.new_zeros(features.shape[1]), prior_sd).to_event(1))
    with pyro.plate("rows", len(features)):
        pyro.sample("y", dist.Normal(features @ weights, noise), obs=outcomes)


def eight_schools():
    """Rubin's (1981) coaching effects, non-centred."""
    effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        theta = pyro.deterministic("theta", mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(theta, errors), obs=effects)


def eight_schools_moments():
    """The exact mean and sd of (mu, tau), with the school effects integrated out."""
    site = pyro.poutine.trace(eight_schools).get_trace().nodes["y"]

    def log_density(mu, tau):
        spread = (site["fn"].scale ** 2 + tau[:, None] ** 2).sqrt()
        prior = dist.Normal(0.0, 5.0).log_prob(mu) + dist.HalfCauchy(5.0).log_prob(tau)
        return prior + dist.Normal(mu[:, None], spread).log_prob(site["value"]).sum(1)

    return grid_moments(log_density, torch.linspace(-15, 25, 100), torch.arange(0.025, 80, 0.05))


def funnel():
    log_variance = pyro.sample("v", dist.Normal(0.0, 3.0))
    pyro.sample("x", dist.Normal(0.0, (log_variance / 2).exp()).expand([9]).to_event(1))


def banana(x):
    """A curved valley, for one point or a batch."""
    return -(x[..., 0] ** 2) / 8 - (x[..., 1] - x[..., 0] ** 2 / 2) ** 2 * 2


def skewed(x):
    """A smooth, correlated, non-Gaussian log density in two dimensions."""
    first, second = x[..., 0] - 1, x[..., 1] - 0.5 * x[..., 0]
    return 3 * first - first.exp() - second**2 / 2 - second**4 / 20
