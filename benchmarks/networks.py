"""Neural networks trained by FBGVIOptimizer, Adam and IVON in one loop: the quality of the result, and a step's cost.

All three see the same prior, data and batches. FBGVIOptimizer has its defaults and no schedule. Adam and IVON get a
cosine schedule and the best of several settings: IVON by its ELBO, and Adam by its test log loss.
"""

import argparse
import itertools
import math
import statistics
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from ivon import IVON
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence
from torch.func import functional_call
from torch.nn.utils import parameters_to_vector

import torch_fbgvi as fbgvi

from .machine import describe, markdown

PRIOR_SD = 1.0
NOISE_SD = 0.1  # of the regression's targets
SCORING_DRAWS = 200
CALIBRATION_BINS = 15
ADAM_SETTINGS = [{"lr": lr} for lr in (0.003, 0.01)]
IVON_SETTINGS = [
    {"lr": lr, "hess_init": hess_init, "beta2": beta2}
    for lr, hess_init, beta2 in itertools.product((0.01, 0.03, 0.1), (0.01, 0.3), (0.99, 0.997))
]
# The methods take turns, so that they share any load on the machine. A turn spans our cycle of 16 steps twice.
TIMING_TURNS = 7
STEPS_PER_TURN = 32


class Task(NamedTuple):
    build: Callable[[], nn.Module]
    inputs: Tensor
    targets: Tensor
    test_inputs: Tensor
    test_targets: Tensor
    batch_size: int
    epochs: int

    def batches(self):
        generator = torch.Generator().manual_seed(0)
        for _ in range(self.epochs):
            for rows in torch.randperm(len(self.inputs), generator=generator).split(self.batch_size):
                yield self.inputs[rows], self.targets[rows]


def mlp(*widths, activation=nn.ReLU):
    layers = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


def cnn():
    first = nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU()
    second = nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.BatchNorm2d(16), nn.ReLU()
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *first, *second, nn.Flatten(), nn.Linear(256, 10))


def digits(build, epochs):
    images, labels = load_digits(return_X_y=True)
    images = torch.tensor(images / 16, dtype=torch.float32)
    labels = torch.tensor(labels)
    train, test = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)).split(1280)
    return Task(build, images[train], labels[train], images[test], labels[test], 64, epochs)


def regression():
    """A sine, seen in two clusters with a gap between them."""
    generator = torch.Generator().manual_seed(0)
    sides = torch.tensor([[-1.0], [1.0]]).repeat(80, 1)
    inputs = sides * (0.8 + 1.2 * torch.rand(160, 1, generator=generator))
    targets = (2 * inputs).sin() + NOISE_SD * torch.randn(160, 1, generator=generator)
    train, test = slice(80), slice(80, None)
    parts = inputs[train], targets[train], inputs[test], targets[test]
    return Task(lambda: mlp(1, 12, 12, 1, activation=nn.Tanh), *parts, batch_size=20, epochs=750)


def million_weights(batch_size):
    """Random data of MNIST's shape, for timing alone."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(2**15, 784, generator=generator)
    labels = torch.randint(10, (len(inputs),), generator=generator)
    return Task(lambda: mlp(784, 768, 512, 10), inputs, labels, inputs, labels, batch_size, 10)


def log_likelihoods(outputs, targets):
    """One for each row: Normal for real targets, and categorical for labels."""
    if targets.is_floating_point():
        return Normal(outputs, NOISE_SD, validate_args=False).log_prob(targets).sum(-1)
    return -nn.functional.cross_entropy(outputs, targets, reduction="none")


class Run:
    """One method on one task."""

    def __init__(self, task, method, **settings):
        torch.manual_seed(0)
        self.task = task
        self.network = task.build()
        self.batches = task.batches()
        num_data = len(task.inputs)
        self.decay = 1 / (num_data * PRIOR_SD**2)
        if method == "FB-GVI":
            self.optimizer = fbgvi.FBGVIOptimizer(self.network, num_data=num_data, prior_sd=PRIOR_SD)
        elif method == "Adam":
            self.optimizer = torch.optim.Adam(self.network.parameters(), weight_decay=self.decay, **settings)
        else:
            self.optimizer = IVON(self.network.parameters(), ess=num_data, weight_decay=self.decay, **settings)

    def step(self, inputs, targets):
        with self.optimizer.sampled_params(train=True) if isinstance(self.optimizer, IVON) else nullcontext():
            self.optimizer.zero_grad()
            (-log_likelihoods(self.network(inputs), targets).mean()).backward()
        self.optimizer.step()

    def train(self):
        batches = list(self.batches)
        is_ours = isinstance(self.optimizer, fbgvi.FBGVIOptimizer)
        schedule = None if is_ours else torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, len(batches))
        for batch in batches:
            self.step(*batch)
            if schedule:
                schedule.step()
        self.network.eval()
        return self

    def seconds_for_a_turn(self):
        batches = list(itertools.islice(self.batches, STEPS_PER_TURN))
        start = time.process_time()
        for batch in batches:
            self.step(*batch)
        return time.process_time() - start

    def sds(self):
        """Of the weights, or None for Adam's single point."""
        if isinstance(self.optimizer, IVON):
            return (len(self.task.inputs) * (self.optimizer.param_groups[0]["hess"] + self.decay)).rsqrt()
        return self.optimizer.q.stddev if isinstance(self.optimizer, fbgvi.FBGVIOptimizer) else None


class Scores(NamedTuple):
    """What does not apply is NaN."""

    elbo: float
    accuracy: float
    log_loss: float
    calibration_error: float

    def cells(self):
        formats = ",.0f", ".3f", ".3f", ".3f"
        return ["" if math.isnan(value) else format(value, form) for value, form in zip(self, formats, strict=True)]


def outputs_at(network, draws, inputs):
    named = dict(network.named_parameters())
    outputs = []
    for draw in draws:
        pieces = draw.split([parameter.numel() for parameter in named.values()])
        weights = {name: piece.view_as(named[name]) for name, piece in zip(named, pieces, strict=True)}
        outputs.append(functional_call(network, weights, (inputs,)))
    return outputs


@torch.no_grad()
def score(run):
    """The ELBO on the training data, and the scores of the average prediction on the test data, all in eval mode."""
    task, mean, sd = run.task, parameters_to_vector(run.network.parameters()), run.sds()
    elbo, draws = math.nan, mean[None]
    if sd is not None:
        draws = mean + sd * torch.randn(SCORING_DRAWS, len(mean), generator=torch.Generator().manual_seed(0))
        fits = [log_likelihoods(output, task.targets).sum() for output in outputs_at(run.network, draws, task.inputs)]
        divergence = kl_divergence(Normal(mean, sd, validate_args=False), Normal(0.0, PRIOR_SD)).sum()
        elbo = float(torch.stack(fits).mean() - divergence)

    outputs = outputs_at(run.network, draws, task.test_inputs)
    by_draw = torch.stack([log_likelihoods(output, task.test_targets) for output in outputs])
    log_loss = float(math.log(len(draws)) - by_draw.logsumexp(0).mean())
    if task.targets.is_floating_point():
        return Scores(elbo, math.nan, log_loss, math.nan)
    confidence, guess = torch.stack(outputs).softmax(-1).mean(0).nan_to_num().max(1)
    is_right = (guess == task.test_targets).float()
    bins = (confidence * CALIBRATION_BINS).long().clamp(max=CALIBRATION_BINS - 1)
    gaps = torch.zeros(CALIBRATION_BINS).index_add(0, bins, is_right - confidence)
    return Scores(elbo, float(is_right.mean()), log_loss, float(gaps.abs().sum() / len(guess)))


def quality(name, task):
    adam = [score(Run(task, "Adam", **settings).train()) for settings in ADAM_SETTINGS]
    ivon = [score(Run(task, "IVON", **settings).train()) for settings in IVON_SETTINGS]
    results = {
        "FB-GVI": score(Run(task, "FB-GVI").train()),
        "IVON": max((scores for scores in ivon if math.isfinite(scores.elbo)), key=lambda scores: scores.elbo),
        "Adam": min(adam, key=lambda scores: scores.log_loss),
    }
    return [[name, method, *scores.cells()] for method, scores in results.items()]


def cost(name, task):
    """A whole step, with its forward and backward pass, as the median over the turns of the ratio to Adam's."""
    runs = Run(task, "Adam", lr=1e-3), Run(task, "FB-GVI"), Run(task, "IVON", lr=0.01)
    _, *turns = [[run.seconds_for_a_turn() for run in runs] for _ in range(1 + TIMING_TURNS)]
    milliseconds = 1000 * statistics.median(adam for adam, _, _ in turns) / STEPS_PER_TURN
    ratios = [statistics.median(turn[method] / turn[0] for turn in turns) for method in (1, 2)]
    size = sum(parameter.numel() for parameter in runs[0].network.parameters())
    return [name, f"{size:,}", task.batch_size, f"{milliseconds:.2f}", *(f"{ratio:.2f}" for ratio in ratios)]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("--only", choices=["quality", "cost"], help="print one of the two tables")
    only = parser.parse_args().only
    torch.set_num_threads(1)
    tasks = {
        "digits, MLP": digits(lambda: mlp(64, 128, 10), epochs=100),
        "digits, CNN": digits(cnn, epochs=30),
        "sine with a gap": regression(),
    }
    print(describe("cpu", "torch", "ivon-opt"), end="\n\n")
    if only != "cost":
        with_deep = {**tasks, "digits, deep MLP": digits(lambda: mlp(64, 64, 64, 64, 10), epochs=50)}
        rows = [row for name, task in with_deep.items() for row in quality(name, task)]
        head = ["network", "method", "ELBO", "accuracy", "test log loss", "calibration error"]
        print(markdown([head, *rows]), end="\n\n")
    if only != "quality":
        rows = [cost(name, task) for name, task in tasks.items()]
        rows += [cost("large MLP", million_weights(batch_size)) for batch_size in (32, 128)]
        print(markdown([["network", "weights", "batch", "Adam, ms", "FB-GVI / Adam", "IVON / Adam"], *rows]))


if __name__ == "__main__":
    main()
