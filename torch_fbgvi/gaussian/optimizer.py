"""FB-GVI as a torch optimizer, for a network or for a `GaussianVariational`.

This file holds the arguments and torch's protocol. The steps are in network/ and in stepping.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..basics.errors import InputError, check_count, check_positive
from ..families.trust_region import DEFAULT_LR
from . import stepping
from .network import NetworkTraining, PriorSd
from .variational import GaussianVariational

_WEIGHT_DECAY = (
    "The prior is the weight decay already, so weight_decay would count it twice. Leave it out, and set prior_sd: "
    "Adam's weight_decay is the same as prior_sd = (num_data * weight_decay) ** -0.5."
)


class FBGVIOptimizer(torch.optim.Optimizer):
    """Fits a Gaussian in an ordinary training loop, by the forward step and the JKO step, from ``.grad``.

    ``FBGVIOptimizer(network, num_data=len(train_set))`` takes the place of Adam, and fits a diagonal Gaussian over the
    trainable weights. The loss is the negative log likelihood, averaged over the batch. A training forward pass sees
    a draw of the weights, and at every other time the network holds the mean.

    ``FBGVIOptimizer(q)`` updates a `GaussianVariational`. The loss is the mean over ``q(n)`` of the negative log joint
    density of all the data.

    Neither loss has an entropy term. In both, the scale matters: it sets the width of the posterior.

    Args:
        q: The network, or the Gaussian.
        lr: The step size. For a network it is about how far a weight may move in a step, in prior sds, and the default
            is 0.03. For a Gaussian it has no units, 1 is a Newton-like step and the default is 0.5. With
            ``precondition=False`` it is the paper's η, and must be given.
        precondition: For a Gaussian, whether to step in the coordinates that whiten it. False gives Algorithm 1.
        average_after: For a Gaussian, average the iterates that follow this many steps. Read that with `averaged`.
        num_data: For a network, the number of training examples, over all processes.
        prior_sd: For a network, the sd of the Normal prior about zero on each weight, by default 1. A dict gives
            numbers or tensors by the names of parameters or modules, and the longest name that fits decides.
        seed: For a network, seeds the draws. By default a seed is taken from torch's global generator.
        weight_decay: Refused unless it is zero, since the prior does its work.
    """

    _gaussian: GaussianVariational
    _training: NetworkTraining | None = None

    def __init__(
        self,
        q: nn.Module,
        lr: float | None = None,
        precondition: bool = True,
        *,
        average_after: int | None = None,
        num_data: float | None = None,
        prior_sd: PriorSd | None = None,
        seed: int | None = None,
        weight_decay: float = 0.0,
    ) -> None:
        module = _unwrapped(q)
        if weight_decay:
            raise InputError(_WEIGHT_DECAY)
        if lr is not None:
            lr = check_positive("lr", lr)
        if isinstance(module, GaussianVariational):
            if any(option is not None for option in (num_data, prior_sd, seed)):
                raise InputError(
                    "num_data, prior_sd and seed are for a network. With a GaussianVariational, put the prior and the "
                    "number of rows into the loss, and give the seed to the Gaussian."
                )
            self._init_for_gaussian(module, lr, precondition, average_after)
        else:
            if not precondition or average_after is not None:
                raise InputError(
                    "precondition and average_after are for a GaussianVariational. Leave them out: a network's steps "
                    "are always preconditioned and averaged."
                )
            self._init_for_network(module, lr, num_data, prior_sd, seed)

    def _init_for_gaussian(
        self, q: GaussianVariational, lr: float | None, precondition: bool, average_after: int | None
    ) -> None:
        if lr is None and not precondition:
            raise InputError("precondition=False needs lr, the paper's step size. Try lr=1 / smoothness(potential).")
        if average_after is not None:
            check_count("average_after", average_after, minimum=0)
        if not precondition:
            q._make_plain()
        self._gaussian = q
        options = {"lr": lr or DEFAULT_LR, "precondition": precondition, "average_after": average_after}
        super().__init__(q.parameters(), options)

    def _init_for_network(
        self, network: nn.Module, lr: float | None, num_data: float | None, prior_sd: PriorSd | None, seed: int | None
    ) -> None:
        if any(isinstance(module, GaussianVariational) for module in network.modules()):
            raise InputError(
                f"FBGVIOptimizer takes the GaussianVariational itself, but got the {type(network).__name__} around it. "
                "Write FBGVIOptimizer(q), and give any other parameters to another optimizer."
            )
        if any(isinstance(module, torch.jit.ScriptModule) for module in network.modules()):
            raise InputError(
                "A TorchScript module cannot be shown draws. Train the original, and script it afterwards."
            )
        if num_data is None:
            raise InputError(
                "A network needs num_data, the number of training examples, which weighs the mean loss against the "
                "prior. Write FBGVIOptimizer(network, num_data=len(train_set))."
            )
        self._training = NetworkTraining(network, num_data, 1.0 if prior_sd is None else prior_sd, seed)
        super().__init__(self._training.weights.parameters, {"lr": lr or self._training.default_lr})

    @property
    def q(self) -> GaussianVariational:
        """The Gaussian. For a network it is a snapshot, over the trainable weights in the order of ``parameters()``."""
        return self._gaussian if self._training is None else self._training.q

    @q.setter
    def q(self, q: GaussianVariational) -> None:
        if self._training is not None:
            raise InputError(
                "A network's q is a snapshot. To change it, load the network's and the optimizer's states."
            )
        self._gaussian = q

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """If true, a GradScaler leaves its work to `step`, and sets the attributes grad_scale and found_inf."""
        return self._training is None

    @torch._disable_dynamo  # A step branches on its count and on what it reads, so compiling it would gain nothing.
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A closure is called once, and its loss returned.

        A step with a non-finite gradient is skipped with a warning, and ten in a row raise.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        options = self.param_groups[0]
        lr = float(options["lr"])
        if not 0 <= lr < math.inf:
            raise InputError(f"lr must be finite and not negative, but param_groups holds {lr!r}.")
        if self._training is None:
            scaling = stepping.LossScaling(getattr(self, "grad_scale", None), getattr(self, "found_inf", None))
            stepping.step(self.q, self.state[self.q.mean], options, scaling, closure)
        elif options.get("weight_decay"):
            raise InputError(_WEIGHT_DECAY)
        else:
            self._training.step(lr, closure)
        return loss

    def averaged(self) -> GaussianVariational:
        """A new Gaussian: the average of the steps after `average_after`, which removes the noise of minibatches.

        A network's mean is an average already, so there this is `q`.
        """
        if self._training is not None:
            return self.q
        return stepping.averaged(self.q, self.state[self.q.mean])

    def predict(self, *args: Any, num_draws: int = 50, seed: int | None = None, **kwargs: Any) -> Any:
        """``network(*args, **kwargs)`` in eval mode, under independent draws of the weights, with no graph.

        Each tensor in the output gains a first dimension of length `num_draws`. Without a seed the draws use the
        global generator.
        """
        if self._training is None:
            raise InputError("predict needs an optimizer of a network. Call your model on optimizer.q.sample(n).")
        return self._training.predict(args, kwargs, num_draws, seed)

    def remove_hooks(self) -> None:
        """Stop showing the network draws, so that it can be scripted or trained otherwise. `q` and `predict` go on."""
        if self._training is not None:
            self._training.remove_hooks()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refused: the update is joint, and belongs to one Gaussian."""
        if self.param_groups:
            raise InputError("FBGVIOptimizer updates one Gaussian. Give other parameters to another optimizer.")
        super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's state. Save that of the network or the Gaussian beside it."""
        if self._training is None:
            return super().state_dict()
        first = self._training.weights.parameters[0]
        self.state[first] = self._training.saved()
        try:
            return super().state_dict()
        finally:
            del self.state[first]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a state saved by ``state_dict()``, after checking that it belongs to a Gaussian like `q`."""
        if self._training is None:
            stepping.check_saved(self.q, state_dict)
            super().load_state_dict(state_dict)
            return
        saved = state_dict["state"].get(0, {})
        self._training.check_saved(saved)
        # torch would cast the state to the first parameter's dtype, which may be half precision.
        super().load_state_dict({**state_dict, "state": {}})
        self._training.restore(saved)

    def __getstate__(self) -> dict[str, Any]:
        own = {"q": self.q} if self._training is None else {"_training": self._training}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_gaussian" if name == "q" else name: value for name, value in state.items()})


def _unwrapped(module: Any) -> nn.Module:
    """The module inside any wrappers from DistributedDataParallel and torch.compile."""
    if not isinstance(module, nn.Module):
        raise InputError(
            f"FBGVIOptimizer takes the network or the GaussianVariational itself, but got {type(module).__name__}. In "
            "place of network.parameters(), write FBGVIOptimizer(network, num_data=len(train_set)), or "
            "FBGVIOptimizer(q). To leave parameters out, freeze them."
        )
    if isinstance(module, nn.parallel.DistributedDataParallel):
        return _unwrapped(module.module)
    compiled = module._modules.get("_orig_mod")
    return module if compiled is None else _unwrapped(compiled)
