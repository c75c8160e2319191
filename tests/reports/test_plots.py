import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot

import torch_fbgvi as fbgvi
from tests import exact

# Not valid as mathematics, so that drawing it as such would raise.
NAME = r"$\cost_$ <&>"


@pytest.fixture
def posterior():
    prior = dist.MultivariateNormal(torch.tensor([1.0, -2.0]), torch.tensor([[4.0, -1.5], [-1.5, 1.0]]))
    yield exact.fit_pyro(lambda: pyro.sample(NAME, prior))
    pyplot.close("all")


def test_intervals(posterior):
    figure = posterior.plot_intervals()
    figure.savefig(io.BytesIO())
    (axes,) = figure.axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [f"{NAME}[0]", f"{NAME}[1]"]
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx([1 - 2 * 1.645, 1 + 2 * 1.645], abs=0.03)


def test_the_outer_ellipse_holds_ninety_percent(posterior):
    figure = posterior.plot_pairs()
    figure.savefig(io.BytesIO())
    axes = figure.axes[1]
    assert (axes.get_xlabel(), axes.get_ylabel()) == (f"{NAME}[0]", f"{NAME}[1]")
    inside = axes.lines[-1].get_path().contains_points(posterior.sample(20_000)[NAME].numpy())
    assert inside.mean() == pytest.approx(0.9, abs=0.01)


def test_convergence(posterior):
    assert list(posterior.plot_convergence().axes[0].lines[0].get_ydata()) == [
        step.elbo - posterior.elbo for step in posterior.history
    ]


def test_choosing_sites(posterior):
    assert len(posterior.plot_pairs(f"{NAME}[1]").axes) == 1
    with pytest.raises(fbgvi.FBGVIError, match="'typo'"):
        posterior.plot_intervals(["typo"])
