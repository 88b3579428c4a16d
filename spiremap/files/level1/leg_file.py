"""One Level-1 file: tell it from the archive's other products, and decode its bands."""

import functools
import hashlib
import re
import warnings
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from spiremap.core.errors import InputError, printable, warn
from spiremap.core.units import unit_ratio
from spiremap.data.screening import Candidate
from spiremap.files.cards import FORMAT_KEYWORD, iso_date
from spiremap.files.discover import DataFile
from spiremap.files.level1.hipe import Product, Table, read_product, text
from spiremap.spire.masks import rejected_bits

TABLES = ("signal", "ra", "dec", "mask")
SKY_CHANNEL = re.compile(r"(P[SML]W)([A-J])([0-9]+)")
TIME_COLUMN = "SAMPLETIME"
MAX_TIME_SPREAD_S = 86_400.0  # no Herschel observation lasted a day
# Sample times are TAI since 1958, which led UTC by 34 s in flight (35 s in its last year).
_CLOCK_ZERO = datetime(1958, 1, 1) - timedelta(seconds=34)
_MISSION = datetime(2009, 1, 1), datetime(2014, 1, 1)

_UNITS = {"signal": ("Jy/beam", "Jy"), "ra": ("deg",), "dec": ("deg",), "time": ("s",)}
_TIME_SCALE = re.compile(r"[\[(]?(TAI|UTC)[\])]?", re.IGNORECASE)  # may stand for the unit


@dataclass(frozen=True)
class BandLeg:
    """One band of one file, screened as far as it can be on its own."""

    band: str
    leg: Candidate
    digest: bytes  # of the decoded samples: compression, letter case and order do not change it
    target: str
    block_id: int | None
    date_obs: str


@dataclass(frozen=True)
class LegFile:
    """What a FITS file turned out to hold; `bands` is empty unless it is a leg."""

    is_map: bool
    bands: frozenset[str]
    legs: tuple[BandLeg, ...] = ()
    on_planck_level: bool = False


def read_leg_file(file: DataFile, bands: Collection[str]) -> LegFile:
    """Decode those of `bands` that the file holds."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", AstropyWarning)
            product = read_product(file.content, TABLES)
            if not _is_leg(product, file.label):
                is_result = FORMAT_KEYWORD.lower() in product.metadata
                is_map, kind = product.is_map and not is_result, text(product.metadata.get("type"))
                levelled = "zpointoffset" in product.metadata or kind.upper() == "PXMP"
                return LegFile(is_map, frozenset(), on_planck_level=is_map and levelled)
            channels = {name for table in product.tables.values() for name in _sky_channels(table)}
            present = frozenset(name[:3] for name in channels)
            legs = [_decode(product, file.label, b, channels) for b in bands if b in present]
            return LegFile(False, present, tuple(legs))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, fits.VerifyError) as error:
        raise InputError(f"{file.label}: cut or corrupt ({printable(error)})") from None


def _sky_channels(table: Table) -> list[str]:
    return [name for name in table.columns if SKY_CHANNEL.fullmatch(name)]


def _is_leg(product: Product, label: str) -> bool:
    """True for a leg, false for another product; a ValueError for part of a leg."""
    found = {name for name, table in product.tables.items() if _sky_channels(table)}
    if len(found) == len(TABLES):
        return True
    if product.is_map:
        return False
    if not found & {"ra", "dec"}:
        # Level 0.5 has the same channels, in volts and without positions.
        signal = product.tables["signal"] if "signal" in found else None
        in_volts = signal and signal.unit(_sky_channels(signal)[0]).lower() in ("v", "volt", "mv")
        if in_volts or "voltage" in product.extensions:
            return False
    # A file cut between two extensions is valid FITS, so go by what it set out to be.
    name = re.split(r"[/\\]", label)[-1].lower()
    named_as_leg = re.search(r"(?<![a-z])(psp|ppt)(?![a-z])", name) and "context" not in name
    has_leg_header = product.metadata.get("bbid") is not None or "maskmaster" in product.metadata
    complete = product.metadata.get("dsets___") == len(product.extensions)
    only_side_tables = set(product.extensions) <= {"temperature", "quality"}
    cut_early = (named_as_leg or has_leg_header) and only_side_tables and not complete
    if found or cut_early or set(product.extensions) >= set(TABLES) and named_as_leg:
        missing = ", ".join(name for name in TABLES if name not in found)
        raise ValueError(f"no table of SPIRE channels named {missing}")
    return False


def _decode(product: Product, label: str, band: str, channels: Collection[str]) -> BandLeg:
    tables = product.tables
    if len({table.rows for table in tables.values()}) > 1:
        rows = ", ".join(f"{name} {tables[name].rows}" for name in TABLES)
        raise ValueError(f"its tables differ in length: {rows}")
    in_band = sorted((n for n in channels if n[:3] == band), key=lambda n: (n[3], int(n[4:]), n))
    names = tuple(n for n in in_band if all(n in table.columns for table in tables.values()))
    if not names:
        raise ValueError(f"no {band} channel is in all of its tables")
    time_s = _read_time_s(product, label)
    timed = _well_timed(time_s)
    if 2 * timed.size < time_s.size:
        raise ValueError("most of its sample times are invalid or do not increase")

    def rows_of(kind: str) -> np.ndarray:
        table = tables[kind]
        return np.array(
            [table.values(n)[timed] * _factor(table, n, kind, label) for n in names], np.float64
        )

    leg = Candidate(names, time_s[timed], rows_of("signal"), rows_of("ra"), rows_of("dec"), label)
    flagged = _flagged(product, names)[:, timed]
    digest = hashlib.sha256(" ".join(names).encode())
    for array in (leg.time_s, leg.signal_jy_beam, leg.ra_deg, leg.dec_deg, flagged):
        digest.update(array.tobytes())

    leg.dropped["bad time"] = len(names) * (time_s.size - timed.size)
    if partial := [name for name in in_band if name not in names]:
        leg.dropped["channel missing from a table"] = len(partial) * time_s.size
        warn(f"{label}: left out {', '.join(partial)}, missing from some of its tables")
    leg.dropped = +leg.dropped
    leg.drop_invalid(flagged)
    leg.drop_off_scan()
    meta = product.metadata
    leg.obs_id = _integer(meta.get("obs_id", meta.get("obsid")))
    if isinstance(angle := meta.get("posangle"), int | float) and np.isfinite(angle):
        leg.angle_deg = float(angle)
    target = text(meta.get("object"))
    date = iso_date(text(meta.get("date-obs", meta.get("startdate")))) or _date_of(leg.time_s)
    return BandLeg(band, leg, digest.digest(), target, _integer(meta.get("bbid")), date)


def _date_of(time_s: np.ndarray) -> str:
    """The ISO date of the first sample, if it falls within Herschel's mission; else ""."""
    first, last = ((each - _CLOCK_ZERO).total_seconds() for each in _MISSION)
    if not (time_s.size and first < time_s[0] < last):
        return ""
    return (_CLOCK_ZERO + timedelta(seconds=round(time_s[0]))).isoformat()


def _integer(value: object) -> int | None:
    return int(text(value)) if text(value).isdecimal() else None


def _factor(table: Table, column: str, kind: str, label: str) -> float:
    """What brings a column to Jy/beam, degrees or seconds; 1 if it states no unit."""
    written = table.unit(column)
    if factor := _ratio(_TIME_SCALE.sub("", written).strip(), kind):
        return factor
    raise InputError(
        f"{label}: unknown {kind} unit {written!r} in {column}; need {_UNITS[kind][0]}"
    )


@functools.cache
def _ratio(unit: str, kind: str) -> float | None:
    ratios = (unit_ratio(each, wanted) for wanted in _UNITS[kind] for each in (unit, unit.lower()))
    # "MJY" can only be millijansky, but "MJy" is spelt as the mega of a surface brightness.
    return None if unit.startswith("MJy") else next(filter(None, ratios), None) if unit else 1.0


def _flagged(product: Product, names: tuple[str, ...]) -> np.ndarray:
    table, bits = product.tables["mask"], rejected_bits(product.metadata)
    null = np.array([~np.isfinite(table.values(name)) for name in names])
    masks = np.array([table.bits(name) for name in names])
    rejecting = np.array([1 if table.is_logical(name) else bits for name in names], np.uint64)
    return null | (masks & rejecting[:, None] != 0)


def _read_time_s(product: Product, label: str) -> np.ndarray:
    """The sample times, which every table that has them must agree on."""
    clocks = {}
    for name in TABLES:
        table = product.tables[name]
        if TIME_COLUMN in table.columns:
            time = table.values(TIME_COLUMN) * _factor(table, TIME_COLUMN, "time", label)
            # Herschel's "fine time" counts microseconds, and may be labelled only as TAI.
            clocks[name] = time / 1e6 if _median(np.diff(time)) > 1e3 else time
    if not clocks:
        raise ValueError("no sampleTime column")
    first, time_s = next(iter(clocks.items()))
    for name, other_s in clocks.items():
        if _median(np.abs(other_s - time_s)) > _median(np.abs(np.diff(time_s))) / 2:
            raise ValueError(f"tables {first} and {name} have different sample times")
    return time_s


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def _well_timed(time_s: np.ndarray) -> np.ndarray:
    """Indices of the longest strictly increasing series, so one wild time costs one sample."""
    plausible = np.flatnonzero(np.abs(time_s - _median(time_s)) < MAX_TIME_SPREAD_S)
    if (np.diff(time_s[plausible]) > 0).all():
        return plausible
    # Patience sorting: tails[k] ends the increasing series of length k + 1 that ends earliest.
    tails: list[int] = []
    previous = {}
    times = time_s.tolist()
    for index in plausible.tolist():
        length = bisect_left(tails, times[index], key=times.__getitem__)
        if length == len(tails) or times[index] < times[tails[length]]:
            previous[index] = tails[length - 1] if length else -1
            tails[length : length + 1] = [index]
    series = [tails[-1]]
    while previous[series[-1]] >= 0:
        series.append(previous[series[-1]])
    return np.array(series[::-1])
