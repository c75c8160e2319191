"""How a training forward pass comes to see a draw of the weights, while the parameters stay the mean.

For the length of a call, hooks put ``parameter + offset`` into the ``__dict__`` of the module that holds the parameter.
Python looks there first, so ``self.weight`` is the draw, and autograd carries its gradient to the parameter.
``parameters()`` and ``state_dict()`` never look there. Every module with weights below it has the hooks, since a
training step may call any part of the network. Only the outermost call acts, and torch.compile can trace it.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ...basics.errors import InputError
from .gradients import BypassCheck, after_backward, is_in_backward
from .weights import Weights


class Slot(NamedTuple):
    """One place where a module holds a parameter. Tied weights have several."""

    holder: nn.Module
    name: str
    position: int
    """In `Weights.parameters`."""


Draws = list[tuple[Slot, Tensor]]


class Injector:
    """Owns the hooks on one network.

    Attributes:
        offsets: The draw minus the mean, for each parameter.
        has_drawn: Whether a forward pass has seen the draw. The optimizer resets it at each step.
        has_compiled: Whether one did so in compiled code, where `bypass` sees nothing.
        bypass: If set, it is told of every draw.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.offsets: list[Tensor] = []
        self.has_drawn = False
        self.has_compiled = False
        self.bypass: BypassCheck | None = None
        self.is_attached = True
        self._caller: nn.Module | None = None
        self._depth = 0
        self._for_call: Draws = []
        self._for_backward: Draws = []
        self._hooks: list[tuple[ModuleHooks, list[Slot]]] = []
        self._handles: list[Any] = []
        self._retire_rivals()
        self._attach()
        # torch.compile does not notice new hooks, and would reuse a graph without them, even another network's.
        if "torch._dynamo" in sys.modules:
            torch._dynamo.reset_code_caches()

    def _retire_rivals(self) -> None:
        """A newer optimizer for the same parameters takes over, as when a notebook's cell is run again."""
        own = set(self.weights.parameters)
        for module in self.weights.network.modules():
            for hook in list(module._forward_pre_hooks.values()):
                owner = getattr(hook, "__self__", None)
                rival = owner.injector if isinstance(owner, ModuleHooks) else None
                if rival is not None and not own.isdisjoint(rival.weights.parameters):
                    rival.detach()

    def _attach(self) -> None:
        positions = {parameter: position for position, parameter in enumerate(self.weights.parameters)}
        for module in self.weights.network.modules():
            slots = [
                Slot(holder, name, positions[parameter])
                for holder in module.modules()
                for name, parameter in holder._parameters.items()
                if parameter is not None and parameter in positions
            ]
            if not slots:
                continue
            hooks = ModuleHooks(self, slots)
            self._hooks.append((hooks, slots))
            # First in line, since the hooks of weight_norm and of pruning compute a weight from the parameters.
            self._handles.append(module.register_forward_pre_hook(hooks.before, prepend=True))
            self._handles.append(module.register_forward_hook(hooks.after, always_call=True))

    def detach(self) -> None:
        """Leave the network as it was found."""
        self.reset()
        for handle in self._handles:
            handle.remove()
        self.is_attached = False

    def reset(self) -> None:
        """Take away any draws. Ctrl-C and a failed backward pass skip the hooks that would have done so."""
        _hide(self._for_call + self._for_backward)
        self._for_call = []
        self._for_backward = []
        self._caller = None
        self._depth = 0

    def enter(self, module: nn.Module, slots: list[Slot]) -> None:
        """Show the draws, if this is the outermost call of a training forward pass."""
        caller = self._caller
        # A caller that has left train mode is no longer running: Ctrl-C has cut it short.
        if caller is not None and caller is not module and self._is_in_train_mode(caller):
            return
        is_training = self._is_in_train_mode(module) and _is_recording_gradients()
        if caller is module and is_training:  # The module is calling itself.
            self._depth += 1
            return
        if torch.compiler.is_compiling() or not is_in_backward():
            self.reset()
        if is_training:
            self._caller = module
            self._depth = 1
            self._for_call = self._draw(slots)
            _show(self._for_call)

    def leave(self, module: nn.Module, output: Any) -> None:
        """Take the draws away, at the end of the call that showed them."""
        if self._caller is not module:
            return
        self._depth -= 1
        if self._depth:
            return
        draws = self._for_call
        _hide(draws)
        self._for_call = []
        self._caller = None
        if not torch.compiler.is_compiling() and not is_in_backward():
            self._show_again_in_backward(draws, output)

    def _is_in_train_mode(self, module: nn.Module) -> bool:
        return module.training or self.weights.network.training

    def _draw(self, slots: list[Slot]) -> Draws:
        by_position: dict[int, Tensor] = {}
        draws = []
        for slot in slots:
            parameter = self.weights.parameters[slot.position]
            is_replaced = slot.holder._parameters.get(slot.name) is not parameter  # as by functional_call
            if is_replaced or slot.name in slot.holder.__dict__ or not parameter.requires_grad:
                continue
            if slot.position not in by_position:
                by_position[slot.position] = parameter + self.offsets[slot.position].to(parameter)
            draws.append((slot, by_position[slot.position]))
        if draws:
            self.has_drawn = True
        if torch.compiler.is_compiling():
            self.has_compiled = True
        elif self.bypass is not None:
            self.bypass.watch(by_position)
        return draws

    def _show_again_in_backward(self, draws: Draws, output: Any) -> None:
        """Activation checkpointing repeats parts of the call, which may read a weight without calling its module."""

        def show(_: Tensor) -> None:
            if not self._for_backward:
                after_backward(self.reset)
            self._for_backward += draws
            _show(draws)
            if not torch._C._autograd._get_current_graph_task_keep_graph():
                draws.clear()  # A loss that is kept for a log must not keep a copy of the weights alive.

        for tensor in tree_leaves(output):
            if isinstance(tensor, Tensor) and tensor.grad_fn is not None:
                tensor.register_hook(torch.utils.hooks.unserializable_hook(show))

    def __getstate__(self) -> dict[str, Any]:
        self.reset()
        return {**vars(self), "offsets": [], "bypass": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for hooks, slots in self._hooks:
            hooks.injector = self
            hooks.slots = slots


class ModuleHooks:
    """The hooks on one module. In a copy or a pickle they do nothing, unless the optimizer was copied with them."""

    def __init__(self, injector: Injector | None = None, slots: list[Slot] | None = None) -> None:
        self.injector = injector
        self.slots = slots or []

    def before(self, module: nn.Module, args: Any) -> None:
        if self.injector is None:
            return
        if "_is_replica" in module.__dict__:
            raise InputError("nn.DataParallel copies the mean, and never sees a draw. Use DistributedDataParallel.")
        self.injector.enter(module, self.slots)

    def after(self, module: nn.Module, args: Any, output: Any) -> None:
        if self.injector is not None:
            self.injector.leave(module, output)

    def __reduce__(self) -> tuple[Any, ...]:
        return ModuleHooks, ()


def _show(draws: Draws) -> None:
    for slot, draw in draws:
        slot.holder.__dict__[slot.name] = draw


def _hide(draws: Draws) -> None:
    for slot, _ in draws:
        slot.holder.__dict__.pop(slot.name, None)


def _is_recording_gradients() -> bool:
    """Whether a backward pass may follow this call. An export never has one."""
    if torch.compiler.is_compiling():
        return torch.is_grad_enabled() and not _is_exporting()
    if torch.jit.is_tracing():
        return False
    # Reentrant checkpointing makes its first pass inside an autograd.Function, where both kinds of gradient are off.
    is_in_function = not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()
    return torch.is_grad_enabled() or is_in_function


# torch 2.5 has no such function. There, export a network in eval mode.
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)
