"""The two families of Gaussians, and how large a dense one the machine can hold."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from .errors import InputError

# float64 matrices of d by d that a dense fit holds at its peak, draws included.
FIT_MATRICES = 32
# Assumed where the platform does not report its memory.
FALLBACK_BYTES = 16 * 2**30
# No dimension up to this needs a check.
_ALWAYS_FITS = 1000


def check_family(family: str, dim: int, device: torch.device, matrices: int = FIT_MATRICES) -> None:
    """Refuse an unknown family, or a dense one whose `matrices` would not fit in the device's memory."""
    if family not in ("dense", "diagonal"):
        raise InputError(f'family must be "dense" or "diagonal", but got {family!r}.')
    if family == "diagonal" or dim <= _ALWAYS_FITS:
        return
    memory = _memory(device)
    limit = math.isqrt(memory // (8 * matrices))
    if dim > limit:
        raise InputError(
            f"A dense Gaussian in {dim:,} dimensions needs about {8 * matrices * dim**2 / 1e9:,.0f} GB of memory, "
            f"and {device} has {memory / 1e9:,.0f} GB, so the limit is d = {limit:,}. "
            'Use family="diagonal", which needs O(d) memory, and read its sds from .stddev.'
        )


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    total = FALLBACK_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # A container may be allowed less than the machine has.
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            total = min(total, int(Path(file).read_text()))
    return total
