"""The variational Gaussian, as a module that an optimizer updates in place."""

from __future__ import annotations

import numbers
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .. import families
from ..basics.errors import FitError, InputError, check_count
from ..basics.tensors import CPU, as_float_tensor, check_device, make_generator, resolve_seed, working_dtype
from ..families import Expectations, Factor, Family
from ..families.normal_draws import normal
from . import tally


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
        factor: The buffer: L of shape (d, d), or the sds of shape (d,) in the diagonal family. A sparse Gaussian,
            which comes from `fit`, builds it on demand.
    """

    factor: Tensor
    _passes = 0
    """The sets of draws that have had a backward pass since the gradients were last zeroed."""
    _backwards = 0
    """The calls of ``backward()`` since the gradients were last zeroed."""
    _task = -1
    """Autograd's number for the latest call of ``backward()``."""
    _latest: tuple[Factor, int] | None = None
    """A structured factor, with all that it has computed, and the version of the buffer that it was built on."""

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
        self.mean = nn.Parameter(mean)
        # These two stay zero. Their .grad carries the rest of what a step needs: see tally.py.
        self._stretch = nn.Parameter(mean.new_zeros(0))
        self._tally = nn.Parameter(mean.new_zeros(0))
        self._take(root)
        self._seed = -1 if seed is None else resolve_seed(seed)
        self._calls = 0

    def _take(self, root: Factor) -> None:
        """Hold a copy of `root`, of any family. The parameters stay the same objects, which an optimizer may know."""
        for name in ("factor", "_entries"):
            self._buffers.pop(name, None)
        tensor = root.tensor.to(self.mean).detach().clone(memory_format=torch.contiguous_format)
        self._buffers["factor" if root.has_plain_form else "_entries"] = tensor
        self._latest = None if root.has_plain_form else (root.like(tensor), tensor._version)
        for carrier, shape in ((self._stretch, tensor.shape), (self._tally, tally.size(root))):
            carrier.grad = None
            carrier.data = tensor.new_zeros(shape)

    def _make_plain(self) -> None:
        """Become dense, if the family has no factor that the paper's own step and estimators can take."""
        if not self._root.has_plain_form:
            self._take(families.Dense.adopt(self._root))

    @property
    def _root(self) -> Factor:
        if self._latest is None:
            return families.from_plain(self.factor)
        tensor = self._buffers["_entries"]
        root, version = self._latest
        assert tensor is not None
        if root.tensor is not tensor or version != tensor._version:
            self._latest = root.like(tensor), tensor._version
        return self._latest[0]

    def __getattr__(self, name: str) -> Any:
        return self.scale_tril if name == "factor" and name not in self._buffers else super().__getattr__(name)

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
        """One of "dense", "sparse", "low_rank" and "diagonal"."""
        return self._root.family.name

    @property
    def scale_tril(self) -> Tensor:
        """L, of shape (d, d). The sparse and diagonal families build it on demand: prefer `stddev` there."""
        return self._root.scale_tril()

    @property
    def covariance(self) -> Tensor:
        """L Lᵀ, of shape (d, d)."""
        root = self.scale_tril
        return root @ root.mT

    @property
    def stddev(self) -> Tensor:
        """The sd of each coordinate, of shape (d,)."""
        return self._root.marginal_sds()

    @torch._disable_dynamo  # The stream's position would make torch.compile start again at every call.
    def forward(self, num_draws: int = 64, *, _expectations: Expectations | None = None) -> Tensor:
        """Training draws of shape (num_draws, d), through which ``backward()`` reaches the optimizer.

        They come in antithetic pairs. From 2d draws on they have exactly the mean and covariance of q,
        so they are not independent: use `sample` for anything but training.
        """
        carriers = self.mean, self._stretch, self._tally
        if _expectations is not None:  # From `Estimator.loss`, by way of any DistributedDataParallel around q.
            return tally.Estimate.apply(*carriers, self, _expectations)
        check_count("num_draws", num_draws)
        generator = make_generator(self.mean.device, self._next_seed())
        white, noise = self._working()[1].training_draws(num_draws, generator)
        return tally.Draw.apply(*carriers, self, white.to(self.mean.dtype), noise)

    def sample(self, num_draws: int, seed: int | None = None) -> Tensor:
        """Independent draws of shape (num_draws, d), with no graph. Without a seed they use the global generator."""
        generator = make_generator(self.mean.device, resolve_seed(seed), "sample")
        white = normal(check_count("num_draws", num_draws), self.dim, generator, self.mean.dtype)
        return self._root.color(white).add_(self.mean.detach())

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

    def _from_grads(self, dtype: torch.dtype, unscaled: bool) -> tally.Gradients | None:
        """What ``backward()`` has left for the optimizer, or None if nothing."""
        if self.mean.grad is None and self._stretch.grad is None:
            return None
        if self.mean.grad is None or self._stretch.grad is None or self._tally.grad is None:
            raise FitError("The loss does not depend on draws from q. Compute it from q(num_draws), not from q.mean.")
        gradient, cross, counts = (x.to(dtype) for x in (self.mean.grad, self._stretch.grad, self._tally.grad))
        return tally.read(self._root.to(dtype), gradient, cross, counts, self._passes, unscaled)

    def _count_pass(self) -> None:
        """Called as a backward pass reaches q. The count starts afresh where the gradients do."""
        task = torch._C._current_graph_task_id()
        if task != self._task:
            if tally.is_empty(self._tally.grad):
                self._passes = self._backwards = 0
            self._backwards += 1
            self._task = task
        self._passes += 1

    def _next_seed(self) -> int:
        """Advance the stream of training draws, and return a seed for the next set."""
        if self._seed < 0:
            self._seed = resolve_seed(None)
        # Within a backward pass, activation checkpointing is repeating the last call.
        if torch._C._current_graph_task_id() == -1:
            self._calls += 1
        return (self._seed << 64) + self._calls

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if len(self._tally) != tally.size(self._root):  # The first release had no checksum.
            self._tally.grad = None
            self._tally.data = self._tally.new_zeros(tally.size(self._root))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """A fit may be dense or sparse, whichever was faster, so either takes the other's state."""
        saved = self._saved_root(state_dict, prefix)
        if saved is not None and saved.dim == self.dim:
            is_structured = not (saved.has_plain_form and self._root.has_plain_form)
            if is_structured:
                self._take(saved.to(self.mean.device))
        if f"{prefix}_tally" in state_dict:
            state_dict[f"{prefix}_tally"] = torch.zeros_like(self._tally)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @staticmethod
    def _saved_root(state_dict: dict[str, Any], prefix: str) -> Factor | None:
        if f"{prefix}_entries" in state_dict:
            structure = state_dict[f"{prefix}_extra_state"]["structure"]
            return families.restore({**structure, "tensor": state_dict[f"{prefix}_entries"]})
        return families.restore(state_dict[f"{prefix}factor"]) if f"{prefix}factor" in state_dict else None

    def get_extra_state(self) -> Any:
        stream = torch.tensor([self._seed, self._calls], device=CPU)
        structure = self._root.structure()
        return stream if structure is None else {"stream": stream, "structure": structure}

    def set_extra_state(self, state: Any) -> None:
        self._seed, self._calls = (state["stream"] if isinstance(state, dict) else state).tolist()

    def extra_repr(self) -> str:
        return f"dim={self.dim}, family={self.family!r}"


def _mean_and_factor(mean_or_dim: Any, covariance: Any, scale_tril: Any, family: Family) -> tuple[Tensor, Factor]:
    """The constructor's arguments, checked, on one device and in the widest of their dtypes."""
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
    check_device(mean.device)
    family.check_memory(dim, mean.device)
    spread = as_float_tensor(name, 1.0 if given is None else given, mean.device, dtype)
    return mean.to(dtype), _factor_of(name, spread, dim, family)


def _factor_of(name: str, spread: Tensor, dim: int, family: Family) -> Factor:
    """The factor that the argument `name`, "covariance" or "scale_tril", describes."""
    if spread.shape not in ((), (dim,), (dim, dim)):
        raise InputError(f"{name} must have shape ({dim}, {dim}), ({dim},) or (), but has shape {tuple(spread.shape)}.")
    if spread.ndim == 2 and family.misses_correlations:
        if (spread != spread.diagonal().diag()).any():
            raise InputError(
                f"{name} has off-diagonal entries, which the {family.name} family cannot hold. Pass its diagonal."
            )
        spread = spread.diagonal()
    if spread.ndim == 2:
        return families.from_plain(_cholesky(spread) if name == "covariance" else _checked_tril(spread))
    if (spread <= 0).any():
        raise InputError(f"{name} is not positive definite: it holds {spread.min().item()!r}. Use positive entries.")
    sds = (spread.sqrt() if name == "covariance" else spread).expand(dim).clone()
    return family.independent(sds)


def _cholesky(covariance: Tensor) -> Tensor:
    scale = covariance.diagonal().abs().sqrt()
    tolerance = torch.finfo(covariance.dtype).eps ** 0.25 * scale.outer(scale)
    if ((covariance - covariance.mT).abs() > tolerance).any():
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
