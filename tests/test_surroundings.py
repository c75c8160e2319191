"""A fit among the rest of a program: ambient modes, threads, modules, loaders, devices and files."""

import os
import threading
from collections import UserDict
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, SubsetRandomSampler, WeightedRandomSampler

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit, fit_pyro
from torch_fbgvi.basics.memory import available_bytes
from torch_fbgvi.basics.tensors import check_device


@pytest.fixture
def regression():
    features, outcomes = exact.regression_data(30, 2)
    return features, outcomes + 40 * features[:, 0]


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")])
def test_an_ambient_mode(float32, regression, mode):
    with mode():
        posterior = fit_pyro(exact.regression, *regression)
        assert posterior.diagnose().reliable
    exact.assert_gaussian(posterior.gaussian, exact.linear_posterior(*regression, 1.0, 5.0))


def test_tf32_is_off_inside_the_model_and_on_again_after():
    seen, matmul = set(), torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        fit(fbgvi.from_log_prob(lambda x: seen.add(matmul.fp32_precision) or -x @ x, 2))
        assert (seen, matmul.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        matmul.fp32_precision = before


def test_pyro_fits_in_threads(regression):
    found, state = {}, torch.get_rng_state()

    def work(sign):
        found[sign] = fit_pyro(exact.regression, regression[0], sign * regression[1])

    threads = [threading.Thread(target=work, args=(sign,)) for sign in (1, -1, 2)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    for sign in (1, -1, 2):
        exact.assert_gaussian(found[sign].gaussian, exact.linear_posterior(regression[0], sign * regression[1], 1, 5))
    assert dist.is_validation_enabled()
    assert torch.equal(torch.get_rng_state(), state)


def test_autograd_inside_a_density():
    slope = torch.func.grad(lambda x: (x**2).sum() * 1.5)
    q = fit(fbgvi.from_log_prob(lambda x: -(slope(x) - 6).square().sum() / 2, 2)).gaussian
    exact.assert_moments(q.mean, q.stddev, 2.0, 1 / 3, 0.01)


@pytest.mark.filterwarnings("ignore:vmap cannot", "ignore:.*weight_norm")
def test_a_module_inside_a_pyro_model_keeps_its_statistics_and_weights(regression):
    network = nn.Sequential(nn.BatchNorm1d(2), nn.utils.weight_norm(nn.Linear(2, 2))).requires_grad_(False)
    before, weight = {name: x.clone() for name, x in network.state_dict().items()}, network[1].weight
    fit_pyro(lambda: exact.regression(network(regression[0]), regression[1])).summary()
    torch.testing.assert_close(dict(network.state_dict()), before, rtol=0, atol=0)
    assert network[1].weight is weight


def level(loader):
    return fbgvi.from_data(lambda x: -(x**2) / 50, lambda x, y: -((y["y"] - x) ** 2) / 2, loader, 0.0)


ROWS = [{"y": float(y)} for y in range(12)]


@pytest.mark.parametrize(
    "options",
    [
        {"batch_sampler": BatchSampler(range(12), 5, drop_last=True)},
        {"batch_sampler": [[0, 1, 2], [2, 3]]},
        {"sampler": RandomSampler(ROWS, num_samples=6)},
        {"sampler": WeightedRandomSampler([1.0] * 12, 12)},
    ],
)
def test_a_sampler_that_drops_or_repeats_rows(options):
    with pytest.raises(fbgvi.FBGVIError, match="every row once"):
        level(DataLoader(ROWS, **options))


def test_a_chosen_subset_and_other_mappings():
    class Rebatching:
        size = 2

        def __iter__(self):
            self.size = 5 - self.size
            return (UserDict(y=part) for part in torch.arange(6.0).split(self.size))

    for loader in (DataLoader(ROWS, 4, sampler=SubsetRandomSampler(range(6))), Rebatching()):
        q = fit(level(loader)).gaussian
        exact.assert_moments(q.mean, q.stddev, *exact.location_posterior(torch.arange(6.0)), 0.01)


def test_a_stream_of_random_rows_is_refused():
    class Stream:
        def __iter__(self):
            return iter([{"y": torch.randn(5)}])

    with pytest.raises(fbgvi.FBGVIError, match="other data"):
        level(Stream())


@pytest.mark.parametrize(("answer", "status"), [(np.array([True]), "stopped"), (torch.tensor(1.0), "converged")])
@pytest.mark.filterwarnings("ignore:The fit has not")
def test_only_a_boolean_stops_a_fit(answer, status):
    assert fit(fbgvi.from_log_prob(exact.skewed, 2), callback=lambda _: answer).status == status


def test_the_float32_evidence(float32):
    data = 300 + 50 * torch.randn(60_000)
    found = fit(fbgvi.from_log_prob(lambda x: dist.Normal(x, 50.0).log_prob(data).sum(), torch.zeros(()))).diagnose(512)
    peak = dist.Normal(data.double().mean(), 50.0).log_prob(data.double()).sum()
    assert found.log_evidence == pytest.approx(float(peak) + np.log(2 * np.pi * 2500 / 60_000) / 2, abs=0.005)


def test_load_notices_float32_counts_that_move_the_posterior(float32, tmp_path):
    def potential(counts):
        return fbgvi.from_log_prob(lambda x: (counts * x - x.exp()).sum(), torch.zeros(()))

    counts = torch.poisson(torch.ones(300_000))
    fit(potential(counts)).save(tmp_path / "fit.pt")
    assert fbgvi.load(tmp_path / "fit.pt", potential(counts.flip(0))).converged
    with pytest.raises(fbgvi.FBGVIError, match="different data"):
        fbgvi.load(tmp_path / "fit.pt", potential(counts + (torch.arange(300_000) < 500)))


def test_a_full_disk_does_not_cost_the_fit(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(fbgvi.FBGVIWarning, match="No space") as caught:
        assert fit(fbgvi.from_log_prob(exact.skewed, 2), checkpoint=tmp_path / "run.pt", checkpoint_every=1).converged
    assert (len(caught), list(tmp_path.iterdir())) == (1, [])


def test_saving_under_other_settings_and_syncing_the_folder(tmp_path, monkeypatch):
    posterior, synced, sync = fit(fbgvi.from_log_prob(exact.skewed, 2)), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino) or sync(file))
    with torch.serialization.skip_data(), torch.utils.serialization.config.patch({"load.mmap": True}):
        posterior.save(tmp_path / "fit.pt")
        assert torch.equal(fbgvi.load(tmp_path / "fit.pt", posterior.potential).gaussian.mean, posterior.gaussian.mean)
    assert synced == [(tmp_path / "fit.pt").stat().st_ino, tmp_path.stat().st_ino]
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    with pytest.raises(fbgvi.FBGVIError, match="pipe"):
        posterior.save(tmp_path / "link")


def test_the_limit_of_the_processs_own_cgroup(tmp_path):
    files = {
        "proc/self/cgroup": "0::/jobs/7\n",
        "sys/fs/cgroup/jobs/memory.max": "5000",
        "sys/fs/cgroup/memory.max": "max",
    }
    for name, text in files.items():
        Path(tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(torch.device("cpu"), tmp_path) == 5000


def test_mps_is_refused_with_a_remedy():
    with pytest.raises(fbgvi.FBGVIError, match=r"eigh.*CPU"):
        check_device(torch.device("mps"))


def test_a_restored_guide_brings_back_a_modules_weights(regression):
    def build():
        layer = nn.Linear(2, 1, bias=False)

        def model(features, outcomes=None):
            mean = pyro.sample("level", dist.Normal(0.0, 1e-3)) + pyro.module("layer", layer)(features)[:, 0]
            pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=outcomes)

        return layer, fbgvi.AutoFBGVI(model, seed=0, progress=False)

    guide = build()[1]
    guide.fit(*regression)
    pyro.clear_param_store()
    layer, restored = build()
    restored.load_state_dict(guide.state_dict())
    restored(regression[0])
    expected = torch.linalg.lstsq(*regression).solution
    torch.testing.assert_close(layer.weight.detach()[0], expected, rtol=0, atol=0.01)


def test_the_export_names_only_the_axes_and_the_data_that_it_is_sure_of():
    def model():
        with pyro.plate("shops", 2):
            sales = pyro.sample("sales", dist.Normal(0.0, 1.0))
            pyro.sample("soft limit", dist.Normal(0.0, 3.0), obs=2 * sales)
            pyro.sample("y", dist.Normal(sales, 1.0), obs=torch.ones(2))
            pyro.deterministic("path", sales[:, None] * torch.ones(3))

    data = fit_pyro(model).to_arviz(10)
    assert data.posterior["path"].dims[2:] == ("shops", "path_dim_1")
    assert list(data.observed_data) == ["y"]
