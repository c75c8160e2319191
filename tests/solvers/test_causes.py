import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit, fit_pyro


def flat(name, size):
    return pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), (size,)))


@pytest.fixture(params=[torch.float64, torch.float32])
def each_dtype(request):
    torch.set_default_dtype(request.param)


def test_a_site_with_no_density(each_dtype):
    def model():
        pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("drift", dist.Normal(0.0, 1.0).mask(False))

    with pytest.raises(fbgvi.FBGVIError, match="nothing constrains 'drift'"):
        fit_pyro(model)


def test_collinear_predictors_under_flat_priors(each_dtype):
    features, outcomes = exact.regression_data(50, 2)
    features = torch.cat([features, 2 * features[:, :1]], 1)

    def model():
        sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
        pyro.sample("y", dist.Normal(features @ flat("beta", 3), sigma).to_event(1), obs=outcomes)

    with pytest.raises(fbgvi.FBGVIError, match=r"improper.*'beta'.*proper prior"):
        fit_pyro(model)


@pytest.mark.parametrize("separation", ["complete", "by one dummy"])
def test_separable_logistic_data(each_dtype, separation):
    features, labels = exact.logistic_data(60, 3)
    if separation == "complete":
        labels = (features.sum(1) > 0).to(labels)
    else:
        features[:, 0] = labels * (torch.arange(60) < 20)

    def model():
        pyro.sample("y", dist.Bernoulli(logits=features @ flat("beta", 3)).to_event(1), obs=labels)

    with pytest.raises(fbgvi.FBGVIError, match=r"improper.*'beta'"):
        fit_pyro(model)


def test_a_very_vague_prior_is_still_proper():
    target = dist.Normal(torch.zeros(2), torch.tensor([1.0, 1e12]))
    exact.assert_gaussian(fit(fbgvi.from_log_prob(lambda x: target.log_prob(x).sum(), 2)).gaussian, target)


def test_too_few_digits_suggests_float64(float32):
    potential = fbgvi.from_log_prob(lambda x: -((x - 1e4) / 1e-4).square().sum() / 2, torch.zeros(1))
    with pytest.warns(fbgvi.FBGVIWarning, match="float64"):
        assert not fit(potential).converged


@pytest.mark.parametrize(
    ("log_prob", "cause"),
    [
        (lambda x: (-(x**2) / 2 - 3.0 * (x > 0.3)).sum(), "not differentiable"),
        (lambda x: (-(x**2) / 2 + 2 * x.detach()).sum(), "not differentiable"),
        (lambda x: torch.where(x > -0.5, -(x**2) / 2, -torch.inf).sum(), "not finite in the tails"),
    ],
)
def test_a_gradient_that_hides_part_of_the_density_is_not_converged(log_prob, cause):
    with pytest.warns(fbgvi.FBGVIWarning, match=cause):
        assert not fit(fbgvi.from_log_prob(log_prob, 1)).converged


def test_a_symmetry_ends_the_fit_early():
    factors = torch.randn(20, 2) @ torch.randn(2, 4) * 2 + 0.3 * torch.randn(20, 4)

    def log_prob(point):
        prior = -(point["scores"].square().sum() + point["loadings"].square().sum() / 4) / 2
        return prior - (point["scores"] @ point["loadings"] - factors).square().sum() / 0.18

    potential = fbgvi.from_log_prob(log_prob, {"scores": torch.zeros(20, 2), "loadings": torch.zeros(2, 4)})
    with pytest.warns(fbgvi.FBGVIWarning, match="ELBO is final.*'loadings'"):
        posterior = fit(potential)
    draws, (left, values, right) = posterior.sample(2000, seed=0), torch.linalg.svd(factors, full_matrices=False)
    assert (posterior.status, potential.num_gradients < 400_000) == ("flat", True)
    assert ((draws["scores"] @ draws["loadings"]).mean(0) - left[:, :2] * values[:2] @ right[:2]).abs().max() < 0.2
