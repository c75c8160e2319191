import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import assert_site, fit_pyro

PRIORS = {
    "positive": lambda: dist.Gamma(50.0, 5.0),
    "unit interval": lambda: dist.Beta(30.0, 50.0),
    "interval": lambda: dist.AffineBeta(30.0, 50.0, -3.0, 10.0),
    "simplex": lambda: dist.Dirichlet(torch.tensor([[60.0, 25, 40, 90], [30, 80, 45, 20]])),
    "vector": lambda: dist.MultivariateNormal(torch.ones(2), torch.tensor([[2.0, 1], [1, 1]])),
    "ordered": lambda: dist.TransformedDistribution(
        dist.Normal(torch.zeros(3), 0.2).to_event(1), dist.transforms.OrderedTransform()
    ),
}


@pytest.mark.filterwarnings("ignore:vmap cannot")
@pytest.mark.parametrize("kind", PRIORS)
def test_a_prior_alone_is_recovered(kind):
    prior = PRIORS[kind]()
    posterior, expected = fit_pyro(lambda: pyro.sample("x", prior)), prior.sample((40_000,))
    draws = posterior.sample(6000)["x"]
    assert posterior.converged
    assert posterior.elbo == pytest.approx(0, abs=0.05)
    assert prior.support.check(draws).all()
    exact.assert_moments(draws.mean(0), draws.std(0), expected.mean(0), expected.std(0), 0.1)


@pytest.mark.parametrize(
    ("support", "shape"),
    [
        (constraints.less_than(2.0), ()),
        (constraints.softplus_positive, ()),
        (constraints.positive_ordered_vector, (3,)),
        (constraints.corr_matrix, (2, 2)),
        (constraints.stack([constraints.positive, constraints.unit_interval], -1), (2,)),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:vmap cannot")
def test_draws_lie_in_a_flat_priors_support(support, shape):
    def model():
        value = pyro.sample("x", dist.ImproperUniform(support, (), shape))
        pyro.factor("pull", -20 * (value - 0.7).square().sum())

    posterior = fit_pyro(model)
    assert posterior.converged
    assert support.check(posterior.sample(100)["x"]).all()


def test_a_correlation_matrix():
    def model():
        factor = pyro.sample("factor", dist.LKJCholesky(3, 40.0))
        pyro.deterministic("correlations", (factor @ factor.T)[[1, 2, 2], [0, 0, 1]])

    # Under LKJ(η) in d dimensions each correlation has variance 1 / (2η + d - 1).
    assert_site(fit_pyro(model), "correlations", torch.zeros(3), 82**-0.5)


def test_an_improper_prior():
    counts = torch.poisson(torch.full((30,), 4.0))

    def model():
        rate = pyro.sample("rate", dist.ImproperUniform(constraints.positive, (), ()))
        pyro.sample("y", dist.Poisson(rate).expand([30]).to_event(1), obs=counts)

    assert_site(fit_pyro(model), "rate", (counts.sum() + 1) / 30, (counts.sum() + 1).sqrt() / 30)


def test_a_support_that_depends_on_another_latent():
    def model():
        cap = pyro.sample("cap", dist.LogNormal(2.0, 0.1))
        pyro.sample("y", dist.Normal(pyro.sample("level", dist.Uniform(0.0, cap)), 0.4), obs=torch.tensor(4.0))

    def log_density(cap, level):
        inside = dist.LogNormal(2.0, 0.1).log_prob(cap) - cap.log() - ((level - 4) / 0.4) ** 2 / 2
        return torch.where(level < cap, inside, -torch.inf)

    means, sds = exact.grid_moments(log_density, torch.linspace(3, 14, 300), torch.linspace(1, 7, 300))
    posterior = fit_pyro(model)
    assert_site(posterior, "level", means[1], sds[1])
    draws = posterior.sample(1000)
    assert (draws["level"] < draws["cap"]).all()


def test_ordered_cutpoints():
    classes = (torch.rand(200).logit()[:, None] > torch.tensor([-0.7, 0.9])).sum(1)

    def model():
        cuts = pyro.sample("cuts", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
        with pyro.plate("rows", 200):
            pyro.sample("y", dist.OrderedLogistic(torch.zeros(200), cuts), obs=classes)

    def log_density(low, high):
        shares = torch.stack([low.sigmoid(), high.sigmoid() - low.sigmoid(), 1 - high.sigmoid()], 1)
        return shares.log() @ classes.bincount().double()

    posterior = fit_pyro(model)
    assert_site(
        posterior, "cuts", *exact.grid_moments(log_density, torch.linspace(-2, 0, 99), torch.linspace(0.1, 2, 99))
    )


def test_the_potential_is_the_negative_log_joint_with_its_jacobian():
    point = torch.randn(10)
    values = {"mu": point[0], "tau": point[1].exp(), "z": point[2:]}
    joint = pyro.poutine.trace(pyro.condition(exact.eight_schools, values)).get_trace().log_prob_sum()
    assert_close(fbgvi.from_pyro(exact.eight_schools)(point), -joint - point[1])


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
