"""The variational Gaussian, as a module that an optimizer updates in place."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .. import families
from ..basics.errors import FitError, InputError, check_count
from ..basics.tensors import CPU, as_float_tensor, make_generator, resolve_seed, working_dtype
from ..families import Expectations, Factor, Family
from ..families.draws import normal

# Draws whose average is further than this from the mean, in sds, did not cancel. Rounding leaves far less.
UNBALANCED = 0.01


class Gradients(NamedTuple):
    """The estimates in ``.grad``."""

    gradient: Tensor
    """b."""
    hessian: Tensor
    """W, before it is symmetrised."""
    noise: float = 0.0
    """The relative variance that too few draws leave in W."""
    unpaired: bool = False
    """Whether the draws came singly."""


class GaussianVariational(nn.Module):
    """q = N(mean, L Lᵀ), with `mean` a parameter and the Cholesky factor L a buffer.

    Train it with `FBGVIOptimizer` on a loss that averages over ``q(n)``. Dtype and device follow the inputs.

    Args:
        mean_or_dim: The mean, of shape (d,), or the dimension d for a zero mean.
        covariance: Positive definite, of shape (d, d). Variances of shape (d,) and a single variance work
            too. The default is the identity.
        scale_tril: The Cholesky factor (or sds, or a single sd), instead of `covariance`.
        family: "dense", or "diagonal" for independent coordinates at O(d) time and memory.
        seed: Seeds the training draws. By default the first ``q(n)`` takes a seed from torch's global
            generator. The position in the stream is part of ``state_dict()``.

    Attributes:
        factor: The buffer: L of shape (d, d), or the sds of shape (d,) in the diagonal family.
    """

    factor: Tensor

    def __init__(
        self,
        mean_or_dim: Any,
        covariance: Any = None,
        scale_tril: Any = None,
        *,
        family: str = "dense",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self._hold(*_mean_and_factor(mean_or_dim, covariance, scale_tril, families.named(family)), seed)

    @classmethod
    def _of(cls, mean: Tensor, root: Factor) -> GaussianVariational:
        """A Gaussian with a copy of `mean` and of the canonical factor `root`."""
        q = cls.__new__(cls)
        nn.Module.__init__(q)
        q._hold(mean.detach().clone(), root, None)
        return q

    def _hold(self, mean: Tensor, root: Factor, seed: int | None) -> None:
        factor = root.tensor.to(mean).clone(memory_format=torch.contiguous_format)
        self.mean = nn.Parameter(mean)
        self.register_buffer("factor", factor)
        # These two stay zero. Their .grad carries the rest of what a step needs, so that gradient accumulation
        # and DistributedDataParallel treat it like any other gradient. See `_Draw`.
        self._stretch = nn.Parameter(torch.zeros_like(factor))
        self._tally = nn.Parameter(factor.new_zeros(factor.numel() + len(mean) + 2))
        self._seed = -1 if seed is None else resolve_seed(seed)
        self._calls = 0

    @property
    def _root(self) -> Factor:
        return families.from_plain(self.factor)

    def _working(self) -> tuple[Tensor, Factor]:
        """The mean and the factor, in the dtype of the linear algebra."""
        dtype = working_dtype(self.mean.device)
        return self.mean.detach().to(dtype), self._root.to(dtype)

    @property
    def dim(self) -> int:
        """The dimension d."""
        return len(self.mean)

    @property
    def family(self) -> str:
        """Either "dense" or "diagonal"."""
        return self._root.family.name

    @property
    def scale_tril(self) -> Tensor:
        """L, of shape (d, d). The diagonal family builds it on demand: prefer `stddev` there."""
        return self._root.scale_tril()

    @property
    def covariance(self) -> Tensor:
        """L Lᵀ, of shape (d, d)."""
        return self.scale_tril @ self.scale_tril.mT

    @property
    def stddev(self) -> Tensor:
        """The sd of each coordinate, of shape (d,)."""
        return self._root.marginal_sds()

    def forward(self, num_draws: int = 64) -> Tensor:
        """Training draws of shape (num_draws, d), through which ``backward()`` reaches the optimizer.

        They come in antithetic pairs. From 2d draws on they have exactly the mean and covariance of q,
        so they are not independent: use `sample` for anything but training.
        """
        check_count("num_draws", num_draws)
        generator = make_generator(self.mean.device, self._next_seed())
        white, noise = self._working()[1].training_draws(num_draws, generator)
        return _Draw.apply(self.mean, self._stretch, self._tally, self._root, white.to(self.mean.dtype), noise)

    def sample(self, num_draws: int, seed: int | None = None) -> Tensor:
        """Independent draws of shape (num_draws, d), with no graph. Without a seed they use the global generator."""
        generator = make_generator(self.mean.device, resolve_seed(seed), "sample")
        white = normal(check_count("num_draws", num_draws), self.dim, generator, self.mean.dtype)
        return self.mean.detach() + self._root.color(white)

    def log_prob(self, value: Tensor) -> Tensor:
        """log q at points of shape (..., d). Keep it out of the training loss: the JKO step supplies the entropy."""
        if value.shape[-1:] != self.mean.shape:
            raise InputError(f"log_prob takes points of shape (..., {self.dim}), but got {tuple(value.shape)}.")
        return self._root.log_density(self._root.whiten(value.to(self.mean.dtype) - self.mean.detach()))

    def entropy(self) -> Tensor:
        """-E log q."""
        return self._root.entropy()

    def distribution(self) -> Distribution:
        """A snapshot of q as a torch distribution with event shape (d,)."""
        return self._root.map_tensors(torch.clone).distribution(self.mean.detach().clone(), torch.distributions)

    def _as_loss(self, expectations: Expectations) -> Tensor:
        """A scalar with the value E V, whose ``backward()`` hands `expectations` to the optimizer."""
        value, gradient, whitened_hessian = (part.to(self.mean.dtype) for part in expectations)
        return value + gradient @ (self.mean - self.mean.detach()) + (whitened_hessian * self._stretch).sum()

    def _from_grads(self, dtype: torch.dtype) -> Gradients | None:
        """What ``backward()`` has left for the optimizer, or None if nothing."""
        if self.mean.grad is None and self._stretch.grad is None:
            return None
        if self.mean.grad is None or self._stretch.grad is None:
            raise FitError("The loss does not depend on draws from q. Compute it from q(num_draws), not from q.mean.")
        gradient, hessian = self.mean.grad.to(dtype), self._stretch.grad.to(dtype)
        if self._tally.grad is None:
            return Gradients(gradient, hessian)
        tally = self._tally.grad.to(dtype)
        tally = tally / tally[-1].clamp(min=torch.finfo(dtype).tiny)
        excess, drift, noise, _ = tally.split([hessian.numel(), self.dim, 1, 1])
        if not noise:
            return Gradients(gradient, hessian)
        # Control variates: near the optimum the estimates err as the sample mean and covariance of the draws do.
        gradient = gradient - self._root.to(dtype).push(drift)
        return Gradients(
            gradient, hessian - excess.reshape(hessian.shape), float(noise), bool(drift.norm() > UNBALANCED)
        )

    def _next_seed(self) -> int:
        """Advance the stream of training draws, and return a seed for the next set."""
        if self._seed < 0:
            self._seed = resolve_seed(None)
        self._calls += 1
        return (self._seed << 64) + self._calls

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self._seed, self._calls], device=CPU)

    def set_extra_state(self, state: Tensor) -> None:
        self._seed, self._calls = state.tolist()

    def extra_repr(self) -> str:
        return f"dim={self.dim}, family={self.family!r}"


class _Draw(torch.autograd.Function):
    """x = m + L(I + A)z at A = 0. By Stein's identity the gradient in A estimates the whitened Hessian.

    The gradient of `tally` is no derivative. It holds the draws' sample covariance minus I, their mean,
    their noise level, and a count to divide those by.
    """

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, stretch: Tensor, tally: Tensor, factor: Factor, white: Tensor, noise: float
    ) -> Tensor:
        # Not save_for_backward: DistributedDataParallel rewrites buffers, unchanged, at every forward pass.
        ctx.factor, ctx.white, ctx.noise = factor, white, noise
        with torch.autocast(mean.device.type, enabled=False):
            return mean + factor.color(white)

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        factor, white = ctx.factor, ctx.white
        tally = white.new_zeros(factor.tensor.numel() + factor.dim + 2)
        tally[-2], tally[-1] = ctx.noise, 1.0
        if ctx.noise:
            excess = factor.outer(white, white) / len(white) - factor.identity()
            tally[:-2] = torch.cat([excess.reshape(-1), white.mean(0)])
        return gradients.sum(0), factor.cross(white, gradients), tally, None, None, None


def _mean_and_factor(mean_or_dim: Any, covariance: Any, scale_tril: Any, family: Family) -> tuple[Tensor, Factor]:
    if covariance is not None and scale_tril is not None:
        raise InputError("Give covariance or scale_tril, not both.")
    name, given = ("scale_tril", scale_tril) if covariance is None else ("covariance", covariance)
    tensors = [x for x in (mean_or_dim, given) if isinstance(x, Tensor)]
    if len({x.device for x in tensors}) > 1:
        raise InputError(f"The mean is on device {tensors[0].device} but {name} is on {tensors[1].device}. Move one.")
    device = tensors[0].device if tensors else None
    if isinstance(mean_or_dim, numbers.Integral):
        mean = torch.zeros(check_count("The dimension", mean_or_dim), device=device)
    else:
        mean = as_float_tensor("The mean", mean_or_dim, device)
    if mean.ndim != 1 or len(mean) == 0:
        raise InputError(f"The mean must have shape (d,) with d >= 1, but has shape {tuple(mean.shape)}. Flatten it.")
    # Lists and numbers have no dtype of their own, and take that of the tensors and arrays beside them.
    typed = [torch.as_tensor(x).dtype for x in (mean_or_dim, given) if "float" in str(getattr(x, "dtype", ""))]
    dtype = max(typed, key=lambda kind: kind.itemsize, default=mean.dtype)
    if not isinstance(mean_or_dim, numbers.Integral):
        mean = as_float_tensor("The mean", mean_or_dim, device, dtype)
    dim = len(mean)
    family.check_memory(dim, mean.device)
    spread = as_float_tensor(name, 1.0 if given is None else given, mean.device, dtype)
    if spread.shape not in ((), (dim,), (dim, dim)):
        raise InputError(f"{name} must have shape ({dim}, {dim}), ({dim},) or (), but has shape {tuple(spread.shape)}.")
    if spread.ndim == 2 and family.misses_correlations:
        if (spread != spread.diagonal().diag()).any():
            raise InputError(
                f"{name} has off-diagonal entries, which the {family.name} family cannot hold. Pass its diagonal."
            )
        spread = spread.diagonal()
    if spread.ndim == 2:
        return mean.to(dtype), families.from_plain(_cholesky(spread) if name == "covariance" else _checked_tril(spread))
    if (spread <= 0).any():
        raise InputError(f"{name} is not positive definite: it holds {spread.min().item()!r}. Use positive entries.")
    sds = (spread.sqrt() if name == "covariance" else spread).expand(dim).clone()
    return mean.to(dtype), family.independent(sds)


def _cholesky(covariance: Tensor) -> Tensor:
    scale = covariance.diagonal().abs().sqrt()
    if ((covariance - covariance.mT).abs() > torch.finfo(covariance.dtype).eps ** 0.25 * scale.outer(scale)).any():
        raise InputError("covariance is not symmetric. To give a Cholesky factor, use scale_tril=.")
    factor, info = torch.linalg.cholesky_ex((covariance + covariance.mT).to(working_dtype(covariance.device)) / 2)
    if info:
        raise InputError(
            f"covariance is not positive definite (its leading {int(info)} by {int(info)} block is not). "
            "Add a small multiple of the identity, or pass scale_tril=."
        )
    return factor.to(covariance.dtype).contiguous()


def _checked_tril(factor: Tensor) -> Tensor:
    if factor.triu(1).any() or (factor.diagonal() <= 0).any():
        raise InputError(
            "scale_tril must be lower triangular with a positive diagonal, the factor of a positive definite "
            "covariance. Use torch.linalg.cholesky, or pass covariance=."
        )
    return factor.contiguous()
