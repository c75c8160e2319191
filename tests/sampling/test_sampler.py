import dataclasses

import pytest
import torch

import torch_fbgvi as fbgvi
from torch_fbgvi.basics.clock import Clock
from torch_fbgvi.engine.coordinates import Transformed
from torch_fbgvi.families import Diagonal
from torch_fbgvi.sampling import draws as draws_module
from torch_fbgvi.sampling import sampler as sampler_module
from torch_fbgvi.sampling.hmc import Position, Transition
from torch_fbgvi.sampling.preconditioner import Affine, Preconditioner
from torch_fbgvi.sampling.sampler import Sampler


def test_chains_that_start_elsewhere_show_a_basin_that_the_others_hide():
    def log_prob(x):
        return torch.logaddexp(-x.square().sum() / 2, -(x - 20).square().sum() / 2)

    zeros = torch.zeros(2, dtype=torch.float64)
    target = Transformed(fbgvi.from_log_prob(log_prob, zeros), Affine(zeros, Diagonal(zeros + 1)))

    def warmed_up(elsewhere):
        generator = torch.Generator().manual_seed(0)
        no_leading = torch.zeros(0, dtype=torch.long)
        sampler = Sampler(target, Preconditioner.identity(zeros), no_leading, generator, Clock(None), float, elsewhere)
        sampler.pilot()
        return sampler

    together, apart = warmed_up(None), warmed_up(zeros + 20)
    assert (together.chains.position.points < 10).all()
    assert (apart.chains.position.points[:, 0] > 10).double().mean() == 7 / 8
    assert together.mixing().r_hat < 1.05 < apart.mixing().r_hat
    assert apart.fault()


def test_the_unluckiest_of_thousands_of_coordinates_is_still_accurate():
    zeros = torch.zeros(4000, dtype=torch.float64)
    target = Transformed(
        fbgvi.from_log_prob(lambda x: -x.square().sum() / 2, zeros), Affine(zeros, Diagonal(zeros + 1))
    )
    generator = torch.Generator().manual_seed(0)
    sampler = Sampler(target, Preconditioner.identity(zeros), zeros[:0].long(), generator, Clock(None), float)
    sampler.pilot()
    sampler.finish()
    draws = sampler.draws.centre + sampler.draws.offsets().flatten(0, 1)
    assert draws.mean(0).abs().max() < 0.1
    assert draws.std(0).log().abs().max() < 0.1


@pytest.mark.parametrize(("most_kept", "left"), [(100, range(6, 41)), (10, range(12, 41, 4))])
def test_dropping_the_first_draws_keeps_the_rest_evenly_spaced_and_forgets_their_divergences(
    most_kept, left, monkeypatch
):
    monkeypatch.setattr(draws_module, "MOST_DRAWS", most_kept)

    def at(time):
        point = torch.full((1, 1), float(time))
        return Position(point, point[0], point, point, point, point)

    def add(times):
        for time in times:
            one = torch.ones(1)
            draws.add(at(time), Transition(one, torch.tensor([time in (2, 20)]), one, one, one[None], 1))

    draws = draws_module.Draws(at(0))
    add(range(1, 31))
    draws.drop_first(5)
    add(range(31, 41))
    assert draws.offsets().flatten().tolist() == list(left)
    assert draws.length == len(left) * left.step
    assert draws.num_divergences == 1


def test_slow_chains_lengthen_their_warm_up_without_losing_the_later_draws(monkeypatch):
    monkeypatch.setattr(sampler_module, "VERDICT", dataclasses.replace(sampler_module.VERDICT, forgetting_times=25.0))
    zeros = torch.zeros(500, dtype=torch.float64)
    potential = fbgvi.from_log_prob(lambda x: -x.square().sum() / 2, zeros)
    target = Transformed(potential, Affine(zeros, Diagonal(zeros + 1)))
    generator = torch.Generator().manual_seed(0)
    sampler = Sampler(target, Preconditioner.identity(zeros), zeros[:0].long(), generator, Clock(None), float)
    sampler.pilot()
    sampler._advance(100)
    assert "not mixed" in sampler.fault()
    draws = sampler.draws

    sampler.finish()
    assert sampler.draws is draws
    assert 80 < draws.length < 112
    assert sampler.fault() == ""
