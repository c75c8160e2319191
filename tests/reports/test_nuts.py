import pyro
import pyro.distributions as dist
import torch

import torch_fbgvi as fbgvi
from tests import exact


def test_a_short_warm_up_suffices_on_an_ill_conditioned_target():
    target = exact.gaussian_target(4, 1e8)
    run = exact.fit(fbgvi.GaussianPotential(target.mean, scale_tril=target.scale_tril)).nuts(seed=0, progress=False)
    exact.assert_moments(run.draws.mean(0), run.draws.std(0), target.mean, target.stddev, 0.15)
    assert run.num_divergences == 0
    assert run.num_gradients / run.effective_sample_size < 20


def test_it_samples_the_posterior_and_not_the_gaussian():
    posterior = exact.fit_pyro(lambda: pyro.sample("x", dist.Exponential(1.0)))
    logs = posterior.nuts(3000, seed=0, progress=False).draws["x"].log()
    # The log of an exponential variable has skewness -1.14.
    assert ((logs - logs.mean()) ** 3).mean() / logs.std() ** 3 < -0.7
    exact.assert_moments(logs.mean(), logs.std(), -0.5772, torch.pi / 6**0.5, 0.15)
