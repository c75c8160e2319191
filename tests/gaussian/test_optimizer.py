import copy
import io
import pickle

import lightning
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi import FBGVIOptimizer, GaussianVariational


def train(optimizer, log_prob, steps, num_draws=64):
    for _ in range(steps):
        optimizer.zero_grad()
        (-log_prob(optimizer.q(num_draws)).mean()).backward()
        optimizer.step()
    return optimizer.q


def fresh(dim=2, family="dense", **options):
    return FBGVIOptimizer(GaussianVariational(dim, family=family, seed=0), **options)


def assert_same(one, other):
    assert torch.equal(one.mean, other.mean)
    assert torch.equal(one.factor, other.factor)


@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_defaults_fit_a_condition_number_of_1e8(device, scale):
    target = exact.gaussian_target(10, 1e8, mean=100 * torch.randn(10))
    target = MultivariateNormal(target.mean.to(device), scale_tril=scale * target.scale_tril.to(device))
    assert exact.kl_to(train(FBGVIOptimizer(GaussianVariational(10).to(device)), target.log_prob, 300), target) < 0.01


def test_defaults_fit_a_regression_in_raw_units():
    heights = 67 + 4 * torch.randn(1000)
    features, earnings = torch.stack([heights**0, heights], 1), 1200 * heights - 60_000 + 19_000 * torch.randn(1000)

    def log_prob(x):
        return Normal(x[:, :2] @ features.T, x[:, 2:].exp()).log_prob(earnings).sum(1) + x[:, 2]

    q = train(fresh(3), log_prob, 300)
    estimate = torch.linalg.lstsq(features, earnings).solution
    sigma = (earnings - features @ estimate).std()
    sds = torch.cat([sigma * (features.T @ features).inverse().diagonal().sqrt(), torch.tensor([2000**-0.5])])
    exact.assert_moments(q.mean, q.stddev, torch.cat([estimate, sigma.log()[None]]), sds, 0.1)


@pytest.mark.parametrize("scale", [1.0, 1e-3])
@pytest.mark.parametrize(("dim", "num_draws"), [(40, 16), (5, 2), (5, 3)])
def test_fewer_than_2d_draws(dim, num_draws, scale):
    target = exact.gaussian_target(dim, 1e4)
    target = MultivariateNormal(target.mean, scale_tril=scale * target.scale_tril)
    assert exact.kl_to(train(fresh(dim), target.log_prob, 800, num_draws), target) < 0.01


def test_a_single_draw_works_near_the_target_and_warns_once():
    target = exact.gaussian_target(5, 1e4)
    with pytest.warns(fbgvi.FBGVIWarning, match=r"q\(2\)") as caught:
        assert exact.kl_to(train(fresh(5), target.log_prob, 800, 1), target) < 0.01
    assert len(caught) == 1


def test_the_diagonal_family_finds_the_conditional_sds():
    target = exact.gaussian_target(6, 10)
    optimizer = fresh(6, "diagonal", lr=0.2, average_after=200)
    train(optimizer, target.log_prob, 500)
    q = optimizer.averaged()
    exact.assert_moments(q.mean, q.stddev, target.mean, target.precision_matrix.diagonal().rsqrt(), 0.05)


def test_averaging_removes_minibatch_noise():
    features, outcomes = exact.regression_data(1000, 3)
    order = iter(torch.cat([torch.randperm(1000) for _ in range(60)]).split(100))

    def log_prob(w):
        rows = next(order)
        return -5 * (w @ features[rows].T - outcomes[rows]).square().sum(1) - w.square().sum(1) / 50

    optimizer, target = fresh(3, lr=0.05, average_after=300), exact.linear_posterior(features, outcomes, 1.0, 5.0)
    last = train(optimizer, log_prob, 600)
    exact.assert_gaussian(optimizer.averaged(), target, 0.1)
    assert exact.kl_to(optimizer.averaged(), target) < exact.kl_to(last, target)


def test_a_closure_is_called_once_and_hooks_run():
    optimizer, calls = fresh(), []
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))

    def closure():
        calls.append(-exact.skewed(optimizer.q(64)).mean())
        calls[-1].backward()
        return calls[-1]

    loss = optimizer.step(closure)
    assert calls == ["before", loss, "after"]
    assert_same(optimizer.q, train(fresh(), exact.skewed, 1))


@pytest.mark.parametrize("set_to_none", [True, False])
def test_zero_grad(set_to_none):
    optimizer = fresh()
    for _ in range(3):
        optimizer.zero_grad(set_to_none)
        (-exact.skewed(optimizer.q(64)).mean()).backward()
        optimizer.step()
    assert_same(optimizer.q, train(fresh(), exact.skewed, 3))


def test_a_step_without_gradients_changes_nothing():
    optimizer = fresh()
    optimizer.step()
    assert_same(optimizer.q, fresh().q)


def test_a_scheduler_sets_the_step_size():
    optimizer = fresh(1, lr=0.4, precondition=False)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
    for _ in range(3):
        train(optimizer, lambda x: x[:, 0], 1)
        scheduler.step()
    assert optimizer.q.mean.item() == pytest.approx(0.4 + 0.2 + 0.1)


def test_accumulated_gradients_equal_one_batch():
    one, other = exact.gaussian_target(3, 10), exact.gaussian_target(3, 100)
    optimizer = fresh(3)
    for part in (one, other):
        (-part.log_prob(optimizer.q(64)).mean()).backward()
    optimizer.step()
    whole = train(fresh(3), lambda x: one.log_prob(x) + other.log_prob(x), 1)
    assert_close((optimizer.q.mean, optimizer.q.factor), (whole.mean, whole.factor))


def through_state_dicts(optimizer):
    file = io.BytesIO()
    torch.save([optimizer.q.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    saved = torch.load(file, weights_only=True)
    new = FBGVIOptimizer(GaussianVariational(2, family=optimizer.q.family).to(optimizer.q.mean.dtype))
    new.q.load_state_dict(saved[0])
    new.load_state_dict(saved[1])
    return new


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("family", "num_draws"), [("dense", 64), ("dense", 2), ("diagonal", 16)])
@pytest.mark.parametrize("restore", [through_state_dicts, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_restored_run_equals_an_unbroken_one(restore, family, num_draws, dtype):
    unbroken, first = (fresh(2, family, lr=0.3, average_after=2) for _ in range(2))
    for optimizer, steps in ((unbroken, 12), (first, 5)):
        optimizer.q.to(dtype)
        train(optimizer, exact.skewed, steps, num_draws)
    second = restore(first)
    assert_same(train(second, exact.skewed, 7, num_draws), unbroken.q)
    assert_same(second.averaged(), unbroken.averaged())
    assert not torch.equal(first.q.mean, second.q.mean)


def test_the_module_can_move_in_mid_run():
    target, optimizer = exact.gaussian_target(2, 10), fresh()
    optimizer.q.float()
    train(optimizer, lambda x: target.log_prob(x.double()), 3).double()
    assert exact.kl_to(train(optimizer, target.log_prob, 60), target) < 1e-10


def test_beside_adam():
    outcomes, centre = 4 + torch.randn(5), torch.zeros((), requires_grad=True)
    optimizers = fresh(5), torch.optim.Adam([centre], lr=0.1)
    for _ in range(400):
        effects = optimizers[0].q(16)
        ((effects - centre) ** 2 + (effects - outcomes) ** 2).sum(1).mean().div(2).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    assert_close(optimizers[0].q.mean.detach(), (outcomes + outcomes.mean()) / 2, rtol=0, atol=1e-3)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_non_finite_gradient_is_skipped_and_then_raises(poison):
    optimizer = fresh()
    before = copy.deepcopy(train(optimizer, exact.skewed, 3))
    with pytest.warns(fbgvi.FBGVIWarning, match="skipped") as caught:
        train(optimizer, lambda x: poison * exact.skewed(x), 9)
    assert caught[0].filename == __file__
    with pytest.raises(fbgvi.FBGVIError, match="10 times in a row"):
        train(optimizer, lambda x: poison * exact.skewed(x), 1)
    assert_same(optimizer.q, before)
    exact.assert_gaussian(train(optimizer, exact.skewed, 40, 4096), exact.best_gaussian(exact.skewed, 2))


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
@pytest.mark.parametrize("accumulate", [1, 2])
def test_a_lightning_trainer(tmp_path, device, accumulate):
    features, outcomes = exact.regression_data(100, 3)

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.q = GaussianVariational(3)

        def training_step(self, batch):
            (x, y), w = batch, self.q(16)
            return ((w @ x.T - y).square().sum(1) * 100 / len(y) / 2 + w.square().sum(1) / 50).mean()

        def configure_optimizers(self):
            return FBGVIOptimizer(self.q)

    model = Regression()
    trainer = lightning.Trainer(
        max_epochs=40,
        accelerator=device.type,
        devices=1,
        accumulate_grad_batches=accumulate,
        default_root_dir=tmp_path,
        logger=False,
        enable_progress_bar=False,
    )
    trainer.fit(model, torch.utils.data.DataLoader(list(zip(features, outcomes, strict=True)), 100 // accumulate))
    assert exact.kl_to(model.q, exact.linear_posterior(features, outcomes, 1.0, 5.0)) < 1e-6


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: FBGVIOptimizer(fresh().q.parameters()), "GaussianVariational itself"),
        (lambda: fresh(lr=-1), "lr"),
        (lambda: fresh(precondition=False), "needs lr"),
        (lambda: fresh().averaged(), "average_after"),
        (lambda: fresh().add_param_group({"params": [torch.zeros(1)]}), "one Gaussian"),
        (lambda: fresh().load_state_dict(torch.optim.Adam(fresh().q.parameters()).state_dict()), "not saved by"),
    ],
)
def test_refusals(misuse, cause):
    with pytest.raises(fbgvi.FBGVIError, match=cause):
        misuse()


def test_a_loss_that_ignores_the_draws_is_refused():
    optimizer = fresh()
    optimizer.q.mean.sum().backward()
    with pytest.raises(fbgvi.FBGVIError, match="q\\(num_draws\\)"):
        optimizer.step()
