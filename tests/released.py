"""The models behind the files in tests/data. Pickles name them, so their names and densities must never change."""

import pyro
import pyro.distributions as dist
import torch


def coin(heads=30.0):
    bias = pyro.sample("bias", dist.Beta(2.0, 2.0))
    pyro.sample("heads", dist.Binomial(100, bias), obs=torch.tensor(heads))
    level = pyro.sample("level", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 1.0))
    pyro.sample("reading", dist.Normal(level, 1.0), obs=torch.tensor(3.0))


def capped(total):
    cap = pyro.sample("cap", dist.LogNormal(1.0, 0.5))
    with pyro.plate("groups", 2):
        pyro.sample("level", dist.AffineBeta(total, total, 0.0, cap))


def readings(data):
    level = pyro.sample("level", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", len(data), subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(level, 1.0), obs=data[rows])


def bowl(x):
    """Independent coordinates. The best Gaussian has mean 3, and the variance v that solves v exp(v / 2) = 1."""
    return -(x - 3).cosh().sum(-1)


def peaks(x):
    """Two modes of equal mass."""
    return -((x**2 - 4) ** 2).sum(-1)


def rate():
    """The posterior is Gamma(12, 4)."""
    level = pyro.sample("rate", dist.Gamma(2.0, 2.0))
    pyro.sample("counts", dist.Poisson(level).expand([2]).to_event(1), obs=torch.tensor([4.0, 6.0]))


def tied(x):
    """A Gaussian with mean one, whose precision is the identity plus a matrix of ones."""
    return -((x - 1).square().sum(-1) + (x - 1).sum(-1).square()) / 2
