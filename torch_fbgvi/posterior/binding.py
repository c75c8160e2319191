"""What ties an answer to the density that it was fitted to.

A model reads its data each time that it runs. So a tensor that is overwritten, or a variable that a loop binds anew,
gives the same potential another density. The fingerprint that a saved file holds shows that too, for one evaluation.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.errors import InputError
from ..engine.calls import try_out
from ..potentials.base import Potential
from . import files
from .files import Result

_REMEDY = (
    "The model reads its data each time that it runs, so a tensor was overwritten or a variable was bound anew. "
    "Put the data back, or fit again. To keep several fits, pass each its own data as arguments."
)


@dataclass(frozen=True)
class Binding:
    """A fingerprint, and the state in which it was taken."""

    fingerprint: Tensor
    mean: Tensor
    limits: tuple[str | None, tuple[str, ...]]
    """The potential's `violation` and `windows`, which a later fit may add to."""

    @classmethod
    def take(cls, result: Result, potential: Potential) -> Binding:
        """The binding of a fit that has just ended. It costs one evaluation, unless `result` has a fingerprint."""
        fingerprint = _fingerprint(result, potential) if result.fingerprint is None else result.fingerprint
        return cls(fingerprint, result.mean.clone(), (potential.violation, potential.windows))

    def applies(self, mean: Tensor, potential: Potential) -> bool:
        """False once the Gaussian has been moved, as by an optimizer, or the library itself has changed the density."""
        return torch.equal(self.mean.to(mean), mean) and self.limits == (potential.violation, potential.windows)

    def check(self, result: Result, potential: Potential) -> None:
        """Refuse a potential whose density is no longer the one of `result`."""
        take = functools.partial(_fingerprint, result, potential)
        # Ranks that have fallen out of step cannot try twice, and their own errors say more.
        found = take() if potential.collective else try_out(take)
        if isinstance(found, Exception):
            message = f"The model or its data has changed since this fit, and no longer runs at its draws. {_REMEDY}"
            raise InputError(message) from found
        before = self.fingerprint.to(found)
        rounding = files.FINGERPRINT.ulps * potential.epsilon
        same_values = torch.allclose(found[:2], before[:2], rtol=rounding, atol=files.FINGERPRINT.nats)
        same_gradient = torch.allclose(found[2:], before[2:], rtol=rounding, atol=files.FINGERPRINT.shift)
        if not (same_values and same_gradient):
            raise InputError(
                f"The model or its data has changed since this fit: the log density at its mean was "
                f"{-float(before[0]):.8g}, and is now {-float(found[0]):.8g}. {_REMEDY}"
            )


def _fingerprint(result: Result, potential: Potential) -> Tensor:
    return potential.run_together(lambda each: files.fingerprint(result, each))
