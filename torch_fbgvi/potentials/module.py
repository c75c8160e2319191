"""Potentials over the weights of an nn.Module."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn
from torch.func import functional_call

from ..basics.errors import InputError
from ..basics.tensors import ordinary_modes
from ..engine.batching import plan_batching
from ..engine.layout import quoted
from .base import Potential
from .log_prob import LogProbPotential
from .variables import Variables


@ordinary_modes()
def from_module(
    module: nn.Module, log_prob: Callable[[nn.Module], Tensor], only: str | Iterable[str] | None = None
) -> Potential:
    """A potential over a module's weights. The module itself is never changed.

    Args:
        module: Its current weights are the start. Put it in eval mode if it has dropout or batch norm.
        log_prob: Takes the module, with drawn weights swapped in, and returns the log prior plus the log
            likelihood as a scalar.
        only: Names of parameters or of submodules, such as the last layer. The other weights stay as they are.
            The default is every parameter that requires a gradient.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"module must be an nn.Module, but got {type(module).__name__}.")
    if not callable(log_prob):
        raise InputError(f"log_prob must be a function of the module, but got {log_prob!r:.80}.")
    return ModulePotential(module, log_prob, _select(module, only))


class _Caller(nn.Module):
    """Lets `functional_call` swap a module's weights around any function of it, not just its forward pass."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[nn.Module], Any]) -> Any:
        return function(self.module)


class ModulePotential(LogProbPotential):
    """V = -log_prob(module), as a function of the chosen weights."""

    def __init__(self, module: nn.Module, log_prob: Callable[[nn.Module], Tensor], chosen: dict[str, Tensor]) -> None:
        self._caller = _Caller(module)
        super().__init__(functools.partial(_with_weights, self._caller, log_prob), Variables(chosen))

    def predict(self, points: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any], seed: int) -> Any:
        def forward(point: Tensor) -> Any:
            return _with_weights(self._caller, lambda module: module(*args, **kwargs), self.constrain(point))

        return plan_batching(forward, points[0]).run_in_chunks(forward, points, points[0])


def _with_weights(caller: _Caller, function: Callable[[nn.Module], Any], weights: dict[str, Tensor]) -> Any:
    state = {name: weight.detach() for name, weight in caller.module.named_parameters()} | weights
    return functional_call(caller, {f"module.{name}": value for name, value in state.items()}, (function,))


def _select(module: nn.Module, only: str | Iterable[str] | None) -> dict[str, Tensor]:
    weights = dict(module.named_parameters())
    if only is None:
        names = {name for name, weight in weights.items() if weight.requires_grad}
    else:
        names = set()
        for wanted in [only] if isinstance(only, (str, nn.Module)) else only:
            matches = {name for name in weights if isinstance(wanted, str) and f"{name}.".startswith(f"{wanted}.")}
            if not matches:
                raise InputError(
                    f"only holds {wanted!r:.80}, which names none of the parameters {quoted(list(weights), 12)}."
                )
            names |= matches
    if not names:
        raise InputError("There are no weights to fit. Name some with only=, or let some require a gradient.")
    return {name: weight for name, weight in weights.items() if name in names}
