import signal
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit
from tests.released import coin
from torch_fbgvi.estimators import Hessian


@pytest.fixture
def saved(tmp_path):
    exact.fit_pyro(coin).save(tmp_path / "fit.pt")
    return tmp_path / "fit.pt"


def assert_same(one, other):
    assert torch.equal(one.gaussian.mean, other.gaussian.mean)
    assert torch.equal(one.gaussian.factor, other.gaussian.factor)
    assert (one.status, one.elbo, one.history) == (other.status, other.elbo, other.history)


@pytest.mark.parametrize("family", ["dense", "diagonal"])
def test_a_round_trip(tmp_path, family):
    posterior = fit(fbgvi.from_pyro(coin), family=family)
    posterior.save(tmp_path / "fit.pt")
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["version"] == 3
    pyro.clear_param_store()
    loaded = fbgvi.load(tmp_path / "fit.pt", fbgvi.from_pyro(coin))
    assert_same(loaded, posterior)
    assert loaded.gaussian.family == family
    assert pyro.param("centre").item() == pytest.approx(3.0, abs=0.02)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: fbgvi.from_log_prob(exact.banana, 2), {}),
        (lambda: fbgvi.from_log_prob(exact.skewed, torch.zeros(2).float()), {"family": "diagonal"}),
        (lambda: fbgvi.from_log_prob(lambda x: -(x - 3).cosh().sum(), 45), {}),
        (lambda: fbgvi.from_pyro(coin), {}),
        (lambda: fbgvi.from_log_prob(exact.skewed, 2), {"lr": 0.05, "estimator": Hessian(), "max_steps": 20}),
    ],
    ids=["dense", "diagonal", "with a warm-up", "with a parameter", "fixed step"],
)
def test_a_resumed_fit_equals_an_unbroken_one(tmp_path, build, options):
    unbroken = fit(build(), **options)
    for stop in (1, len(unbroken.history) // 2, len(unbroken.history) - 1):
        path = tmp_path / f"{stop}.pt"
        pyro.clear_param_store()
        fit(build(), checkpoint=path, callback=lambda now, stop=stop: len(now.history) == stop, **options)
        pyro.clear_param_store()
        assert_same(fit(build(), checkpoint=path, resume=True, **options), unbroken)


def test_resuming_with_other_options_is_refused(tmp_path):
    potential = fbgvi.from_log_prob(exact.skewed, 2)
    fit(potential, checkpoint=tmp_path / "run.pt")
    with pytest.raises(fbgvi.FBGVIError, match="tolerance"):
        fit(potential, checkpoint=tmp_path / "run.pt", resume=True, tolerance=0.1)


KILLED_SAVE = """
import os, signal, sys, torch, torch_fbgvi as fbgvi

def half_a_save(content, file):
    file.write(b"PK half of a file")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

posterior = fbgvi.fit(fbgvi.GaussianPotential([1.0]), progress=False)
torch.save = half_a_save
posterior.save(sys.argv[1])
"""


def test_a_killed_save_leaves_the_earlier_file_whole(saved):
    before = saved.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED_SAVE, saved], check=False).returncode == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_a_failed_save_leaves_nothing_behind(saved, monkeypatch):
    posterior, before = fbgvi.load(saved, fbgvi.from_pyro(coin)), saved.read_bytes()

    def full_disk(content, file):
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        posterior.save(saved)
    assert [file.read_bytes() for file in saved.parent.iterdir()] == [before]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["mean"].numpy().tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "truncated"),
        (flip_a_bit, "corrupt"),
        (lambda path: torch.save({**torch.load(path), "version": 99}, path), "newer"),
        (lambda path: torch.save({"weights": torch.zeros(1)}, path), "not a torch_fbgvi file"),
        (Path.unlink, "Cannot open"),
    ],
)
def test_a_bad_file_is_refused(saved, damage, cause):
    damage(saved)
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        fbgvi.load(saved, fbgvi.from_pyro(coin))


def entries(content, path=()):
    """The path to each tensor, number and text in a file."""
    if isinstance(content, (dict, list, tuple)):
        for key, item in content.items() if isinstance(content, dict) else enumerate(content[:2]):
            yield from entries(item, (*path, key))
    elif content is not None:
        yield path


def edited(content, path, edit):
    if not path:
        return edit(content)
    copy = dict(content) if isinstance(content, dict) else list(content)
    copy[path[0]] = edited(content[path[0]], path[1:], edit)
    return tuple(copy) if isinstance(content, tuple) else copy


def other_size(entry):
    return torch.cat([entry.reshape(-1), entry.reshape(-1), entry.new_ones(1)]) if torch.is_tensor(entry) else [["?"]]


def other_type(entry):
    return entry.to(torch.long) if torch.is_tensor(entry) and entry.is_floating_point() else {"?": "?"}


@pytest.mark.parametrize("kind", ["weighted draws", "checkpoint"])
def test_every_entry_of_another_size_or_type_is_refused_by_name(tmp_path, kind):
    potential, path = fbgvi.from_log_prob(exact.skewed, 2), tmp_path / "answer.pt"
    posterior = fit(potential, checkpoint=path)
    if kind != "checkpoint":
        posterior.refine(seed=0, progress=False).save(path)
    content = torch.load(path)
    assert (content["checkpoint"] or content["refinement"]["weights"]) is not None
    for entry in entries(content):
        for edit in (other_size, other_type):
            torch.save(edited(content, entry, edit), path)
            with pytest.raises(fbgvi.FBGVIError, match=r"answer\.pt' is (damaged|not a)"):  # noqa: PT012
                fbgvi.load(path, potential)
                pytest.fail(f"{entry} was read after {edit.__name__}")


def test_a_file_from_another_model_is_refused(saved):
    with pytest.raises(fbgvi.FBGVIError, match=r"different model.*'bias'"):
        fbgvi.load(saved, fbgvi.from_pyro(exact.funnel))
    with pytest.raises(fbgvi.FBGVIError, match="different data"):
        fbgvi.load(saved, fbgvi.from_pyro(coin, 31.0))
    assert fbgvi.load(saved, fbgvi.from_pyro(coin, 31.0), strict=False).converged
