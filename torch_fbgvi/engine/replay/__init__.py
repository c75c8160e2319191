"""A faster way to call a model: record the torch operations of one batched value and gradient, and run those again.

That skips Pyro's handlers, the distributions' constructors, vmap, autograd, and all work that does not depend on the
latents. A recording freezes whatever the model reads from outside torch, so `engine.recording` compares it with the
model. ``make_fx`` also records, but takes about ten times as long to do so. Its graph serves only one number of
points, and keeps the work on constants.
"""

from .recorder import PointAxis, UnrepeatableError, is_recording
from .replay import Replay

__all__ = ["PointAxis", "Replay", "UnrepeatableError", "is_recording"]
