"""Small networks and the ordinary training loop, for the tests of this folder."""

import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_fbgvi as fbgvi

ROWS = 48


def seeded(build, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return build()


def data():
    inputs = seeded(lambda: torch.randn(ROWS, 4), seed=1)
    return inputs, 3 * inputs[:, :1].sin() + inputs[:, 1:2]


def mlp(seed=0):
    return seeded(lambda: nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 1)), seed)


def misfit(model, inputs, targets):
    return (model(inputs) - targets).square().mean() / 2


def optimizer_for(network, **options):
    return fbgvi.FBGVIOptimizer(network, **{"num_data": ROWS, "seed": 0, **options})


def train(model, optimizer=None, steps=20, loss=misfit, before_step=lambda: None):
    """Full batches. Twenty steps change the sds twice."""
    optimizer = optimizer or optimizer_for(model)
    inputs, targets = (part.to(optimizer.param_groups[0]["params"][0]) for part in data())
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model, inputs, targets).backward()
        before_step()
        optimizer.step()
    return optimizer


def flat(network):
    return parameters_to_vector(network.parameters()).detach()


def assert_same(one, other, tolerance=1e-9):
    """That two optimizers hold the same Gaussian."""
    torch.testing.assert_close(one.q.mean, other.q.mean, rtol=tolerance, atol=tolerance)
    torch.testing.assert_close(one.q.stddev, other.q.stddev, rtol=tolerance, atol=0)
