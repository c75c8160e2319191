"""A faster way to call a model: record the torch operations of one batched value and gradient, and run those again.

That skips Pyro's handlers, the distributions' constructors, vmap, autograd, and all work that does not depend on the
latents. A recording freezes whatever the model reads from outside, so it is compared with the model before each use
of the potential, and dropped if they differ. ``make_fx`` does the same job, but takes longer than most fits.
"""

from .program import Replay
from .recorder import is_recording

__all__ = ["Replay", "is_recording"]
