import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact

USES = [
    lambda posterior: posterior.refine(0, False),
    lambda posterior: posterior.diagnose(),
    lambda posterior: posterior.to_arviz(10),
    lambda posterior: posterior.log_likelihood(num_draws=2),
    lambda posterior: posterior.sample(10, corrected=True),
    lambda posterior: posterior.nuts(1),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_answer_refuses_data_that_has_changed_until_it_is_put_back(dtype, tmp_path):
    features, outcomes = (x.to(dtype) for x in exact.regression_data(200, 2))
    posterior = exact.fit_pyro(exact.regression, features, outcomes)
    refined, before = posterior.refine(0, False), outcomes.clone()
    outcomes[0] += 3
    for use in USES:
        with pytest.raises(fbgvi.FBGVIError, match="data has changed"):
            use(posterior)
    with pytest.raises(fbgvi.FBGVIError, match="data has changed"):
        refined.to_arviz(10)
    assert posterior.predict(features[:3])["y"].shape == (100, 3)

    posterior.save(tmp_path / "fit.pt")
    with pytest.raises(fbgvi.FBGVIError, match="different data"):
        fbgvi.load(tmp_path / "fit.pt", posterior.potential)
    outcomes.copy_(before)
    assert fbgvi.load(tmp_path / "fit.pt", posterior.potential).diagnose().reliable


def test_data_of_another_shape_is_a_change_too():
    centre = torch.zeros(2)
    posterior = exact.fit(fbgvi.from_log_prob(lambda x: -(x - centre).square().sum(), 2))
    centre = torch.zeros(3)
    with pytest.raises(fbgvi.FBGVIError, match="data has changed"):
        posterior.diagnose()


def test_a_prediction_says_so_if_the_fits_latents_no_longer_suit_the_data():
    centres = torch.zeros(2)
    posterior = exact.fit_pyro(lambda: pyro.sample("x", dist.Normal(centres, 1.0).to_event(1)))
    centres = torch.zeros(3)
    with pytest.raises(fbgvi.FBGVIError, match="data has changed"):
        posterior.predict()


def test_a_gaussian_that_the_user_has_moved_is_judged_as_it_is():
    posterior = exact.fit(fbgvi.from_log_prob(lambda x: -x.square().sum(), 2))
    with torch.no_grad():
        posterior.gaussian.mean.add_(1.0)
    assert not posterior.diagnose().reliable
