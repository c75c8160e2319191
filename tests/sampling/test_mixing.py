import pytest
import torch

from torch_fbgvi.sampling.mixing import mixing


def autoregression(memory, length=200, chains=512):
    states = [torch.randn(chains, 1)]
    for _ in range(length - 1):
        states.append(memory * states[-1] + (1 - memory**2) ** 0.5 * torch.randn(chains, 1))
    return torch.stack(states)


def test_the_effective_draws_of_an_autoregression():
    found = mixing(autoregression(0.6))
    assert found.effective_draws == pytest.approx(200 * 512 * 0.4 / 1.6, rel=0.15)
    assert found.r_hat < 1.005
    assert found.drift == 0


def test_superchains_that_remember_their_start_are_noticed():
    starts = torch.linspace(-0.5, 0.5, 8).repeat_interleave(64)[:, None]
    assert mixing(autoregression(0.0) + starts).r_hat == pytest.approx((1 + 0.35**2) ** 0.5, abs=0.01)


def test_a_drift_that_all_chains_share_is_noticed():
    assert mixing(autoregression(0.0) * torch.linspace(0.7, 1.3, 200)[:, None, None]).drift > 0.2
