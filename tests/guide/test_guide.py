import copy
import io
import pickle

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import init_to_sample, init_to_value
from pyro.infer.reparam import NeuTraReparam
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact


def fitted(model, *args, **options):
    guide = fbgvi.AutoFBGVI(model, seed=0, progress=False, **options)
    assert guide.fit(*args).converged
    return guide


def nested(outcomes=None):
    base = pyro.sample("base", dist.Normal(torch.zeros(2), 3.0).to_event(1))
    with pyro.plate("groups", 3, dim=-2):
        shift = pyro.sample("shift", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", 4, dim=-1):
            pyro.sample("y", dist.Normal(base + shift, 1.0).to_event(1), obs=outcomes)


def broadcasting(features, outcomes=None):
    weights = pyro.sample("w", dist.Normal(torch.zeros(2), 5.0).to_event(1))
    pyro.deterministic("contrast", weights[..., 0] - weights[..., 1], event_dim=0)
    with pyro.plate("rows", len(features)):
        pyro.sample("y", dist.Normal((features * weights).sum(-1), 1.0), obs=outcomes)


def constrained():
    """Normalised, and so its ELBO is near zero."""
    cap = pyro.sample("cap", dist.LogNormal(1.0, 0.5))
    with pyro.plate("groups", 2):
        pyro.sample("level", dist.AffineBeta(40.0, 40.0, 0.0, cap))
        pyro.sample("shares", dist.Dirichlet(torch.tensor([30.0, 50.0, 20.0])))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_shapes(parallel):
    draws = Predictive(nested, guide=fitted(nested, torch.randn(3, 4, 2)), num_samples=7, parallel=parallel)()
    assert {name: x.shape for name, x in draws.items()} == {
        "base": (7, 1, 1, 2),
        "shift": (7, 3, 1, 2),
        "y": (7, 3, 4, 2),
    }


@pytest.mark.parametrize(
    ("model", "parallel"), [(exact.regression, False), (broadcasting, False), (broadcasting, True)]
)
def test_predictions_on_new_data(model, parallel):
    (features, outcomes), new = exact.regression_data(10, 2), 3 * torch.randn(4, 2)
    draws = Predictive(model, guide=fitted(model, features, outcomes), num_samples=1500, parallel=parallel)(new)["y"]
    target = exact.linear_posterior(features, outcomes, 1.0, 5.0)
    sds = (1 + (new @ target.scale_tril).square().sum(1)).sqrt()
    exact.assert_moments(draws.mean(0), draws.std(0), new @ target.mean, sds, 0.1)


def test_a_matrix_product_beside_a_plated_latent():
    def model(features, outcomes=None):
        with pyro.plate("groups", 2):
            pyro.sample("effect", dist.Normal(0.0, 1.0))
        exact.regression(features, outcomes)

    guide = fitted(model, *exact.regression_data(10, 3))
    assert Predictive(model, guide=guide, num_samples=5)(torch.randn(4, 3))["y"].shape == (5, 4)


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("family", ["dense", "diagonal"])
def test_trace_elbo_sees_every_jacobian(vectorize, family):
    elbo = Trace_ELBO(num_particles=200, vectorize_particles=vectorize)
    assert elbo.loss(constrained, fitted(constrained, family=family)) == pytest.approx(0, abs=0.08)


def test_trace_elbo_with_missing_data():
    outcomes, seen = torch.tensor([0.5, 1.0, -0.3]).exp(), torch.tensor([True, False, True])

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.LogNormal(mu, 1.0), obs=outcomes, obs_mask=seen)

    evidence = dist.MultivariateNormal(torch.zeros(2), 1 + torch.eye(2)).log_prob(outcomes[seen].log()) - 0.2
    assert Trace_ELBO().loss(model, fitted(model)) == pytest.approx(-evidence.item(), abs=0.02)


def test_quantiles_are_marginal():
    guide, levels = fitted(constrained), [0.1, 0.5, 0.9]
    found = guide.quantiles(levels)
    shares = scipy.stats.beta([30, 50, 20], [70, 50, 80]).ppf(torch.tensor(levels)[:, None])
    assert_close(found["shares"][:, 1], torch.tensor(shares), rtol=0, atol=0.004)
    assert_close(found["cap"], dist.LogNormal(1.0, 0.5).icdf(torch.tensor(levels)), rtol=0.01, atol=0)
    level = dist.LogNormal(1.0, 0.5).sample((100_000,)) * dist.Beta(40.0, 40.0).sample((100_000,))
    assert_close(found["level"][:, 0], level.quantile(torch.tensor(levels)), rtol=0.02, atol=0)
    assert_close(guide.median(), {name: values[1] for name, values in found.items()})


def test_quantiles_through_a_decreasing_map():
    def model():
        debt = pyro.sample("debt", dist.ImproperUniform(dist.constraints.less_than(0.0), (), ()))
        pyro.factor("prior", dist.LogNormal(0.0, 1.0).log_prob(-debt))

    expected = -dist.LogNormal(0.0, 1.0).icdf(torch.tensor([0.9, 0.2]))
    assert_close(fitted(model).quantiles([0.1, 0.8])["debt"], expected, rtol=0.01, atol=0)


def test_the_unconstrained_posterior():
    features, outcomes = exact.regression_data(10, 2)
    guide, target = fitted(exact.regression, features, outcomes), exact.linear_posterior(features, outcomes, 1.0, 5.0)
    assert torch.distributions.kl_divergence(guide.get_posterior(), target) < 1e-4
    assert guide.sample_latent().shape == (2,)
    assert not pyro.get_param_store().keys()


def through_a_state_dict(guide):
    file = io.BytesIO()
    torch.save(guide.state_dict(), file)
    file.seek(0)
    new = fbgvi.AutoFBGVI(guide.model)
    new.load_state_dict(torch.load(file, weights_only=True))
    return new


@pytest.mark.parametrize("restore", [through_a_state_dict, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("picklable", [False, True])
def test_a_restored_guide_matches_and_shares_nothing(restore, picklable):
    guide = fitted(constrained) if picklable else fitted(lambda n: pyro.sample("p", dist.Beta(n, 30.0)), 20.0)
    before, other = guide.median(), restore(guide)
    assert_close(other.median(), before, rtol=0, atol=0)
    assert other().keys() == before.keys()
    with torch.no_grad():
        other.gaussian.mean += 1
    assert_close(guide.median(), before, rtol=0, atol=0)
    assert guide.model is not None


def test_two_guides_and_a_refit():
    features, outcomes = exact.regression_data(10, 2)
    one, other = fitted(exact.regression, features, outcomes), fitted(exact.regression, features, -outcomes)
    assert_close(one.median()["w"], -other.median()["w"], rtol=0, atol=0.01)
    with pytest.raises(fbgvi.FBGVIError, match="NaN"):
        one.fit(features, outcomes * torch.nan)
    assert_close(one.median()["w"], -other.median()["w"], rtol=0, atol=0.01)
    one.fit(features, -outcomes)
    assert_close(one.median(), other.median())


def test_it_follows_to():
    assert {x.dtype for x in fitted(nested, torch.randn(3, 4, 2)).float().median().values()} == {torch.float32}


def test_misuse_says_what_to_do():
    guide = fbgvi.AutoFBGVI(constrained)
    for use in (guide.median, guide.get_posterior, guide.sample_latent, guide.diagnose):
        with pytest.raises(fbgvi.FBGVIError, match=r"guide\.fit"):
            use()
    with pytest.raises(fbgvi.FBGVIError, match="no option 'lr_decay'"):
        fbgvi.AutoFBGVI(constrained, lr_decay=3)
    with pytest.raises(fbgvi.FBGVIError, match="rank= needs"):
        fbgvi.AutoFBGVI(constrained, rank=3, family="dense")
    with pytest.raises(fbgvi.FBGVIError, match="not saved by"):
        guide.load_state_dict({"loc": torch.zeros(2)})
    guide()
    with pytest.warns(fbgvi.FBGVIWarning, match="not been trained"):
        guide.median()


def square_root():
    root = pyro.sample("root", dist.Normal(1.0, 3.0))
    pyro.sample("square", dist.Normal(root**2, 0.3), obs=torch.tensor(16.0))


@pytest.mark.parametrize(("start", "root"), [(init_to_value(values={"root": -2.0}), -4.0), (init_to_sample, 4.0)])
def test_only_a_start_with_values_picks_the_mode(start, root):
    assert fitted(square_root, init_loc_fn=start).median()["root"] == pytest.approx(root, abs=0.01)


def test_a_block_picks_sites_and_hides_no_data():
    outcomes = torch.randn(3, 4, 2)
    part, whole = fitted(poutine.block(nested, expose=["shift"]), outcomes), fitted(nested, outcomes)
    assert_close(part.median(), {"shift": whole.median()["shift"]}, rtol=0, atol=0.02)
    assert list(part()) == ["shift"]


def test_neutra_whitens_the_posterior():
    features, outcomes = exact.regression_data(10, 2)
    neutra = NeuTraReparam(fitted(exact.regression, features, outcomes))
    model, white = neutra.reparam(exact.regression), torch.randn(5, 2)
    traces = [
        poutine.trace(poutine.condition(model, {"w_shared_latent": z})).get_trace(features, outcomes) for z in white
    ]
    excess = torch.stack([trace.log_prob_sum() for trace in traces]) + white.square().sum(1) / 2
    assert excess.std() < 0.02
    assert_close(neutra.transform_sample(white)["w"], torch.stack([trace.nodes["w"]["value"] for trace in traces]))
