import pytest
import torch
from torch.distributions import Normal

import torch_fbgvi as fbgvi
from tests import exact
from torch_fbgvi.basics.clock import Clock
from torch_fbgvi.conditional.build import Builder, Guess
from torch_fbgvi.conditional.pool import ConditionalPool
from torch_fbgvi.conditional.spreads import find_spreads
from torch_fbgvi.refining.weighting import correct_conditional


def two_funnels(x):
    """Coordinates 0 and 7 are log spreads, with standard normal marginals. The density is normalised."""
    log_sds = torch.cat([0 * x[:1], x[0].expand(6), 0 * x[:1], x[7].expand(6)])
    return Normal(0.0, log_sds.exp()).log_prob(x).sum()


def spreads_of(log_prob, dim):
    potential = fbgvi.from_log_prob(log_prob, dim)
    mean, factor, *_ = exact.fit(potential)._mode()
    return find_spreads(potential, mean, factor, torch.Generator().manual_seed(0), Clock()).indices.tolist()


def pool_from(start, log_prob=two_funnels):
    potential = fbgvi.from_log_prob(two_funnels, 14)
    followed = torch.tensor([0, 7])
    guess = Guess(torch.zeros(14).index_fill(0, followed, start), followed, 0.1 * torch.eye(2))
    change = Builder(potential, torch.ones(14), torch.inf, 0, Clock()).build(guess)
    return ConditionalPool.first(fbgvi.from_log_prob(log_prob, 14), change, 4000, 0, Clock())


def test_the_spreads_of_a_flat_vector_are_found():
    assert sorted(spreads_of(two_funnels, 14)) == [0, 7]


def test_skew_alone_makes_no_spread():
    assert spreads_of(lambda x: (x - x.exp()).sum(), 8) == []


@pytest.mark.parametrize("start", [0.0, 6.0])
def test_the_conditional_gaussian_is_the_posterior_from_any_start(start):
    pool = pool_from(start)
    evidence, error = pool.log_evidence()
    assert pool.weights.effective_draws > 0.6 * len(pool)
    assert abs(evidence) < 4 * error
    assert pool.lost_share(nats=6.0) < 0.001


def test_a_trend_sees_mass_beyond_the_draws():
    mean, covariance = pool_from(0.0, lambda x: two_funnels(x) + 5 * x[0]).followed_trend()
    assert mean.tolist() == pytest.approx([5, 0], abs=0.7)
    assert covariance.diagonal().tolist() == pytest.approx([1, 1], abs=0.2)


def test_a_region_that_the_map_misses_is_noticed_though_the_weights_look_well():
    def moved_where_the_spread_is_large(x):
        shift = 10 * x[0].exp() * (x[0] > 1)
        return two_funnels(x - shift * (torch.arange(14) == 1))

    pool = pool_from(0.0, moved_where_the_spread_is_large)
    assert pool.weights.k_hat < 0.5
    assert pool.lost_share(nats=6.0) > 0.02


@pytest.mark.parametrize(("shift", "passes"), [(0.0, True), (3.0, False)])
def test_weights_do_not_pass_where_a_tail_of_a_spread_is_poorly_mapped(shift, passes):
    def moved_in_the_tail(x):
        offset = shift * x[0].exp() * (x[0] > 1.3)
        return two_funnels(x - offset * (torch.arange(14) == 1))

    *_, (answer, _) = correct_conditional(pool_from(0.0, moved_in_the_tail))
    assert answer.doubt == ("" if passes else "the conditional Gaussian misses a part of the posterior")
