import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests.exact import fit_pyro


def rainfall(data, batch_size=None):
    rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    with pyro.plate("days", len(data), subsample_size=batch_size) as days:
        pyro.sample("rainfall", dist.Exponential(rate), obs=data[days])


def unbounded_count():
    count = pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.LogNormal(1.0, 0.5))))
    pyro.sample("y", dist.Normal(count, 1.0), obs=torch.tensor(4.0))


def local_latent():
    for row in pyro.plate("rows", 30, subsample_size=6):
        pyro.sample(f"effect_{row}", dist.Normal(0.0, 1.0))


def optional_site(threshold):
    if pyro.sample("gate", dist.Normal(0.0, 1.0)) > threshold:
        pyro.sample("bonus", dist.Normal(0.0, 1.0))


def elsewhere():
    mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(mu, 1.0).to_event(1), obs=torch.zeros(2, device="meta"))


@pytest.mark.filterwarnings("ignore:vmap cannot")
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: rainfall(torch.tensor([1.0, torch.nan])), "'rainfall' holds 1 NaN.*mask"),
        (lambda: rainfall(torch.tensor([1.0, -2.0])), "'rainfall' is outside the support.*-2"),
        (lambda: rainfall(torch.tensor([1.0, 1.0, 1.0, 1.0, -2.0]), 2), "'rainfall' is outside the support"),
        (unbounded_count, "'count' is a discrete latent.*Truncate"),
        (local_latent, "'effect_0'.*remove subsample_size"),
        (lambda: optional_site(-0.5), "'bonus' comes and goes"),
        (lambda: optional_site(1.5), "'bonus' comes and goes"),
        (elsewhere, "different devices.*'y'"),
        (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(0.0)), "no continuous latent"),
        (lambda: pyro.sample("x", dist.Normal(torch.nan, 1.0)), "no finite point.*'x'"),
        (lambda: [pyro.sample("x", dist.Normal(0.0, 1.0)) for _ in range(2)], "two sites named 'x'"),
        (lambda: pyro.sample("way", dist.ProjectedNormal(torch.ones(3))), "'way'.*ProjectedNormalReparam"),
        (None, "uncalled"),
    ],
)
def test_a_refusal_names_the_site_and_a_remedy(model, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        fit_pyro(model)


def test_a_column_of_data_against_a_row_of_means_is_pointed_out():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu * torch.ones(5), 1.0), obs=torch.zeros(5, 1))

    with pytest.warns(fbgvi.FBGVIWarning, match="squeeze"):
        fbgvi.from_pyro(model)
