"""The optimizer among the rest of a training loop: minibatches, checkpointing, clipping and compilation."""

import lightning
import pytest
import torch
from torch.nn.functional import softplus
from torch.utils.checkpoint import checkpoint

import torch_fbgvi as fbgvi
from tests import exact


@pytest.fixture
def target():
    return exact.gaussian_target(3, 100, mean=torch.tensor([5.0, -20.0, 1.0]))


def train(loss, before_step=lambda q: None, steps=60, dim=3, seed=0):
    optimizer = fbgvi.FBGVIOptimizer(q := fbgvi.GaussianVariational(dim, seed=seed))
    for _ in range(steps):
        optimizer.zero_grad()
        loss(q).backward()
        before_step(q)
        optimizer.step()
    return q


@pytest.mark.parametrize(("kind", "seed"), [("skewed", 0), ("rare", 0), ("rare", 1)])
def test_the_average_over_minibatches_is_unbiased(kind, seed):
    torch.manual_seed(seed)
    rows = 4000
    if kind == "skewed":
        data = torch.distributions.Exponential(1.0).sample((rows,)) ** 2
        misfit, grid = lambda x, y: (x - y).square() / 2, data.mean() + torch.linspace(-0.1, 0.1, 200)
    else:
        data = (torch.arange(rows) < rows / 100).double()
        misfit, grid = lambda x, y: softplus(x) - x * y, torch.linspace(-6, -3.5, 200)
    optimizer = fbgvi.FBGVIOptimizer(q := fbgvi.GaussianVariational(1, seed=0), average_after=rows // 16 * 2)
    for batch in torch.cat([torch.randperm(rows) for _ in range(6)]).split(16):
        optimizer.zero_grad()
        (rows * misfit(q(8), data[batch]).mean()).backward()
        optimizer.step()
    average = optimizer.averaged()
    moments = exact.grid_moments(lambda x: -misfit(x[:, None], data).sum(1), grid)
    exact.assert_moments(average.mean, average.stddev, *moments, 0.2)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(target, reentrant):
    def loss(q):
        return checkpoint(lambda _: -target.log_prob(q(8)).mean(), q.mean, use_reentrant=reentrant)

    assert exact.kl_to(train(loss), target) < 1e-6


def test_checkpointing_that_cannot_repeat_its_draws_is_refused(target):
    with pytest.raises(fbgvi.FBGVIError, match="outside the checkpointed function"):
        train(lambda q: checkpoint(lambda: -target.log_prob(torch.cat([q(8), q(8)])).mean(), use_reentrant=False))


def test_clipping_by_norm_is_undone_and_by_value_is_pointed_out(target):
    def loss(q):
        return -target.log_prob(q(8)).mean()

    assert exact.kl_to(train(loss, lambda q: torch.nn.utils.clip_grad_norm_(q.parameters(), 0.3)), target) < 1e-6
    with pytest.warns(fbgvi.FBGVIWarning, match="clipping"):
        train(loss, lambda q: torch.nn.utils.clip_grad_value_(q.parameters(), 0.3))


@pytest.mark.parametrize("unscale", [False, True])
def test_a_loss_scaler(target, unscale):
    optimizer, scaler = fbgvi.FBGVIOptimizer(q := fbgvi.GaussianVariational(3, seed=0)), torch.GradScaler("cpu")
    for _ in range(60):
        optimizer.zero_grad()
        scaler.scale(-target.log_prob(q(8)).mean()).backward()
        if unscale:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
    assert exact.kl_to(q, target) < 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_a_short_last_group_in_lightning(target, tmp_path):
    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.q = fbgvi.GaussianVariational(3, seed=0)

        def training_step(self, batch):
            return -target.log_prob(self.q(8)).mean()

        def configure_optimizers(self):
            return fbgvi.FBGVIOptimizer(self.q)

    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    trainer = lightning.Trainer(max_epochs=30, accumulate_grad_batches=3, gradient_clip_val=1.0, **quiet)
    trainer.fit(model := Model(), torch.utils.data.DataLoader(range(5)))
    assert exact.kl_to(model.q, target) < 1e-6


def test_a_short_group_elsewhere_is_pointed_out(target):
    optimizer = fbgvi.FBGVIOptimizer(q := fbgvi.GaussianVariational(3, seed=0))

    def step(length):
        optimizer.zero_grad(set_to_none=False)
        for _ in range(length):
            (-target.log_prob(q(8)).mean() / 3).backward()
        optimizer.step()

    step(3)
    with pytest.warns(fbgvi.FBGVIWarning, match="accumulated 2"):
        step(2)


def test_a_compiled_loss_settles(target):
    precision, centre = target.precision_matrix, target.mean
    compiled = torch.compile(lambda q: (((x := q(8) - centre) @ precision) * x).sum(1).mean() / 2, backend="eager")
    train(compiled, steps=2)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert exact.kl_to(train(compiled), target) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_mixture_from_a_wide_start(seed):
    data = torch.cat([torch.randn(300) - 3, torch.randn(200) + 3])

    def loss(q):
        x = q(16)
        centres = torch.stack([x[:, 0], x[:, 0] + x[:, 1].exp()], 1)
        parts = torch.distributions.Normal(centres[:, None], x[:, None, 2:].exp()).log_prob(data[:, None])
        return (x.square().sum(1) / 18 - parts.logsumexp(-1).sum(1)).mean()

    found = train(loss, steps=120, dim=4, seed=seed).mean.detach()
    torch.testing.assert_close(found, torch.tensor([-3.0, 1.79, 0.0, 0.0]), rtol=0, atol=0.2)
