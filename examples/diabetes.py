"""A regression on scikit-learn's diabetes data, in its raw units, with no tuning."""

import time

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_diabetes

import torch_fbgvi as fbgvi


def model(columns, progression):
    mean = pyro.sample("intercept", dist.Normal(0.0, 1000.0))
    for name, column in columns.items():
        mean = mean + pyro.sample(name, dist.Normal(0.0, 100.0)) * column
    sigma = pyro.sample("sigma", dist.HalfNormal(100.0))
    with pyro.plate("patients", len(progression)):
        pyro.sample("progression", dist.Normal(mean, sigma), obs=progression)


data = load_diabetes(scaled=False)
columns = dict(zip(data.feature_names, torch.tensor(data.data).T, strict=True))
potential = fbgvi.from_pyro(model, columns, torch.tensor(data.target))

start = time.perf_counter()
posterior = fbgvi.fit(potential, seed=0, progress=False)
print(f"{posterior} in {time.perf_counter() - start:.2f} s")
print(posterior.summary(), posterior.diagnose(), sep="\n\n")
