"""The FB-GVI step for a diagonal Gaussian over a network's weights, from one draw a step.

Two steps in a row use an antithetic pair of draws. Half the sum of their gradients estimates b = E∇V, and half the
difference shows the curvature.

The forward step on b has a step size for each weight, which falls as its gradient grows noisy. It moves a leading
point, and the mean is that point's running average, which does the work of a schedule. Draws are centred between the
two, as in the schedule-free method of Defazio and others. After each block of pairs, the sds take the forward step and
the JKO step, on the curvature that all the pairs so far have shown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import make_generator
from .curvature import Evidence, Pool, Regression
from .weights import Weights


@dataclass(frozen=True)
class StepSettings:
    lr: float = 0.03
    """The default reach of a weight in one step, in prior sds. Much more makes deep networks diverge."""
    gain: float = 1.5
    """The reaches that the leading point moves in a pair of steps, for a gradient of the usual size."""
    acceleration: float = 0.12
    """The reach grows by this share of the lead, so that a distant optimum takes logarithmic time."""
    largest_gradient: float = 10.0
    """The mean's step takes a gradient as at most this many times its noise. A low limit would discount rare events."""
    warm_up: int = 150
    """That limit starts at one, and rises by one in this many pairs. A new network's gradient is far above its noise,
    and steps in proportion to it would wreck the network."""
    spike_allowance: float = 50.0
    """Squared usual sizes by which a whole gradient may exceed its norm before it is a spike. Without this, a weight in
    a small model would discount its own large draws, and understate its curvature."""
    averaging: float = 5.0
    """The mean averages about the last 1/averaging of the steps. Less is smoother, but forgets the start later."""
    centre: float = 0.2
    """Where draws are centred, from the mean (0) to the leading point (1). Near 0 the mean lags behind, and
    near 1 it oscillates along correlated weights."""
    variance_forgetting: float = 8.0
    """The size of a gradient is judged over about the last 1/variance_forgetting of the pairs."""
    longest_memory: int = 250
    """That judgement spans at most this many pairs, so that it recovers from a spike."""
    block: int = 8
    """The sds change once in this many pairs, which spreads their cost."""
    sd_lr: float = 0.17
    """The step size of the sds. If they grow much faster, noise drowns a network before it has learned anything."""
    sd_damping: float = 0.75
    """The share of the paper's limit on the step size, 1/β, that an sd may use. It bounds how fast an sd shrinks."""
    first_sd: float = 0.03
    """The largest sd at the start. Starting narrow lets the mean learn first."""
    first_relative_sd: float = 0.3
    """The largest sd at the start, relative to the layer's weights, so that a wide layer still passes its signal on."""
    normalised_bias_sd: float = 0.1
    """The largest sd of a bias before a BatchNorm, in sds of its channel. Training cancels that bias, so its sd would
    grow to the prior's. Eval mode does not cancel it, and would feel all that noise."""
    smallest_size: float = 0.01
    """Weights and channels count as at least this large, so that a layer of zeros gets some noise."""
    sample_size: int = 2**14
    """Beyond this many weights, a spike is judged on a sample of about this size, and random numbers are used again."""
    uses_of_a_number: int = 12
    """The most weights that one random number serves in turn. More would save little time."""
    cpu_chunk: int = 2**16
    """The weights that each thread of a CPU works on at a time, so that they stay in its cache."""


SETTINGS = StepSettings()


@dataclass
class State:
    """All that a run remembers, apart from the mean, which the network holds. The tensors are flat vectors."""

    sd: Tensor
    lead: Tensor
    """The centre of the draws minus the mean. The leading point lies further along the same line."""
    white: Tensor
    """The standard normal z of the present pair, whose draws are centre ± sd z."""
    first_gradient: Tensor
    """Half the likelihood's gradient at the first draw, once it has been taken."""
    gradient_square: Tensor
    """A running average of the squared half difference of a pair's gradients, which measures their noise."""
    cross: Tensor
    information: Tensor
    exposure: Tensor
    """These three are the fields of `Regression`."""
    seed: int
    stream_position: int = 0
    step: int = 0
    num_pairs: int = 0
    is_mirrored: bool = False
    """Whether the next draw is the second of its pair."""

    @classmethod
    def initial(cls, weights: Weights, prior_sd: Tensor, seed: int) -> State:
        """The state before any step, with its first draw."""
        sd = _first_sds(weights, prior_sd)
        zeros = {field.name: torch.zeros_like(sd) for field in fields(cls) if field.type == "Tensor"}
        state = cls(**{**zeros, "sd": sd}, seed=seed)  # type: ignore[arg-type]
        state.start_pair(is_fresh=True)
        return state

    @property
    def regression(self) -> Regression:
        return Regression(self.cross, self.information, self.exposure)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def sliced(self, span: slice) -> State:
        """Views of the tensors, for some of the weights."""
        views: dict[str, Any] = {name: tensor[span] for name, tensor in self.tensors().items()}
        return replace(self, **views)

    def gradient_variance(self) -> Tensor:
        """The noise in the gradient, with a floor of 1/sd², which is what a weight's own draw causes at the optimum."""
        return self.sd.pow(-2).add_(self.gradient_square)

    def start_pair(self, is_fresh: bool = False) -> None:
        """Make a new z. Unless it must be fresh, a large network's is a window that slides along one random stream.

        Each z is exactly standard normal, and no weight meets the same number twice. Drawing them all anew would take
        a CPU nearly as long as a step of Adam.
        """
        self.stream_position += 1
        self.is_mirrored = False
        size = len(self.white)
        num_new = size if is_fresh else min(size, max(SETTINGS.sample_size, size // SETTINGS.uses_of_a_number))
        for start in range(0, size - num_new, num_new):
            later = self.white[start + num_new : start + 2 * num_new]
            self.white[start : start + len(later)] = later
        generator = make_generator(self.white.device, self.seed, self.stream_position)
        self.white[-num_new:].normal_(generator=generator)


class Chunk(NamedTuple):
    """Views of everything about some of the weights, at the end of a pair."""

    state: State
    prior_sd: Tensor
    half_sum: Tensor
    """Of the pair's gradients of V. It takes the place of the offset."""
    half_difference: Tensor
    """Of the pair's gradients of the likelihood. It takes the place of the first."""

    def evidence(self) -> Evidence:
        return self.state.regression.evidence(self.state.sd)


class Stepper:
    """Takes steps in place, on a state and on the network's parameters. Make a new one if the state's tensors change.

    Fresh memory costs a CPU more than the arithmetic does. So vectors are used again, and temporaries are small chunks.

    Attributes:
        offsets: The next draw minus the mean, for each parameter. A step spoils them until `place_draw` is called.
    """

    def __init__(self, state: State, weights: Weights, prior_sd: Tensor) -> None:
        self.state = state
        self.weights = weights
        self.prior_sd = prior_sd
        self._offset = torch.empty_like(state.sd)
        self.offsets = weights.split(self._offset)
        self._leads = weights.split(state.lead)
        self._first_gradients = weights.split(state.first_gradient)
        length = SETTINGS.cpu_chunk * torch.get_num_threads() if state.sd.is_cpu else weights.size
        self._chunks = [self._chunk(slice(start, start + length)) for start in range(0, weights.size, length)]
        stride = (weights.size // SETTINGS.sample_size) | 1  # Odd, so that it does not keep to a few columns.
        self._sample = self._chunk(slice(None, None, stride))
        self.place_draw()

    def _chunk(self, span: slice) -> Chunk:
        prior_sd = self.prior_sd[span] if self.prior_sd.ndim else self.prior_sd
        return Chunk(self.state.sliced(span), prior_sd, self._offset[span], self.state.first_gradient[span])

    def place_draw(self) -> None:
        """Compute the offsets from the state."""
        state = self.state
        torch.addcmul(state.lead, state.white, state.sd, value=-1 if state.is_mirrored else 1, out=self._offset)

    def step(self, gradients: list[Tensor], scale: float, lr: float) -> None:
        """Take one step. `gradients` times `scale` are those of the negative log likelihood of all the data."""
        state = self.state
        state.step += 1
        if state.step == 1:
            self._begin(gradients, scale, lr)
        elif state.is_mirrored:
            self._finish_pair(gradients, scale, lr)
        else:
            self._keep_first_gradient(gradients, scale)
            state.is_mirrored = True
        self._move_mean()

    def _begin(self, gradients: list[Tensor], scale: float, lr: float) -> None:
        """Step as if the gradient had been taken at the mean.

        Since the first draw was made, the weights may have been loaded, or copied from another process.
        """
        state = self.state
        state.sd.copy_(_first_sds(self.weights, self.prior_sd))
        self._keep_first_gradient(gradients, scale)
        self._combine_gradients(gradients, scale)
        for chunk in self._chunks:
            chunk.state.gradient_square.copy_(chunk.half_sum.square())
            _step_leading_point(chunk, chunk.state.gradient_variance(), state.num_pairs, lr)
        state.start_pair(is_fresh=True)

    def _keep_first_gradient(self, gradients: list[Tensor], scale: float) -> None:
        torch._foreach_copy_(self._first_gradients, gradients)
        self.state.first_gradient.mul_(scale / 2)

    def _combine_gradients(self, gradients: list[Tensor], scale: float) -> None:
        """Fill in each chunk's half sum and half difference, given the pair's second gradient."""
        torch._foreach_copy_(self.offsets, self.weights.parameters)
        for chunk in self._chunks:
            centre = chunk.half_sum.add_(chunk.state.lead)
            torch.addcdiv(chunk.state.first_gradient, centre, chunk.prior_sd.square(), out=chunk.half_sum)
        torch._foreach_add_(self.offsets, gradients, alpha=scale / 2)
        torch._foreach_add_(self._first_gradients, gradients, alpha=-scale / 2)

    def _finish_pair(self, gradients: list[Tensor], scale: float, lr: float) -> None:
        state = self.state
        state.num_pairs += 1
        self._combine_gradients(gradients, scale)
        spike = self._spike_factor()
        memory = min(2 + state.num_pairs / SETTINGS.variance_forgetting, SETTINGS.longest_memory)
        for chunk in self._chunks:
            variance = chunk.state.gradient_variance().mul_(spike)
            noise = chunk.state.white * chunk.state.sd
            chunk.state.regression.add(noise, chunk.half_difference, variance)
            chunk.state.gradient_square.lerp_(chunk.half_difference.square(), 1 / memory)
            _step_leading_point(chunk, variance, state.num_pairs, lr)

        num_blocks, into_block = divmod(state.num_pairs, SETTINGS.block)
        if into_block == 0:
            self._step_sds(lr)
            state.regression.forget(num_blocks)
        state.start_pair()

    def _spike_factor(self) -> Tensor:
        """How much noisier than usual this pair's gradients are as a whole, in variance, and at least one.

        A bad draw can throw a deep network far off, and that pair must count for less.
        """
        squares = self._sample.half_difference.square().div_(self._sample.state.gradient_variance())
        return squares.sum().div_(len(squares) + SETTINGS.spike_allowance).clamp_(min=1)

    def _move_mean(self) -> None:
        """Average the leading point into the network's parameters."""
        state, weights = self.state, self.weights
        share = SETTINGS.averaging / (state.step + SETTINGS.averaging)
        is_coarse = any(parameter.dtype != state.lead.dtype for parameter in weights.parameters)
        before = weights.values() if is_coarse else None
        torch._foreach_add_(weights.parameters, self._leads, alpha=share / SETTINGS.centre)
        if before is None:
            state.lead.mul_(1 - share)
        else:  # What half precision rounds away stays in the lead.
            state.lead.sub_(weights.values().sub_(before), alpha=SETTINGS.centre)

    def _step_sds(self, lr: float) -> None:
        """Algorithm 1 on each sd, in the coordinates that whiten q."""
        pool = Pool.of(chunk.evidence() for chunk in self._chunks)
        largest = SETTINGS.sd_lr * min(1.0, math.sqrt(lr / SETTINGS.lr))
        for chunk in self._chunks:
            sd = chunk.state.sd
            square = sd.square()
            of_likelihood = chunk.evidence().pooled(pool, variance=chunk.state.gradient_variance().mul_(square))
            curvature = of_likelihood.addcdiv_(square, chunk.prior_sd.square())
            step_sizes = curvature.reciprocal().mul_(SETTINGS.sd_damping).clamp_(max=largest)
            half = curvature.mul_(step_sizes).neg_().add_(1)  # forward step: s = 1 - ηW
            scales = half.square().add_(step_sizes, alpha=4).sqrt_().add_(half).div_(2)  # JKO: (s + √(s² + 4η)) / 2
            sd.mul_(scales.nan_to_num_(nan=1.0))  # A weight that has been frozen all along has no estimate.

        for bias, channel_variance in self.weights.normalised_biases():
            channel_sd = channel_variance.to(self.state.sd).sqrt().clamp(min=SETTINGS.smallest_size)
            self.state.sd[bias].clamp_(max=SETTINGS.normalised_bias_sd * channel_sd)


def _step_leading_point(chunk: Chunk, variance: Tensor, num_pairs: int, lr: float) -> None:
    """The forward step. It overwrites `variance`.

    With a reach of one sd and little noise, it is the whitened step m - η sd² b, with the gain as η.
    """
    state = chunk.state
    limit = min(1 + num_pairs / SETTINGS.warm_up, SETTINGS.largest_gradient)
    direction = variance.rsqrt_().mul_(chunk.half_sum).clamp_(-limit, limit)
    reach = state.sd.minimum(lr * chunk.prior_sd)
    reach.add_(state.lead.abs(), alpha=SETTINGS.acceleration * min(1.0, lr / SETTINGS.lr))
    state.lead.addcmul_(reach, direction, value=-SETTINGS.gain * SETTINGS.centre)


def _first_sds(weights: Weights, prior_sd: Tensor) -> Tensor:
    mean = weights.values()
    sd = torch.empty_like(mean)
    for layer in weights.layers:
        typical_size = mean[layer].square().mean().sqrt().clamp(min=SETTINGS.smallest_size)
        sd[layer] = SETTINGS.first_relative_sd * typical_size
    return sd.clamp_(max=SETTINGS.first_sd).minimum(prior_sd)
