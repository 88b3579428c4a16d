"""Checkpoints: named plain arrays and one JSON record in a NumPy .npz file, with no pickle."""

import contextlib
import json
import os
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning
from spiremap.core.grid import Grid
from spiremap.files.atomic import atomic_write, check_writable
from spiremap.files.migrations import MIGRATIONS, Arrays, Record
from spiremap.imaging.problem import Sky
from spiremap.observations.base import Plan
from spiremap.sample.chains import Chains
from spiremap.sample.fit import Snapshot
from spiremap.sample.workspace import Fit
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS

FORMAT_VERSION = 4
# An array is named by its path through the saved tuples, so renaming a field changes the format.
# So does changing a parameter's order or bounds, between which `theta` is a logit, the number of
# source slots, what a prior's or an observation's fitted arrays mean, or how timelines are cut.
_MAPPINGS = ("traces", "nuisances", "prior")  # fields that hold any number of named arrays
_UNKNOWNS = ("mean", "sky", "kept", "sums", "sum_of_means")  # fields of the sky model's own type
_DAMAGED = (
    *(OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class Checkpoint(NamedTuple):
    """A file's content in today's format. Its fit's `prior` is the mapping of `Prior.fitted`."""

    record: Record  # identity of the run, its plan, and whether it finished
    fit: Any
    chains: Any


class CheckpointFile:
    """The checkpoint of one run, whose data and settings are its `identity`.

    It is the fit's `Store`. `defaults` gives the settings that an older checkpoint may lack.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Record,
        defaults: Record,
        resume: bool,
        overwrite: bool,
    ) -> None:
        self.path, self.identity, self.defaults = os.path.expanduser(path), identity, defaults
        self.resume, self.overwrite = resume, overwrite

    def load(self, prior: Any, unknowns: type) -> Snapshot | None:
        if not (found := self._resumed()):
            return None
        record, fit, chains = _checkpoint(self.path, *found, unknowns)
        shape, step, origin = record["plan"].pop("grid")
        plan = Plan(Grid(tuple(shape), step, tuple(origin)), **record["plan"])
        with _reading(self.path):
            return Snapshot(plan, fit._replace(prior=prior.restored(fit.prior)), chains)

    def save(self, snapshot: Snapshot, finished: bool) -> None:
        """Replace the file in one step. If that fails the last one stands, and the run goes on."""
        plan, fit, chains = snapshot
        record = {"identity": self.identity, "plan": plan._asdict(), "finished": finished}
        arrays = _flattened("fit", fit._replace(prior=fit.prior.fitted()))
        arrays |= _flattened("chains", chains)
        arrays.update(spiremap_checkpoint=FORMAT_VERSION, record=json.dumps(record))
        try:
            with atomic_write(self.path, overwrite=True) as file:
                np.savez(file, **arrays)
        except SpiremapError as error:
            message = f"{error}; going on without a new checkpoint"
            warnings.warn(message, SpiremapWarning, stacklevel=6)

    def _resumed(self) -> tuple[Record, Arrays] | None:
        """What to go on from, if anything. An unfinished run is discarded only if asked."""
        check_writable(self.path, overwrite=True)
        if not os.path.exists(self.path) or (self.overwrite and not self.resume):
            return None
        if not self.resume:
            require_no_unfinished_run(self.path)
            return None
        record, arrays = read_arrays(self.path)
        self._require_same(self.defaults | record["identity"])
        return record, arrays

    def _require_same(self, then: Record) -> None:
        now = self.defaults | self.identity
        if then["data"] != now["data"]:
            raise InputError(f"{self.path}: was made from other data, so it cannot be resumed")
        bands = {then.get("band"), now.get("band")}
        if not (bands & BANDS.keys() or bands <= pacs.BANDS.keys()):  # then it is only a label
            then = then | {key: now[key] for key in now.keys() & {"band"}}
        for name in sorted(then.keys() | now.keys()):
            if then.get(name) != now.get(name):
                raise InputError(
                    f"{self.path}: was made with {name} {then.get(name)}, not "
                    f"{now.get(name)}, so it cannot be resumed"
                )


def require_no_unfinished_run(path: str | os.PathLike[str]) -> None:
    if os.path.exists(path) and not read_arrays(path)[0]["finished"]:
        raise InputError(
            f"{path}: holds an unfinished run; resume it (--resume) or start afresh (--overwrite)"
        )


def read_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Read that of a map."""
    return _checkpoint(path, *read_arrays(path), Sky)


def read_arrays(path: str | os.PathLike[str]) -> tuple[Record, Arrays]:
    """Read a checkpoint of this format or of any earlier one."""
    with _reading(path):
        with open(path, "rb") as raw, np.load(raw, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["spiremap_checkpoint"])
        if version <= FORMAT_VERSION:
            record = json.loads(str(arrays["record"]))
            for older in range(version, FORMAT_VERSION):
                record, arrays = MIGRATIONS[older](record, arrays)
            return record, arrays
    raise InputError(f"{path}: has checkpoint format {version}; upgrade spiremap to open it")


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for whatever goes wrong in this block."""
    try:
        yield
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except _DAMAGED:
        raise InputError(f"{path}: is damaged, or is not a spiremap checkpoint") from None


def _checkpoint(
    path: str | os.PathLike[str], record: Record, arrays: Arrays, unknowns: type
) -> Checkpoint:
    def rebuilt(kind: Any, name: str) -> Any:
        """The inverse of `_flattened`. Annotations tell which of a tuple's fields are tuples."""
        prefix, last = f"{name}.", name.rpartition(".")[2]
        if last in _MAPPINGS:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        kind = unknowns if last in _UNKNOWNS else kind
        if not hasattr(kind, "_fields"):
            return arrays[name][()]
        absent = {key for key in kind._field_defaults if not stored(prefix + key)}
        fields = {key: hint for key, hint in get_type_hints(kind).items() if key not in absent}
        return kind(**{key: rebuilt(hint, prefix + key) for key, hint in fields.items()})

    def stored(name: str) -> bool:
        return any(f"{key}.".startswith(f"{name}.") for key in arrays)

    with _reading(path):
        chains = rebuilt(Chains, "chains") if stored("chains") else None
        return Checkpoint(record, rebuilt(Fit, "fit"), chains)


def _flattened(name: str, value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    fields = value._asdict() if hasattr(value, "_asdict") else value
    if not isinstance(fields, Mapping):
        return {name: np.asarray(value)}
    return {
        k: v for key, part in fields.items() for k, v in _flattened(f"{name}.{key}", part).items()
    }
