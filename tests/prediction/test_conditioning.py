import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact
from tests.exact import fit_pyro

MEMORY, STEP_SD, NOISE_SD = 0.9, 0.5, 0.3


def flat(days):
    return dist.ImproperUniform(dist.constraints.real, (), (days,))


def by_factor(days):
    level = pyro.sample("level", flat(days))
    pyro.factor("first", dist.Normal(0.0, 10.0).log_prob(level[0]))
    pyro.factor("steps", dist.Normal(MEMORY * level[:-1], STEP_SD).log_prob(level[1:]).sum())
    return level


def by_observing(days):
    level = pyro.sample("level", flat(days))
    pyro.sample("first", dist.Normal(0.0, 10.0), obs=level[0])
    with pyro.plate("pairs", days - 1):
        pyro.sample("steps", dist.Normal(MEMORY * level[:-1], STEP_SD), obs=level[1:])
    return level


def by_loop(days):
    levels = [pyro.sample("level_0", dist.Normal(0.0, 10.0))]
    for day in range(1, days):
        levels.append(pyro.sample(f"level_{day}", dist.Normal(MEMORY * levels[-1], STEP_SD)))
    return torch.stack(levels)


def series(levels, days, y=None):
    level = levels(days)
    with pyro.plate("days", days):
        pyro.sample("y", dist.Normal(level, NOISE_SD), obs=y)


def kalman_forecast(outcomes, horizon):
    """The means and the sds of the next outcomes."""
    mean, variance, forecast = 0.0, 100.0, []
    for outcome in outcomes.tolist() + [None] * horizon:
        total = variance + NOISE_SD**2
        if outcome is None:
            forecast.append((mean, total**0.5))
        else:
            mean, variance = mean + variance / total * (outcome - mean), variance * NOISE_SD**2 / total
        mean, variance = MEMORY * mean, MEMORY**2 * variance + STEP_SD**2
    return torch.tensor(forecast).T


@pytest.mark.parametrize("levels", [by_factor, by_observing, by_loop])
def test_a_forecast_is_the_kalman_filters(levels):
    outcomes = 5 + torch.randn(8)
    future = fit_pyro(series, levels, 8, outcomes).predict(levels, 18, num_draws=2000, seed=0)["y"][:, 8:]
    exact.assert_moments(future.mean(0), future.std(0), *kalman_forecast(outcomes, 10), 0.1)


def test_the_next_outcome_is_scored_under_the_forecast():
    outcomes = 5 + torch.randn(9)
    posterior = fit_pyro(series, by_factor, 8, outcomes[:8])
    logs = posterior.log_likelihood(by_factor, 9, outcomes, num_draws=4000, seed=0)
    assert list(logs) == ["y"]
    expected = dist.Normal(*kalman_forecast(outcomes[:8], 1)).log_prob(outcomes[8])
    assert logs["y"][:, 8].exp().mean().log().item() == pytest.approx(expected.item(), abs=0.15)


def test_positive_levels_with_heavy_tailed_steps_of_an_unknown_size():
    def model(days, y=None):
        size = pyro.sample("size", dist.LogNormal(-1.5, 0.5))
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.positive, (), (days,)))
        pyro.factor("walk", dist.Laplace(0.0, size).log_prob(level.log().diff()).sum() - level.log().sum())
        with pyro.plate("days", days):
            pyro.sample("y", dist.Normal(level.log(), 0.1), obs=y)

    outcomes = 3 + 0.3 * torch.randn(5)
    rough = fbgvi.fit(fbgvi.from_pyro(model, 5, outcomes), seed=0, progress=False, tolerance=0.2)
    draws = rough.predict(9, num_draws=2000, seed=0)
    steps = draws["level"].log().diff()[:, 4:] / draws["size"][:, None]
    exact.assert_moments(steps.mean(0), steps.std(0), 0.0, math.sqrt(2), 0.1)


def test_the_latent_of_a_new_row_is_conditioned_on_that_rows_data():
    def model(doses, y=None):
        with pyro.plate("rows", len(doses)):
            pyro.sample("y", dist.Normal(pyro.sample("true", dist.Normal(doses, 2.0)), 1.0), obs=y)

    posterior = fit_pyro(model, torch.randn(3), torch.randn(3))
    true = posterior.predict(torch.tensor([0.0, 10.0]), torch.tensor([5.0, 5.0]), num_draws=2000, seed=0)["true"]
    exact.assert_moments(true.mean(0), true.std(0), [4.0, 6.0], 0.8**0.5, 0.1)
    with pytest.raises(fbgvi.FBGVIError, match="'y' holds 1 NaN"):
        posterior.predict(torch.zeros(2), torch.tensor([5.0, math.nan]))


@pytest.mark.parametrize("likelihood", [lambda mean: dist.Normal(mean, 1.0), dist.Poisson, dist.Bernoulli])
def test_a_gap_that_the_fit_did_not_have_is_drawn_from_the_model(likelihood):
    def model(y, seen):
        mean = pyro.sample("mean", dist.Beta(20.0, 5.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", likelihood(mean), obs=y, obs_mask=seen)

    outcomes, rows = torch.tensor([1.0, 0.0, 1.0, 1.0]), torch.arange(4)
    draws = fit_pyro(model, outcomes, rows != 0).predict(outcomes, rows % 3 != 0, num_draws=2000, seed=0)
    target = likelihood(draws["mean"][:, None])
    scores = (draws["y"][:, [0, 3]] - target.mean) / target.stddev
    exact.assert_moments(scores.mean(0), scores.std(0), 0.0, 1.0, 0.1)
    assert_close(draws["y"][:, 1:3], outcomes[1:3].expand(2000, 2))


def test_new_entries_without_a_proper_distribution_are_refused_by_name():
    def model(days, y=None):
        series(lambda days: pyro.sample("level", flat(days)), days, y)

    with pytest.raises(fbgvi.FBGVIError, match="'level' must be drawn anew"):
        fit_pyro(model, 2, torch.zeros(2)).predict(3)
