"""Tying a checkpoint to the data and settings of its run."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from spiremap.core.beams import ImageBeam
from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning
from spiremap.core.grid import Grid
from spiremap.data.timelines import Timelines
from spiremap.files.atomic import check_writable
from spiremap.files.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from spiremap.observations.timelines.observation import Plan
from spiremap.pipeline.settings import Settings
from spiremap.sample.chains import Run
from spiremap.sample.workspace import Fit


class Journal:
    """The checkpoint of one run, or a stand-in that keeps nothing if `path` is None."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: dict[str, Any]) -> None:
        self.path, self.identity = path and os.path.expanduser(path), identity

    def open(self, resume: bool, overwrite: bool) -> tuple[Plan, Fit, Run] | None:
        """What to go on from, if anything. An unfinished run is discarded only if asked."""
        if not self.path:
            if resume:
                raise InputError("resume needs the path of a checkpoint")
            return None
        check_writable(self.path, overwrite=True)
        if not os.path.exists(self.path) or (overwrite and not resume):
            return None
        record, fit, run = read_checkpoint(self.path)
        if not resume:
            if record["finished"]:
                return None
            raise InputError(
                f"{self.path}: holds an unfinished run; "
                "resume it (--resume) or start afresh (--overwrite)"
            )
        # A setting that is newer than the checkpoint had its default then.
        then = Settings().record() | record["identity"]
        if then["data"] != self.identity["data"]:
            raise InputError(f"{self.path}: was made from other data, so it cannot be resumed")
        for name in sorted(then.keys() | self.identity.keys()):
            if then.get(name) != self.identity.get(name):
                raise InputError(
                    f"{self.path}: was made with {name} {then.get(name)}, not "
                    f"{self.identity.get(name)}, so it cannot be resumed"
                )
        shape, step, origin = record["plan"].pop("grid")
        return Plan(Grid(tuple(shape), step, tuple(origin)), **record["plan"]), fit, run

    def keep(self, plan: Plan, fit: Fit, run: Run, finished: bool) -> None:
        """Write the checkpoint. If that fails the last one stands, and the run goes on."""
        if not self.path or jax.process_index() != 0:
            return
        record = {"identity": self.identity, "plan": plan._asdict(), "finished": finished}
        try:
            write_checkpoint(self.path, Checkpoint(record, fit, run))
        except SpiremapError as error:
            message = f"{error}; going on without a new checkpoint"
            warnings.warn(message, SpiremapWarning, stacklevel=3)


def relaid(fit: Fit, run: Run, lines: int) -> tuple[Fit, Run]:
    """A saved run for this many lines: the empty ones at the end vary with the devices."""

    def padded(array: np.ndarray, axis: int) -> np.ndarray:
        widths = [(0, lines * (i == axis)) for i in range(array.ndim)]
        return np.pad(array, widths).take(np.arange(lines), axis)

    state = run.state._replace(offsets=padded(run.state.offsets, 1))
    return fit._replace(glitches=padded(fit.glitches, 0)), run._replace(state=state)


def identify(timelines: Timelines, settings: Settings, beam: Any, pixel: float) -> dict[str, Any]:
    """All that the chains depend on. Files are known by their content, so they may move."""
    arrays = (
        array
        for leg in timelines.legs
        for array in (
            leg.time_s,
            leg.good,
            *(a[leg.good] for a in (leg.signal_jy_beam, leg.ra_deg, leg.dec_deg)),
        )
    )
    identity = settings.record() | {"band": timelines.band, "pixel": round(pixel, 4)}
    if isinstance(beam, ImageBeam):
        with open(settings.beam, "rb") as file:
            identity["beam"] = "image " + hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return identity | {"data": _digest(arrays)}


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else None).data)
    return digest.hexdigest()[:16]
