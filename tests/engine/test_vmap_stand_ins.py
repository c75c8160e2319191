import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LatentStableReparam, StableReparam, SymmetricStableReparam
from torch.testing import assert_close

from torch_fbgvi.engine.vmap_stand_ins import batchable


def multinomial(x):
    logits = x + torch.tensor([0.0, 0.0, -torch.inf])
    return dist.Multinomial(7, logits=logits).log_prob(torch.tensor([[3.0, 4.0, 0.0], [0.0, 2.0, 0.0]])).sum()


def ordered(x):
    return dist.OrderedLogistic(x[0] * torch.arange(3.0), x[1:].exp().cumsum(0)).log_prob(torch.arange(3)).sum()


def stable(reparam, skewed=True, observed=True):
    def log_density(x):
        def model():
            fn = dist.Stable(x[0], x[1] * skewed, x[2])
            return pyro.sample("y", fn, obs=torch.tensor(0.7) if observed else None)

        noise = {f"y{part}_{kind}": x[1] + 0.5 for part in ("", "_z", "_t") for kind in ("uniform", "exponential")}
        trace = poutine.trace(poutine.condition(poutine.reparam(model, {"y": reparam}), noise)).get_trace()
        site = trace.nodes["y"]
        return site["fn"].log_prob(site["value"]) + site["value"]

    return log_density


@pytest.mark.parametrize(
    "function",
    [
        multinomial,
        ordered,
        stable(StableReparam()),
        stable(SymmetricStableReparam(), skewed=False),
        stable(LatentStableReparam(), observed=False),
    ],
)
def test_vmap_gives_the_values_and_gradients_of_the_originals(function):
    stabilities = torch.tensor([0.6, 0.992, 0.997, 1.0, 1.004, 1.3, 1.95])
    points = torch.stack([stabilities, torch.linspace(-0.4, 0.8, 7), torch.linspace(0.5, 2, 7)], 1).requires_grad_()
    with pyro.validation_enabled(False):
        with batchable():
            found = torch.vmap(function)(points)
        expected = torch.stack([function(point) for point in points])
        with pytest.raises(RuntimeError):  # The originals are back.
            torch.vmap(function)(points)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(values.sum(), points) for values in (found, expected)))
