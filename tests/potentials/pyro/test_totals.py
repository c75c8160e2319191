"""A recording sums common log densities by its own formulas, which must give what `log_prob` gives."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi

ROWS = torch.linspace(-2, 2, 10, dtype=torch.float64)
OUTCOMES = (ROWS.sin() > 0.2).double()
COUNTS = torch.arange(10, dtype=torch.float64)

SITES = {
    "student": (lambda x: dist.StudentT(3.0, x[0] * ROWS, x[1].exp()), ROWS.cos()),
    "student with unknown df": (lambda x: dist.StudentT(x[0].exp() + COUNTS, 0.0, x[1].exp()), ROWS),
    "student with one row": (lambda x: dist.StudentT(x[0].exp(), x[1], 2.0).expand([10]), ROWS[0]),
    "folded at zero": (lambda x: dist.FoldedDistribution(dist.StudentT(3.0, 0.0, x.sum().exp())), COUNTS + 1),
    "folded normal": (lambda x: dist.FoldedDistribution(dist.Normal(0.0, x.sum().exp())).expand([10]), COUNTS + 1),
    "folded off zero": (lambda x: dist.FoldedDistribution(dist.Normal(1.0, x.sum().exp())), COUNTS + 1),
    "folded at a latent": (lambda x: dist.FoldedDistribution(dist.Normal(x[0], x[1].exp())), COUNTS + 1),
    "bernoulli logits": (lambda x: dist.Bernoulli(logits=x[0] + x[1] * ROWS), OUTCOMES),
    "bernoulli probs": (lambda x: dist.Bernoulli((x[0] + x[1] * ROWS).sigmoid()).to_event(1), OUTCOMES),
    "bernoulli at its clamp": (lambda x: dist.Bernoulli((x.sum() + 40 * ROWS).sigmoid()), OUTCOMES),
    "binomial logits": (lambda x: dist.Binomial(COUNTS + 3, logits=x[0] + 30 * x[1] * ROWS), COUNTS),
    "binomial probs": (lambda x: dist.Binomial(12, x.sum().sigmoid()), COUNTS),
    "binomial with one outcome": (lambda x: dist.Binomial(12, logits=x.sum() * ROWS), COUNTS[4]),
}


@pytest.mark.parametrize("name", SITES)
def test_the_recording_is_kept_and_gives_the_log_prob(name):
    distribution, observed = SITES[name]
    prior = dist.Normal(ROWS.new_zeros(2), 1.0).to_event(1)
    calls = []

    def model():
        calls.append(1)
        x = pyro.sample("x", prior)
        fn = distribution(x)
        with pyro.plate("rows", 1 if fn.event_shape else 10):
            pyro.sample("y", fn, obs=observed)

    points = torch.randn(5, 2, dtype=torch.float64, requires_grad=True)
    expected = -torch.stack([prior.log_prob(x) + distribution(x).log_prob(observed).sum() for x in points])
    potential = fbgvi.from_pyro(model)
    with potential.shortcuts():
        potential.evaluate(points.detach() / 2)
        calls.clear()
        values, gradients, _ = potential.evaluate(points.detach())
    assert not calls
    assert_close((values, gradients), (expected, torch.autograd.grad(expected.sum(), points)[0]))
