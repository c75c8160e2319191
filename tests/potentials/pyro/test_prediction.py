import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit_pyro

OUTCOMES = [-3.0, 4.0]


def groups(size, outcomes=None):
    with pyro.plate("groups", size):
        effect = pyro.sample("effect", dist.Normal(1.0, 2.0))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=outcomes)


def by_posterior(size):
    return fit_pyro(groups, 2, torch.tensor(OUTCOMES)).predict(size, num_draws=1500, seed=0)


def by_guide(size):
    guide = fbgvi.AutoFBGVI(groups, seed=0, progress=False)
    guide.fit(2, torch.tensor(OUTCOMES))
    return Predictive(groups, guide=guide, num_samples=1500, parallel=True)(size)


@pytest.mark.parametrize("predict", [by_posterior, by_guide])
@pytest.mark.parametrize("size", [1, 4])
def test_known_groups_keep_their_posterior_and_new_ones_get_the_prior(predict, size):
    draws = predict(size)["y"]
    means, variances = torch.tensor([-2.2, 3.4, 1.0, 1.0]), torch.tensor([1.8, 1.8, 5.0, 5.0])
    exact.assert_moments(draws.mean(0), draws.std(0), means[:size], variances[:size].sqrt(), 0.1)


def test_a_seed_repeats_and_leaves_the_generator_alone():
    posterior, state = fit_pyro(groups, 2, torch.tensor(OUTCOMES)), torch.get_rng_state()
    assert_close(posterior.predict(3, seed=1), posterior.predict(3, seed=1))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("how", ["parallel", "sequential"])
def test_a_shared_discrete_latent_keeps_its_posterior(how):
    def model(size, outcomes=None):
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.1))
        high = pyro.sample("high", dist.Bernoulli(0.1), infer={"enumerate": how})
        with pyro.plate("rows", size):
            pyro.sample("y", dist.Normal(10 * high, noise), obs=outcomes)

    draws = fit_pyro(model, 2, torch.tensor([9.0, 11.0])).predict(3, num_draws=20, seed=0)
    assert draws["high"].tolist() == [1.0] * 20
    assert draws["y"].mean() == pytest.approx(10, abs=0.5)


def test_the_log_likelihood_of_a_mixture_has_its_labels_summed_out():
    outcomes, shares = torch.tensor([-0.5, 0.3, 1.0, 60.0, 61.0]), torch.tensor([0.3, 0.7])

    def model():
        gap = pyro.sample("gap", dist.Normal(60.0, 1.0))
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Normal(gap * pyro.sample("label", dist.Categorical(shares)), 1.0), obs=outcomes)

    data = fit_pyro(model).to_arviz(50)
    centres = torch.tensor(data.posterior["gap"].values[0])[:, None, None] * torch.arange(2)
    expected = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centres, 1.0)).log_prob(outcomes)
    assert_close(torch.tensor(data.log_likelihood["y"].values[0]), expected)
    assert (torch.tensor(data.posterior_predictive["y"].values[0]) - outcomes).abs().max() < 7
    assert data.observed_data["y"].values.tolist() == outcomes.tolist()


def test_a_wishart_covariance_has_its_conjugate_posterior():
    rows = torch.randn(60, 3) @ torch.tensor([[1.0, 0.5, 0.0], [0.0, 2.0, -1.0], [0.0, 0.0, 0.3]])

    def model():
        precision = pyro.sample("precision", dist.Wishart(torch.tensor(5.0), torch.eye(3)))
        with pyro.plate("rows", 60):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), precision_matrix=precision), obs=rows)

    target = dist.Wishart(torch.tensor(65.0), precision_matrix=torch.eye(3) + rows.mT @ rows)
    exact.assert_site(fit_pyro(model).refine(0, False), "precision", target.mean, target.stddev)


@pytest.mark.parametrize("by_row", [False, True])
def test_bounded_latents_in_a_subsampled_plate_get_the_full_data_answer(by_row):
    counts, caps = torch.tensor([0.0, 3.0, 9.0, 5.0, 1.0, 7.0, 2.0]), 1 + torch.arange(7.0)

    def model(subsample_size):
        with pyro.plate("rows", 7, subsample_size=subsample_size) as rows:
            rate = pyro.sample("rate", dist.Uniform(0.0, caps[rows]) if by_row else dist.Gamma(4.0, 1.0))
            pyro.sample("y", dist.Poisson(rate), obs=counts[rows])

    whole = fit_pyro(model, None).sample(20_000, seed=0)["rate"]
    exact.assert_site(fit_pyro(model, 3), "rate", whole.mean(0), whole.std(0))
