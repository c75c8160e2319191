"""What a guide holds, and how that is saved, copied and restored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from pyro.infer.autoguide.initialization import InitMessenger, init_to_feasible
from pyro.nn import PyroModule
from torch import Tensor, nn

from ..basics.errors import FitError, InputError
from ..basics.tensors import map_tensors
from ..engine.calls import user_code
from ..families import Factor
from ..gaussian import GaussianVariational
from ..posterior import Posterior
from ..potentials.pyro.description import Description, describe_parameters, unpack_constraint
from ..potentials.pyro.param_store import Reclaim, restore_parameters
from .collector import Collector
from .examination import Examination
from .internals import module_name, untraced
from .placement import Placement
from .source import Source
from .store import StoredGaussian
from .trainer import Trainer

# The format of a guide's `state_dict`. Version 1, which has no status, still loads.
VERSION = 2


@dataclass
class Live:
    """What a guide holds of the model's data. Copies and files leave it out."""

    examination: Examination | None = None
    """The model as examined at the first step of training, or until then at the first call."""
    collector: Collector | None = None
    trainer: Trainer | None = None
    posterior: Posterior | None = None
    """What `fit` has returned, until anything else moves the Gaussian."""
    stored: StoredGaussian | None = None
    may_have_own_loop: bool = False
    """Whether the script may be building a loss by hand, so that even a call outside any trace needs a gradient."""
    is_inherited: bool = False
    """Whether the Gaussian is that of an earlier guide of the same name, which may have had other data."""
    placement: Placement | None = None
    same_sized_arguments: Any = None
    """A key for the arguments of the last prediction, if they left every latent's shape as it was."""


class GuideState(AutoContinuous):
    """The part of `AutoFBGVI` that is not about drawing or training."""

    _unclaimed: Sequence[str] = ()
    """The restored parameters that `_reclaim` has yet to hand to the model's modules."""

    def __init__(self, source: Source) -> None:
        PyroModule.__init__(self, "AutoFBGVI")
        self.master = None
        self._source = source
        self._live = Live()
        self._anchor = nn.Parameter(torch.zeros(()))
        self.gaussian: GaussianVariational | None = None
        self._sites: Description = {}
        self._status = "new"

    @property
    def model(self) -> Callable[..., Any] | None:
        """The model. It is None in an unpickled guide whose model could not be pickled."""
        return self._source.model

    def get_extra_state(self) -> dict[str, Any]:
        if self._live.trainer is not None and self._live.examination is not None:
            self._sites = {**self._sites, "params": describe_parameters(self._live.examination.potential)}
        return {"version": VERSION, "sites": self._sites, "status": self._status}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._sites = map_tensors(lambda tensor: self._placed(tensor).clone(), state["sites"])
        self._status = state.get("status", "converged" if self._sites else "new")
        if self._sites:
            self._stored().ignore_present()
        saved = self._sites.get("params", {})
        self._unclaimed = [name for name, (_, packed) in saved.items() if packed is not None]
        restore_parameters(self.model, {name: (x, unpack_constraint(packed)) for name, (x, packed) in saved.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """A fresh guide does not know its shapes, and takes them from the state."""
        extra = state_dict.get(f"{prefix}_extra_state")
        is_missing = not any(key.startswith(prefix) for key in state_dict)
        state_dict[f"{prefix}_anchor"] = torch.zeros(())
        if is_missing:
            super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)  # It reports the missing keys.
            return
        if not isinstance(extra, dict) or "sites" not in extra:
            raise InputError("This state was not saved by an AutoFBGVI. Pass the whole of guide.state_dict().")
        if extra["version"] > VERSION:
            raise InputError(f"This guide has format version {extra['version']}, not {VERSION}. Upgrade torch_fbgvi.")
        gaussian = None
        if extra["sites"]:
            mean = self._placed(state_dict[f"{prefix}gaussian.mean"])
            root = GaussianVariational._saved_root(state_dict, f"{prefix}gaussian.")
            assert root is not None
            gaussian = GaussianVariational._of(mean, root.to(mean.device))
        self.gaussian = gaussian
        self._live = Live()
        self._source = Source(self.model, self._source.options)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        del destination[f"{prefix}_anchor"]

    def __getstate__(self) -> dict[str, Any]:
        return {**super(AutoGuide, self).__getstate__(), "master": None, "_live": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_pyro_name" not in state:  # The first release's guide was a plain module.
            PyroModule.__init__(self, "AutoFBGVI")
            state["_parameters"]["_anchor"] = nn.Parameter(torch.zeros(()))
            state = {**state, "master": None, "_status": "converged" if state["_sites"] else "new"}
        super().__setstate__({**state, "_live": Live()})

    def __getattr__(self, name: str) -> Any:
        # A PyroModule would put these in the param store, for the user's optimizer to move.
        if name in ("gaussian", "_anchor"):
            return nn.Module.__getattr__(self, name)
        return super().__getattr__(name)

    def _placement(self) -> Placement:
        placement = self._live.placement
        if placement is None or placement.description is not self._sites or placement.source is not self._source:
            placement = self._live.placement = Placement(self._sites, self._source)
        return placement

    def _stored(self) -> StoredGaussian:
        if self._live.stored is None or self._live.stored.prefix != module_name(self):
            self._live.stored = StoredGaussian(module_name(self), self._placement().layout.signature())
        return self._live.stored

    def _started(self) -> GaussianVariational:
        """The Gaussian, after any change that the script has made to it in the param store."""
        if self.gaussian is None:
            raise FitError(
                "This guide has not seen the model's arguments. Call guide.fit(*args), or guide(*args), first."
            )
        with untraced():
            if found := self._stored().read():
                self._adopt(*found)
        return self.gaussian

    def _adopt(self, mean: Tensor, factor: Factor) -> None:
        """Take a Gaussian from the param store. Nothing there says whether its training was finished."""
        self._move_to(mean, factor)
        self._status = "running"
        self._live.posterior = None
        self._live.is_inherited = False
        if self._live.trainer is not None:
            self._live.trainer.interrupt()

    def _move_to(self, mean: Tensor, factor: Factor) -> None:
        assert self.gaussian is not None
        self.gaussian.mean.data = mean.to(self.gaussian.mean, copy=True)
        self.gaussian._take(factor.to(self.gaussian.mean.device))

    def _placed(self, tensor: Tensor) -> Tensor:
        """`tensor` on this guide's device and in its dtype, if it has those yet."""
        if self.gaussian is None:
            return tensor
        like = self.gaussian.mean
        return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._sites = map_tensors(fn, self._sites)
        return super()._apply(fn, recurse)

    def _reclaim(self, args: Any, kwargs: Any) -> None:
        """After a load, run the model once to hand its modules their weights."""
        if self._unclaimed and self.model is not None:
            with user_code(grad=False), Reclaim(self._unclaimed), InitMessenger(init_to_feasible):
                self.model(*args, **kwargs)
            self._unclaimed = ()
