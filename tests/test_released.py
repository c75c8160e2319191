"""Every kind of file that a release wrote still opens. A folder of tests/data is named for a commit or a format."""

import pickle
import shutil
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact, released
from tests.exact import fit

DATA = Path(__file__).parent / "data"
FIRST = DATA / "43fc346"
BOWL_SD = (2 * scipy.special.lambertw(0.5).real) ** 0.5


def assert_coin(posterior):
    exact.assert_site(posterior, "bias", 32 / 104, dist.Beta(32.0, 72.0).stddev)
    exact.assert_site(posterior, "level", 3.0, 0.5**0.5)


def assert_bowl(q, tolerance=0.05):
    exact.assert_moments(q.mean, q.stddev, 3.0, BOWL_SD, tolerance)


@pytest.mark.parametrize("path", [DATA / "posterior-format-1.pt", FIRST / "posterior-dense.pt"])
def test_a_saved_posterior(path):
    posterior = fbgvi.load(path, fbgvi.from_pyro(released.coin))
    assert_coin(posterior)
    assert posterior.history[-1].elbo == posterior.elbo


def test_a_saved_diagonal_posterior():
    q = fbgvi.load(FIRST / "posterior-diagonal.pt", fbgvi.from_log_prob(released.bowl, 3)).gaussian
    assert q.family == "diagonal"
    assert_bowl(q)


def resume(path, folder, potential, **options):
    lengths, saved = [], len(torch.load(path)["history"])
    options.update(checkpoint=shutil.copy(path, folder), callback=lambda now: lengths.append(len(now.history)))
    posterior = fit(potential, resume=True, **options)
    assert lengths[0] == saved + 1
    assert posterior.converged
    return posterior


@pytest.mark.parametrize("path", [DATA / "checkpoint-format-1.pt", FIRST / "checkpoint-parameters.pt"])
def test_a_checkpoint_with_parameters_resumes(path, tmp_path):
    assert_coin(resume(path, tmp_path, fbgvi.from_pyro(released.coin)))


@pytest.mark.parametrize(
    ("name", "dim", "options"),
    [
        ("warm-up", 45, {}),
        ("later-set", 3, {}),
        ("diagonal", 3, {"family": "diagonal"}),
        ("averaging", 3, {"estimator": fbgvi.estimators.Hessian(16)}),
    ],
)
def test_a_checkpoint_resumes(name, dim, options, tmp_path):
    potential = fbgvi.from_log_prob(released.bowl, dim)
    assert_bowl(resume(FIRST / f"checkpoint-{name}.pt", tmp_path, potential, **options).gaussian)


def open_guide(path, model):
    if "whole" in path.name:
        return torch.load(path, weights_only=False)
    guide = fbgvi.AutoFBGVI(model)
    guide.load_state_dict(torch.load(path, weights_only=True))
    return guide


@pytest.mark.parametrize(
    "path", [DATA / "guide-format-1.pt", FIRST / "guide-state-coin.pt", FIRST / "guide-whole-coin.pt"]
)
def test_a_guide(path):
    guide = open_guide(path, released.coin)
    assert guide.median()["bias"].item() == pytest.approx(0.306, abs=0.003)
    assert guide().keys() == {"bias", "level"}
    assert guide.state_dict()["_extra_state"]["sites"]["params"]["centre"][0].item() == pytest.approx(3.0, abs=0.02)
    if "whole" not in path.name:
        assert pyro.param("centre").item() == pytest.approx(3.0, abs=0.02)


@pytest.mark.parametrize("kind", ["state", "whole"])
def test_a_guide_with_a_moving_support(kind):
    guide = open_guide(FIRST / f"guide-{kind}-capped.pt", released.capped)
    assert_close(guide.median(40.0)["level"], torch.full((2,), torch.e / 2), rtol=0.02, atol=0)
    assert guide.fit(40.0).converged


@pytest.mark.parametrize("kind", ["training-state", "optimizer-whole"])
@pytest.mark.parametrize("family", ["dense", "diagonal"])
def test_an_optimizer_goes_on(kind, family):
    saved = torch.load(FIRST / f"training-state-{family}.pt", weights_only=True)
    if kind == "optimizer-whole":
        optimizer = torch.load(FIRST / f"{kind}-{family}.pt", weights_only=False)
    else:
        optimizer = fbgvi.FBGVIOptimizer(fbgvi.GaussianVariational(3, family=family))
        optimizer.q.load_state_dict(saved["q"])
        optimizer.load_state_dict(saved["optimizer"])
    assert torch.equal(optimizer.q.factor, saved["q"]["factor"])
    assert torch.equal(optimizer.averaged().mean, saved["optimizer"]["state"][0]["average_mean"])
    for _ in range(60):
        optimizer.zero_grad()
        (-released.bowl(optimizer.q(4096)).mean()).backward()
        optimizer.step()
    assert_bowl(optimizer.q)


def test_a_pickled_gaussian():
    q = pickle.loads((FIRST / "gaussian-whole.pkl").read_bytes())
    assert torch.equal(q.stddev, torch.load(FIRST / "training-state-diagonal.pt")["q"]["factor"])
    assert q(4).shape == (4, 3)


def test_pickled_posteriors():
    plain, model = (torch.load(FIRST / f"posterior-whole-{x}.pt", weights_only=False) for x in ("log-prob", "pyro"))
    assert_bowl(fit(plain.potential, init=plain).gaussian)
    exact.assert_site(model, "level", *exact.location_posterior(torch.arange(1.0, 6.0)))
    assert model.diagnose().reliable


SECOND = DATA / "format-2"


def test_a_sparse_fit_of_format_2(tmp_path):
    assert_bowl(fbgvi.load(SECOND / "posterior-sparse.pt", fbgvi.from_log_prob(released.bowl, 3)).gaussian)
    assert_bowl(resume(SECOND / "checkpoint-sparse.pt", tmp_path, fbgvi.from_log_prob(released.bowl, 3)).gaussian)


def test_a_refined_answer_of_format_2():
    answer = fbgvi.load(SECOND / "refined.pt", fbgvi.from_log_prob(released.peaks, 1))
    assert (answer.reliable, answer.method) == (True, "mixture")
    assert (answer.sample(2000, seed=0) > 0).double().mean() == pytest.approx(0.5, abs=0.03)


def test_a_guide_of_version_2():
    guide = fbgvi.AutoFBGVI(released.coin)
    guide.load_state_dict(torch.load(SECOND / "guide-state.pt", weights_only=True))
    for restored in (guide, torch.load(SECOND / "guide-whole.pt", weights_only=False)):
        assert restored.converged
        assert restored()["bias"].shape == ()
        assert restored.median()["bias"].item() == pytest.approx(32 / 104, abs=0.005)


def test_answers_that_the_second_release_pickled_whole():
    closed_form, counts = (torch.load(SECOND / f"whole-{x}.pt", weights_only=False) for x in ("gaussian", "counts"))
    assert closed_form.diagnose().reliable
    assert closed_form.gaussian.mean.tolist() == pytest.approx([1.0, 2.0], abs=0.01)
    exact.assert_site(counts.refine(seed=0, progress=False), "rate", 12 / 4, 12**0.5 / 4)


@pytest.mark.parametrize(("module", "name"), [("posterior.refined", "Refined"), ("potentials.matrices", "LogCholesky")])
def test_a_moved_class_that_no_file_here_names(module, name):
    reference = f"ctorch_fbgvi.{module}\n{name}\n.".encode()  # How a pickle names a class.
    assert pickle.loads(reference).__name__ == name


THIRD = DATA / "format-3"


def test_a_low_rank_fit_of_format_3(tmp_path):
    potential = fbgvi.from_log_prob(released.tied, 12)
    saved = fbgvi.load(THIRD / "posterior-low-rank.pt", potential)
    for posterior in (saved, resume(THIRD / "checkpoint-low-rank.pt", tmp_path, potential)):
        assert posterior.gaussian.family == "low_rank"
        exact.assert_moments(posterior.gaussian.mean, posterior.gaussian.stddev, 1.0, (12 / 13) ** 0.5, 0.03)


def test_an_inferred_answer_of_format_3():
    answer = fbgvi.load(THIRD / "inferred.pt", fbgvi.from_log_prob(released.peaks, 1))
    grid = torch.linspace(-4, 4, 8001)
    assert answer.reliable
    assert answer.log_evidence == pytest.approx(
        released.peaks(grid[:, None]).exp().sum().div(1000).log().item(), abs=0.05
    )
    assert (answer.sample(2000, seed=0) > 0).double().mean() == pytest.approx(0.5, abs=0.03)
