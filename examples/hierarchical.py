"""Varying intercepts, fitted as a Pyro guide, with predictions for new rows. The data is simulated."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Predictive

import torch_fbgvi as fbgvi

NUM_SHOPS = 20


def model(shop, discount, log_sales=None):
    typical = pyro.sample("typical", dist.Normal(0.0, 10.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("shops", NUM_SHOPS):
        level = pyro.sample("level", dist.Normal(typical, spread))
    with pyro.plate("days", len(shop)):
        pyro.sample("log_sales", dist.Normal(level[shop] + slope * discount, noise), obs=log_sales)


torch.manual_seed(0)
levels = 5 + torch.randn(NUM_SHOPS)
shop = torch.randint(NUM_SHOPS, (600,))
discount = 0.4 * torch.rand(600)
log_sales = levels[shop] + 2 * discount + 0.3 * torch.randn(600)

guide = fbgvi.AutoFBGVI(model, seed=0, progress=False)
posterior = guide.fit(shop, discount, log_sales)
print(posterior.summary(), posterior.diagnose(), sep="\n\n", end="\n\n")

draws = Predictive(model, guide=guide, num_samples=500)(torch.arange(3), torch.full((3,), 0.25))["log_sales"]
for index, (low, high) in enumerate(draws.quantile(torch.tensor([0.05, 0.95]), 0).T):
    print(f"Shop {index} at 25% off: 90% interval {low:.2f} to {high:.2f}, true mean {levels[index] + 0.5:.2f}")
