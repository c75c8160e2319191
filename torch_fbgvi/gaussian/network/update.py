"""The FB-GVI step for a diagonal Gaussian over a network's weights, from one draw a step.

The mean takes the forward step at every gradient, with a step size for each weight that falls as its gradient grows
noisy. Those steps move a leading point, and the mean is its running average, which does the work of a schedule. Draws
are centred between the two, as in the schedule-free method of Defazio and others.

Two steps in a row use an antithetic pair of draws about one centre. After each block of steps, the sds take the forward
step and the JKO step, on the curvature that all the steps so far have shown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import make_generator
from ...families.base import jko_scales
from .curvature import Evidence, Pool, Regression
from .weights import Weights


@dataclass(frozen=True)
class StepSettings:
    lr: float = 0.03
    """The default reach of a weight in one step, in prior sds. Much more makes deep networks diverge."""
    acceleration: float = 0.06
    """The reach grows by this share of the lead, so that a distant optimum takes logarithmic time."""
    largest_gradient: float = 10.0
    """The mean's step takes a gradient as at most this many times its usual size."""
    spike_allowance: float = 50.0
    """Squared usual sizes by which a whole gradient may exceed its norm before it is a spike. Without this, a weight in
    a small model would discount its own large draws, and understate its curvature."""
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
    normalised_bias_sd: float = 0.1
    """The largest sd of a bias before a BatchNorm, in sds of its channel. Training cancels that bias, so its sd would
    grow to the prior's. Eval mode does not cancel it, and would feel all that noise."""
    smallest_size: float = 0.01
    """Weights and channels count as at least this large, so that a layer of zeros gets some noise."""
    cpu_chunk: int = 2**15
    """The weights that each thread of a CPU works on at a time, so that they stay in its cache."""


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

    def sliced(self, span: slice) -> State:
        """Views of the state of some of the weights."""
        return replace(self, **{name: tensor[span] for name, tensor in self.tensors().items()})  # type: ignore[arg-type]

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


class Chunk(NamedTuple):
    """Views of everything about some of the weights."""

    state: State
    prior_sd: Tensor
    work: Tensor

    def evidence(self) -> Evidence:
        return self.state.regression.evidence(self.state.sd, self.prior_sd)


class Stepper:
    """Takes steps in place, on a state and on the network's parameters. Make a new one if the state's tensors change.

    Fresh memory and missed caches cost a CPU more than the arithmetic does. So one work vector is kept, which holds the
    gradient and then the mean's move, and the rest is done in chunks.
    """

    def __init__(self, state: State, weights: Weights, prior_sd: Tensor) -> None:
        self.state = state
        self.weights = weights
        self.prior_sd = prior_sd
        self._work = torch.empty_like(state.sd)
        self._work_by_parameter = weights.split(self._work)
        length = SETTINGS.cpu_chunk * torch.get_num_threads() if state.sd.is_cpu else weights.size
        spans = [slice(start, start + length) for start in range(0, weights.size, length)]
        self._chunks = [
            Chunk(state.sliced(span), prior_sd[span] if prior_sd.ndim else prior_sd, self._work[span]) for span in spans
        ]

    def step(self, gradients: list[Tensor], scale: float, lr: float) -> None:
        """Take one step, and prepare the next draw.

        `gradients`, times `scale`, are those of the negative log likelihood of all the data, at the present draw.
        """
        state = self.state
        if state.step == 0:
            self._begin(gradients, scale)
        else:
            self._gather_gradient(gradients, scale)
        state.step += 1

        spike = self._spike_factor()
        for chunk in self._chunks:
            _learn_from_gradient(chunk, spike, state.step, lr)
        self._move_mean()

        num_blocks, into_block = divmod(state.step - 1, SETTINGS.block)
        if num_blocks and not into_block:
            self._step_sds(lr)
            state.regression.forget(num_blocks)
        if into_block % 2:
            state.mirror(move=self._work)
        else:
            state.start_pair()

    def _begin(self, gradients: list[Tensor], scale: float) -> None:
        """Forget the first draw: since it was made, the weights may have been loaded, or copied to other processes."""
        state = self.state
        state.sd.copy_(_first_sds(self.weights, self.prior_sd))
        state.noise.zero_()
        state.offset.zero_()
        self._gather_gradient(gradients, scale)
        torch.square(self._work, out=state.gradient_square)

    def _gather_gradient(self, gradients: list[Tensor], scale: float) -> None:
        """Put the gradient of the negative log joint density into the work vector."""
        torch._foreach_copy_(self._work_by_parameter, self.weights.parameters)
        for chunk in self._chunks:
            chunk.work.add_(chunk.state.offset).div_(chunk.prior_sd.square())
        torch._foreach_add_(self._work_by_parameter, gradients, alpha=scale)

    def _spike_factor(self) -> Tensor:
        """How much larger than usual this step's whole gradient is, in variance, and at least one.

        A bad draw can throw a deep network far off, and that step must count for less.
        """
        squares = [chunk.work.dot(chunk.work / chunk.state.gradient_variance()) for chunk in self._chunks]
        return torch.stack(squares).sum().div_(self.weights.size + SETTINGS.spike_allowance).clamp_(min=1)

    def _move_mean(self) -> None:
        """Average the leading point into the network's parameters, and leave the move in the work vector."""
        state, weights = self.state, self.weights
        share = SETTINGS.averaging / (state.step + SETTINGS.averaging)
        move = torch.mul(state.lead, share, out=self._work)
        is_coarse = any(parameter.dtype != move.dtype for parameter in weights.parameters)
        before = weights.values() if is_coarse else None
        torch._foreach_add_(weights.parameters, self._work_by_parameter)
        if before is not None:  # What half precision rounds away stays in the lead.
            torch.sub(weights.values(), before, out=move)
        state.lead.sub_(move)

    def _step_sds(self, lr: float) -> None:
        """Algorithm 1 on each sd, in the coordinates that whiten q."""
        pool = Pool.of(chunk.evidence() for chunk in self._chunks)
        largest = SETTINGS.sd_lr * min(1.0, math.sqrt(lr / SETTINGS.lr))
        for chunk in self._chunks:
            sd = chunk.state.sd
            variance = chunk.state.gradient_variance().mul_(sd).mul_(sd)
            curvature = chunk.evidence().pooled_curvature(pool, variance)
            step_sizes = curvature.reciprocal().div_(2).clamp_(max=largest)  # Half of the paper's limit, 1/β.
            half = 1 - step_sizes * curvature  # forward step
            scales = jko_scales(half, step_sizes)  # JKO step of the entropy
            sd.mul_(scales.nan_to_num_(nan=1.0))  # A weight that has been frozen all along has no estimate.

        for bias, channel_variance in self.weights.normalised_biases():
            channel_sd = channel_variance.to(self.state.sd).sqrt().clamp(min=SETTINGS.smallest_size)
            self.state.sd[bias].clamp_(max=SETTINGS.normalised_bias_sd * channel_sd)


def _learn_from_gradient(chunk: Chunk, spike: Tensor, step: int, lr: float) -> None:
    """Count the gradient towards the curvature, and take the forward step of the leading point."""
    state, gradient = chunk.state, chunk.work
    variance = state.gradient_variance().mul_(spike)
    state.regression.add(state.noise, gradient, variance)
    memory = min(2 + step / SETTINGS.variance_forgetting, SETTINGS.longest_memory)
    state.gradient_square.lerp_(gradient.square(), 1 / memory)

    # With a reach of one sd and a small gradient, this is the whitened step m - sd² b.
    direction = gradient.div_(variance.sqrt_()).clamp_(-SETTINGS.largest_gradient, SETTINGS.largest_gradient)
    reach = state.sd.minimum(lr * chunk.prior_sd)
    reach.add_(state.lead.abs(), alpha=SETTINGS.acceleration * min(1.0, lr / SETTINGS.lr))
    state.lead.addcmul_(reach, direction, value=-1)


def _first_sds(weights: Weights, prior_sd: Tensor) -> Tensor:
    mean = weights.values()
    sd = torch.empty_like(mean)
    for layer in weights.layers:
        typical_size = mean[layer].square().mean().sqrt().clamp(min=SETTINGS.smallest_size)
        sd[layer] = SETTINGS.first_relative_sd * typical_size
    return sd.clamp_(max=SETTINGS.first_sd).minimum(prior_sd)
