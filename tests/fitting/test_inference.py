import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_fbgvi as fbgvi
from tests import exact

WEIGHTED = "conditional Gaussian and importance sampling"
CHAINED = "conditional Gaussian and HMC"
SPREADS = torch.arange(0.01, 5, 0.02, dtype=torch.float64)


def infer(model, *args, seed=0, **options):
    potential = model if isinstance(model, fbgvi.Potential) else fbgvi.from_pyro(model, *args)
    return fbgvi.infer(potential, seed=seed, progress=False, **options)


def assert_scalars(answer, names, mean, sd):
    draws = answer.sample(10_000, seed=0)
    found = torch.column_stack([draws[name] for name in names])
    assert answer.reliable
    exact.assert_moments(found.mean(0), found.std(0), mean, sd, 0.1)


def effects(name, spread, size, form):
    if form == "centred":
        return pyro.sample(name, dist.Normal(0.0, spread).expand([size]).to_event(1))
    if form == "non-centred":
        return spread * pyro.sample(name, dist.Normal(0.0, 1.0).expand([size]).to_event(1))
    values = pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), (size,)))
    pyro.factor(f"{name}_prior", dist.Normal(0.0, spread).log_prob(values).sum())
    return values


def crossed(table, form):
    by_row, by_column = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("by_row", "by_column"))
    means = effects("rows", by_row, 4, form)[:, None] + effects("columns", by_column, 6, form)
    pyro.sample("y", dist.Normal(means, 0.5).to_event(2), obs=table)


def crossed_table():
    return torch.randn(4, 1) + 0.2 * torch.randn(6) + 0.5 * torch.randn(4, 6)


def crossed_log_density(table, by_row, by_column):
    """With the effects integrated out."""
    same_row, same_column = torch.kron(torch.eye(4), torch.ones(6, 6)), torch.kron(torch.ones(4, 4), torch.eye(6))
    covariance = by_row[:, None, None] ** 2 * same_row + by_column[:, None, None] ** 2 * same_column
    marginal = dist.MultivariateNormal(torch.zeros(24), covariance + 0.25 * torch.eye(24))
    prior = dist.HalfNormal(1.0)
    return marginal.log_prob(table.flatten()) + prior.log_prob(by_row) + prior.log_prob(by_column)


@pytest.mark.parametrize("form", ["centred", "non-centred", "factor"])
def test_crossed_effects_in_each_form(form):
    table = crossed_table()
    answer = infer(crossed, table, form)
    grid = SPREADS[1::3]
    assert answer.method.startswith("conditional Gaussian") or form == "non-centred"
    assert_scalars(
        answer, ["by_row", "by_column"], *exact.grid_moments(lambda *t: crossed_log_density(table, *t), grid, grid)
    )


def test_correlated_effects():
    seen = torch.randn(12, 2) @ torch.tensor([[1.0, 0.6], [0.0, 0.8]]) + 0.3 * torch.randn(12, 2)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        root = pyro.sample("root", dist.LKJCholesky(2, 2.0))
        pyro.deterministic("correlation", root[1, 0])
        with pyro.plate("groups", 12):
            effect = pyro.sample("effect", dist.MultivariateNormal(torch.zeros(2), scale_tril=spread * root))
            pyro.sample("y", dist.Normal(effect, 0.3).to_event(1), obs=seen)

    def log_density(spread, correlation):
        matrix = torch.eye(2) + correlation[:, None, None] * (1 - torch.eye(2))
        marginal = dist.MultivariateNormal(torch.zeros(2), spread[:, None, None] ** 2 * matrix + 0.09 * torch.eye(2))
        return marginal.log_prob(seen[:, None]).sum(0) - spread**2 / 2 + (1 - correlation**2).log()

    moments = exact.grid_moments(log_density, SPREADS, torch.linspace(-0.99, 0.99, 100))
    assert_scalars(infer(model), ["spread", "correlation"], *moments)


def test_a_chain_written_with_a_factor():
    length = 60
    times = torch.arange(length)
    shared = torch.minimum(times[:, None], times) + 1.0
    seen = 0.2 * torch.randn(length).cumsum(0) + torch.randn(length)

    def model():
        step = pyro.sample("step", dist.HalfNormal(1.0))
        state = pyro.sample("state", dist.ImproperUniform(dist.constraints.real, (), (length,)))
        pyro.factor("walk", dist.Normal(0.0, step).log_prob(state.diff(prepend=state.new_zeros(1))).sum())
        pyro.sample("y", dist.Normal(state, 1.0).to_event(1), obs=seen)

    def log_density(step):
        marginal = dist.MultivariateNormal(torch.zeros(length), step[:, None, None] ** 2 * shared + torch.eye(length))
        return marginal.log_prob(seen) + dist.HalfNormal(1.0).log_prob(step)

    answer, grid = infer(model), torch.arange(0.0025, 2, 0.005)
    assert answer.method == WEIGHTED
    assert_scalars(answer, ["step"], *exact.grid_moments(log_density, grid))
    evidence = (log_density(grid).exp().sum() * 0.005).log()
    assert abs(answer.log_evidence - evidence) < 4 * answer.log_evidence_se < 0.1


def skewed_groups():
    """So many groups with so few trials that no weights can correct their Gaussians."""
    successes = dist.Binomial(3, logits=2.5 * torch.randn(400)).sample()

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(3.0))
        with pyro.plate("groups", len(successes)):
            pyro.sample("y", dist.Binomial(3, logits=pyro.sample("effect", dist.Normal(0.0, spread))), obs=successes)

    def log_density(spread):
        scores = torch.linspace(-6, 6, 241)
        given = dist.Binomial(3, logits=spread[:, None, None] * scores).log_prob(torch.arange(4.0)[:, None])
        by_count = (given + (-(scores**2) / 2).log_softmax(0)).logsumexp(-1)
        return by_count @ successes.long().bincount().double() + dist.HalfNormal(3.0).log_prob(spread)

    return model, log_density


def test_chains_move_the_draws_that_weights_cannot_correct(tmp_path, capsys):
    model, log_density = skewed_groups()
    answer = fbgvi.infer(fbgvi.from_pyro(model), seed=0)
    assert answer.method == CHAINED
    assert_scalars(answer, ["spread"], *exact.grid_moments(log_density, SPREADS))
    assert "effective draws" in capsys.readouterr().err
    answer.save(tmp_path / "answer.pt")
    loaded = fbgvi.load(tmp_path / "answer.pt", answer.potential)
    assert str(loaded) == str(answer)
    assert_close(loaded.sample(5, seed=0), answer.sample(5, seed=0), rtol=0, atol=0)


def test_a_run_that_is_cut_short_returns_its_draws_and_their_number(monkeypatch):
    model, log_density = skewed_groups()
    moves, move = itertools.count(), fbgvi.sampling.hmc.Chains.move

    def move_until_the_time_is_up(chains, clock):
        if next(moves) == 45:
            raise fbgvi.basics.clock.OutOfTimeError
        return move(chains, clock)

    monkeypatch.setattr(fbgvi.sampling.hmc.Chains, "move", move_until_the_time_is_up)
    with pytest.warns(fbgvi.FBGVIWarning, match="time ran out"):
        answer = infer(model)
    assert (answer.status, answer.reliable, answer.method) == ("max_seconds", False, CHAINED)
    assert 30 < answer.effective_sample_size < 700
    mean, sd = exact.grid_moments(log_density, SPREADS)
    assert abs(answer.sample(2000, seed=0)["spread"].mean() - mean) < 4 * sd / answer.effective_sample_size**0.5


def test_no_time_at_all_still_gives_an_answer():
    with pytest.warns(fbgvi.FBGVIWarning, match="time ran out"):
        answer = infer(exact.eight_schools, max_seconds=1e-9)
    assert (answer.status, answer.sample(3)["z"].shape) == ("max_seconds", (3, 8))


def test_a_gaussian_posterior_needs_less_fitting_than_fit_does():
    data = exact.regression_data(50, 4)
    answer, target = infer(exact.regression, *data), exact.linear_posterior(*data, 1.0, 5.0)
    assert answer.method == "Gaussian"
    assert len(answer.history) < len(exact.fit_pyro(exact.regression, *data).history)
    assert_scalars(answer, ["w"], target.mean, target.stddev)


def test_a_wide_model_gets_a_better_fit_when_its_first_is_not_enough():
    dim = 260
    covariance = (exact.rotation(dim) * torch.logspace(-4, 0, dim)).mT
    covariance = covariance.mT @ covariance + 1e-6 * torch.eye(dim)
    precision = torch.linalg.inv(covariance)
    answer = infer(fbgvi.from_log_prob(lambda x: -x @ precision @ x / 2, dim))
    assert (answer.reliable, answer.gaussian.family) == (True, "dense")
    assert_close(answer.sample(8000, seed=0).std(0), covariance.diagonal().sqrt(), rtol=0.1, atol=0)


@pytest.mark.parametrize("adapter", ["subsampled plate", "loader"])
def test_all_the_rows_count(adapter):
    group = torch.arange(20).repeat(2)
    seen = 0.3 * torch.randn(20)[group] + torch.randn(40)

    def model():
        effect = effects("effect", pyro.sample("spread", dist.HalfNormal(1.0)), 20, "centred")
        with pyro.plate("rows", 40, subsample_size=10) as rows:
            pyro.sample("y", dist.Normal(effect[group[rows]], 1.0), obs=seen[rows])

    def log_prior(x):
        return dist.Normal(0.0, x["spread"]).log_prob(x["effect"]).sum() - x["spread"] ** 2 / 2

    def log_likelihood(x, batch):
        return dist.Normal(x["effect"][batch[0]], 1.0).log_prob(batch[1])

    def log_density(spread):
        marginal = dist.Normal(0.0, (spread[:, None] ** 2 + 1 / 2).sqrt())
        return marginal.log_prob(seen.view(2, 20).mean(0)).sum(1) - spread**2 / 2

    if adapter == "loader":
        batches = list(zip(group.split(15), seen.split(15), strict=True))
        start = {"spread": torch.tensor(1.0), "effect": torch.zeros(20)}
        model = fbgvi.from_data(log_prior, log_likelihood, batches, start, {"spread": dist.constraints.positive})
    answer = infer(model)
    assert answer.method == WEIGHTED
    assert_scalars(answer, ["spread"], *exact.grid_moments(log_density, SPREADS))


def test_parameters_are_learned_first():
    seen = 3 + torch.randn(30)

    def model():
        level = pyro.sample("level", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 1.0))
        pyro.sample("y", dist.Normal(level, 1.0).expand([30]).to_event(1), obs=seen)

    answer = infer(model)
    assert pyro.param("centre").item() == pytest.approx(seen.mean().item(), abs=0.05)
    assert_scalars(answer, ["level"], seen.mean(), 31**-0.5)


def test_an_improper_posterior_is_refused():
    with pytest.raises(fbgvi.FBGVIError, match="improper"):
        infer(fbgvi.from_log_prob(lambda x: -((x[0] + x[1]) ** 2), 2))


def test_a_seed_repeats_and_leaves_the_generator_alone():
    table = crossed_table()
    state = torch.get_rng_state()
    first, second = (infer(crossed, table, "centred", seed=3).sample(5, seed=0) for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_a_float32_model(float32):
    table = crossed_table()
    answer = infer(crossed, table, "centred")
    assert answer.sample(2)["rows"].dtype == torch.float32
    grid = SPREADS[1::3].float()
    assert_scalars(
        answer, ["by_row", "by_column"], *exact.grid_moments(lambda *t: crossed_log_density(table, *t), grid, grid)
    )
