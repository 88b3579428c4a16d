"""Read SPIRE Level-1 timelines from files, folders and tars."""

import os
import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.core.plane import TangentPlane
from spiremap.data.timelines import BAND_NAMES, Timelines, assemble, band_name, list_losses
from spiremap.files.discover import fits_streams, printable
from spiremap.files.level1.leg_file import BandLeg, read_leg_file

MAX_SAMPLES = 500_000_000

Inputs = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def read(inputs: Inputs, band: str | None = None) -> Timelines:
    """Read one band of a SPIRE observation.

    Parameters
    ----------
    inputs : path or iterable of paths
        Level-1 files, folders or tars, compressed or not. Other products among the legs are
        passed over, and a leg given twice counts once.
    band : {"PSW", "PMW", "PLW"}, optional
        Needed if the files hold more than one.

    Returns
    -------
    Timelines
        Legs in order of time and detectors in order of name, however the files were arranged.

    Raises
    ------
    InputError
        If a leg is cut or corrupt, the legs are not of one field, or no sample is usable.
    """
    paths = _paths(inputs)
    ((name, legs),) = _collect(paths, band, only_one=True).items()
    return _assemble(name, legs, _source(paths))


def read_bands(inputs: Inputs, band: str | None = None) -> dict[str, Timelines]:
    """Like `read`, for every band present (or only `band`), shortest wavelength first."""
    paths = _paths(inputs)
    found = _collect(paths, band, only_one=False)
    return {name: _assemble(name, legs, _source(paths)) for name, legs in found.items()}


def describe(timelines: Timelines) -> str:
    """A few lines on one band: its legs, the samples kept and dropped, and the field."""
    legs = timelines.legs
    ra_deg = np.concatenate([leg.ra_deg[leg.good] for leg in legs])
    dec_deg = np.concatenate([leg.dec_deg[leg.good] for leg in legs])
    plane = TangentPlane.around(ra_deg, dec_deg)
    y_arcsec, x_arcsec = plane.project(ra_deg, dec_deg)
    total = ra_deg.size + sum(timelines.dropped.values())
    detectors = {name for leg in legs for name in leg.names}
    rates_hz = {f"{1 / np.median(np.diff(x.time_s)):.1f}" for x in legs if x.time_s.size > 1}
    rows = [
        ("target", printable(timelines.target)),
        ("observations", ", ".join(map(str, timelines.obs_ids))),
        ("legs", f"{len(legs)}, sampled at {' and '.join(sorted(rates_hz, key=float))} Hz"),
        ("detectors", str(len(detectors))),
        ("samples kept", f"{ra_deg.size:,} of {total:,} ({ra_deg.size / total:.1%})"),
        *(("dropped", f"{count:,} {reason}") for reason, count in timelines.dropped.items()),
        ("field centre", f"RA {plane.ra_deg:.4f}, Dec {plane.dec_deg:+.4f} deg (ICRS)"),
        ("field size", f"{np.ptp(x_arcsec) / 60:.1f} x {np.ptp(y_arcsec) / 60:.1f} arcmin"),
    ]
    return "\n".join([timelines.band, *(f"  {key:<14}{value}" for key, value in rows if value)])


def _paths(inputs: Inputs) -> list[Path]:
    try:
        given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
        paths = [Path(os.path.expanduser(os.fsdecode(path))) for path in given]
    except TypeError:
        raise InputError("inputs must be a path or a list of paths") from None
    if not paths or "" in given:  # Path("") would be the whole working folder
        raise InputError("no input given")
    return paths


def _source(paths: Sequence[Path]) -> str:
    return printable(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def _collect(paths: Sequence[Path], band: str | None, only_one: bool) -> dict[str, list[BandLeg]]:
    """The distinct legs of each band asked for."""
    wanted = BAND_NAMES if band is None else (band_name(band),)
    found: dict[str, dict[bytes, BandLeg]] = {name: {} for name in wanted}
    present: set[str] = set()
    without_legs = []
    samples = 0
    for path in paths:
        has_leg = has_map = False
        for stream in fits_streams(path):
            file = read_leg_file(stream, wanted)
            if file.is_map and stream.label == printable(path):
                raise InputError(f"{stream.label}: a Level-2 map or other image, not timelines")
            has_leg, has_map = has_leg or bool(file.bands), has_map or file.is_map
            present |= file.bands
            if only_one and band is None and len(present) > 1:
                raise InputError(f"{_source(paths)}: holds {_listed(present)}; choose one band")
            for new in file.legs:
                old = found[new.band].get(new.digest)
                samples += new.leg.good.size if old is None else 0
                found[new.band][new.digest] = min(old or new, new, key=_order)
            if samples > MAX_SAMPLES:
                raise InputError(f"{stream.label}: passes the limit of {MAX_SAMPLES:,} samples")
        if not has_leg:
            only_maps = ", only Level-2 maps" if has_map else ""
            without_legs.append(f"{printable(path)}: holds no SPIRE Level-1 timelines{only_maps}")
    if not present:
        raise InputError(without_legs[0])
    if not present.intersection(wanted):
        raise InputError(f"{_source(paths)}: holds no {wanted[0]} data, only {_listed(present)}")
    for message in without_legs:
        _warn(message)
    return {name: sorted(legs.values(), key=_order) for name, legs in found.items() if legs}


def _listed(bands: set[str]) -> str:
    return ", ".join(name for name in BAND_NAMES if name in bands)


def _order(item: BandLeg) -> tuple[list[float], int, int, bytes, str]:
    """A sort key drawn from the content alone."""
    start_s = item.leg.time_s[:1].tolist()
    return start_s, item.obs_id or 0, item.block_id or 0, item.digest, item.target


def _assemble(band: str, items: Sequence[BandLeg], source: str) -> Timelines:
    if not any(item.leg.time_s.size for item in items):
        raise InputError(f"{source}: the tables have no rows")
    timelines = assemble(
        band,
        [item.leg for item in items],
        source=source,
        target=", ".join(sorted({item.target for item in items} - {""})),
        obs_ids=tuple(sorted({item.obs_id for item in items if item.obs_id is not None})),
    )
    for item in items:
        if not item.leg.good.any():
            losses = list_losses(item.leg.dropped) or "no rows"
            _warn(f"{item.leg.origin}: left out, with no usable {band} sample ({losses})")
    for one, other in pairwise(items):
        if one.obs_id and one.block_id and _order(one)[:3] == _order(other)[:3]:
            _warn(
                f"{other.leg.origin}: the same scan as {one.leg.origin} with other {band} "
                "values; both are used, so remove one if they are two reductions of it"
            )
    return timelines


def _warn(message: str) -> None:
    warnings.warn(message, SpiremapWarning, stacklevel=4)
