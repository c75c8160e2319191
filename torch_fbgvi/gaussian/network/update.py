"""The FB-GVI step for a diagonal Gaussian over a network's weights, from one draw a step.

The mean takes the forward step at every gradient, with a step size for each weight that falls as its gradient grows
noisy. Those steps move a leading point, and the mean is its running average, which does the work of a schedule. Draws
are centred between the two, as in the schedule-free method of Defazio and others.

Two steps in a row use an antithetic pair of draws about one centre. After each block of steps, the sds take the forward
step and the JKO step, on the curvature that all the steps so far have shown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...basics.tensors import make_generator
from ...families.base import jko_scales
from .curvature import Regression
from .weights import Weights


@dataclass(frozen=True)
class StepSettings:
    lr: float = 0.03
    """The default reach of a weight in one step, in prior sds. Much more makes deep networks diverge."""
    acceleration: float = 0.06
    """The reach grows by this share of the lead, so that a distant optimum takes logarithmic time."""
    largest_gradient: float = 10.0
    """The mean's step takes a gradient as at most this many times its usual size."""
    averaging: float = 6.0
    """The mean averages about the last 1/averaging of the steps."""
    centre: float = 0.3
    """Where draws are centred, from the mean (0) to the leading point (1). Near 0 the mean oscillates."""
    variance_forgetting: float = 15.0
    """The size of a gradient is judged over about the last 1/variance_forgetting of the steps."""
    longest_memory: int = 500
    """That judgement spans at most this many steps, so that it recovers from a spike."""
    block: int = 8
    """The sds change once in this many steps, which spreads their cost. It is even, so that no pair is split."""
    sd_lr: float = 0.08
    """The step size of the sds. If they grow much faster, noise drowns a network before it has learned anything."""
    first_sd: float = 0.03
    """The largest sd at the start. Starting narrow lets the mean learn first."""
    first_relative_sd: float = 0.3
    """The largest sd at the start, relative to the layer's weights, so that a wide layer still passes its signal on."""
    batch_norm_relative_sd: float = 0.4
    """The same at all times, before a BatchNorm. In training that hides the noise which shifts a whole channel, but in
    eval mode one set of running statistics must serve the mean and every draw."""
    smallest_layer: float = 0.01
    """A layer's weights count as at least this large, so that a layer of zeros gets some noise."""


SETTINGS = StepSettings()


@dataclass
class State:
    """All that a run remembers, apart from the mean, which the network holds. The tensors are flat vectors."""

    seed: int
    step: int
    num_pairs: int
    """The position in the stream of draws."""
    sd: Tensor
    lead: Tensor
    """The leading point minus the mean."""
    gradient_square: Tensor
    """A running average."""
    cross: Tensor
    information: Tensor
    exposure: Tensor
    noise: Tensor
    """The next draw minus its centre."""
    offset: Tensor
    """The next draw minus the mean."""

    @classmethod
    def initial(cls, weights: Weights, prior_sd: Tensor, seed: int) -> State:
        """The state before any step, with its first draw."""
        sd = _first_sds(weights, prior_sd)
        state = cls(seed, 0, 0, sd, *(torch.zeros_like(sd) for _ in range(7)))
        state.start_pair()
        return state

    @property
    def regression(self) -> Regression:
        return Regression(self.cross, self.information, self.exposure)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def gradient_variance(self) -> Tensor:
        """The gradient's mean square plus 1/sd², which is what the draw alone gives it at the best Gaussian."""
        return self.sd.pow(-2).add_(self.gradient_square)

    def start_pair(self) -> None:
        """Make a new draw."""
        self.num_pairs += 1
        generator = make_generator(self.sd.device, self.seed, self.num_pairs)
        self.noise.normal_(generator=generator).mul_(self.sd)
        torch.add(self.noise, self.lead, alpha=SETTINGS.centre, out=self.offset)

    def mirror(self, move: Tensor) -> None:
        """Reflect the draw in its centre, which stays where it was although the mean has made `move`."""
        self.noise.neg_()
        self.offset.add_(self.noise, alpha=2).sub_(move)


def advance(state: State, weights: Weights, gradient: Tensor, prior_sd: Tensor, lr: float) -> None:
    """Take one step in place, and prepare the next draw.

    `gradient` is that of the negative log likelihood of all the data, at the present draw. It is overwritten.
    """
    state.step += 1
    is_first = state.step == 1
    if is_first:
        # The weights may have been loaded, or made equal across processes, since the first draw. So that is not used.
        state.sd.copy_(_first_sds(weights, prior_sd))
        state.offset.zero_()
    gradient.addcdiv_(weights.values().add_(state.offset), prior_sd.square())
    if is_first:
        state.gradient_square.copy_(gradient.square())

    variance = state.gradient_variance()
    if not is_first:
        state.regression.add(state.noise, gradient, variance)
    memory = min(2 + state.step / SETTINGS.variance_forgetting, SETTINGS.longest_memory)
    state.gradient_square.mul_(1 - 1 / memory).addcmul_(gradient, gradient, value=1 / memory)

    _step_leading_point(state, gradient.mul_(variance.rsqrt_()), prior_sd, lr)
    move = _move_mean(state, weights)

    num_blocks, into_block = divmod(state.step - 1, SETTINGS.block)
    if num_blocks and not into_block:
        _step_sds(state, weights, prior_sd, lr)
        state.regression.forget(num_blocks)
    if into_block % 2:
        state.mirror(move)
    else:
        state.start_pair()


def _step_leading_point(state: State, scaled_gradient: Tensor, prior_sd: Tensor, lr: float) -> None:
    """The forward step. With a reach of one sd and a small gradient, it is the whitened step m - sd² b."""
    reach = state.sd.minimum(lr * prior_sd)
    reach.add_(state.lead.abs(), alpha=SETTINGS.acceleration * min(1.0, lr / SETTINGS.lr))
    scaled_gradient.clamp_(-SETTINGS.largest_gradient, SETTINGS.largest_gradient)
    state.lead.addcmul_(reach, scaled_gradient, value=-1)


def _move_mean(state: State, weights: Weights) -> Tensor:
    """Average the leading point into the network's parameters, and return how far they moved."""
    move = state.lead * (SETTINGS.averaging / (state.step + SETTINGS.averaging))
    is_coarse = any(parameter.dtype != move.dtype for parameter in weights.parameters)
    before = weights.values() if is_coarse else None
    torch._foreach_add_(list[Tensor](weights.parameters), weights.split(move))
    if before is not None:  # What half precision rounds away stays in the lead.
        move = weights.values().sub_(before)
    state.lead.sub_(move)
    return move


def _step_sds(state: State, weights: Weights, prior_sd: Tensor, lr: float) -> None:
    """Algorithm 1 on each sd, in the coordinates that whiten q."""
    curvature = state.regression.whitened_curvature(state.sd, prior_sd, state.gradient_variance())
    largest = SETTINGS.sd_lr * min(1.0, math.sqrt(lr / SETTINGS.lr))
    step_sizes = (0.5 / curvature).clamp_(max=largest)  # Half of the paper's limit, 1/β.
    half = 1 - step_sizes * curvature  # forward step
    scales = jko_scales(half, step_sizes)  # JKO step of the entropy
    state.sd.mul_(scales.nan_to_num_(nan=1.0))

    layers = weights.before_batch_norm()
    if layers:
        mean = weights.values()
        for layer in layers:
            limit = SETTINGS.batch_norm_relative_sd * _typical_size(mean[layer])
            state.sd[layer].clamp_(max=limit)


def _first_sds(weights: Weights, prior_sd: Tensor) -> Tensor:
    mean = weights.values()
    sd = torch.empty_like(mean)
    for layer in weights.layers.values():
        sd[layer] = SETTINGS.first_relative_sd * _typical_size(mean[layer])
    return sd.clamp_(max=SETTINGS.first_sd).minimum(prior_sd)


def _typical_size(values: Tensor) -> Tensor:
    """The root mean square, or a small number for a layer of zeros."""
    return values.square().mean().sqrt().clamp(min=SETTINGS.smallest_layer)
