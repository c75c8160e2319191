"""A shortcut that is wrong where the answer lies is dropped, and the answer is that of the user's own code."""

import threading
import time

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi.engine.replay.replay import BINDING


class OutsideTorch(torch.autograd.Function):
    """max(x - 3, 0)², by NumPy. A recording freezes it, and near the start it is zero, so that nothing shows."""

    @staticmethod
    def forward(x):
        return torch.as_tensor((x.detach().numpy() - 3).clip(min=0) ** 2)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, gradient):
        return gradient * torch.as_tensor(2 * (ctx.saved_tensors[0].detach().numpy() - 3).clip(min=0))

    @staticmethod
    def vmap(info, dims, x):
        return OutsideTorch.apply(x), dims[0]


def frozen_near_the_start():
    return fbgvi.from_log_prob(lambda x: -((x - 20).square() + OutsideTorch.apply(x)).sum(), 1)


@pytest.mark.parametrize(
    "method",
    [exact.fit, fbgvi.laplace, lambda potential: exact.fit(potential, lr=0.5, max_steps=60)],
    ids=["fit", "laplace", "fixed step"],
)
def test_a_recording_that_fails_only_at_the_answer_is_dropped(method):
    assert method(frozen_near_the_start()).gaussian.mean.item() == pytest.approx(11.5, abs=0.025)


def test_a_faulty_recording_does_not_get_a_model_refused():
    potential = fbgvi.from_log_prob(lambda x: (20 * x - OutsideTorch.apply(x)).sum(), 1)
    q = exact.fit(potential).gaussian
    exact.assert_moments(q.mean, q.stddev, 13.0, 0.5**0.5, 0.05)


def test_data_overwritten_between_blocks_reach_a_kept_recording():
    data, points = torch.zeros(3), torch.ones(4, 3)
    potential = fbgvi.from_log_prob(lambda x: -(x - data).square().sum() / 2, 3)
    for level in (0.0, 5.0):
        data.fill_(level)
        with potential.shortcuts(keep=True):
            for _ in range(2 * BINDING.calls_before):
                assert torch.equal(potential.gradients(points), points - level)


def test_a_batch_that_mixes_its_points_is_taken_apart():
    potential = fbgvi.from_log_prob(lambda x: -(x - 2).square().sum(-1) * len(x) / 2, 1, batched=True)
    with pytest.warns(fbgvi.FBGVIWarning, match="one point at a time"):
        q = exact.fit(potential).gaussian
    exact.assert_moments(q.mean, q.stddev, 2.0, 1.0, 0.02)


@pytest.mark.usefixtures("float32")
def test_a_model_that_means_something_else_in_float64_is_not_widened():
    def log_prob(x):
        return -(x - (1.0 if x.dtype == torch.float32 else 5.0)).square().sum() / 2

    assert exact.fit(fbgvi.from_log_prob(log_prob, torch.zeros(1))).diagnose().reliable


@pytest.mark.usefixtures("float32")
def test_a_count_model_keeps_the_rows_that_equal_a_float32_literal():
    dose, counts = torch.tensor([0.0, 0.1] * 50), torch.tensor([3.0, 12.0] * 50)

    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 3.0))
        size = pyro.sample("size", dist.LogNormal(3.0, 0.1))
        logits = (3 / size).log() + effect * (dose == 0.1)
        pyro.sample("y", dist.NegativeBinomial(size, logits=logits).to_event(1), obs=counts)

    assert exact.fit_pyro(model).gaussian.mean[0].exp().item() == pytest.approx(4.0, rel=0.02)


def test_a_callback_may_change_the_model_and_sees_the_callers_state():
    centre, validated = [1.0], []

    def callback(_):
        centre[0] = -4.0
        validated.append(torch.distributions.Distribution._validate_args)

    potential = fbgvi.from_log_prob(lambda x: -(x - centre[0]).cosh().sum(), 1)
    assert exact.fit(potential, callback=callback).gaussian.mean.item() == pytest.approx(-4.0, abs=0.02)
    assert all(validated)


def test_a_long_block_of_shortcuts_lets_another_thread_run_its_model():
    mine, theirs = (fbgvi.from_log_prob(exact.skewed, 2) for _ in range(2))
    other = threading.Thread(target=theirs.values, args=[torch.zeros(1, 2)])
    give_up = time.monotonic() + 30
    with mine.shortcuts():
        other.start()
        while other.is_alive() and time.monotonic() < give_up:
            mine.values(torch.zeros(1, 2))
        assert not other.is_alive()


@pytest.mark.parametrize("kind", [OSError, KeyError, RuntimeError])
def test_an_error_at_any_one_call_reaches_the_caller(kind):
    def run(failing):
        calls = []

        def log_prob(x):
            calls.append(None)
            if len(calls) == failing:
                raise kind("only once")
            return -x.cosh().sum()

        exact.fit(fbgvi.from_log_prob(log_prob, 2)).diagnose(200)
        return len(calls)

    for failing in range(1, run(0) + 1):
        with pytest.raises(kind, match="only once"):
            run(failing)
