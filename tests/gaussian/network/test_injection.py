"""A training forward pass sees a draw, and everything else sees the mean."""

import copy
import gc
import io

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, parametrizations, prune, vector_to_parameters
from torch.utils.checkpoint import checkpoint

import torch_fbgvi as fbgvi
from tests.gaussian.network.loops import assert_same, data, flat, misfit, mlp, optimizer_for, seeded, train


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 4), nn.Linear(4, 4)
        self.second.weight = self.first.weight

    def forward(self, x):
        return self.second(self.first(x).tanh()) @ self.first.weight[:1].T


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell, self.head = kind(1, 3, num_layers=2, batch_first=True), nn.Linear(3, 1)

    def forward(self, x):
        return self.head(self.cell(x[..., None])[0][:, -1])


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(2, 4, sparse=True)
        self.layer = nn.TransformerEncoderLayer(4, 2, 6, batch_first=True)

    def forward(self, x):
        return self.layer(self.embedding((x > 0).long()))[:, 0, :1]


class Recursive(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = nn.ParameterList([torch.ones(4), torch.ones(4)])

    def forward(self, x, depth=1):
        inner = self(x, depth - 1) if depth else x
        return (inner * self.gains[depth]).sum(1, keepdim=True)


def pruned():
    layer = nn.Linear(4, 1)
    return prune.l1_unstructured(layer, "weight", 1)


NETWORKS = {
    "batch norm and dropout": lambda: nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 1)),
    "tied": Tied,
    "lstm": lambda: Recurrent(nn.LSTM),
    "gru": lambda: Recurrent(nn.GRU),
    "attention": Attention,
    "recursive": Recursive,
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(4, 1)),
    "pruned": pruned,
}


@pytest.mark.parametrize("name", NETWORKS)
def test_training_sees_the_draw_and_eval_sees_the_mean(name):
    network, plain = seeded(NETWORKS[name]), seeded(NETWORKS[name])
    inputs, targets = data()
    start = flat(network)
    optimizer = train(network, steps=12)
    mean = optimizer.q.mean.detach()
    assert not torch.equal(mean, start)

    plain.load_state_dict(network.state_dict())
    assert torch.equal(flat(plain), mean)
    assert torch.equal(network.eval()(inputs), plain.eval()(inputs))

    offset = parameters_to_vector(optimizer._training.injector.offsets)
    assert offset.all()
    vector_to_parameters(mean + offset, plain.parameters())
    for model in (network, plain):
        model.train().zero_grad()
        loss = seeded(lambda model=model: misfit(model, inputs, targets))
        assert torch.equal(flat(network), mean)
        loss.backward()
    for ours, theirs in zip(network.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad.to_dense(), theirs.grad.to_dense())
    assert torch.equal(flat(network), mean)


def test_the_draws_have_the_sds_of_q():
    network = nn.Linear(4, 1000, bias=False)
    optimizer = optimizer_for(network)
    white = (network(torch.eye(4)).T.flatten() - optimizer.q.mean) / optimizer.q.stddev
    assert abs(white.mean()) < 0.05
    assert abs(white.std() - 1) < 0.05


def test_the_draws_of_a_large_network_are_independent_and_come_in_mirrored_pairs():
    network = nn.Linear(1, 100_000, bias=False)
    optimizer = optimizer_for(network)
    draws = []
    for _ in range(7):
        optimizer.zero_grad()
        output = network(torch.ones(1))
        draws.append((output - optimizer.q.mean).detach() / optimizer.q.stddev)
        output.square().mean().backward()
        optimizer.step()
    expected = torch.block_diag(torch.ones(1, 1), *[torch.tensor([[1.0, -1.0], [-1.0, 1.0]])] * 3)
    torch.testing.assert_close(torch.stack(draws).cov(), expected, rtol=0, atol=0.05)


def test_batch_norm_counts_each_batch_once_and_the_bias_that_it_cancels_stays_narrow():
    network = seeded(lambda: nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Linear(6, 1)))
    inputs, targets = data()
    optimizer = train(network, optimizer_for(network, num_data=1000), steps=400)
    predicted = optimizer.predict(inputs, seed=0).mean(0)
    assert network[1].num_batches_tracked == 400
    assert (predicted - targets).square().mean() < targets.var() / 4
    bias_sds = optimizer.q.stddev[24:30]
    torch.testing.assert_close(bias_sds, 0.1 * network[1].running_var.sqrt(), rtol=0.25, atol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_call_without_gradients_sees_the_mean(mode):
    network, inputs = mlp(), data()[0]
    optimizer = train(network, steps=2)
    with mode():
        assert torch.equal(network(inputs), copy.deepcopy(network).eval()(inputs))
    assert_same(train(network, optimizer, 18), train(mlp()))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_copies_and_exports_hold_the_mean_even_in_train_mode():
    network, inputs = mlp(), data()[0]
    optimizer = train(network, steps=2)
    torch.save(network, file := io.BytesIO())
    file.seek(0)
    copies = [copy.deepcopy(network), torch.load(file, weights_only=False), torch.jit.trace(network, inputs)]
    copies.append(torch.export.export(network, (inputs,)).module())
    optimizer.remove_hooks()
    copies.append(torch.jit.script(network))
    for model in copies:
        assert torch.equal(model(inputs), network.eval()(inputs))


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("phase", ["forward", "backward"])
def test_an_interrupted_pass_leaves_the_mean(error, phase):
    def fail(*_):
        raise error

    network, (inputs, targets) = mlp(), data()
    optimizer = optimizer_for(network)
    hook = network[1].register_forward_hook(fail) if phase == "forward" else network[0].bias.register_hook(fail)
    with pytest.raises(error):
        misfit(network, inputs, targets).backward()
    hook.remove()
    assert torch.equal(flat(network), flat(mlp()))
    assert torch.equal(network.eval()[0](inputs), mlp()[0](inputs))
    assert torch.equal(network(inputs), mlp()(inputs))
    assert_same(train(network.train(), optimizer), train(mlp()))


def test_calling_the_parts_is_calling_the_whole():
    def by_parts(network, inputs, targets):
        return misfit(network[2], network[0](inputs).tanh(), targets)

    assert_same(train(mlp(), loss=by_parts), train(mlp()))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("region", ["network", "layer", "function"])
def test_activation_checkpointing(region, reentrant):
    class Checkpointed(nn.Sequential):
        def forward(self, x):
            def function(x):  # No hook runs when this is repeated.
                return nn.functional.linear(x, self[0].weight, self[0].bias).tanh()

            first = function if region == "function" else lambda x: self[1](self[0](x))
            return self[2](checkpoint(first, x, use_reentrant=reentrant))

    def loss(network, inputs, targets):
        inputs = inputs.clone().requires_grad_()
        if region == "network":
            return misfit(lambda x: checkpoint(network, x, use_reentrant=reentrant), inputs, targets)
        half = misfit(network, inputs, targets) / 2
        half.backward(retain_graph=True)
        return half

    network = mlp() if region == "network" else Checkpointed(*mlp())
    assert_same(train(network, loss=loss), train(mlp()))


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.gain = mlp(), nn.Parameter(torch.ones(1))

    def forward(self, x):
        return self.gain * self.body(x) + x[:, :1]


@pytest.mark.parametrize("how", ["sequential", "own class", "loss"])
def test_compilation_gives_the_same_steps_in_one_graph(how):
    torch.compiler.reset()
    build = Residual if how == "own class" else mlp
    network, inputs = build(), data()[0]
    compiled = torch.compile(misfit if how == "loss" else network, backend="aot_eager", fullgraph=True)
    model, loss = (network, compiled) if how == "loss" else (compiled, misfit)
    loss(model, *data())  # As after a run with Adam, there is a graph that has no hooks.
    optimizer = train(model, steps=2, loss=loss)
    with torch.compiler.set_stance("fail_on_recompile"):
        train(model, optimizer, steps=18, loss=loss)
    expected = train(plain := build())
    assert_same(optimizer, expected)
    torch.testing.assert_close(model.eval()(inputs), plain.eval()(inputs))


def test_a_newer_optimizer_takes_over():
    network = mlp()
    older = optimizer_for(network, seed=5)
    assert_same(train(network), train(mlp()))
    with pytest.raises(fbgvi.FBGVIError, match="newer one"):
        train(network, older)


def test_two_optimizers_share_a_network():
    network = mlp()
    body, head = optimizer_for(network[0]), optimizer_for(network[2], seed=1)
    train(network, head, steps=100, before_step=lambda: (body.step(), body.zero_grad()))
    assert misfit(network.eval(), *data()) < misfit(mlp(), *data()) / 5


def test_a_deleted_optimizer_leaves_no_noise():
    network, inputs = mlp(), data()[0]
    optimizer_for(network)
    gc.collect()
    assert torch.equal(network(inputs), mlp()(inputs))
