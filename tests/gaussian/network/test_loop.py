"""A network's optimizer among the rest of a training loop."""

import copy
import io
import pickle
import subprocess
import sys

import lightning
import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

import torch_fbgvi as fbgvi
from tests.gaussian.network import replica
from tests.gaussian.network.loops import ROWS, assert_same, data, flat, misfit, mlp, optimizer_for, train


@pytest.mark.parametrize("order", ["zero last", "zero between", "zero by the network", "closure"])
def test_any_usual_order(order):
    network = mlp()
    optimizer = optimizer_for(network)

    def closure():
        optimizer.zero_grad()
        misfit(network, *data()).backward()

    for _ in range(20):
        if order == "closure":
            optimizer.step(closure)
            continue
        loss = misfit(network, *data())
        if order == "zero between":
            optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if order == "zero last":
            optimizer.zero_grad()
        elif order == "zero by the network":
            network.zero_grad(set_to_none=False)
    assert_same(optimizer, train(mlp()))


@pytest.mark.parametrize("divided", ["loss", "gradient"])
def test_accumulated_batches_make_one_batch(divided):
    network = mlp()
    optimizer = optimizer_for(network)
    for _ in range(20):
        optimizer.zero_grad()
        for batch in zip(*(part.chunk(3) for part in data()), strict=True):
            (misfit(network, *batch) / (3 if divided == "loss" else 1)).backward()
        if divided == "gradient":
            for parameter in network.parameters():
                parameter.grad /= 3
        optimizer.step()
    assert_same(optimizer, train(mlp()))


def test_clipping_by_norm_is_undone_and_by_value_is_pointed_out():
    network = mlp()
    assert_same(train(network, before_step=lambda: clip_grad_norm_(network.parameters(), 0.1)), train(mlp()))
    with pytest.warns(fbgvi.FBGVIWarning, match="clipping by value"):
        train(network, before_step=lambda: clip_grad_value_(network.parameters(), 0.1))


@pytest.mark.parametrize("clip", [False, True])
def test_a_loss_scaler(float32, clip):
    network, scaler = mlp(), torch.GradScaler("cpu", growth_interval=5)
    optimizer = optimizer_for(network)
    for step in range(21):
        optimizer.zero_grad()
        scaler.scale(misfit(network, *data()) * (torch.inf if step == 7 else 1)).backward()
        if clip:
            scaler.unscale_(optimizer)
            clip_grad_norm_(network.parameters(), 0.1)
        scaler.step(optimizer)
        scaler.update()
    assert_same(optimizer, train(mlp()), 1e-3)


def test_autocast(float32):
    network = mlp()
    with torch.autocast("cpu", torch.bfloat16):  # Its cache of cast weights lasts as long as the block.
        optimizer = train(network)
    assert optimizer.q.mean.dtype == torch.float32
    assert_same(optimizer, train(mlp()), 0.05)


def test_half_precision_weights_keep_a_float32_state(float32):
    network = mlp().bfloat16()
    optimizer = train(network)
    assert optimizer.q.stddev.dtype == torch.float32
    assert optimizer.predict(data()[0].bfloat16(), num_draws=2).dtype == torch.bfloat16
    assert_same(optimizer, train(mlp()), 0.05)


def test_the_state_follows_the_network(device):
    network = mlp()
    optimizer = train(network, steps=5)
    train(network.to(device, torch.float32), optimizer, steps=15)
    expected = train(mlp()).q
    assert (optimizer.q.stddev.device, optimizer.q.stddev.dtype) == (device, torch.float32)
    if device.type == "cpu":  # Each dtype has a stream of draws of its own, so the runs are only close.
        torch.testing.assert_close(optimizer.q.mean, expected.mean.float(), rtol=0, atol=0.1)


def test_a_schedule_slows_the_steps_and_zero_stops_them():
    network, start = mlp(), flat(mlp())
    optimizer = optimizer_for(network)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.01 * (step < 20))
    for _ in range(20):
        train(network, optimizer, steps=1)
        schedule.step()
    slowed = copy.deepcopy(optimizer)
    assert 0 < (flat(network) - start).norm() < (train(mlp()).q.mean - start).norm() / 10
    assert_same(train(network, optimizer, steps=10), slowed, 0)


@pytest.mark.parametrize("steps", [0, 5, 12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_saved_state_resumes_bit_for_bit(steps, dtype):
    network = mlp().to(dtype)
    optimizer = train(network, steps=steps)
    torch.save([network.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    file.seek(0)
    weights, state = torch.load(file, weights_only=True)
    other = mlp(seed=1).to(dtype)
    resumed = optimizer_for(other, seed=1)
    resumed.load_state_dict(state)
    other.load_state_dict(weights)
    assert_same(train(other, resumed), train(network, optimizer), 0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize("steps", [0, 6])
def test_a_network_copied_with_its_optimizer_goes_on_alone(duplicate, steps):
    network = mlp()
    network.optimizer = train(network, steps=steps)
    other = duplicate(network)
    assert_same(train(other, other.optimizer), train(network, network.optimizer), 0)


def test_the_state_is_a_few_copies_of_the_weights():
    network = mlp()
    state = train(network).state_dict()["state"][0]
    assert sum(value.numel() for value in state.values() if torch.is_tensor(value)) == 8 * len(flat(network))


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = mlp()

    def training_step(self, batch):
        return misfit(self.network, *batch)

    def validation_step(self, batch):
        assert torch.equal(self.network(batch[0]), copy.deepcopy(self.network)(batch[0]))

    def configure_optimizers(self):
        return optimizer_for(self)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_lightning_with_clipping_a_short_group_and_a_checkpoint(tmp_path):
    def fit(epochs, **options):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        loop = {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1, "enable_checkpointing": False}
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", default_root_dir=tmp_path, **quiet, **loop)
        batches = torch.utils.data.DataLoader([data()] * 5, batch_size=None)
        trainer.fit(Lit(), batches, batches, **options)
        return trainer

    fit(3).save_checkpoint(tmp_path / "run.ckpt")
    assert_same(fit(10, ckpt_path=tmp_path / "run.ckpt").optimizers[0], train(mlp()))


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_distributed_data_parallel_on_two_ranks(tmp_path, loopback):
    command = [sys.executable, replica.__file__, tmp_path]
    ranks = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [rank.wait(200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)

    features, targets = replica.data()
    precision = features.T @ features + torch.eye(3)
    best_mean, best_sd = torch.linalg.solve(precision, features.T @ targets)[:, 0], precision.diagonal().rsqrt()
    for mean, sd in first:
        assert ((mean - best_mean) / best_sd).abs().max() < 0.2
        torch.testing.assert_close(sd, best_sd, rtol=0.1, atol=0)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e30])
def test_a_non_finite_gradient_is_skipped_and_then_raises(poison):
    network = mlp()
    optimizer = train(network, steps=4)
    before = copy.deepcopy(optimizer)

    def poisoned(*arguments):
        return poison * misfit(*arguments)

    with pytest.warns(fbgvi.FBGVIWarning, match="skipped"):
        train(network, optimizer, 9, poisoned)
    with pytest.raises(fbgvi.FBGVIError, match="10 times in a row"):
        train(network, optimizer, 1, poisoned)
    assert_same(optimizer, before, 0)
    train(network, optimizer, 100)
    assert misfit(network.eval(), *data()) < misfit(mlp(), *data()) / 5


def test_a_backward_pass_in_eval_mode_is_refused_and_nothing_is_lost():
    network = mlp()
    optimizer = train(network, steps=5)
    with pytest.raises(fbgvi.FBGVIError, match=r"network\.train\(\)"):
        train(network.eval(), optimizer)
    assert_same(train(network.train(), optimizer, 15), train(mlp()), 0)


def test_a_weight_penalty_in_the_loss_is_pointed_out():
    def penalised(network, inputs, targets):
        return misfit(network, inputs, targets) + 1e-4 * network[2].weight.square().sum()

    with pytest.warns(fbgvi.FBGVIWarning, match=r"'2\.weight' outside.*prior_sd"):
        train(mlp(), loss=penalised)


def with_weight_decay_in_its_group():
    optimizer = optimizer_for(network := mlp())
    optimizer.param_groups[0]["weight_decay"] = 0.1
    train(network, optimizer)


def replicated():
    optimizer = optimizer_for(network := mlp())
    return network._replicate_for_data_parallel()(data()[0]), optimizer


@pytest.mark.parametrize(
    ("misuse", "remedy"),
    [
        (lambda: optimizer_for(mlp().parameters()), r"FBGVIOptimizer\(network, num_data"),
        (lambda: fbgvi.FBGVIOptimizer(mlp()), r"num_data=len\(train_set\)"),
        (lambda: optimizer_for(mlp(), num_data=0), "num_data must be"),
        (lambda: optimizer_for(mlp(), weight_decay=0.01), "set prior_sd"),
        (with_weight_decay_in_its_group, "set prior_sd"),
        (lambda: optimizer_for(mlp(), prior_sd=-1), "prior_sd must be"),
        (lambda: optimizer_for(mlp(), prior_sd={"head": 1.0}), "named_parameters"),
        (lambda: optimizer_for(mlp(), prior_sd={"0": 0.0}), "freeze it"),
        (lambda: optimizer_for(mlp(), prior_sd={"0.bias": torch.ones(5)}), "broadcast"),
        (lambda: optimizer_for(mlp(), average_after=3), "Leave them out"),
        (lambda: optimizer_for(mlp().requires_grad_(False)), "Unfreeze"),
        (lambda: optimizer_for(nn.LazyLinear(2)), "Call the network once"),
        (lambda: optimizer_for(nn.Linear(2, 2, dtype=torch.cfloat)), "real and imaginary"),
        (lambda: optimizer_for(nn.Sequential(mlp(), mlp().to("meta"))), "Move them to one"),
        (replicated, "DistributedDataParallel"),
        (lambda: optimizer_for(nn.Sequential(fbgvi.GaussianVariational(2))), "GaussianVariational itself"),
        (lambda: fbgvi.FBGVIOptimizer(fbgvi.GaussianVariational(2), num_data=ROWS), "into the loss"),
        (lambda: fbgvi.FBGVIOptimizer(fbgvi.GaussianVariational(2)).predict(), "q.sample"),
        (lambda: optimizer_for(mlp()).load_state_dict(optimizer_for(nn.Linear(2, 2)).state_dict()), "for 6 weights"),
        (lambda: optimizer_for(mlp()).load_state_dict(torch.optim.Adam(mlp().parameters()).state_dict()), "not saved"),
    ],
)
def test_a_mistake_is_told_its_remedy(misuse, remedy):
    with pytest.raises(fbgvi.FBGVIError, match=remedy):
        misuse()
