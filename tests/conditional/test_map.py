"""The conditional map against finite differences, and against models whose conditionals are exactly Gaussian."""

import dataclasses
import functools

import pytest
import torch

import torch_fbgvi as fbgvi
from torch_fbgvi.basics.clock import Clock
from torch_fbgvi.conditional import map as maps
from torch_fbgvi.conditional import triangular
from torch_fbgvi.conditional.axes import _along as along
from torch_fbgvi.conditional.axes import is_nearly_gaussian
from torch_fbgvi.conditional.funnel import fit_floor, funnel_ends
from torch_fbgvi.conditional.knots import ConditionalFits, find_pattern, find_sums
from torch_fbgvi.conditional.splines import Splines

STEP = 1e-6


def normal(x, log_sd=None):
    if log_sd is None:
        return -x.square().sum() / 2
    return normal(x / log_sd.exp()) - x.numel() * log_sd


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64, device="cpu")


def groups(x, data):
    log_spread, log_noise, mean, effects = x[0], x[1], x[2], x[3:]
    return normal(x[:3]) + normal(effects - mean, log_spread) + normal(data[3:] - effects, log_noise)


def pairs(x, data):
    """Two effects in each group, which makes blocks with parents."""
    return groups(x, data) + normal(x[3::2] - x[4::2])


def walk(x, data):
    log_step, log_noise, level, states = x[0], x[1], x[2], x[3:]
    prior = normal(x[:3]) + normal(states[0]) + normal(states.diff(), log_step)
    return prior + normal(data[3:] - level - states, log_noise)


def walk_with_sums(x, data):
    return walk(x, data) + normal(x[3:].sum()) + normal(x[3:150].sum() - 5)


MODELS = {"dense": (groups, 11), "blocks": (pairs, 63), "chain": (walk, 90), "sums": (walk_with_sums, 303)}


@functools.cache
def fitted(name):
    model, dim = MODELS[name]
    data = random(dim) + 2 * torch.linspace(0, 12, dim, dtype=torch.float64).sin()
    point = torch.zeros_like(data)
    target = fbgvi.from_log_prob(lambda x: model(x, data), point)
    followed = torch.tensor([1, 0])
    structure = find_pattern(target, followed, point) or find_sums(target, followed, point)
    fits = ConditionalFits(target, followed, structure, 0, Clock(None))
    centre = fits.centre(point.index_fill(0, torch.tensor([0]), -0.7), torch.full_like(point, 0.3))
    directions = data.new_tensor([[1.0, -0.3], [0.0, 1.0]])
    return fits, centre, [along(fits, centre, direction, 0.15 * direction) for direction in directions]


def in_double_precision(name, monkeypatch):
    monkeypatch.setattr(maps, "SINGLE_PRECISION_SDS", 0.0)
    return maps.ConditionalMap(*fitted(name))


def differences(change, white):
    """The transposed Jacobian of the map at one point, and the gradient of its log determinant."""
    steps = STEP * torch.eye(len(white), dtype=white.dtype)
    above, below = change.forward(white + steps), change.forward(white - steps)
    return (above.points - below.points) / (2 * STEP), (above.log_determinant - below.log_determinant) / (2 * STEP)


def assert_matches_differences(change, white, gradients):
    mapped = change.forward(white)
    pulled = mapped.pull(gradients)
    for row in range(len(white)):
        jacobian, of_determinant = differences(change, white[row])
        assert mapped.log_determinant[row] == pytest.approx(float(jacobian.slogdet().logabsdet), abs=1e-5)
        torch.testing.assert_close(pulled[row], jacobian @ gradients[row] - of_determinant, atol=1e-5, rtol=1e-5)


def test_the_models_cover_each_kind_of_structure():
    assert [fitted(name)[1].factor.family.name for name in MODELS] == ["dense", "sparse", "sparse", "low_rank"]
    assert any(batch.shape[1] > batch.shape[2] > 1 for batch in fitted("blocks")[0].pattern.layout.batches)
    assert fitted("sums")[1].factor.family.rank == 2


@pytest.mark.parametrize("row_cost", [0, 10**12], ids=["substitution", "lapack"])
@pytest.mark.parametrize("least_weight", [0.5, 1.02], ids=["free", "clamped"])
@pytest.mark.parametrize("name", MODELS)
def test_log_determinant_and_pull_match_finite_differences(name, least_weight, row_cost, monkeypatch):
    monkeypatch.setattr(triangular, "COSTS", dataclasses.replace(triangular.COSTS, row=row_cost))
    monkeypatch.setattr(maps, "LEAST_WEIGHT", least_weight)
    change = in_double_precision(name, monkeypatch)
    white, gradients = random(2, 3, len(change.origin), seed=1)
    white[0, :2] = white.new_tensor([-4.6, 4.6])  # Beyond the knots.
    assert_matches_differences(change, white, gradients)


@pytest.mark.parametrize("name", MODELS)
def test_it_whitens_a_gaussian_conditional_between_the_knots_of_an_axis(name, monkeypatch):
    change = in_double_precision(name, monkeypatch)
    fits = fitted(name)[0]
    white = torch.zeros_like(change.origin).index_fill(0, fits.followed, 0.3)
    first = fits.followed[0]
    trials = white.repeat(1000, 1)
    trials[:, first] = torch.linspace(-10, 10, len(trials))
    white = trials[(change.forward(trials).points - change.origin)[:, first].abs().argmin()]
    rows = torch.cat([white[None], white + torch.eye(len(white), dtype=white.dtype)[fits.free]])
    mapped = change.forward(rows)
    pulled = mapped.pull(fits.target.gradients(mapped.points))[:, fits.free]
    assert pulled[0].abs().max() < 0.2
    assert (torch.linalg.eigvalsh(pulled[1:] - pulled[0]).log().abs() < 0.2).all()


@pytest.mark.parametrize("name", MODELS)
def test_single_precision_changes_nothing_that_matters(name, monkeypatch):
    single = maps.ConditionalMap(*fitted(name))
    white, gradients = random(2, 8, len(single.origin), seed=2)
    found, expected = single.forward(white), in_double_precision(name, monkeypatch).forward(white)
    assert not torch.equal(found.points, expected.points)
    torch.testing.assert_close(found.points, expected.points, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.log_determinant, expected.log_determinant, atol=1e-3, rtol=0)
    torch.testing.assert_close(found.pull(gradients), expected.pull(gradients), atol=1e-3, rtol=1e-4)


def test_a_deep_funnel_keeps_double_precision():
    fits, centre, _ = fitted("dense")
    deep = fits.centre(centre.anchor.index_fill(0, torch.tensor([0]), -20.0), torch.full_like(centre.anchor, 1e-9))
    directions = torch.eye(2, dtype=torch.float64)
    change = maps.ConditionalMap(fits, deep, [along(fits, deep, each, 0.5 * each) for each in directions])
    white = random(200, len(change.origin))
    points = change.forward(white).points
    standardized = (points[:, 3:] - points[:, 2:3]) / points[:, :1].exp()
    assert standardized.std() == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_rows_are_independent_and_inputs_are_left_alone(name):
    change = maps.ConditionalMap(*fitted(name))
    white, gradients = random(2, 4, len(change.origin), seed=3)
    white[0] = torch.nan
    before = torch.stack([white, gradients])
    with torch.device("meta"):
        mapped = change.forward(white)
        pulled = mapped.pull(gradients)
        alone = change.forward(white[1:2])
    torch.testing.assert_close(torch.stack([white, gradients]), before, equal_nan=True, atol=0, rtol=0)
    torch.testing.assert_close(mapped.points[1:2], alone.points, atol=1e-4, rtol=0)
    torch.testing.assert_close(pulled[1:2], alone.pull(gradients[1:2]), atol=1e-3, rtol=1e-4)


@functools.cache
def quiet_chain():
    """An autoregression whose steps may have no spread."""
    data = random(12)

    def log_prob(x):
        log_step, memory, states = x[0], x[1].sigmoid(), x[2:]
        prior = log_step - log_step.exp().square() / 2 + normal(x[1]) + normal(states[0])
        return prior + normal(states[1:] - memory * states[:-1], log_step) + normal((data - states) / 2)

    point, followed = data.new_zeros(14), torch.arange(2)
    target = fbgvi.from_log_prob(log_prob, point)
    fits = ConditionalFits(target, followed, find_pattern(target, followed, point), 0, Clock(None))
    centre = fits.centre(point.index_fill(0, followed[:1], -0.5), point + 0.3)
    return fits, centre, [along(fits, centre, each, 0.5 * each) for each in torch.eye(2, dtype=torch.float64)]


def deepest_floor(fits, centre, lines):
    return fit_floor(fits, centre, lines, funnel_ends(centre, lines)[0])


def test_a_chain_keeps_its_memory_deep_in_a_funnel():
    white = random(100, 14)
    white[:, 0] = -2.3

    def spread_of_steps(floor):
        points = maps.ConditionalMap(*quiet_chain(), floor).forward(white).points
        return ((points[:, 3:] - points[:, 1:2].sigmoid() * points[:, 2:-1]) / points[:, :1].exp()).std()

    assert spread_of_steps(None) > 3
    assert spread_of_steps(deepest_floor(*quiet_chain())) == pytest.approx(1.0, abs=0.1)


def test_each_funnel_is_found_and_the_deepest_comes_first():
    data = random(2, 6)

    def log_prob(x):
        log_spreads, effects = x[:2], x[2:].view(2, 6)
        priors = (log_spreads * x.new_tensor([2.0, 1.0]) - log_spreads.exp().square() / 2).sum()
        return priors + sum(map(normal, effects, log_spreads)) + normal((data - effects) / 2)

    _, centre, lines = axes_through_zero(log_prob, 14)
    # The second prior is the flatter towards zero, so its walk goes further down. Both funnels are at the lower end.
    assert funnel_ends(centre, lines) == [2, 0]
    assert funnel_ends(centre, lines[:1]) == []


@pytest.mark.parametrize(("share", "expected"), [(0.0, True), (1.0, False)])
def test_the_rest_is_not_gaussian_where_a_second_spline_models_the_noise(share, expected):
    times = torch.linspace(0, 1, 60, dtype=torch.float64)
    basis = (times[:, None] - torch.linspace(0, 1, 15, dtype=torch.float64)).abs().mul(-5).exp()
    data = (12 * times).sin() + random(60) * (8 * times - 7).exp()

    def log_prob(x):
        curve, log_noise = x[:2, None].exp() * x[2:].view(2, 15) @ basis.mT
        return normal(x) + normal((data - curve) / (share * log_noise).exp()) - share * log_noise.sum()

    fits, centre, _ = axes_through_zero(log_prob, 32, num_axes=0)
    assert is_nearly_gaussian(fits, centre, 0.5 * torch.eye(2, dtype=torch.float64)) is expected


def axes_through_zero(log_prob, dim, num_axes=2):
    point, followed = torch.zeros(dim, dtype=torch.float64), torch.arange(2)
    target = fbgvi.from_log_prob(log_prob, point)
    fits = ConditionalFits(target, followed, find_pattern(target, followed, point), 0, Clock(None))
    centre = fits.centre(point, point + 0.03)
    directions = torch.eye(2, dtype=torch.float64)[:num_axes]
    return fits, centre, [along(fits, centre, each, 0.5 * each) for each in directions]


def test_a_longer_chain_with_a_funnel_needs_no_sampler():
    data = random(60)

    def log_prob(x):
        log_step, memory, states = x[0], x[1].sigmoid(), x[2:]
        prior = log_step - log_step.exp().square() / 2 + normal(x[1] - 1) + normal(states[0])
        return prior + normal(states[1:] - memory * states[:-1], log_step) + normal((data - states) / 2)

    answer = fbgvi.infer(fbgvi.from_log_prob(log_prob, data.new_zeros(62)), seed=0, progress=False)
    assert answer.reliable
    assert answer.method == "conditional Gaussian and importance sampling"


def test_a_deepened_map_matches_finite_differences(monkeypatch):
    monkeypatch.setattr(maps, "SINGLE_PRECISION_SDS", 0.0)
    change = maps.ConditionalMap(*quiet_chain(), deepest_floor(*quiet_chain()))
    white, gradients = random(2, 3, 14, seed=4)
    white[:, 0] = white.new_tensor([-2.0, -0.7, 1.0])
    assert_matches_differences(change, white, gradients)


def test_a_knot_that_continues_a_walk_takes_one_evaluation():
    fits, centre, _ = fitted("chain")
    step = centre.mean.new_tensor([0.1, 0.1])
    costs = []
    knot = centre
    for _ in range(4):
        before = fits.target.num_gradients
        knot = fits.moved(knot, step)
        costs.append(fits.target.num_gradients - before)
    assert costs[-1] == 2 * fits.pattern.least_pairs(fits.pattern.dim) < costs[0]
    assert fits.target.gradients(fits.whole_mean(knot)[None])[0, fits.free].abs().max() < 1e-6


def test_splines_are_exact_for_a_precision_and_straight_with_few_knots():
    many = torch.tensor([-2.0, -1.2, -0.3, 0.0, 0.6, 1.5], dtype=torch.float64)
    few = many[2:5]
    values = torch.linspace(-1.9, 1.4, 12, dtype=torch.float64)
    weights = Splines([many, few]).interpolate(values.repeat(2, 1)).weights
    constant, of_many, of_few = weights.split([1, len(many), len(few)])
    assert (constant == 1).all()
    torch.testing.assert_close((-2 * many).exp() @ of_many, (-2 * values).exp())
    torch.testing.assert_close((3 * few + 1) @ of_few, 3 * values + 1)


def test_fully_crossed_effects_get_a_map_though_a_dense_one_is_too_large():
    num_rows, num_columns = 240, 50

    def crossed(x):
        rows, columns = x[1 : 1 + num_rows], x[1 + num_rows :]
        return normal(x[0]) + normal(x[1:], x[0]) + normal(rows[:, None] + columns - 1)

    point = torch.zeros(1 + num_rows + num_columns, dtype=torch.float64)
    pattern = find_pattern(fbgvi.from_log_prob(crossed, point), torch.tensor([0]), point)
    each_row_given_the_columns = num_rows * (1 + num_columns)
    assert pattern.layout.size == pytest.approx(each_row_given_the_columns + num_columns**2, abs=1)
