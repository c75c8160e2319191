import torch

import torch_fbgvi as fbgvi
from torch_fbgvi.basics.clock import Clock
from torch_fbgvi.engine.coordinates import Transformed
from torch_fbgvi.families import Diagonal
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
        sampler.begin_warm_up()
        return sampler

    together, apart = warmed_up(None), warmed_up(zeros + 20)
    assert (together.chains.position.points < 10).all()
    assert (apart.chains.position.points[:, 0] > 10).double().mean() == 7 / 8
    assert "not mixed" in apart.fault()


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
