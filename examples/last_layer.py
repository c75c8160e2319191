"""Train a network as usual, then put a posterior on its last layer. The data is simulated."""

import torch
from torch import nn
from torch.distributions import Normal

import torch_fbgvi as fbgvi

NOISE = 0.1

torch.manual_seed(0)
inputs = 4 * torch.rand(200, 1) - 2
targets = (2 * inputs).sin() + NOISE * torch.randn(200, 1)

network = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
adam = torch.optim.Adam(network.parameters(), lr=0.02)
for _ in range(500):
    adam.zero_grad()
    nn.functional.mse_loss(network(inputs), targets).backward()
    adam.step()


def log_prob(network):
    log_prior = sum(Normal(0.0, 1.0).log_prob(weight).sum() for weight in network[2].parameters())
    return log_prior + Normal(network(inputs), NOISE).log_prob(targets).sum()


posterior = fbgvi.fit(fbgvi.from_module(network, log_prob, only="2"), seed=0, progress=False)
print(posterior)

new = torch.tensor([[0.0], [1.0], [3.0], [6.0]])
predictions = posterior.predict(new, num_draws=500, seed=0)
for x, mean, sd in torch.cat([new, predictions.mean(0), predictions.std(0)], 1).tolist():
    print(f"f({x:.0f}) = {mean:5.2f} ± {sd:.2f}{'' if abs(x) < 2 else '   (outside the data)'}")
