"""Results of a guide that carry a gradient, and still convert to NumPy, copy and pickle as plain numbers do."""

from __future__ import annotations

from typing import Any

from torch import Tensor


class Detachable(Tensor):
    """A guide cannot tell whether a draw is for a loss or for a plot. This serves both, as does any result of it."""

    def numpy(self, *, force: bool = False) -> Any:
        return self._plain().numpy(force=force)

    def __deepcopy__(self, memo: Any) -> Any:
        return self._plain().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self._plain())

    def _plain(self) -> Tensor:
        return self.detach().as_subclass(Tensor)
