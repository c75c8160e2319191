import contextlib
import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit_pyro
from torch_fbgvi.engine.calls import user_code
from torch_fbgvi.prediction.repeating import for_each_draw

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


# In the models below each row has a latent of sd 2 and noise of sd 1, so that its posterior is 0.8 y ± 0.8^½.
DOSES = torch.tensor([0.5, -1.0, 2.0, 1.5], dtype=torch.float64)
RESIDUALS = torch.tensor([5.0, -5.0, 4.0, -4.0], dtype=torch.float64)
NEW_DOSES = torch.tensor([10.0, 20.0, 30.0, 40.0], dtype=torch.float64)


def measurement_error(doses, y=None):
    with pyro.plate("rows", len(doses)):
        pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(doses, 2.0)), 1.0), obs=y)


def overdispersion(doses, y=None):
    with pyro.plate("rows", len(doses)):
        pyro.sample("y", dist.Normal(doses + pyro.sample("own", dist.Normal(0.0, 2.0)), 1.0), obs=y)


def without_a_plate(doses, y=None):
    own = pyro.sample("own", dist.Normal(doses, 2.0).to_event(1))
    pyro.sample("y", dist.Normal(own, 1.0).to_event(1), obs=y)


def two_layers(doses, y=None):
    with pyro.plate("rows", len(doses)):
        own = pyro.sample("own", dist.Normal(pyro.sample("deeper", dist.Normal(0.0, 2**0.5)), 2**0.5))
        pyro.sample("y", dist.Normal(doses + own, 1.0), obs=y)


def in_a_loop(doses, y=None):
    for row, dose in enumerate(doses):
        own = pyro.sample(f"own_{row}", dist.Normal(0.0, 2.0))
        pyro.sample(f"y_{row}", dist.Normal(dose + own, 1.0), obs=None if y is None else y[row])


def assert_rows(draws, kept, new):
    """The outcomes are those of the `kept` first rows of the fit, and then those of rows with `new` doses."""
    y = draws["y"] if "y" in draws else torch.stack([x for name, x in draws.items() if name.startswith("y_")], 1)
    means = torch.cat([(DOSES + 0.8 * RESIDUALS)[:kept], new])
    variances = torch.cat([torch.full((kept,), 1.8), torch.full_like(new, 5.0)])
    exact.assert_moments(y.mean(0), y.std(0), means, variances.sqrt(), 0.1)


@pytest.mark.parametrize("model", [measurement_error, overdispersion, without_a_plate, two_layers, in_a_loop])
def test_a_rows_own_latent_is_kept_only_for_that_row(model):
    predict = functools.partial(fit_pyro(model, DOSES, DOSES + RESIDUALS).predict, num_draws=2000, seed=0)
    assert_rows(predict(NEW_DOSES[:3]), 0, NEW_DOSES[:3])
    assert_rows(predict(NEW_DOSES[:1].numpy()), 0, NEW_DOSES[:1])
    assert_rows(predict(DOSES), 4, NEW_DOSES[:0])
    assert_rows(predict(torch.cat([DOSES, NEW_DOSES])), 4, NEW_DOSES)


def test_other_inputs_for_as_many_rows_are_ambiguous_until_redraw_settles_it():
    predict = functools.partial(fit_pyro(overdispersion, DOSES, DOSES + RESIDUALS).predict, num_draws=2000, seed=0)
    with pytest.warns(fbgvi.FBGVIWarning, match=r"'own' are drawn anew.*redraw="):
        assert_rows(predict(NEW_DOSES), 0, NEW_DOSES)
    assert_rows(predict(DOSES, redraw=["own"]), 0, DOSES)
    assert_rows({"y": predict(DOSES + 7, redraw={"own": False})["y"] - 7}, 4, DOSES[:0])
    with pytest.raises(fbgvi.FBGVIError, match=r"'typo'.*'own'"):
        predict(DOSES, redraw="typo")


def test_coefficients_are_kept_even_if_there_are_as_many_as_rows():
    features, outcomes = exact.regression_data(3, 3)
    posterior = fit_pyro(exact.regression, features, outcomes)
    assert_close(posterior.predict(torch.randn(2, 3), seed=0)["w"], posterior.sample(100, seed=0)["w"])


def test_a_series_of_steps_warns_if_the_call_does_not_begin_with_its_days():
    def model(doses, y=None):
        with pyro.plate("days", len(doses)):
            level = pyro.sample("step", dist.Normal(0.0, 1.0)).cumsum(-1)
            pyro.sample("y", dist.Normal(doses + level, 1.0), obs=y)

    posterior = fit_pyro(model, DOSES, RESIDUALS)
    longer = posterior.predict(torch.cat([DOSES, NEW_DOSES]), seed=0)
    assert_close(longer["step"][:, :4], posterior.sample(100, seed=0)["step"])
    with pytest.warns(fbgvi.FBGVIWarning, match="'step' keep their posterior"):
        posterior.predict(NEW_DOSES[:2])


def test_a_plate_of_multivariate_effects_grows_but_an_event_does_not():
    def model(size, width, y=None):
        with pyro.plate("groups", size):
            shares = pyro.sample("shares", dist.Dirichlet(torch.ones(width)))
            pyro.sample("y", dist.Normal(shares[..., 0], 0.1), obs=y)

    posterior = fit_pyro(model, 2, 3, torch.tensor([0.6, 0.7]))
    shares = posterior.predict(3, 3, num_draws=300, seed=0)["shares"]
    assert_close(shares[:, :2], posterior.sample(300, seed=0)["shares"])
    exact.assert_moments(shares[:, 2].mean(0), shares[:, 2].std(0), 1 / 3, 18**-0.5, 0.2)
    with pytest.raises(fbgvi.FBGVIError, match="'shares' had the shape"):
        posterior.predict(2, 4)


def hierarchy(y=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", 2):
        effect = pyro.sample("effect", dist.Normal(mean, 2.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


@pytest.mark.parametrize("handler", [poutine.do, poutine.condition])
def test_a_value_that_a_handler_sets_reaches_the_latents_below_it(handler):
    posterior = fit_pyro(hierarchy, torch.randn(3, 2))
    with handler(data={"mean": torch.tensor(20.0)}):
        draws = posterior.predict(num_draws=2000, seed=0)
    assert draws["mean"].unique().tolist() == [20.0]
    exact.assert_moments(draws["y"].mean(0), draws["y"].std(0), 20.0, 5**0.5, 0.1)


def test_uncondition_replicates_data_that_the_model_holds():
    outcomes = torch.randn(3, 2)
    posterior = fit_pyro(lambda: hierarchy(outcomes))
    with poutine.uncondition():
        draws = posterior.predict(num_draws=2000, seed=0)
    noise = draws["y"] - draws["effect"][:, None]
    exact.assert_moments(noise.mean(0), noise.std(0), 0.0, 1.0, 0.1)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_condition_of_the_fit_keeps_its_parameters_and_drops_its_data(wrapped):
    def model(features, y=None):
        exact.regression(features, y, noise=pyro.sample("noise", dist.HalfNormal(100.0)))

    features, outcomes = exact.regression_data(20, 1)
    handler = poutine.condition(data={"y": outcomes, "noise": torch.tensor(1.0)})
    with contextlib.nullcontext() if wrapped else handler:
        potential = fbgvi.from_pyro(handler(model) if wrapped else model, features)
    posterior = exact.fit(potential)
    for new in (features, features[:2] + 1):
        draws = posterior.predict(new, num_draws=2000, seed=0)
        noise = draws["y"] - draws["w"] @ new.T
        exact.assert_moments(noise.mean(0), noise.std(0), 0.0, 1.0, 0.1)
    held_out = posterior.log_likelihood(features, outcomes + 1, num_draws=5, seed=0)["y"]
    assert_close(held_out, dist.Normal(posterior.sample(5, seed=0)["w"] @ features.T, 1.0).log_prob(outcomes + 1))


def test_data_of_the_wrong_shape_is_predicted_with_a_warning():
    features, outcomes = exact.regression_data(20, 1)
    posterior = fit_pyro(lambda features: exact.regression(features, outcomes), features)
    with pytest.warns(fbgvi.FBGVIWarning, match="'y' has not the shape"):
        assert posterior.predict(features[:3])["y"].shape == (100, 3)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda rate: dist.Binomial(10, logits=rate),
        lambda rate: dist.NegativeBinomial(3.0, logits=rate),
        lambda rate: dist.StudentT(8 * rate),
        lambda rate: dist.Laplace(rate, 1.0),
        lambda rate: dist.Beta(rate, 2.0),
    ],
)
@pytest.mark.filterwarnings("error")
def test_each_draw_gets_noise_of_its_own(likelihood):
    def of_draw(values):
        return {"shared": likelihood(torch.ones(2))(), "own": likelihood(values["rate"])()}

    with user_code(grad=False, seed=0):
        found = for_each_draw(of_draw, {"rate": torch.ones(1000, 2)}, 1000)
    target = likelihood(torch.ones(2))
    for draws in found.values():
        exact.assert_moments(draws.mean(0), draws.std(0), target.mean, target.stddev, 0.15)


def test_groups_with_other_predictors_are_drawn_anew_with_a_warning():
    def model(doses, y=None):
        with pyro.plate("groups", len(doses)):
            effect = pyro.sample("effect", dist.Normal(doses, 2.0))
            with pyro.plate("visits", 2):
                pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    posterior = fit_pyro(model, DOSES, torch.randn(2, 4))
    with pytest.warns(fbgvi.FBGVIWarning, match="'effect' are drawn anew"):
        draws = posterior.predict(NEW_DOSES[:2], num_draws=2000, seed=0)
    assert_rows({"y": draws["y"][:, 0]}, 0, NEW_DOSES[:2])


def test_a_model_may_differentiate_in_its_own_latents():
    def model(y=None):
        place = pyro.sample("place", dist.Normal(0.0, 1.0))
        (force,) = torch.autograd.grad(place**2, place, create_graph=True)
        pyro.sample("y", dist.Normal(pyro.deterministic("force", force), 1.0), obs=y)

    with pytest.warns(fbgvi.FBGVIWarning, match="vmap"):
        potential = fbgvi.from_pyro(model, torch.tensor(1.0))
    draws = exact.fit(potential, tolerance=0.2).predict(num_draws=3)
    assert_close(draws["force"], 2 * draws["place"])
