import sys

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_fbgvi as fbgvi
from tests.exact import fit, fit_pyro


def test_rows_are_in_constrained_space():
    prior = dist.LogNormal(torch.tensor([[0.0, 1.0]]), 0.3)
    summary = fit_pyro(lambda: pyro.sample("x", prior.to_event(2))).summary(quantiles=[0.025])
    expected = {"mean": prior.mean, "sd": prior.stddev, "2.5%": prior.icdf(torch.tensor(0.025))}
    assert list(summary) == ["x[0,0]", "x[0,1]"]
    assert summary["x[0,1]"] == pytest.approx({key: value[0, 1].item() for key, value in expected.items()}, rel=0.01)
    assert summary.to_pandas().loc["x[0,1]"].to_dict() == summary["x[0,1]"]


def test_digits_follow_the_sd():
    lines = str(fit(fbgvi.GaussianPotential([12345.6789, 3e-12], [1e-4 * 4, 4e-26])).summary([])).splitlines()
    assert [line.split() for line in lines] == [
        ["mean", "sd"],
        ["x[0]", "12345.6789", "0.0200"],
        ["x[1]", "3.000e-12", "2.00e-13"],
    ]


def test_a_long_table_is_shortened_and_keeps_every_site():
    def model():
        for name, size in (("first", 100), ("middle", 1), ("last", 100)):
            pyro.sample(name, dist.Normal(torch.zeros(size), 1.0).to_event(1))

    summary = fit(fbgvi.from_pyro(model), family="diagonal").summary()
    assert len(summary.to_pandas()) == 201
    for text in (str(summary), summary._repr_html_()):
        assert all(part in text for part in ("first[99]", "middle[0]", "last[0]", "13 of 201 rows"))
        assert "first[50]" not in text


def test_names_stay_text():
    summary = fit_pyro(lambda: pyro.sample("<b>&$a_1$\n", dist.Normal(0.0, 1.0))).summary()
    assert "&lt;b&gt;&amp;$a_1$" in summary._repr_html_()
    assert "mathjax_ignore" in summary._repr_html_()
    assert str(summary).splitlines()[1].startswith("<b>&$a_1$\\n ")


def test_an_unfinished_fit_says_so_under_its_table():
    with pytest.warns(fbgvi.FBGVIWarning):
        assert "not converged" in str(fit(fbgvi.GaussianPotential([5.0]), max_steps=1).summary())


def test_bad_quantiles():
    with pytest.raises(fbgvi.FBGVIError, match="between 0 and 1"):
        fit(fbgvi.GaussianPotential([5.0])).summary([5, 95])


@pytest.mark.parametrize(
    ("package", "use"),
    [
        ("pandas", lambda posterior: posterior.summary().to_pandas()),
        ("arviz", fbgvi.Posterior.to_arviz),
        ("matplotlib", fbgvi.Posterior.plot_pairs),
    ],
)
def test_a_missing_extra_names_its_install_command(monkeypatch, package, use):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(fbgvi.FBGVIError, match=f"pip install {package}"):
        use(fit(fbgvi.GaussianPotential([5.0])))


def test_a_site_named_like_an_entry_keeps_its_own_row():
    def log_prob(x):
        return -(x["b[0]"] - 50).square() - x["b"].square().sum()

    summary = fit(fbgvi.from_log_prob(log_prob, {"b[0]": 0.0, "b": [0.0, 0.0]})).summary()
    assert {label: round(row["mean"]) for label, row in summary.items()} == {"'b[0]'": 50, "b[0]": 0, "b[1]": 0}
