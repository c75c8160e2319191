"""Steps that need nothing but the gradient of the script's own loss, which may come from a single draw.

They follow the gradient in the coordinates that whiten the Gaussian, as an FB-GVI step does, and have the same fixed
point. One draw cannot measure a curvature, so each entry is divided by its recent size instead, as in Adam. The
Gaussian's own score is subtracted as a control variate, which leaves no noise where the posterior is Gaussian
(Roeder, Wu and Duvenaud, "Sticking the landing", 2017).

Two things make the steps fast without a learning rate to tune. An entry whose gradient keeps its sign is far from its
optimum, and earns a growing gain. And a long average of the gradients acts as momentum, which moves the mean along
ridges.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..families import Dense, Diagonal, Factor
from .backward import Feedback


@dataclass(frozen=True)
class _Schedule:
    """The step sizes. Those of the mean are in sds, and those of the factor in log sds."""

    mean_step: float = 0.2
    """The first step size of the mean. A draw's noise is about one sd, so a larger one would make the mean jump."""
    factor_step: float = 0.04
    """That of the factor is smaller. Sds that grow before the mean has arrived switch off parts of a hierarchy."""
    decay_steps: float = 100.0
    """After this many steps, both fall as 1/t, which averages the noise away."""
    shear_step: float = 0.3
    """An entry off the diagonal has a step size of at most this over d, since each row takes noise from d of them."""
    least_first_sd: float = 0.2
    """The mean of a narrower start takes its first steps as if it had this sd."""
    warm_up_steps: float = 10.0
    """Steps grow linearly for this long, while the sizes of the gradients are still unknown."""


@dataclass(frozen=True)
class _Momentum:
    """The long average of the mean's gradients. It carries the mean along ridges that the noise hides."""

    step: float = 0.4
    """Its first step size, which can be twice that of one gradient because it has little noise."""
    decay_steps: float = 400.0
    """After this many steps, that falls as 1/t. It lasts longer than the other steps, since a ridge is slow."""
    forgetting: float = 6.0
    """The average spans about the last 1/forgetting of all steps."""
    head_start: float = 36.0
    """It begins as if this many steps had gone before, so that the first few gradients do not fill it."""
    evidence: float = 6.0
    """It counts by half where its square is this many times what noise alone would leave."""


@dataclass(frozen=True)
class _Adaptation:
    """How each entry of the gradient is scaled."""

    least_size: float = 0.3
    """A whitened gradient below this is not scaled up, so that steps vanish at an exact fit."""
    size_rate: float = 0.1
    """Sizes are forgotten at this rate at first, since they fall fast on the way to the optimum."""
    least_size_rate: float = 0.005
    """The rate falls with the step size, down to this. Fast forgetting would bias a skewed gradient."""
    outlier: float = 4.0
    """A gradient counts as at most this many times the size, in the next size. In the trend it counts half as much."""
    trend_rate: float = 0.1
    """The trend is the average of the scaled gradients, which forgets at this rate."""
    significant_trend: float = 0.45
    """This is twice the sd that noise leaves in the trend. Beyond it, the entry is far from its optimum."""
    gain_rate: float = 0.15
    """The log of an entry's gain rises by this at each step with a significant trend, and falls by it at any other."""


@dataclass(frozen=True)
class _Limits:
    """Bounds on gradients and steps. Those on gradients widen at each step, so that their bias vanishes."""

    first_gradient: float = 5.0
    """Gradients are clipped to this at first. One of 1e10, far from the optimum, would take long to forget."""
    gradient_growth: float = 0.1
    """That bound rises by this at each step, for a whitened gradient."""
    scaled_gradient_growth: float = 0.02
    """It rises by this for a gradient that has been divided by its size. That is slower, since it bounds a step."""
    step: float = 0.3
    """The most that a mean or a log sd moves at once. An unconstrained latent's mean may add this many sds."""
    relative_step: float = 0.05
    """Such a mean may also add this share of its own value, so that it can reach any magnitude."""


@dataclass(frozen=True)
class _Convergence:
    """When the steps count as at rest."""

    tolerance: float = 0.1
    """The most for the average whitened gradient over a window, and for twice its standard error. It is in sds."""
    first_window: int = 100
    """The shortest window, which is long enough to meet a large gradient that comes once in twenty draws."""
    window_share: float = 1 / 3
    """A later window is this share of the steps before it, so that its noise keeps falling."""
    most_log_gain: float = 1.5
    """A mean that has earned a larger gain is on its way to a new optimum."""


SCHEDULE = _Schedule()
MOMENTUM = _Momentum()
ADAPTATION = _Adaptation()
LIMITS = _Limits()
CONVERGENCE = _Convergence()


class NaturalGradient:
    """The state of these steps. The Gaussian, which is dense or diagonal, stays with the caller.

    Args:
        mean: Of shape (d,).
        factor: Lower triangular, or diagonal.
        constrained: Which coordinates are logs or logits of a constrained latent. The gradient in such a one has
            rare, huge values once its sd passes one, so it takes steps of an absolute size from there on.
        is_new: Whether the Gaussian is a mere start, whose sds say nothing of how far the mean has to go.
    """

    def __init__(self, mean: Tensor, factor: Factor, constrained: Tensor, is_new: bool) -> None:
        self._constrained = constrained.to(mean)
        self._is_dense = isinstance(factor, Dense)
        self._steps = 0
        self._loss_scale = 0.0
        """A running average of the factor on the whole loss, such as one over the number of rows."""
        self._baseline = mean.new_zeros(0)
        """A running average of the residuals, for `_cross`."""
        self._momentum = torch.zeros_like(mean)
        self._for_mean = _Scaler(mean)
        if is_new:
            self._for_mean.log_gain = (SCHEDULE.least_first_sd / factor.marginal_sds()).log().clamp(min=0.0)
        self._for_factor = _Scaler(factor.tensor)
        self._window = _Window(CONVERGENCE.first_window)
        self.converged = False
        """Never true of a diagonal Gaussian, whose gradient can be small far along a ridge."""

    def step(self, feedback: Feedback, mean: Tensor, factor: Factor) -> tuple[Tensor, Factor]:
        """The new mean and factor."""
        self._steps += 1
        mean_gradient, factor_gradient = self._gradients(feedback, factor)
        if self._is_dense:
            self._judge(mean_gradient, factor_gradient)
        sds = factor.tensor.diagonal() if self._is_dense else factor.tensor
        damping = 1 / (1 + self._constrained * sds)
        warm_up = min(1.0, self._steps / SCHEDULE.warm_up_steps)
        offset = self._mean_offset(mean_gradient, mean, factor, sds, warm_up * damping)
        return mean + offset, self._stretched(factor_gradient, factor, warm_up, damping)

    @property
    def _decay(self) -> float:
        return 1 / (1 + self._steps / SCHEDULE.decay_steps)

    def _gradients(self, feedback: Feedback, factor: Factor) -> tuple[Tensor, Tensor]:
        """The gradients in z and in A, for x = m + L(I + A)z, as if the loss gave the entropy a weight of one."""
        weight = feedback.entropy_weight
        weight = weight if math.isfinite(weight) else 0.0
        scale = self._loss_scale or weight or 1.0
        if weight:
            self._loss_scale = scale + ADAPTATION.trend_rate * (weight - scale)
        limit = LIMITS.first_gradient + LIMITS.gradient_growth * self._steps
        parts = []
        if feedback.draws:
            white = torch.cat([draws.white for draws in feedback.draws])
            gradients = torch.cat([draws.gradients for draws in feedback.draws])
            residuals = _clipped((len(white) * factor.pull(gradients) - weight * white) / scale, limit)
            parts.append((residuals.mean(0), self._cross(residuals, white)))
        if feedback.direct:
            for_mean, for_factor = _whitened(feedback.direct, factor)
            parts.append((_clipped(for_mean / scale, limit), _clipped(for_factor / scale, limit)))
        for_mean, for_factor = (torch.stack(column).sum(0) for column in zip(*parts, strict=True))
        return for_mean, for_factor

    def _cross(self, residuals: Tensor, white: Tensor) -> Tensor:
        """Stein's estimate of W - I. Earlier residuals are independent of these draws, so they can be taken off."""
        if self._baseline.shape != residuals.shape:
            self._baseline = torch.zeros_like(residuals)
        centred = residuals - self._baseline
        self._baseline = self._baseline.lerp(residuals, 2 * ADAPTATION.trend_rate)
        if not self._is_dense:
            return (centred * white).mean(0)
        cross = centred.mT @ white / len(white)
        return ((cross + cross.mT) / 2).tril()

    def _mean_offset(self, gradient: Tensor, mean: Tensor, factor: Factor, sds: Tensor, weights: Tensor) -> Tensor:
        """How far the mean moves. `weights` shorten the step in each whitened coordinate."""
        limit = LIMITS.step + (1 - self._constrained) * (LIMITS.step * sds + LIMITS.relative_step * mean.abs())
        step_size = SCHEDULE.mean_step * self._decay
        scaled = self._for_mean.scaled(gradient, self._steps)
        gain = self._for_mean.gain(most=limit / (step_size * sds))
        offset = -factor.color(weights * (step_size * gain * scaled + self._momentum_step(scaled)))
        if self._is_dense:  # Cutting single entries would turn the step off a narrow ridge.
            return offset / (offset.abs() / limit).max().clamp(min=1.0)
        return offset.clamp(-limit, limit)

    def _momentum_step(self, scaled: Tensor) -> Tensor:
        """Add a gradient to the long average, and step along those entries of it that stand out from the noise."""
        rate = MOMENTUM.forgetting / (self._steps + MOMENTUM.head_start)
        self._momentum = self._momentum.lerp(scaled, rate)
        signal = self._momentum.square()
        evident = self._momentum * signal / (signal + MOMENTUM.evidence * rate / 2)  # Noise alone gives rate / 2.
        step_size = MOMENTUM.step / (1 + self._steps / MOMENTUM.decay_steps)
        return step_size * evident

    def _stretched(self, gradient: Tensor, factor: Factor, warm_up: float, damping: Tensor) -> Factor:
        """The factor L(I + A) after a step in A. The diagonal of I + A is taken as exp(A), which stays positive."""
        scaled = self._for_factor.scaled(gradient, self._steps)
        # A gain may undo the decay and double the step, but not where rare gradients hold a large sd in check.
        most_gain = 1 + (2 / self._decay - 1) * (2 * damping - 1).clamp(min=0.0)
        gain = self._for_factor.gain(most_gain)
        step_size = SCHEDULE.factor_step * self._decay
        change = (-step_size * warm_up * gain * damping * scaled).clamp(-LIMITS.step, LIMITS.step)
        if not self._is_dense:
            return Diagonal(factor.tensor * change.exp())
        shear_share = min(1.0, SCHEDULE.shear_step / (step_size * factor.dim))
        return Dense(factor.tensor @ (shear_share * change.tril(-1) + change.diagonal().exp().diag()))

    def _judge(self, mean_gradient: Tensor, factor_gradient: Tensor) -> None:
        self._window.add(torch.cat([mean_gradient[None], factor_gradient]))
        if self._window.is_full:
            self.converged = self._window.is_at_rest()
            self._window = _Window(max(CONVERGENCE.first_window, int(CONVERGENCE.window_share * self._steps)))
        elif self.converged:
            self.converged = bool(self._for_mean.log_gain.max() <= CONVERGENCE.most_log_gain)


class _Scaler:
    """For each entry of a gradient: its recent size, its recent trend, and a gain for when that trend persists."""

    def __init__(self, like: Tensor) -> None:
        self._square = torch.ones_like(like)
        self._trend = torch.zeros_like(like)
        self.log_gain = torch.zeros_like(like)

    def scaled(self, gradient: Tensor, steps: int) -> Tensor:
        """`gradient` over the size of the earlier ones. Dividing by its own size would bias it."""
        size = self._square.sqrt().clamp(min=ADAPTATION.least_size)
        scaled = gradient / size
        rate = max(ADAPTATION.least_size_rate, ADAPTATION.size_rate / (1 + steps / SCHEDULE.decay_steps))
        bounded = size * scaled.abs().clamp(max=ADAPTATION.outlier)
        self._square = self._square.lerp(bounded.square(), rate)
        most_in_trend = ADAPTATION.outlier / 2
        self._trend = self._trend.lerp(scaled.clamp(-most_in_trend, most_in_trend), ADAPTATION.trend_rate)
        limit = LIMITS.first_gradient + LIMITS.scaled_gradient_growth * steps
        return scaled.clamp(-limit, limit)

    def gain(self, most: Tensor) -> Tensor:
        """The factor on each entry's step, between one and `most`."""
        is_far = self._trend.abs() > ADAPTATION.significant_trend
        changed = self.log_gain + ADAPTATION.gain_rate * (2 * is_far - 1)
        self.log_gain = changed.minimum(most.log()).clamp(min=0.0)
        return self.log_gain.exp()


class _Window:
    """The average of `length` gradients, each with the mean's in its first row and the factor's below."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._count = 0
        self._sum: Tensor | float = 0.0
        self._square_sum: Tensor | float = 0.0

    @property
    def is_full(self) -> bool:
        return self._count == self._length

    def add(self, gradient: Tensor) -> None:
        self._count += 1
        self._sum = self._sum + gradient
        self._square_sum = self._square_sum + gradient.square()

    def is_at_rest(self) -> bool:
        """Whether the gradient is small along every direction, and the noise is small enough to tell."""
        average = torch.as_tensor(self._sum) / self._count
        standard_errors = torch.as_tensor(self._square_sum).sqrt() / self._count
        excess = average[1:] + average[1:].tril(-1).mT  # W - I, from its lower triangle.
        log_sd_error = torch.linalg.matrix_norm(excess, 2) / 2
        errors = torch.stack([average[0].abs().max(), log_sd_error, 2 * standard_errors.max()])
        return bool(errors.max() <= CONVERGENCE.tolerance)


def _clipped(gradient: Tensor, limit: float) -> Tensor:
    return gradient.nan_to_num(0.0).clamp(-limit, limit)


def _whitened(direct: list[tuple[Tensor, Tensor]], factor: Factor) -> tuple[Tensor, Tensor]:
    """The gradients in z and in A, from those in m and in L. A gradient in a factor of another family is left out."""
    for_mean = torch.stack([for_mean for for_mean, _ in direct]).sum(0)
    for_factor = torch.zeros_like(factor.tensor)
    for _, part in direct:
        if part.shape == for_factor.shape:
            for_factor = for_factor + part
    if isinstance(factor, Dense):
        return factor.pull(for_mean), (factor.tensor.mT @ for_factor).tril()
    return factor.pull(for_mean), factor.pull(for_factor)
