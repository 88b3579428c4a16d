"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from spiremap.core.errors import InputError, SpiremapError


class ExistsError(InputError):
    """A file is in the way, and replacing it was not asked for."""


def check_writable(path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Raise `InputError` if `atomic_write` could not put a file at `path`; leave no trace."""
    try:
        target = _resolve(path)
        _check_target(path, target, overwrite)
        # Permission bits do not tell of read-only mounts or quotas; making a file does.
        probe = _temporary_beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_cause(error)}") from error


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[BinaryIO]:
    """Give a binary file that takes the place of `path` once the block has ended well.

    On any failure, a full disk or Ctrl-C included, what was at `path` stays as it was and the
    temporary file is removed. A failure to write is raised as a one-line `SpiremapError`.
    """
    check_writable(path, overwrite)
    target = _resolve(path)
    temporary = _temporary_beside(target)
    try:
        with open(temporary, "wb") as file:
            yield file
        # Opened anew, because some writers close the file they are handed.
        with open(temporary, "ab") as written:
            os.fsync(written.fileno())
        # Of two writers only one can make the link, on the systems that have links.
        with suppress(OSError):
            temporary.chmod(target.stat().st_mode) if overwrite else os.link(temporary, target)
        if not (target.exists() and target.samefile(temporary)):
            _check_target(path, target, overwrite)
            os.replace(temporary, target)
    except OSError as error:
        raise SpiremapError(f"{path}: could not be written: {_cause(error)}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def _resolve(path: str | os.PathLike[str]) -> Path:
    """Follow links, so that the file is replaced and a link to it stays a link."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _check_target(path: str | os.PathLike[str], target: Path, overwrite: bool) -> None:
    if not target.parent.is_dir():
        raise InputError(f"{path}: there is no folder {target.parent}")
    if not target.exists():
        return
    if not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"{path}: is {kind}; give the name of a file to write")
    if not overwrite:
        raise ExistsError(f"{path}: already exists; use --overwrite (overwrite=True) to replace it")


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".spiremap-{uuid.uuid4().hex}.tmp")


def _sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _cause(error: OSError) -> str:
    return error.strerror or " ".join(str(error).split())


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror})") from None
