"""Two optima are one answer only if a swap of labels is a symmetry of the density."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact


def clusters(*centres):
    return (torch.tensor(centres)[:, None] + 0.5 * torch.randn(len(centres), 20)).flatten()


def refined(potential):
    return exact.fit(potential).refine(seed=0, progress=False)


def two_wells(first, second, total):
    return -((first * second + 4) / 0.3).square() / 2 - ((first + second - total) / 0.1).square() / 2


@pytest.mark.parametrize(
    ("log_prob", "init"),
    [
        (lambda x: two_wells(x["a"], x["b"], 1.0), {"a": 0.0, "b": 0.0}),
        (lambda x: two_wells(*x["a"], 0.0), {"a": torch.zeros(2, dtype=torch.float64)}),
        (lambda x: two_wells(*x["a"], 1.0) + 0.01 * x["a"][0], {"a": torch.zeros(2, dtype=torch.float64)}),
    ],
    ids=["two sites", "a change of sign", "no symmetry"],
)
def test_optima_that_only_hold_the_same_numbers_are_both_kept(log_prob, init):
    answer = refined(fbgvi.from_log_prob(log_prob, init))
    first = answer.sample(2000, seed=0)["a"].reshape(2000, -1)[:, 0]
    assert (first > 0).double().mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("start", [(1.0, 5.0), (5.0, 5.0)])
def test_alike_quantities_with_two_modes_each_keep_all_four(start):
    potential = fbgvi.from_log_prob(lambda x: -2 * ((x - 1) * (x - 5)).square().sum(), torch.full((2,), 3.0))
    init = fbgvi.GaussianVariational(torch.tensor(start), scale_tril=0.1)
    draws = exact.fit(potential, init=init).refine(seed=0, progress=False).sample(2000, seed=0)
    assert (draws > 3).double().mean(0).tolist() == pytest.approx([0.5, 0.5], abs=0.06)


def test_the_evidence_counts_every_relabelling():
    y = clusters(-6.0, 1.0, 9.0)

    def log_prob(centres):
        components = dist.Normal(centres, 0.5).log_prob(y[:, None])
        return dist.Normal(0.0, 10.0).log_prob(centres).sum() + components.logsumexp(-1).sum()

    # The clusters do not overlap, so one labelling is three conjugate models.
    marginal = dist.MultivariateNormal(torch.zeros(20), 100 + 0.25 * torch.eye(20))
    one_labelling = float(marginal.log_prob(y.view(3, 20)).sum())
    report = exact.fit(fbgvi.from_log_prob(log_prob, 3)).diagnose()
    assert (report.reliable, report.relabelled) == (True, True)
    assert report.log_evidence == pytest.approx(one_labelling + math.log(6), abs=0.02)


def test_labels_move_together_across_sites_and_through_a_simplex():
    y = torch.cat([clusters(-6.0, 4.0), clusters(4.0)])

    def model():
        slopes = pyro.sample("unrelated", dist.Normal(torch.tensor([0.0, 3.0]), 0.1).to_event(1))
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
        with pyro.plate("components", 2):
            centres = pyro.sample("centres", dist.Normal(0.0, 10.0))
            scales = pyro.sample("scales", dist.LogNormal(0.0, 0.5))
        components = dist.Normal(centres + 0 * slopes, scales).log_prob(y[:, None])
        pyro.factor("y", (weights.log() + components).logsumexp(-1).sum())

    report = exact.fit_pyro(model).diagnose()
    assert (report.relabelled, report.other_modes) == (True, ())


def test_a_model_that_raises_far_out_hides_no_other_mode():
    def log_prob(x):
        if x.abs().max() > 4.5:
            raise KeyError("beyond the table")
        return -2 * (x.square() - 9).square().sum(-1)

    report = exact.fit(fbgvi.from_log_prob(log_prob, torch.full((1,), 3.0), batched=True)).diagnose()
    assert report.other_modes == pytest.approx([0.5], abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_better_optimum_at_the_end_of_a_long_descent_is_found(seed):
    stiffness = torch.logspace(1, 3, 8)

    def log_prob(x):
        trap = -(x / 0.003).square().sum() / 2 - 40
        return torch.logaddexp(trap, -(stiffness * (x - 6).square()).sum() / 2)

    in_the_trap = fbgvi.GaussianVariational(torch.zeros(8), scale_tril=0.003)
    answer = exact.fit(fbgvi.from_log_prob(log_prob, 8), init=in_the_trap).refine(seed=seed, progress=False)
    assert answer.sample(1000, seed=0).mean(0).tolist() == pytest.approx([6.0] * 8, abs=0.1)
