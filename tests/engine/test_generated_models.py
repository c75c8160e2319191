"""With every shortcut on, V and its gradient are those of the user's code, run on one point at a time.

The models are generated from pieces. Nothing here calls `verify`, so each shortcut must be right by itself.
"""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import biject_to
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from torch_fbgvi.engine.replay.replay import BINDING

LEVELS = [0.1, 0.2, 0.3, 0.7]


def written_in_place(x, data, effects):
    x = x.clone()
    x[::2] = x[::2] * 2
    return x.add_(effects[0])


def python_branch(x, data, effects):
    return x + 1 if effects[0] > 0 else x.sin()


# Each maps a predictor with an entry for each row to another.
PIECES = {
    "equal to a literal": lambda x, data, effects: x + effects[0] * (data.dose == 0.1),
    "at most a literal": lambda x, data, effects: torch.where(data.dose <= 0.3, x, -x),
    "data, after arithmetic": lambda x, data, effects: x + effects[1] * (data.dose * 10 == 3).float(),
    "data, after a broadcast": lambda x, data, effects: x * (torch.broadcast_tensors(x, data.dose)[1] > 0.1),
    "rounded data": lambda x, data, effects: x + effects[(data.dose * 10).long() % 3],
    "a mask": lambda x, data, effects: x.masked_fill(data.mask, 0.5),
    "selection by a mask": lambda x, data, effects: x + x[data.mask].sum() / len(x),
    "groups": lambda x, data, effects: x + effects[data.group],
    "groups from the end": lambda x, data, effects: x * effects[data.group - 2].cos(),
    "a choice by the latents": lambda x, data, effects: x + effects.sort().values[0] + data.dose[effects.argmax()],
    "a branch on the latents": lambda x, data, effects: torch.where(x > 0.05, x.tanh(), 0.5 * x),
    "a branch in Python": python_branch,
    "a branch on the data": lambda x, data, effects: x.sin() if data.dose.max() == 0.7 else x.cos(),
    "a clamp": lambda x, data, effects: x.clamp(-0.35, 0.45),
    "float64 data": lambda x, data, effects: x + effects[2] * data.dose.double(),
    "a cast to float32": lambda x, data, effects: x.float() + 0,
    "integers": lambda x, data, effects: x * (1 + data.group) / 3,
    "a matrix": lambda x, data, effects: x + data.features @ effects.to(data.features.dtype),
    "a running sum": lambda x, data, effects: x.cumsum(0) / len(x),
    "the same thing twice": lambda x, data, effects: 1 * x.sigmoid() + (1 - x.sigmoid()) ** 2,
    "in place": written_in_place,
}
LIKELIHOODS = {
    "normal": lambda x, scale, data: (dist.Normal(x, scale), data.dose),
    "student": lambda x, scale, data: (dist.StudentT(4.0, x, scale), data.dose),
    "logistic": lambda x, scale, data: (dist.Bernoulli(logits=x), data.mask.to(x.dtype)),
    "counts": lambda x, scale, data: (dist.NegativeBinomial(scale, logits=x), data.group.to(x.dtype)),
}


def make_data(rows, dtype, generator):
    return SimpleNamespace(
        dose=torch.tensor(LEVELS, dtype=dtype)[torch.randint(4, (rows,), generator=generator)],
        mask=torch.rand(rows, generator=generator) < 0.5,
        group=torch.randint(3, (rows,), generator=generator),
        features=torch.randn(rows, 3, generator=generator, dtype=dtype),
    )


def make_model(pieces, likelihood, masked, data):
    def model():
        effects = pyro.sample("effects", dist.Normal(data.dose.new_zeros(3), 1.0).to_event(1))
        scale = pyro.sample("scale", dist.LogNormal(data.dose.new_zeros(()), 1.0))
        x = effects[0] + effects[1] * data.dose
        for piece in pieces:
            x = PIECES[piece](x, data, effects)
        fn, observed = LIKELIHOODS[likelihood](x, scale, data)
        with pyro.plate("rows", len(x)), pyro.poutine.mask(mask=data.group > 0 if masked else True):
            pyro.sample("y", fn, obs=observed)

    return model


def by_pyro_alone(model, point):
    point = point.clone().requires_grad_()
    values = {"effects": point[:3], "scale": biject_to(dist.constraints.positive)(point[3])}
    value = -pyro.poutine.trace(pyro.condition(model, values)).get_trace().log_prob_sum() - point[3]
    return value.item(), torch.autograd.grad(value, point)[0].tolist()


@pytest.mark.filterwarnings("ignore:vmap cannot run")
@settings(max_examples=80)
@given(
    pieces=st.lists(st.sampled_from(list(PIECES)), min_size=1, max_size=4),
    likelihood=st.sampled_from(list(LIKELIHOODS)),
    masked=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    rows=st.sampled_from([7, 14, 33, 77]),
    num_points=st.integers(1, 9),
    seed=st.integers(0, 100),
)
def test_the_shortcuts_change_nothing(pieces, likelihood, masked, dtype, rows, num_points, seed):
    generator = torch.Generator().manual_seed(seed)
    model = make_model(pieces, likelihood, masked, make_data(rows, dtype, generator))
    potential = fbgvi.from_pyro(model)
    earlier, points = 0.7 * torch.randn(2, num_points, 4, generator=generator, dtype=dtype)
    with potential.shortcuts(), potential.doubled():
        for _ in range(BINDING.calls_before + 1):
            potential.evaluate(earlier.double())
        values, gradients, _ = potential.evaluate(points.double())
        assert potential.values(points.double()).tolist() == pytest.approx(values.tolist(), rel=1e-12)
        assert_close(potential.gradients(points.double()), gradients, rtol=1e-12, atol=1e-12)

    has_float32 = dtype is torch.float32 or any("float32" in piece or "arithmetic" in piece for piece in pieces)
    tolerance = 1e-4 if has_float32 else 1e-10
    for point, value, gradient in zip(points, values, gradients, strict=True):
        expected_value, expected_gradient = by_pyro_alone(model, point)
        assert value.item() == pytest.approx(expected_value, rel=tolerance)
        assert gradient.tolist() == pytest.approx(expected_gradient, rel=tolerance, abs=tolerance * rows)
