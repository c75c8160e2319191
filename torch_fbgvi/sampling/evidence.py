"""The log evidence from chains, by the bridge of Meng and Wong (1996) to the standard normal in their coordinates."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..basics.clock import Clock
from ..engine.coordinates import Transformed
from ..families.normal_draws import normal
from .importance import CACHED_NUMBERS
from .sampler import Sampler

# Fresh draws of the normal. They cost about as much as a tenth of a short run.
BRIDGE_DRAWS = 512
# Where the log ratio of the two densities has a larger sd, their draws do not meet, and the estimate means nothing.
MOST_SPREAD = 4.0
# An estimate with a larger standard error than this, in nats, is not given.
LARGEST_ERROR = 0.5


def log_evidence(sampler: Sampler, clock: Clock) -> tuple[float, float] | None:
    """With its standard error, or None if the posterior is too far from that normal."""
    chains = sampler.chains
    own = sampler.draws.log_ratios()
    if not own.std() <= MOST_SPREAD:
        return None
    target = Transformed(chains.target, chains.preconditioner)
    size = min(BRIDGE_DRAWS, max(len(chains), CACHED_NUMBERS // (8 * target.dim)))
    parts = []
    for _ in range(math.ceil(BRIDGE_DRAWS / size)):
        clock.check()
        white = normal(size, target.dim, chains.generator, own.dtype)
        parts.append(white.square().sum(1) / 2 - target.values(white))
    level, error = _bridge(own, torch.cat(parts), len(chains))
    return (level + target.dim * math.log(2 * math.pi) / 2, error) if error <= LARGEST_ERROR else None


def _bridge(own: Tensor, other: Tensor, num_chains: int) -> tuple[float, float]:
    """From the log ratios at the chains' draws and at the normal's."""
    level = own.median()
    for _ in range(30):
        up = (other - level).sigmoid()
        down = (level - own).sigmoid()
        level = level + (up.mean() / down.mean()).log()
    # The chains are independent, so the spread of their means allows for any autocorrelation.
    by_chain = (down / down.mean()).view(-1, num_chains).mean(0)
    return float(level), math.sqrt((up / up.mean()).var() / len(up) + by_chain.var() / num_chains)
