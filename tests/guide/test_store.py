"""The guide's Gaussian in Pyro's param store."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests.guide.test_losses import READINGS, assert_normal, level, run_svi


def chain():
    states = pyro.sample("states", dist.Normal(torch.ones(6), 3.0).to_event(1))
    pyro.factor("steps", -states.diff().square().sum())


@pytest.mark.parametrize("options", [{"family": "dense"}, {"family": "diagonal"}, {"family": "sparse"}, {"rank": 1}])
def test_a_saved_store_restores_every_family(options, tmp_path):
    guide, store = run_svi(chain, fbgvi.AutoFBGVI(chain, **options), steps=12), pyro.get_param_store()
    assert guide.gaussian.family == options.get("family", "low_rank")
    assert_close(pyro.param("AutoFBGVI.scale"), guide.scale)
    assert_close(guide.scale[:, None] * guide.scale_tril, guide.gaussian.scale_tril)
    store.save(tmp_path / "store.pt")
    store.clear()
    store.load(tmp_path / "store.pt")
    restored = fbgvi.AutoFBGVI(chain)
    restored()
    assert restored.gaussian.family == guide.gaussian.family
    assert_close(restored.loc, guide.loc)
    assert_close(restored.gaussian.covariance, guide.gaussian.covariance)


def test_a_guide_follows_an_edit_and_trains_on():
    readings = torch.tensor(READINGS)
    guide = run_svi(level, fbgvi.AutoFBGVI(level), readings, steps=25)
    pyro.param("AutoFBGVI.loc").data.fill_(-3.0)
    assert not guide.converged
    assert guide.median()["mu"] == -3.0
    assert_normal(run_svi(level, guide, readings, steps=30), 1.5, 0.5, 0.01)
    pyro.get_param_store()["AutoFBGVI.scale"] = torch.tensor([-1.0])
    with pytest.raises(fbgvi.FBGVIError, match="not positive"):
        guide.median()


def test_two_guides_of_one_name_keep_their_own_answers():
    readings = torch.tensor(READINGS)
    one, other = fbgvi.AutoFBGVI(level), fbgvi.AutoFBGVI(level)
    for _ in range(3):
        run_svi(level, one, readings, steps=10)
        run_svi(level, other, -readings, steps=10)
    assert_normal(one, 1.5, 0.5, 0.01)
    assert_normal(other, -1.5, 0.5, 0.01)


def test_a_fit_outlasts_an_older_store_and_leaves_it_alone():
    readings = torch.tensor(READINGS)
    guide = run_svi(level, fbgvi.AutoFBGVI(level, progress=False), readings, steps=25)
    guide.fit(-readings)
    assert guide.median()["mu"].item() == pytest.approx(-1.5, abs=0.01)
    assert pyro.param("AutoFBGVI.loc").item() == pytest.approx(1.5, abs=0.01)


def test_a_sparse_fit_stays_sparse_under_svi():
    guide = fbgvi.AutoFBGVI(chain, family="sparse", progress=False)
    covariance = guide.fit().gaussian.covariance
    for _ in range(4):
        assert_close(run_svi(chain, guide, steps=1).gaussian.covariance, covariance, rtol=0.02, atol=0)
