"""Find the FITS files in folders, tars and compressed files, extracting nothing to disk."""

import bz2
import gzip
import lzma
import os
import re
import tarfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spiremap.core.errors import InputError, SpiremapWarning

MAX_UNPACKED_BYTES = 256 * 2**30
MAX_MEMBERS = 200_000
MAX_LAYERS = 6
MAX_READ_BYTES = 2**24

_FITS_NAME = re.compile(r"\.(fits?|fts)(\.(gz|bz2|xz|z))*$", re.IGNORECASE)
_TAR_NAME = re.compile(r"\.(tar|tgz)(\.(gz|bz2|xz|z))*$", re.IGNORECASE)
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


def printable(text: object) -> str:
    """`text` on one line, with control characters escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


@dataclass
class _Budget:
    """What one file on disk has unpacked to so far."""

    label: str
    unpacked_bytes: int = 0
    members: int = 0

    def check(self) -> None:
        if self.unpacked_bytes > MAX_UNPACKED_BYTES or self.members > MAX_MEMBERS:
            raise InputError(
                f"{self.label}: unpacks to more than the limit of "
                f"{MAX_UNPACKED_BYTES / 2**30:g} GiB or {MAX_MEMBERS:,} files"
            )


class Stream:
    """Bytes read once, in order; `head` shows the first of them. Failures name the file."""

    def __init__(self, raw: Any, label: str, budget: _Budget) -> None:
        self.label, self.budget, self._raw = label, budget, raw
        self._unread = b""
        self.head = self._unread = self.read(512)

    def read(self, size: int) -> bytes:
        """The next `size` bytes; fewer only at the end."""
        first, self._unread = self._unread[:size], self._unread[size:]
        with _naming(self.label):
            rest = self._raw.read(size - len(first))
        self.budget.unpacked_bytes += len(rest)
        self.budget.check()
        return first + rest


def fits_streams(path: Path) -> Iterator[Stream]:
    """Each FITS file at or under `path`, known by its content. Use each before the next."""
    with _naming(printable(path)):
        if not path.exists():
            raise InputError(f"{printable(path)}: no such file or folder")
        files = list(_walk(path, set())) if path.is_dir() else [path]
    for file in files:
        label = printable(file)
        with _naming(label):
            if file.is_file():
                with file.open("rb") as raw:
                    yield from _unpack(Stream(raw, label, _Budget(label)), file.name, 0)
            elif _FITS_NAME.search(file.name) or _TAR_NAME.search(file.name):
                raise InputError(f"{label}: a broken link, or not a regular file")


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            yield path
        elif path.resolve() not in seen:
            yield from _walk(path, seen)


def _unpack(stream: Stream, name: str, layer: int) -> Iterator[Stream]:
    if name.startswith("._"):  # macOS keeps a file's attributes under this prefix
        return
    if layer > MAX_LAYERS:
        raise InputError(f"{stream.label}: packed in more than {MAX_LAYERS} layers")
    for magic, decompress in _DECOMPRESSORS.items():
        if stream.head.startswith(magic):
            with decompress(stream) as raw:
                yield from _unpack(Stream(raw, stream.label, stream.budget), name, layer + 1)
            return
    if stream.head.startswith(b"SIMPLE  ="):
        yield stream
    elif stream.head[257:262] == b"ustar" or _TAR_NAME.search(name):
        with _naming(stream.label):
            yield from _tar_members(stream, layer)
    elif _FITS_NAME.search(name):
        cause = "it does not start as FITS does" if stream.head else "it is empty"
        raise InputError(f"{stream.label}: cut or corrupt ({cause})")
    elif name.lower().endswith(".zip"):
        _warn(f"{stream.label}: not read; unpack zip files first")


class _StrictMember(tarfile.TarInfo):
    """tarfile takes a cut or corrupt header for the end of the archive; this does not."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":  # the proper end mark
                raise
            raise tarfile.ReadError(str(error)) from None


def _tar_members(stream: Stream, layer: int) -> Iterator[Stream]:
    source: Any = stream
    with tarfile.open(fileobj=source, mode="r|", tarinfo=_StrictMember) as archive:
        for member in archive:
            stream.budget.members += 1
            stream.budget.check()
            label, name = f"{stream.label}:{printable(member.name)}", os.path.basename(member.name)
            if member.isfile():
                inner = Stream(archive.extractfile(member), label, stream.budget)
                yield from _unpack(inner, name, layer + 1)
            elif member.issym() and _FITS_NAME.search(name):
                _warn(f"{label}: a link inside an archive is not followed")
        # Reading on checks the gzip sum, and shows a blanked header posing as the end mark.
        remainder: Any = archive.fileobj
        while block := remainder.read(MAX_READ_BYTES):
            if block.strip(b"\0"):
                raise tarfile.ReadError("data after the end of the archive")


def _warn(message: str) -> None:
    warnings.warn(message, SpiremapWarning, stacklevel=2)


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Turn the failures of reading and unpacking into one line about `label`."""
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{label}: cannot be read ({reason})") from None
        raise InputError(f"{label}: cut or corrupt ({printable(error)})") from None
