"""Find the FITS files and text tables in folders and archives, extracting nothing to disk."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from spiremap.core.errors import InputError, printable, warn

MAX_UNPACKED_BYTES = 256 * 2**30
MAX_MEMBERS = 200_000
MAX_LAYERS = 6
MAX_FILE_BYTES = 2**32  # each is held in memory while it is read
_PIECE_BYTES = 2**24

Inputs = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_PACKED = r"(\.(gz|bz2|xz|z))*$"
FITS_NAME = re.compile(rf"\.(fits?|fts){_PACKED}", re.IGNORECASE)
_TAR_NAME = re.compile(rf"\.(tar|tgz){_PACKED}", re.IGNORECASE)
_TEXT_NAME = re.compile(rf"\.(e?csv|tsv|txt|dat){_PACKED}", re.IGNORECASE)
# Not astropy's get_readable_fileobj, which leaves a copy of each bzip2 file in the temp folder.
_CODECS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}
_UNPACKING_ERRORS = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
    RuntimeError,  # zipfile's answer to a password, a version or a method that it does not know
    UnicodeDecodeError,  # of a zip's names
)


class NotUsable(InputError):
    """A sound file that is no map or timelines, such as a catalogue or a cube beside the data."""


class DataFile(NamedTuple):
    """A FITS file or a text, unpacked."""

    label: str
    content: bytes

    @property
    def is_fits(self) -> bool:
        return self.content.startswith(b"SIMPLE  =")


def input_paths(inputs: Inputs) -> list[Path]:
    """The paths given, with `~` and any pattern that the shell left alone expanded."""
    try:
        given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
        names = [os.path.expanduser(os.fsdecode(path)) for path in given]
    except TypeError:
        raise InputError("inputs must be a path or a list of paths") from None
    if not names or "" in names:  # Path("") would be the whole working folder
        raise InputError("no input given")
    paths = []
    for name in names:
        matches = [] if os.path.lexists(name) else sorted(glob.glob(name, recursive=True))
        paths += [Path(match) for match in matches or [name]]
    return paths


def source_label(paths: Sequence[Path]) -> str:
    """The inputs in a few words, for messages."""
    return printable(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def files_under(path: Path) -> list[Path]:
    """The file itself, or all in the folder and below it, through links too."""

    def walk(folder: Path) -> Iterator[Path]:
        seen.add(folder.resolve())
        for each in sorted(folder.iterdir()):
            if not each.is_dir():
                yield each
            elif each.resolve() not in seen:
                yield from walk(each)

    seen: set[Path] = set()
    with _naming(printable(path)):
        if not path.exists():
            raise InputError(f"{printable(path)}: no such file or folder")
        return list(walk(path)) if path.is_dir() else [path]


def data_files(path: Path) -> Iterator[DataFile]:
    """Each FITS file at or under `path`, known by its content, and each that may be a table."""
    for file in files_under(path):
        label, unpacked_bytes = printable(file), 0
        if not file.is_file():
            if FITS_NAME.search(file.name) or _TAR_NAME.search(file.name):
                raise InputError(f"{label}: a broken link, or not a regular file")
            continue
        with _naming(label), file.open("rb") as raw:
            for count, found in enumerate(_unpack(raw, label, file.name, 0), 1):
                unpacked_bytes += len(found.content)
                if unpacked_bytes > MAX_UNPACKED_BYTES or count > MAX_MEMBERS:
                    raise InputError(
                        f"{label}: unpacks to more than the limit of "
                        f"{MAX_UNPACKED_BYTES / 2**30:g} GiB or {MAX_MEMBERS:,} files"
                    )
                yield found


def decompressed(file: IO[bytes]) -> IO[bytes]:
    """A view of the content of a gzip, bzip2 or xz file; any other file itself."""
    codec = _CODECS.get(file.read(3))
    file.seek(0)
    return codec(file) if codec else file


def _unpack(file: IO[bytes], label: str, name: str, layer: int) -> Iterator[DataFile]:
    if name.startswith("._"):  # macOS keeps a file's attributes under this prefix
        return
    if layer > MAX_LAYERS:
        raise InputError(f"{label}: packed in more than {MAX_LAYERS} layers")
    with _naming(label):
        if (plain := decompressed(file)) is not file:
            yield from _unpack(plain, label, name, layer + 1)
            return
        head = file.read(512)
        file.seek(0)
        is_tar = head[257:262] == b"ustar" or _TAR_NAME.search(name)
        if head.startswith((b"SIMPLE  =", b"# %ECSV")) or _TEXT_NAME.search(name) and not is_tar:
            yield DataFile(label, _whole(file, label))
        elif is_tar or name.lower().endswith(".zip"):  # by name: .npz and .xlsx are zips too
            for path, member in _tar_members(file, label) if is_tar else _zip_members(file):
                inner = f"{label}:{printable(path)}"
                content = io.BytesIO(_whole(member, inner))
                yield from _unpack(content, inner, os.path.basename(path), layer + 1)
        elif FITS_NAME.search(name):
            cause = "it does not start as FITS does" if head else "it is empty"
            raise InputError(f"{label}: cut or corrupt ({cause})")


def _whole(file: IO[bytes], label: str) -> bytes:
    content = io.BytesIO()
    while piece := file.read(_PIECE_BYTES):
        content.write(piece)
        if content.tell() > MAX_FILE_BYTES:
            raise InputError(
                f"{label}: exceeds the limit of {MAX_FILE_BYTES / 2**30:g} GiB; "
                "unpack it, or cut out the part to be mapped"
            )
    return content.getvalue()


def _zip_members(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(file) as archive:
        yield from ((each.filename, archive.open(each)) for each in archive.infolist())


def _tar_members(file: IO[bytes], label: str) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=file, mode="r:") as archive:
        for each in archive:
            if each.isfile() and (member := archive.extractfile(each)):
                yield each.name, member
            elif each.issym() and FITS_NAME.search(each.name):
                warn(f"{label}:{printable(each.name)}: a link inside an archive is not followed")
        # tarfile takes a cut or corrupt header for the end. Reading on also checks gzip's sum.
        file.seek(archive.offset)
    if set(_whole(file, label)) != {0}:
        raise tarfile.ReadError("no proper end")


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Turn the failures of reading and unpacking into one line about `label`."""
    try:
        yield
    except _UNPACKING_ERRORS as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{label}: cannot be read ({reason})") from None
        raise InputError(f"{label}: cut or corrupt ({printable(error)})") from None
