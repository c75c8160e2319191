"""The log evidence of an answer from each method, against a closed form or a quadrature."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact


def regression():
    features, outcomes = exact.regression_data(20, 3)
    marginal = dist.MultivariateNormal(torch.zeros(20), torch.eye(20) + 25 * features @ features.T)
    return exact.fit_pyro(exact.regression, features, outcomes), marginal.log_prob(outcomes)


def rare_counts():
    def model():
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(0.7, 1.0))), obs=torch.tensor(0.0))

    return exact.fit_pyro(model), 0.7 * math.log(0.5)


def correlations_that_the_fit_lacks():
    precision = (0.02 * torch.eye(12) + 0.98).inverse()
    posterior = exact.fit(fbgvi.from_log_prob(lambda x: -x @ precision @ x / 2, 12), family="diagonal")
    return posterior, 6 * math.log(2 * math.pi) - precision.logdet() / 2


def centred_hierarchy():
    outcomes = torch.tensor([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2])

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", 8):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, spread)), 1.2), obs=outcomes)

    spreads = torch.arange(0.005, 8, 0.01)
    logs = dist.Normal(0.0, (spreads[:, None] ** 2 + 1.2**2).sqrt()).log_prob(outcomes).sum(1)
    return exact.fit_pyro(model), (logs + dist.HalfNormal(1.0).log_prob(spreads)).logsumexp(0) + math.log(0.01)


def two_peaks():
    def log_prob(x):
        return torch.logaddexp(dist.Normal(-3.0, 0.1).log_prob(x).sum(), 1 + dist.Normal(2.0, 0.3).log_prob(x).sum())

    return exact.fit(fbgvi.from_log_prob(log_prob, 2)), math.log(1 + math.e)


def three_labels():
    clusters = torch.tensor([-9.0, 0.0, 11.0])[:, None] + torch.randn(3, 10)

    def model():
        centres = pyro.sample("centres", dist.Normal(0.0, 10.0).expand([3]).to_event(1))
        with pyro.plate("rows", 30):
            label = pyro.sample("label", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(centres[label], 1.0), obs=clusters.flatten())

    # The clusters are so far apart that each labelling is a product of three conjugate models.
    one_labelling = dist.MultivariateNormal(torch.zeros(10), torch.eye(10) + 100).log_prob(clusters).sum()
    return exact.fit_pyro(model), one_labelling - 30 * math.log(3) + math.log(6)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (regression, "Gaussian"),
        (rare_counts, "importance sampling"),
        (correlations_that_the_fit_lacks, "HMC"),
        (centred_hierarchy, "conditional Gaussian and importance sampling"),
        (two_peaks, "mixture"),
        (three_labels, "Gaussian"),
    ],
)
def test_the_evidence_is_right_and_is_saved(problem, method, tmp_path):
    posterior, evidence = problem()
    answer = posterior.refine(0, False)
    assert answer.method == method
    assert answer.log_evidence_se < 0.1
    assert abs(answer.log_evidence - float(evidence)) < 4 * answer.log_evidence_se + 1e-4
    assert f"{answer.log_evidence:.3f} ±" in str(answer)
    answer.save(tmp_path / "answer.pt")
    loaded = fbgvi.load(tmp_path / "answer.pt", posterior.potential)
    assert (loaded.log_evidence, loaded.log_evidence_se) == (answer.log_evidence, answer.log_evidence_se)
