"""Whose fault an exception is does not depend on its words."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact

WORDS = ["shape is bad", "no device found", "dtype float double", "call numpy() first", "out of range"]


@pytest.mark.parametrize("text", WORDS)
@pytest.mark.parametrize("kind", [RuntimeError, ValueError])
def test_an_error_at_every_point_reaches_the_caller(kind, text):
    def broken(_=None):
        pyro.sample("x", dist.Normal(0.0, 1.0))
        raise kind(text)

    for build in (lambda: fbgvi.from_pyro(broken), lambda: fbgvi.from_log_prob(broken, 2)):
        with pytest.raises(kind) as caught:
            build()
        assert (type(caught.value), str(caught.value)) == (kind, text)


@pytest.mark.parametrize("text", WORDS)
def test_an_error_at_some_points_rejects_only_those(text):
    def log_prob(x):
        if (x > 22).any():
            raise ValueError(text)
        return -(1 + 100 * (x - 20) ** 2).sqrt().sum(-1) * 10

    posterior = exact.fit(potential := fbgvi.from_log_prob(log_prob, 1, batched=True))
    assert text in potential.last_failure
    assert posterior.gaussian.mean.item() == pytest.approx(20, abs=1e-3)


def test_an_error_that_sets_in_later_reaches_the_caller():
    faults = []

    def log_prob(x):
        for fault in faults:
            raise fault
        return exact.skewed(x)

    potential = fbgvi.from_log_prob(log_prob, 2)
    faults.append(RuntimeError("the disk is gone"))
    with pytest.raises(RuntimeError, match="disk is gone"):
        exact.fit(potential)


def test_running_out_of_memory_halves_the_chunks():
    def log_prob(x):
        if len(x) > 5:
            raise torch.OutOfMemoryError
        return -(x - 1).square().sum(-1) / 2

    q = exact.fit(fbgvi.from_log_prob(log_prob, 2, batched=True)).gaussian
    exact.assert_moments(q.mean, q.stddev, 1.0, 1.0, 0.01)


def test_the_generators_of_other_devices_are_restored(monkeypatch):
    other = torch.Generator().manual_seed(5)
    monkeypatch.setattr(torch.cuda, "default_generators", (other,))
    before = other.get_state()

    def model():
        torch.rand(3, generator=other)
        pyro.sample("x", dist.Normal(0.0, 1.0))

    assert exact.fit_pyro(model).converged
    assert torch.equal(other.get_state(), before)
