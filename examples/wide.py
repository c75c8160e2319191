"""More predictors than rows: find a concentration from a spectrum of 2,000 wavelengths, with 80 known samples.

The data pin down 80 combinations of the coefficients, and leave the rest to the prior. So the posterior's precision is
a diagonal plus a matrix of rank 80, which `fit` finds by itself. The spectra are simulated.
"""

import pyro
import pyro.distributions as dist
import torch

import torch_fbgvi as fbgvi

NUM_WAVELENGTHS = 2000


def model(spectra, concentration=None):
    offset = pyro.sample("offset", dist.Normal(0.0, 10.0))
    weights = pyro.sample("weights", dist.Normal(0.0, 0.02).expand([NUM_WAVELENGTHS]).to_event(1))
    with pyro.plate("samples", len(spectra)):
        pyro.sample("concentration", dist.Normal(offset + spectra @ weights, 0.1), obs=concentration)


def simulate(count):
    """Mixtures of 30 compounds, each with one band of absorption, and the concentration of the first compound."""
    wavelengths = torch.linspace(0, 1, NUM_WAVELENGTHS)
    centres = torch.linspace(0.05, 0.95, 30)
    bands = (-((wavelengths - centres[:, None]) / 0.02).square()).exp()
    amounts = torch.randn(count, 30)
    spectra = amounts @ bands + 0.1 * torch.randn(count, NUM_WAVELENGTHS)
    return spectra, 5 + amounts[:, 0] + 0.1 * torch.randn(count)


torch.manual_seed(0)
known_spectra, known = simulate(80)
new_spectra, truth = simulate(200)

posterior = fbgvi.fit(fbgvi.from_pyro(model, known_spectra, known), seed=0)
print(posterior)

predicted = posterior.predict(new_spectra, num_draws=1000, seed=0)["concentration"]
low, high = predicted.quantile(torch.tensor([0.05, 0.95]), dim=0)
error = (predicted.mean(0) - truth).square().mean().sqrt()
covered = ((low < truth) & (truth < high)).float().mean()
print(f"On new samples the error is {error:.2f}, and the 90% intervals hold {covered:.0%} of the true values.")
