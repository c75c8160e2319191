"""What `FBGVIOptimizer` does for a network: it checks each step, keeps the state, and predicts."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_map

from ...basics.errors import FitError, InputError, check_count, check_positive
from ...basics.tensors import derive_seed, make_generator, ordinary_modes, resolve_seed
from ...families import from_plain
from ..guards import count_skipped_step, lightning_group_weight, warn_once
from ..variational import GaussianVariational
from . import update
from .gradients import BypassCheck, GradientRecord, Reading
from .injection import Injector
from .weights import PriorSd, Weights

_NO_DRAW = (
    "These gradients were not taken at a draw of the weights, which happens after a backward pass in eval mode. Call "
    "network.train() before training, and compute each step's loss from a new call, network(inputs)."
)
_DETACHED = (
    "This optimizer no longer trains its network, since a newer one took over or remove_hooks() was called. Use the "
    "newer one, or make one and give it this one's state_dict()."
)
_BYPASSED = (
    "The loss uses {names} outside a training call of the network, where it is the mean and not a draw. If that is a "
    "weight penalty, remove it: prior_sd is the weight decay already. Otherwise use it within a module's forward, in "
    "train mode, or its sd will be wrong."
)
_ALTERED = (
    "The network's gradients were changed after backward(), as clipping by value does. That biases the posterior. "
    "The step is bounded already, so drop the clipping, or clip all the parameters together by norm."
)
_UNFROZEN = (
    "{name!r} was frozen when this FBGVIOptimizer was made, so it is not trained. Make a new optimizer to include it."
)
_NOT_FINITE_REMEDY = "Check the data and the loss for NaN, or lower prior_sd."


class NetworkTraining:
    """A diagonal Gaussian over a network's trainable parameters. Its hooks leave the network when it is deleted."""

    default_lr = update.SETTINGS.lr

    def __init__(self, network: nn.Module, num_data: float, prior_sd: PriorSd, seed: int | None) -> None:
        self.num_data = check_positive("num_data", num_data)
        self.weights = Weights(network)
        self.prior_sd = self.weights.prior_sds(prior_sd)
        self.state = update.State.initial(self.weights, self.prior_sd, resolve_seed(seed))
        self.notes: dict[str, Any] = {}  # The warnings given, and the count of skipped steps.
        self.injector = Injector(self.weights)
        self._connect()

    def _connect(self) -> None:
        """Set up what no pickle holds: the views of the state, and the hooks on the parameters."""
        self._make_views()
        self.record = GradientRecord(self.weights)
        if self.state.step == 0:
            self.injector.bypass = BypassCheck(self.weights)
        self.remove_hooks = weakref.finalize(self, _disconnect, self.injector, self.record)
        if not self.injector.is_attached:
            self.remove_hooks()

    def _make_views(self) -> None:
        self.stepper = update.Stepper(self.state, self.weights, self.prior_sd)
        self.injector.offsets = self.stepper.offsets

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("record", "stepper", "remove_hooks")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    @property
    def q(self) -> GaussianVariational:
        """A snapshot of the Gaussian."""
        return GaussianVariational._of(self.weights.values(), from_plain(self.state.sd))

    def step(self, lr: float, closure: Any) -> None:
        """Take one step from the parameters' gradients, if they have any."""
        self.injector.reset()
        if all(parameter.grad is None for parameter in self.weights.parameters):
            return
        self._check_gradients_came_from_draws()
        self._check_nothing_was_unfrozen()
        with ordinary_modes():
            self._follow_network()
            group_weight = lightning_group_weight(closure, self.record.num_backwards) or 1.0
            reading = self.record.read(self.num_data * group_weight)
            if reading.is_altered:
                warn_once(self.notes, "warned_altered", _ALTERED)
            self.record.clear()
            self.injector.has_drawn = False
            if not reading.is_finite:
                self.state.start_pair(is_fresh=True)  # The draw itself may be at fault.
                self.stepper.place_draw()
                count_skipped_step(self.notes, _NOT_FINITE_REMEDY)
            elif lr > 0:
                self._advance(reading, lr)

    def _advance(self, reading: Reading, lr: float) -> None:
        if self.state.step == 0 and torch.distributed.is_available() and torch.distributed.is_initialized():
            # Replicas must share their draws. They share this gradient, so a seed from it needs no communication.
            largest = self.weights.flatten(reading.gradients).abs().max()
            self.state.seed = derive_seed(float(largest).hex())
            self.state.stream_position = 0
        with self._sparing_frozen_parameters():
            self.stepper.step(reading.gradients, reading.scale, lr)
        self.stepper.place_draw()
        self.notes["skipped"] = 0

    def _check_gradients_came_from_draws(self) -> None:
        if not self.injector.is_attached:
            raise FitError(_DETACHED)
        if not self.injector.has_drawn:
            raise FitError(_NO_DRAW)
        check = self.injector.bypass
        if check is None:
            return
        # This check costs a copy of the gradient, so only the first step has it.
        names = [] if self.injector.has_compiled else check.bypassed()
        check.close()
        self.injector.bypass = None
        if names:
            listed = repr(names[0]) if len(names) == 1 else f"{names[0]!r} and {len(names) - 1} more"
            warn_once(self.notes, "warned_bypassed", _BYPASSED.format(names=listed))

    def _check_nothing_was_unfrozen(self) -> None:
        for name, parameter in self.weights.frozen.items():
            if parameter.requires_grad:
                warn_once(self.notes, "warned_unfrozen", _UNFROZEN.format(name=name))

    def _follow_network(self) -> None:
        """Move the state to the network's device and dtype, if those have changed."""
        device, dtype = self.weights.device, self.weights.dtype
        if (self.state.sd.device, self.state.sd.dtype) == (device, dtype):
            return
        vars(self.state).update({name: tensor.to(device, dtype) for name, tensor in self.state.tensors().items()})
        self.prior_sd = self.prior_sd.to(device, dtype)
        self._make_views()

    @contextmanager
    def _sparing_frozen_parameters(self) -> Iterator[None]:
        """Put back the values and the state of any parameters that have been frozen since the start."""
        spared: list[Tensor] = []
        for parameter, span in zip(self.weights.parameters, self.weights.spans, strict=True):
            if not parameter.requires_grad:
                tensors = self.state.sliced(span).tensors()
                del tensors["white"]  # Its numbers pass on to other weights.
                spared += [parameter, *tensors.values()]
        copies = [tensor.clone() for tensor in spared]
        yield
        for tensor, copy in zip(spared, copies, strict=True):
            tensor.copy_(copy)

    def saved(self) -> dict[str, Any]:
        """The state, as tensors and numbers. The mean is in the network's own state."""
        return {**vars(self.state), **self.notes}

    def check_saved(self, saved: Mapping[str, Any]) -> None:
        """Refuse a state that `restore` could not take."""
        if not vars(self.state).keys() <= saved.keys():
            raise InputError(
                "This state was not saved by an FBGVIOptimizer of a network. Load it into the optimizer that saved it."
            )
        if saved["sd"].shape != self.state.sd.shape:
            raise InputError(
                f"This optimizer state is for {saved['sd'].numel()} weights, but the network has {self.weights.size} "
                "to train. Build the network, and freeze its parameters, as in the saved run."
            )

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue from what `saved` gave."""
        self.injector.reset()
        self._follow_network()
        for name, value in vars(self.state).items():
            if isinstance(value, Tensor):
                value.copy_(saved[name])
            else:
                setattr(self.state, name, saved[name])
        self.stepper.place_draw()
        self.notes = {name: value for name, value in saved.items() if name not in vars(self.state)}

    @torch.no_grad()
    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any], num_draws: int, seed: int | None) -> Any:
        """The outputs in eval mode under independent draws, stacked along a new first dimension."""
        check_count("num_draws", num_draws)
        self.injector.reset()
        weights = self.weights
        mean = weights.values()
        sd = self.state.sd.to(mean)
        generator = make_generator(mean.device, resolve_seed(seed), "predict")
        outputs = []
        with _eval_mode(weights.network):
            for _ in range(num_draws):
                draw = torch.empty_like(mean).normal_(generator=generator).mul_(sd).add_(mean)
                pieces = zip(weights.names, weights.split(draw), weights.parameters, strict=True)
                named = {name: piece.to(parameter.dtype) for name, piece, parameter in pieces}
                outputs.append(functional_call(weights.network, named, args, kwargs))
        return tree_map(_stack, *outputs)


def _stack(*values: Any) -> Any:
    if isinstance(values[0], Tensor):
        return torch.stack(values)
    return None if values[0] is None else list(values)


@contextmanager
def _eval_mode(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        network.train(modes[network])  # Some modules do more in train() than set the flag.
        for module, was_training in modes.items():
            module.training = was_training


def _disconnect(injector: Injector, record: GradientRecord) -> None:
    injector.detach()
    record.detach()
    if injector.bypass is not None:
        injector.bypass.close()
