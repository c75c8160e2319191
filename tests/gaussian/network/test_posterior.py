"""What a network's optimizer converges to, its prior, and its predictions."""

import runpy
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_fbgvi as fbgvi
from tests.gaussian.network.loops import data, flat, mlp, optimizer_for, train


def fit_linear(network, features, targets, noise, batch_size, epochs, **options):
    optimizer = fbgvi.FBGVIOptimizer(network, num_data=len(targets), **options)
    for _ in range(epochs):
        for rows in torch.randperm(len(targets)).split(batch_size):
            optimizer.zero_grad()
            ((network(features[rows]) - targets[rows]) / noise).square().mean().div(2).backward()
            optimizer.step()
    return optimizer.q


def assert_best_diagonal(q, design, targets, noise, prior_sd):
    precision = design.T @ design / noise**2 + torch.diag(prior_sd**-2)
    mean = torch.linalg.solve(precision, design.T @ targets[:, 0] / noise**2)
    sd = precision.diagonal().rsqrt()
    assert ((q.mean - mean) / sd).abs().max() < 0.2
    torch.testing.assert_close(q.stddev, sd, rtol=0.1, atol=0)


@pytest.mark.parametrize(("size", "prior_sd"), [(1.0, 1.0), (50.0, 100.0)], ids=["near", "thousands of sds away"])
def test_minibatches_reach_the_best_diagonal_gaussian(size, prior_sd):
    features = (torch.randn(400, 4) + 0.7 * torch.randn(400, 1)) * torch.tensor([0.2, 1.0, 1.0, 5.0])
    targets = size * (features @ torch.randn(4, 1) + 1) + 0.5 * torch.randn(400, 1)
    q = fit_linear(nn.Linear(4, 1), features, targets, 0.5, batch_size=50, epochs=500, prior_sd=prior_sd)
    design = torch.cat([features, torch.ones(400, 1)], 1)
    assert_best_diagonal(q, design, targets, 0.5, torch.full((5,), prior_sd))


def test_a_large_model_has_the_posterior_of_its_independent_parts(float32):
    network = nn.Embedding(1, 70_000)
    targets, precisions = torch.randn(70_000), torch.logspace(-1, 3, 70_000)
    nn.init.normal_(network.weight, std=0.1)
    optimizer = fbgvi.FBGVIOptimizer(network, num_data=1)
    for _ in range(600):
        optimizer.zero_grad()
        (precisions * (network(torch.tensor(0)) - targets).square()).sum().div(2).backward()
        optimizer.step()
    sd = (precisions + 1).rsqrt()
    assert ((optimizer.q.mean - targets * precisions * sd**2) / sd).abs().max() < 0.2
    torch.testing.assert_close(optimizer.q.stddev, sd, rtol=0.1, atol=0)


def test_the_prior_may_differ_by_parameter_and_by_weight():
    features = torch.randn(20, 2)
    targets = features.sum(1, keepdim=True) + 2
    prior_sd = {"": 7.0, "0": 0.05, "0.weight": torch.tensor([0.1, 3.0])}
    q = fit_linear(nn.Sequential(nn.Linear(2, 1)), features, targets, 1.0, 20, 600, prior_sd=prior_sd)
    design = torch.cat([features, torch.ones(20, 1)], 1)
    assert_best_diagonal(q, design, targets, 1.0, torch.tensor([0.1, 3.0, 0.05]))


def test_a_last_layer_alone_is_a_linear_regression():
    network, (inputs, targets) = mlp(), data()
    network[0].requires_grad_(False)
    network[0].weight *= 4
    before = flat(network[0])
    q = fit_linear(network, inputs, targets, 1.0, 48, 1500)
    assert torch.equal(flat(network[0]), before)
    assert_best_diagonal(q, torch.cat([network[:2](inputs), torch.ones(48, 1)], 1), targets, 1.0, torch.ones(7))


def test_freezing_in_mid_run_holds_and_unfreezing_is_pointed_out():
    network = mlp()
    network[2].bias.requires_grad_(False)
    optimizer = train(network)
    before = optimizer.q
    network[0].requires_grad_(False)
    after = train(network, optimizer).q
    for one, other in [(before.mean, after.mean), (before.stddev, after.stddev)]:
        assert torch.equal(one[:30], other[:30])
        assert (one[30:] != other[30:]).all()
    with pytest.warns(fbgvi.FBGVIWarning, match=r"'2\.bias' was frozen"):
        train(network.requires_grad_(), optimizer)


def test_an_unused_parameter_returns_to_its_prior():
    network = mlp()
    network.spare = nn.Parameter(torch.ones(2))
    q = train(network, optimizer_for(network, prior_sd={"spare": 0.5}), steps=700).q
    assert q.mean[:2].abs().max() < 0.05
    torch.testing.assert_close(q.stddev[:2], torch.full((2,), 0.5), rtol=0.1, atol=0)


def test_predictions_have_the_moments_that_q_gives_them():
    network, inputs = nn.Sequential(nn.Dropout(), nn.Linear(4, 1, bias=False)), data()[0][:3]
    optimizer = train(network)
    network[1].eval()
    generator_state = torch.get_rng_state()
    draws = optimizer.predict(inputs, num_draws=1000, seed=0)[..., 0]
    sd = (inputs * optimizer.q.stddev).norm(dim=1)
    assert ((draws.mean(0) - inputs @ optimizer.q.mean) / sd).abs().max() < 0.12
    torch.testing.assert_close(draws.std(0), sd, rtol=0.1, atol=0)
    assert [module.training for module in network.modules()] == [True, True, False]
    assert torch.equal(torch.get_rng_state(), generator_state)


def test_predictions_keep_the_structure_of_the_output():
    network, x = nn.MultiheadAttention(4, 2), torch.randn(3, 4)
    optimizer = optimizer_for(network)
    output, weights = optimizer.predict(x, x, x, need_weights=False, num_draws=5)
    assert output.shape == (5, 3, 4)
    assert weights is None


def test_the_example_classifies_and_is_less_sure_away_from_the_data(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "classifier.py"))
    assert names["accuracy"] > 0.85
    assert names["sd_far"] > names["sd_near"]
    assert (tmp_path / "network-uncertainty.png").exists()


def test_the_first_steps_keep_to_lr_however_much_data_there_is():
    network = mlp()
    train(network, optimizer_for(network, num_data=10**7, lr=0.001), steps=20)
    assert (flat(network) - flat(mlp())).abs().max() < 20 * 0.001
