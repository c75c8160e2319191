"""A file of tensors and plain data that is written whole or not at all, and opened without running code."""

from __future__ import annotations

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from ..basics.errors import InputError
from ..basics.tensors import map_tensors

FORMAT = "torch_fbgvi"
# Version 2 added sparse factors and refined answers. Version 3 added low-rank factors, and the answers of `infer`.
VERSION = 3

PathLike = str | os.PathLike[str]


def save(path: PathLike, content: dict[str, Any]) -> None:
    """Whatever happens, `path` holds the old file or the new one, whole."""
    target = check_destination(path)
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    content = {**map_tensors(lambda tensor: tensor.detach().cpu(), content), "format": FORMAT, "version": VERSION}
    try:
        with open(temporary, "xb") as file, _default_serialization():
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            os.chmod(temporary, target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _sync_folder(path: Path) -> None:
    """A rename lasts through a power cut only once its folder is synced. Some systems cannot open a folder."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def _default_serialization() -> Iterator[None]:
    """Write the data and their checksums, whatever torch has been told to skip."""
    settings: Any = torch.serialization
    with ExitStack() as stack:
        if hasattr(settings, "get_crc32_options") and not settings.get_crc32_options():
            stack.callback(settings.set_crc32_options, False)
            settings.set_crc32_options(True)
        if settings._serialization_tls.skip_data:
            stack.callback(setattr, settings._serialization_tls, "skip_data", True)
            settings._serialization_tls.skip_data = False
        yield


def check_destination(path: PathLike) -> Path:
    """The file that `path` stands for, if its folder exists."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"Expected the path of a file, but got {path!r:.80}.")
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {os.fspath(path)!r}: it must name a file in a folder that exists.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {os.fspath(path)!r}: it is a pipe or a device. Name a regular file.")
    return target


def load(path: PathLike) -> dict[str, Any]:
    """The content of a file of any known version, on the CPU."""
    name = repr(os.fspath(path))
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot open {name}: {error.strerror}. Check the path.") from error
    with file:
        try:
            _test_checksums(zipfile.ZipFile(file))
            file.seek(0)
            with _default_serialization():
                content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except MemoryError:
            raise
        except Exception as error:  # zipfile and the unpickler raise errors of many types.
            raise InputError(
                f"{name} is truncated, corrupt or not a torch_fbgvi file. Restore it from a copy, or fit again."
            ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT or not isinstance(content.get("version"), int):
        raise InputError(
            f"{name} is not a torch_fbgvi file. Pass one written by posterior.save or by fit(checkpoint=...)."
        )
    if content["version"] > VERSION:
        raise InputError(
            f"{name} has format version {content['version']}, newer than the {VERSION} known here. Upgrade torch_fbgvi."
        )
    return content


def _test_checksums(archive: zipfile.ZipFile) -> None:
    """``torch.load`` ignores them, and would hand back flipped bits as numbers."""
    has_checksums = any(entry.CRC for entry in archive.infolist())  # The first release could be made to skip them.
    if has_checksums and archive.testzip() is not None:
        raise zipfile.BadZipFile("a checksum does not match")
