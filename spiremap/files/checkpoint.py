"""Checkpoints: named plain arrays and one JSON record in a NumPy .npz file, with no pickle."""

import json
import os
import tokenize
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np

from spiremap.core.errors import InputError
from spiremap.files.atomic import atomic_write
from spiremap.priors.adaptive.roughness import Roughness
from spiremap.sample.chains import Run
from spiremap.sample.problem import Sky
from spiremap.sample.sweep import State, Tuning
from spiremap.sample.workspace import Adapted, Fit
from spiremap.solve.tiles import Tiling

FORMAT_VERSION = 1
# The names of the arrays are paths through these tuples, so renaming a field changes the format.
# So does changing a parameter's order or bounds, between which `theta` is a logit, the number of
# source slots, what a `Roughness` means, or how timelines are cut into lines.
_NESTED: dict[str, Any] = {
    "fit": Fit,
    "adapted": Adapted,
    "roughness": Roughness,
    "run": Run,
    "state": State,
    "tuning": Tuning,
    "tiling": Tiling,
    **dict.fromkeys(("sky", "mean", "sum_of_means", "sums", "kept"), Sky),
}
_DAMAGED = (
    *(OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class Checkpoint(NamedTuple):
    record: dict[str, Any]  # identity of the run, its plan, and whether it finished
    fit: Fit
    run: Run


def write_checkpoint(path: str | os.PathLike[str], checkpoint: Checkpoint) -> None:
    """Replace the file at `path` in one step."""
    arrays = _flattened("fit", checkpoint.fit) | _flattened("run", checkpoint.run)
    arrays["spiremap_checkpoint"] = np.array(FORMAT_VERSION)
    arrays["record"] = np.array(json.dumps(checkpoint.record))
    with atomic_write(path, overwrite=True) as file:
        np.savez(file, **arrays)


def read_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    try:
        with open(path, "rb") as raw, np.load(raw, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["spiremap_checkpoint"])
        if version <= FORMAT_VERSION:
            record = json.loads(str(arrays["record"]))
            return Checkpoint(record, _rebuilt("fit", arrays), _rebuilt("run", arrays))
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except _DAMAGED:
        raise InputError(f"{path}: is damaged, or is not a spiremap checkpoint") from None
    raise InputError(f"{path}: has checkpoint format {version}; upgrade spiremap to open it")


def _flattened(name: str, value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, tuple | dict):
        return {name: np.asarray(value)}
    fields = value if isinstance(value, dict) else value._asdict()  # type: ignore[attr-defined]
    return {
        k: v for key, part in fields.items() for k, v in _flattened(f"{name}.{key}", part).items()
    }


def _rebuilt(name: str, arrays: dict[str, np.ndarray]) -> Any:
    last = name.rpartition(".")[2]
    if last == "traces":
        return {k.rpartition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{name}.")}
    if last == "adapted" and f"{name}.slope" not in arrays:
        return None
    if last in _NESTED:
        return _NESTED[last](*(_rebuilt(f"{name}.{key}", arrays) for key in _NESTED[last]._fields))
    return arrays[name][()]
