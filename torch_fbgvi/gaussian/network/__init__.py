"""Training an ordinary ``nn.Module`` with FB-GVI, from one draw of its weights a step.

The network's parameters hold the mean of a diagonal Gaussian. `injection` shows a training forward pass a draw in
their place, `gradients` reads what the backward pass leaves, and `update` takes the step, with the estimate of the
Hessian's diagonal from `curvature`. `training` joins these for the optimizer.
"""

from .training import NetworkTraining
from .weights import PriorSd

__all__ = ["NetworkTraining", "PriorSd"]
