"""Supports that a distribution misreports, arguments that leave their domain, and ordinary kinds of input."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pandas
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.distributions.transforms import AffineTransform, ExpTransform

import torch_fbgvi as fbgvi
from tests import exact, released
from tests.exact import assert_site, fit, fit_pyro


def test_a_stretched_beta_prior_keeps_to_its_interval():
    prior = dist.TransformedDistribution(dist.Beta(30.0, 20.0), [AffineTransform(5.0, -2.0), ExpTransform()])
    guide = fbgvi.AutoFBGVI(lambda: pyro.sample("x", prior.expand([2]).to_event(1)), seed=0, progress=False)
    draws = prior.sample((200_000,))
    assert_site(guide.fit(), "x", draws.mean().expand(2), draws.std())
    assert guide.median()["x"].tolist() == pytest.approx([draws.median().item()] * 2, rel=0.01)


def shifted_gamma(data, shift):
    rate = pyro.sample("rate", dist.Gamma(20.0, 10.0))
    waiting = dist.TransformedDistribution(dist.Gamma(1.0, rate), AffineTransform(shift, 1.0))
    pyro.sample("y", waiting.expand([len(data)]).to_event(1), obs=data)


def test_a_shifted_likelihood_has_its_own_support():
    data, target = torch.tensor([3.5, 4.0, 3.2]), dist.Gamma(23.0, 11.7)
    assert_site(fit_pyro(shifted_gamma, data, 3.0), "rate", target.mean, target.stddev)
    with pytest.raises(fbgvi.FBGVIError, match=r"'y' is outside the support.*3\.2"):
        fit_pyro(shifted_gamma, data, 3.3)


def identity_link():
    risk = pyro.sample("risk", dist.Normal(0.1, 0.3))
    pyro.sample("y", dist.Poisson(risk + 0.1), obs=torch.tensor(0.0))


def identity_link_density(risk):
    return dist.Normal(0.1, 0.3).log_prob(risk) + dist.Poisson(risk + 0.1).log_prob(torch.tensor(0.0))


@pytest.mark.parametrize(
    "build", [lambda: fbgvi.from_pyro(identity_link), lambda: fbgvi.from_log_prob(identity_link_density, 0.5)]
)
def test_an_argument_outside_its_domain_is_flagged(build):
    with pytest.warns(fbgvi.FBGVIWarning, match="rate"):
        posterior = fit(build(), max_draws=4096)
    assert not posterior.diagnose().reliable
    assert posterior.potential.values(torch.tensor([[-0.2], [0.0]])).isfinite().tolist() == [False, True]


def test_a_log_density_validates_its_data():
    counts = torch.tensor([1.0, -3.0])
    with pytest.raises(fbgvi.FBGVIError, match="Poisson is outside its support"):
        fbgvi.from_log_prob(lambda x: dist.Poisson(x.exp()).log_prob(counts.abs() / 2).sum(), 0.0)
    batches = [counts.abs(), counts.abs() + 0.5]
    potential = fbgvi.from_data(lambda x: -(x**2), lambda x, y: dist.Poisson(x.exp()).log_prob(y), batches, 0.0)
    with pytest.raises(fbgvi.FBGVIError, match="outside its support"):
        fit(potential)


def compass(bearings):
    heading = pyro.sample("heading", dist.VonMises(1.0, 0.3))
    pyro.sample("y", dist.VonMises(heading, 0.4).expand([len(bearings)]).to_event(1), obs=bearings)


@pytest.mark.parametrize("count", [1, 200])
def test_an_angle(count, tmp_path):
    bearings = torch.full((count,), 1.3 if count == 1 else -2.0)
    posterior = fit_pyro(compass, bearings)
    posterior.save(tmp_path / "fit.pt")
    draws = fbgvi.load(tmp_path / "fit.pt", fbgvi.from_pyro(compass, bearings)).sample(20_000)["heading"]
    resultant = 0.3 * torch.tensor(1j).exp() + 0.4 * (1j * bearings).exp().sum()
    expected = resultant.sgn() * torch.special.i1e(resultant.abs()) / torch.special.i0e(resultant.abs())
    assert ((1j * draws).exp().mean() - expected).abs() < 0.08


def location(data=None):
    level = pyro.sample("level", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.Normal(level, 1.0), obs=data)


def test_handlers_around_the_call_are_obeyed():
    data = torch.tensor([2.0, 3.0, 4.0, 7.0])
    with poutine.trace(), poutine.condition(data={"y": data}):
        posterior = fit_pyro(location)
    assert_site(posterior, "level", *exact.location_posterior(data))
    potential = fbgvi.from_pyro(location, data)
    with poutine.scale(scale=2.0), pytest.warns(fbgvi.FBGVIWarning, match="handler"):
        fit(potential)


@pytest.mark.parametrize("convert", [np.array, pandas.Series, torch.tensor])
@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8])
def test_arrays_and_integer_labels(convert, dtype):
    def model(dose, cured):
        effect = pyro.sample("effect", dist.Normal(0.0, 0.5))
        pyro.sample("cured", dist.Bernoulli(logits=effect * dose).to_event(1), obs=cured)

    dose, signs = [1.0, 2.0, -1.0], torch.tensor([1.0, 2.0, 1.0])
    moments = exact.grid_moments(
        lambda b: (b[:, None] * signs).sigmoid().log().sum(1) - 2 * b**2, torch.linspace(-3, 3, 300)
    )
    posterior = fit_pyro(model, convert(dose), torch.tensor([1, 1, 0], dtype=dtype))
    assert_site(posterior, "effect", moments[0][0], moments[1][0])


def test_an_empty_plate():
    def model(data):
        level = pyro.sample("level", dist.Normal(1.0, 2.0))
        with pyro.plate("visits", len(data)):
            pyro.sample("y", dist.Normal(level, 1.0), obs=data)

    with pytest.raises(fbgvi.FBGVIError, match="'visits' is empty"):
        fit_pyro(model, torch.zeros(0))


@pytest.mark.parametrize("seed", range(3))
def test_a_float32_beta_binomial(float32, seed):
    successes = dist.BetaBinomial(6.0, 14.0, 50).sample((60,))

    def log_prob(x):
        size = x[..., 1:].exp()
        shapes = size * x[..., :1].sigmoid(), size * (-x[..., :1]).sigmoid()
        return dist.BetaBinomial(*shapes, 50).log_prob(successes).sum(-1) - (1 + x**2 / 9).log().sum(-1)

    moments = exact.grid_moments(
        lambda *x: log_prob(torch.stack(x, -1)),
        torch.linspace(-1.5, 0, 50).double(),
        torch.linspace(1.5, 5, 50).double(),
    )
    posterior = fit(fbgvi.from_log_prob(log_prob, 2), seed=seed)
    assert posterior.converged
    exact.assert_moments(posterior.gaussian.mean, posterior.gaussian.stddev, *moments, 0.1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_posterior_can_be_copied(duplicate):
    other = duplicate(fit_pyro(released.coin))
    assert_site(other, "level", 3.0, 0.5**0.5)
    assert other.diagnose().reliable
    assert set(other.to_arviz(10).observed_data) == {"heads", "reading"}


def test_a_dropped_posterior_frees_its_data():
    features, labels = exact.logistic_data(30, 2)
    fit(fbgvi.from_log_prob(lambda w, x=features: -((x @ w).sigmoid() - labels).square().sum() - w @ w, 2)).summary()
    reference = weakref.ref(features)
    del features
    gc.collect()
    assert reference() is None
