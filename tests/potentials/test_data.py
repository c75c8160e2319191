import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_fbgvi as fbgvi
from tests import exact


def log_prior(weights):
    return -weights.square().sum() / 2 / 0.1**2


def log_likelihood(weights, batch):
    return -(batch[0] @ weights - batch[1]).square() / 2


def test_a_shuffled_loader_with_a_short_last_batch(device):
    features, outcomes = exact.regression_data(250, 3)
    loader = DataLoader(TensorDataset(features, outcomes), batch_size=64, shuffle=True)
    before = torch.get_rng_state()
    posterior = exact.fit(fbgvi.from_data(log_prior, log_likelihood, loader, torch.zeros(3, device=device)))
    assert torch.equal(before, torch.get_rng_state())
    assert posterior.converged
    assert exact.kl_to(posterior.gaussian, exact.linear_posterior(features, outcomes, 1.0, 0.1)) < 1e-4


def test_sorted_big_data_takes_few_passes():
    features, outcomes = exact.regression_data(120_000, 2)
    features, outcomes = features[outcomes.argsort()], outcomes.sort().values
    passes = []

    class Loader:
        def __iter__(self):
            passes.append(1)
            return zip(features.split(5000), outcomes.split(5000), strict=True)

    posterior = exact.fit(fbgvi.from_data(log_prior, log_likelihood, Loader(), 2))
    assert posterior.converged
    assert len(passes) <= 10
    exact.assert_gaussian(posterior.gaussian, exact.linear_posterior(features, outcomes, 1.0, 0.1))


@pytest.mark.parametrize(
    ("loader", "cause"),
    [
        (iter([]), "many times"),
        ([], "no batches"),
        (DataLoader(range(10), batch_size=3, drop_last=True), "drop_last"),
    ],
)
def test_refusals(loader, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        fbgvi.from_data(log_prior, log_likelihood, loader, 2)


def test_sharding_needs_a_process_group():
    with pytest.raises(fbgvi.FBGVIError, match="torchrun"):
        fbgvi.from_data(log_prior, log_likelihood, [], 2, sharded=True)
