import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import assert_site, fit_pyro, location_posterior


def test_nested_and_sequential_plates():
    outcomes = torch.randn(2, 3, 4) + 1

    def model():
        groups, rows = pyro.plate("groups", 3, dim=-2), pyro.plate("rows", 4, dim=-1)
        for i in pyro.plate("arms", 2):
            with groups:
                effect = pyro.sample(f"effect {i}.<b>", dist.Normal(0.0, 1.0))
                with rows:
                    pyro.sample(f"y{i}", dist.Normal(effect, 1.0), obs=outcomes[i])

    assert_site(fit_pyro(model), "effect 1.<b>", outcomes[1].sum(1, keepdim=True) / 5, 5**-0.5)


def test_scale_and_condition():
    outcomes = 2 + torch.randn(10)

    def model():
        mu, noise = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("rows", 10), poutine.scale(scale=4.0):
            pyro.sample("y", dist.Normal(mu, noise), obs=outcomes)

    posterior = fit_pyro(poutine.condition(model, {"noise": torch.tensor(3.0)}))
    assert_site(posterior, "mu", *location_posterior(outcomes, noise=1.5))
    assert posterior.potential.dim == 1


@pytest.mark.parametrize("filler", [torch.nan, -999.0])
@pytest.mark.parametrize("style", ["handler", "method", "obs_mask"])
def test_masked_gaps(style, filler):
    seen = torch.arange(24) % 4 != 0
    outcomes = torch.where(seen, 2 + torch.randn(24), filler)

    def model():
        likelihood = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 5.0)), 1.0)
        with pyro.plate("rows", 24), poutine.mask(mask=seen if style == "handler" else True):
            fn = likelihood.mask(seen) if style == "method" else likelihood
            pyro.sample("y", fn, obs=outcomes, obs_mask=seen if style == "obs_mask" else None)

    posterior, (mean, sd) = fit_pyro(model), location_posterior(outcomes[seen])
    assert_site(posterior, "mu", mean, sd)
    if style == "obs_mask":
        imputed = posterior.sample(4000)["y"]
        assert (imputed[:, seen] == outcomes[seen]).all()
        exact.assert_moments(imputed[:, ~seen].mean(0), imputed[:, ~seen].std(0), mean, (1 + sd**2) ** 0.5, 0.1)


def test_a_nan_predictor_in_a_masked_row():
    features, outcomes = exact.regression_data(30, 2)
    features[:5] = outcomes[:5] = torch.nan

    def model(features, outcomes):
        weights = pyro.sample("w", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        with pyro.plate("rows", 30), poutine.mask(mask=~outcomes.isnan()):
            pyro.sample("y", dist.Normal(features @ weights, 1.0), obs=outcomes)

    target = exact.linear_posterior(features[5:], outcomes[5:], 1.0, 5.0)
    assert_site(fit_pyro(model, features, outcomes), "w", target.mean, target.stddev)


def test_factor_and_deterministic():
    def model():
        pair = pyro.sample("pair", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.factor("tie", -4 * (pyro.deterministic("gap", pair[0] - pair[1]) - 1) ** 2)

    posterior = fit_pyro(model)
    assert_site(posterior, "gap", 8 / 8.5, 8.5**-0.5)
    assert set(posterior.sample(1)) == {"pair", "gap"}


def test_reparam_draws_carry_the_original_site():
    posterior = fit_pyro(poutine.reparam(exact.funnel, {"x": LocScaleReparam(0.0)}))
    assert_site(posterior, "v", 0.0, 3.0)
    draws = posterior.sample(10)
    torch.testing.assert_close(draws["x"], draws["x_decentered"] * (draws["v"][:, None] / 2).exp())


def test_a_pyro_module():
    features, outcomes = exact.regression_data(40, 2)

    class Network(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer = PyroModule[torch.nn.Linear](2, 1, bias=False)
            self.layer.weight = PyroSample(dist.Normal(torch.zeros(1, 2), 2.0).to_event(2))

        def forward(self):
            pyro.sample("y", dist.Normal(self.layer(features)[:, 0], 1.0).to_event(1), obs=outcomes)

    target = exact.linear_posterior(features, outcomes, 1.0, 2.0)
    assert_site(fit_pyro(Network()), "layer.weight", target.mean[None], target.stddev[None])


@pytest.mark.parametrize("style", ["indices", "pyro.subsample", "sequential"])
@pytest.mark.filterwarnings("ignore:vmap cannot")
def test_a_subsampled_plate_gives_the_full_data_posterior(style):
    outcomes = torch.linspace(-3, 9, 23 if style == "sequential" else 403)

    def model():
        likelihood = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 5.0)), 1.0)
        if style == "sequential":
            for count, i in enumerate(pyro.plate("rows", 23, subsample_size=5)):
                pyro.sample(f"y{count}", likelihood, obs=outcomes[i])
            return
        with pyro.plate("rows", 403, subsample_size=40) as rows:
            pyro.sample(
                "y", likelihood, obs=outcomes[rows] if style == "indices" else pyro.subsample(outcomes, event_dim=0)
            )

    q = fit_pyro(model).gaussian
    exact.assert_moments(q.mean, q.stddev, *location_posterior(outcomes), 1e-3)


def test_a_subsampled_sequential_plate_with_sites_named_by_row():
    outcomes = torch.linspace(-3, 9, 23)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        for i in pyro.plate("rows", 23, subsample_size=5):
            pyro.sample(f"y{i}", dist.Normal(mu, 1.0), obs=outcomes[i])

    assert_site(fit_pyro(model), "mu", *location_posterior(outcomes))


def test_two_subsampled_plates():
    outcomes = torch.randn(7, 11).cumsum(0) + torch.arange(11)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", 7, subsample_size=3, dim=-2), pyro.plate("columns", 11, subsample_size=4, dim=-1):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=pyro.subsample(outcomes, event_dim=0))

    assert_site(fit_pyro(model), "mu", *location_posterior(outcomes.flatten()))


def test_an_explicit_subsample_stays():
    outcomes = torch.arange(20.0)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", 20, subsample=torch.arange(5)) as rows:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=outcomes[rows])

    assert_site(fit_pyro(model), "mu", *location_posterior(outcomes[:5], noise=0.5))


def random_effects(outcomes):
    centre = pyro.param("centre", torch.tensor(0.0))
    spread = pyro.param("spread", torch.tensor(1.0), constraint=dist.constraints.positive)
    with pyro.plate("rows", len(outcomes)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(centre, spread)), 1.0), obs=outcomes)


def test_parameters_reach_the_marginal_maximum_likelihood():
    outcomes, bystander = 6 + 3 * torch.randn(12), pyro.param("bystander", torch.tensor(7.0))
    posterior, variance = fit_pyro(random_effects, outcomes), outcomes.var(correction=0) - 1
    assert pyro.param("centre").item() == pytest.approx(outcomes.mean().item(), abs=0.02)
    assert pyro.param("spread").item() == pytest.approx(variance.sqrt().item(), rel=0.01)
    share = variance / (variance + 1)
    assert_site(posterior, "z", outcomes.mean() + share * (outcomes - outcomes.mean()), share.sqrt())
    assert set(pyro.get_param_store()) == {"centre", "spread", "bystander"}
    assert bystander.item() == 7
    assert all(leaf.grad is None for _, leaf in pyro.get_param_store().named_parameters())


def test_parameters_can_be_held_fixed():
    outcomes = 6 + torch.randn(5)
    assert_site(exact.fit(fbgvi.from_pyro(random_effects, outcomes), learn_params=False), "z", outcomes / 2, 0.5**0.5)
    assert pyro.param("centre").item() == 0


@pytest.mark.parametrize("columns", [3, 40])
@pytest.mark.parametrize("style", ["PyroModule", "pyro.module"])
def test_module_parameters_are_learned(style, columns):
    features, outcomes = exact.regression_data(200, columns)
    features = features * torch.logspace(-1, 1, columns)
    layer = torch.nn.Linear(columns, 1, bias=False)

    def model():
        shift = pyro.sample("shift", dist.Normal(0.0, 1e3))
        pyro.sample("y", dist.Normal(layer(features)[:, 0] + shift, 1.0).to_event(1), obs=outcomes)

    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer, self.unused = layer, PyroParam(torch.tensor(1.0))

        def forward(self):
            model()

    posterior = fit_pyro(Model() if style == "PyroModule" else lambda: (pyro.module("layer", layer), model()))
    design = torch.cat([features, torch.ones(200, 1)], 1)
    best, errors = torch.linalg.lstsq(design, outcomes).solution, (design.T @ design).inverse().diagonal().sqrt()
    assert ((layer.weight[0] - best[:-1]).abs() < 0.1 * errors[:-1]).all()
    assert_site(posterior, "shift", best[-1], 200**-0.5)


def test_an_unregistered_parameter_is_not_frozen_silently():
    offset = torch.nn.Parameter(torch.ones(()))
    with pytest.warns(fbgvi.FBGVIWarning, match="held fixed"):
        fbgvi.from_pyro(lambda: pyro.sample("x", dist.Normal(offset, 1.0)))


def test_a_failed_fit_leaves_the_parameters_as_they_were():
    def fail(posterior):
        if len(posterior.history) == 5:
            raise KeyError("a bug")

    with pytest.raises(KeyError):
        exact.fit(fbgvi.from_pyro(random_effects, 6 + torch.randn(5)), callback=fail)
    assert pyro.param("centre").item() == 0


def test_a_parameter_for_each_row_of_a_subsampled_plate():
    outcomes = torch.tensor([1.0, -2.0, 4.0, 0.5, 3.0])

    def model():
        noise = pyro.sample("noise", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 5, subsample_size=2) as rows:
            centres = pyro.param("centres", torch.zeros(5), event_dim=0)
            pyro.sample("y", dist.Normal(centres + noise, 1.0), obs=outcomes[rows])

    torch.testing.assert_close(exact.fit_pyro(model).params["centres"], outcomes, rtol=0, atol=0.02)
