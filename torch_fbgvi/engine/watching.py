"""The base of the modes that watch torch's operations."""

from __future__ import annotations

from torch.utils._python_dispatch import TorchDispatchMode


class Watcher(TorchDispatchMode):
    """A mode that sees each of torch's basic operations, in its own thread."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports its compiler, which takes longer than most fits.
