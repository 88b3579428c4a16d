"""Where a command writes, and what it may not write over."""

from collections.abc import Iterable
from pathlib import Path

from spiremap.core.errors import InputError, SpiremapError
from spiremap.files.atomic import ExistsError
from spiremap.files.discover import files_under, input_paths
from spiremap.results.dust import DustResult
from spiremap.results.loading import load
from spiremap.results.result import Result


def protect(outputs: Iterable[Path], inputs: Iterable[object]) -> None:
    """Refuse an output that is an input under any name, except a result in an input folder."""
    named = [path for each in inputs if each for path in input_paths(str(each)) if path.exists()]
    for output in filter(Path.exists, map(Path.expanduser, outputs)):
        for path in named:
            is_there = any(each.exists() and each.samefile(output) for each in files_under(path))
            if is_there and not (path.is_dir() and result_at(output)):
                raise InputError(f"{output}: is an input of this command; write to another name")


def named(path: Path, tag: str, suffix: str | None = None) -> Path:
    """`path` with `tag` before its FITS suffix, which `suffix` replaces if given."""
    name = path.name
    own = next((s for s in (".fits.gz", ".fits", ".fit") if name.lower().endswith(s)), "")
    stem, own = name[: len(name) - len(own)], name[len(name) - len(own) :]
    return path.parent / (stem + tag + (own if suffix is None else suffix))


def result_at(path: Path) -> Result | DustResult | None:
    try:
        return load(path)
    except SpiremapError:
        return None


def save(
    result: Result | DustResult, path: Path, replace: bool, was_there: bool, checkpoint: Path | None
) -> None:
    """Save a result; if that fails, say how to recover the run from its checkpoint."""
    try:
        result.save(path, overwrite=replace)
    except SpiremapError as failure:
        advice = "make room and add --resume"
        if isinstance(failure, ExistsError):
            advice = "add --resume --overwrite to put it in that file's place"
            if not was_there:
                failure = ExistsError(f"{path}: another run wrote it while this one was going")
        kept = f"; this run is in its checkpoint: {advice}"
        raise SpiremapError(f"{failure}{kept * bool(checkpoint and checkpoint.exists())}") from None
