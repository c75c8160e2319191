"""How much memory a fit may use."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

# Assumed where the platform does not report its memory.
FALLBACK_BYTES = 16 * 2**30


def available_bytes(device: torch.device, root: Path = Path("/")) -> int:
    """The device's memory, or less if a container or a scheduler limits this process."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    total = FALLBACK_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for file in _limit_files(root):
        with suppress(ValueError, OSError):
            total = min(total, int(file.read_text()))
    return total


def _limit_files(root: Path) -> Iterator[Path]:
    """The limits of this process's cgroups and of all their ancestors, in both versions of the interface."""
    groups = ["/"]
    with suppress(OSError):
        groups += [line.split(":", 2)[-1] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    for group in (Path(name.lstrip("/")) for name in groups):
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / folder / "memory.max"
            yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"
