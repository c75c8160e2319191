import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact


def values(array):
    return torch.tensor(array.values)


def test_summary_and_loo():
    features, outcomes = exact.regression_data(40, 2)
    data = exact.fit_pyro(exact.regression, features, outcomes).to_arviz(4000)
    target, held_out = exact.linear_posterior(features, outcomes, 1.0, 5.0), 0.0
    for row in range(40):
        rest = exact.linear_posterior(*(x[torch.arange(40) != row] for x in (features, outcomes)), 1.0, 5.0)
        sd = (1 + (features[row] @ rest.scale_tril).square().sum()).sqrt()
        held_out += dist.Normal(features[row] @ rest.mean, sd).log_prob(outcomes[row]).item()
    loo = arviz.loo(data)
    assert float(loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd) == pytest.approx(held_out, abs=0.15)
    assert_close(
        values(arviz.summary(data, kind="stats", round_to=4)["mean"].astype(float)), target.mean, rtol=0, atol=0.02
    )
    replicates, sds = (
        values(data.posterior_predictive["y"])[0],
        (1 + (features @ target.scale_tril).square().sum(1)).sqrt(),
    )
    exact.assert_moments(replicates.mean(0), replicates.std(0), features @ target.mean, sds, 0.1)


def test_plates_name_the_dimensions():
    data = exact.fit_pyro(exact.eight_schools).to_arviz(10)
    for array in (
        data.posterior["z"],
        data.posterior["theta"],
        data.log_likelihood["y"],
        data.posterior_predictive["y"],
    ):
        assert array.dims == ("chain", "draw", "schools")
    assert data.observed_data["y"].dims == ("schools",)


@pytest.mark.parametrize("batch_size", [None, 4])
def test_masked_and_subsampled_vector_observations(batch_size):
    outcomes, seen = torch.randn(10, 2), torch.arange(10) % 3 != 0

    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", 10, subsample_size=batch_size) as rows, pyro.poutine.mask(mask=seen[rows]):
            pyro.sample("y", dist.Normal(mu, 1.0).to_event(1), obs=outcomes[rows])

    data = exact.fit_pyro(model).to_arviz(5)
    expected = dist.Normal(values(data.posterior["mu"])[:, :, None], 1.0).log_prob(outcomes[seen]).sum(-1)
    assert_close(values(data.log_likelihood["y"]), expected)
    assert_close(values(data.observed_data["y"]), outcomes[seen])


def test_a_bare_log_density_has_only_a_posterior():
    assert exact.fit(fbgvi.from_log_prob(exact.skewed, 2)).to_arviz(7).posterior["x"].shape == (1, 7, 2)


def test_a_slash_in_a_name_becomes_a_dot():
    posterior = exact.fit_pyro(lambda: pyro.sample("km/h", dist.Normal(50.0, 1.0)))
    with pytest.warns(fbgvi.FBGVIWarning, match="slash"):
        assert posterior.to_arviz(400).posterior["km.h"].mean().item() == pytest.approx(50, abs=0.2)
