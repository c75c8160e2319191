import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact


def test_a_last_layer_has_the_linear_posterior(device):
    network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)).to(device)
    inputs, outcomes = (x.to(device) for x in exact.regression_data(50, 2))
    before = copy.deepcopy(network.state_dict())

    def log_prob(net):
        prior = sum(weight.square().sum() for weight in net[2].parameters()) / 4
        return -((net(inputs)[:, 0] - outcomes).square().sum() + prior) / 2

    posterior = exact.fit(fbgvi.from_module(network, log_prob, only="2"))
    features = torch.cat([network[:2](inputs).detach(), torch.ones_like(inputs[:, :1])], 1)
    target = exact.linear_posterior(features, outcomes, 1.0, 2.0)
    assert exact.kl_to(posterior.gaussian, target) < 1e-4
    assert {name: x.shape for name, x in posterior.sample(3).items()} == {"2.weight": (3, 1, 4), "2.bias": (3, 1)}
    predictions = posterior.predict(inputs, num_draws=5000, seed=0)[..., 0]
    sds = (features @ target.scale_tril).norm(dim=1)
    exact.assert_moments(predictions.mean(0), predictions.std(0), features @ target.mean, sds, 0.06)
    assert_close(network.state_dict(), before, rtol=0, atol=0)
    assert all(weight.grad is None for weight in network.parameters())


def test_batch_norm_statistics_are_left_alone():
    network, inputs = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1)), torch.randn(20, 2) + 3
    assert exact.fit(fbgvi.from_module(network, lambda net: -net(inputs).square().sum(), only=["1"])).converged
    assert not network[0].running_mean.any()


def test_refusals():
    network = nn.Sequential(nn.Linear(2, 20), nn.Dropout())
    with pytest.raises(fbgvi.FBGVIError, match="'head'"):
        fbgvi.from_module(network, torch.sum, only="head")
    with pytest.raises(fbgvi.FBGVIError, match="dropout"):
        fbgvi.from_module(network, lambda net: -net(torch.ones(2)).square().sum())
