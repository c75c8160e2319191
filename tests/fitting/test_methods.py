import math

import pyro
import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit


@pytest.fixture
def banana():
    return fbgvi.from_log_prob(exact.banana, 2)


def test_the_papers_gaussian_target(device):
    target = exact.gaussian_target(10, 1e9)
    moved = MultivariateNormal(target.mean.to(device), scale_tril=target.scale_tril.to(device))
    posterior = fit(fbgvi.from_log_prob(moved.log_prob, torch.zeros(10, device=device)))
    assert posterior.converged
    assert posterior.sample(3).device == device
    assert exact.kl_to(posterior.gaussian, target) < 1e-3
    assert posterior.elbo == pytest.approx(0, abs=1e-3)


def test_a_seed_repeats_the_fit_and_leaves_the_globals_alone(float32):
    data = [x.double() for x in exact.regression_data(20, 2)]
    before = torch.get_rng_state()
    with pyro.validation_enabled(True):
        one, other = (exact.fit_pyro(exact.regression, *data) for _ in range(2))
        one.sample(5, seed=0), one.sample(5, corrected=True, seed=0), one.summary(), one.diagnose()
        one.nuts(20, seed=0, progress=False), one.to_arviz(5)
        assert pyro.distributions.is_validation_enabled()
        assert torch.distributions.Distribution._validate_args
    assert torch.equal(one.gaussian.factor, other.gaussian.factor)
    assert torch.equal(before, torch.get_rng_state())
    assert torch.get_default_dtype() == torch.float32
    assert not pyro.get_param_store().keys()


def test_a_spent_budget_warns_and_says_why(banana):
    with pytest.warns(fbgvi.FBGVIWarning, match="ran out of steps") as caught:
        posterior = fit(banana, max_steps=3)
    assert caught[0].filename == exact.__file__
    assert (posterior.status, posterior.converged, len(posterior.history)) == ("max_steps", False, 3)
    assert "max_steps" in repr(posterior)


def test_too_few_draws_for_the_tolerance(banana):
    with pytest.warns(fbgvi.FBGVIWarning, match="Monte Carlo error"):
        assert fit(banana, tolerance=1e-4, max_draws=256).status == "max_draws"


def test_the_callback_sees_each_step_and_can_stop(banana):
    seen = []
    with pytest.warns(fbgvi.FBGVIWarning, match="callback"):
        posterior = fit(banana, callback=lambda now: seen.append(now) or len(seen) == 4)
    assert [len(now.history) for now in seen] == [1, 2, 3, 4]
    assert posterior.status == "stopped"
    assert torch.equal(posterior.gaussian.mean, seen[-1].gaussian.mean)


def test_ctrl_c_leaves_the_current_iterate():
    seen = []

    def log_prob(x):
        if len(seen) == 3:
            raise KeyboardInterrupt
        return exact.banana(x)

    with pytest.warns(fbgvi.FBGVIWarning, match="interrupted"):
        posterior = fit(fbgvi.from_log_prob(log_prob, 2), callback=seen.append)
    assert (posterior.status, posterior.converged) == ("interrupted", False)
    assert torch.equal(posterior.gaussian.factor, seen[-1].gaussian.factor)


def test_a_warm_start_saves_steps_and_is_left_unchanged():
    potential = fbgvi.from_log_prob(lambda x: exact.skewed(1e-3 * x - 20), 2)
    cold = fit(potential)
    mean = cold.gaussian.mean.clone()
    warm = fit(potential, init=cold, seed=1)
    assert warm.converged
    assert len(warm.history) < len(cold.history) / 2
    assert torch.equal(cold.gaussian.mean, mean)


def test_the_progress_bar(banana, capsys):
    fit(banana)
    assert capsys.readouterr() == ("", "")
    fit(banana, progress=True)
    assert "ELBO" in capsys.readouterr().err


def test_it_works_under_no_grad():
    with torch.no_grad():
        posterior = fit(fbgvi.from_log_prob(lambda x: -(x - 2).square().sum() / 2, 1))
    assert_close(posterior.gaussian.mean.item(), 2.0, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 0},
        {"tolerance": math.nan},
        {"max_steps": 0},
        {"max_steps": 2.5},
        {"max_draws": -1},
        {"seed": -1},
        {"lr": 0},
        {"family": "full"},
        {"precondition": False},
        {"resume": True},
        {"estimator": "hessian"},
        {"callback": 3},
        {"init": [0, 0]},
        {"init": fbgvi.GaussianVariational(3)},
    ],
    ids=str,
)
def test_a_bad_option_is_named(banana, options):
    with pytest.raises(fbgvi.FBGVIError, match=next(iter(options))):
        fit(banana, **options)


def test_a_bare_model_is_refused():
    with pytest.raises(fbgvi.FBGVIError, match="from_pyro"):
        fit(exact.eight_schools)


def test_a_dense_fit_beyond_memory_is_refused():
    with pytest.raises(fbgvi.FBGVIError, match=r'limit is d = .*family="diagonal"'):
        fit(fbgvi.from_log_prob(lambda x: -x @ x, 500_000), family="dense")
