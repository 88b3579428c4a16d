"""The data of one band: what each detector measured, when, and where it pointed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spiremap.core.errors import InputError
from spiremap.data.screening import Candidate, drop_outside_field

BAND_NAMES = ("PSW", "PMW", "PLW")
NOMINAL_RATE_HZ = 18.6


@dataclass(frozen=True, eq=False, repr=False)
class Leg:
    """One stretch of scanning by D detectors over T sample times.

    Attributes
    ----------
    names : tuple of str, (D,)
        The same name in two legs is the same detector.
    time_s : ndarray, (T,)
        Strictly increasing; there may be gaps.
    signal_jy_beam, ra_deg, dec_deg : ndarray, (D, T)
        Float64; positions are ICRS. They may hold anything where not `good`.
    good : ndarray of bool, (D, T)
        The samples to map.
    origin : str
        The file, or a label.
    """

    names: tuple[str, ...]
    time_s: np.ndarray
    signal_jy_beam: np.ndarray
    ra_deg: np.ndarray
    dec_deg: np.ndarray
    good: np.ndarray
    origin: str

    def __repr__(self) -> str:
        return f"<Leg {self.origin!r}: {len(self.names)} detectors, {len(self.time_s)} times>"


@dataclass(frozen=True, eq=False, repr=False)
class Timelines:
    """All the legs of one band over one field.

    Attributes
    ----------
    band : {"PSW", "PMW", "PLW"}
    legs : tuple of Leg
    dropped : dict
        Number of samples left out, by reason; each is counted once.
    target : str
    obs_ids : tuple of int
    """

    band: str
    legs: tuple[Leg, ...]
    dropped: dict[str, int] = field(default_factory=dict)
    target: str = ""
    obs_ids: tuple[int, ...] = ()
    beam: float | str | None = None
    unit: str = "Jy/beam"

    def __repr__(self) -> str:
        samples = sum(int(leg.good.sum()) for leg in self.legs)
        return f"<Timelines {self.band}: {len(self.legs)} legs, {samples:,} samples>"

    @classmethod
    def from_arrays(
        cls,
        signal: Any,
        ra: Any,
        dec: Any,
        *,
        band: str,
        time: Any = None,
        sample_rate: Any = None,
        flags: Any = None,
        names: Sequence[str] | Sequence[Sequence[str]] | None = None,
        target: str = "",
    ) -> "Timelines":
        """Build timelines from plain arrays or astropy quantities, which are copied.

        NaN and masked samples, constant timelines and positions far outside the field are left
        out and counted in `dropped`. Paths may have any shape and speed.

        Parameters
        ----------
        signal : array_like
            Jy/beam. One leg is (D, T) or (T,); several are (legs, D, T) or a list of legs of
            any lengths. A list of 1-D arrays of equal length is one (D, T) leg.
        ra, dec : array_like
            ICRS degrees, shaped like `signal`.
        band : {"PSW", "PMW", "PLW"}
        time : array_like or astropy.time.Time, optional
            Seconds, strictly increasing: (T,) for all legs, or one such array per leg.
        sample_rate : float or Quantity, optional
            Hz, in place of `time`. The default is 18.6.
        flags : array_like, optional
            Shaped like `signal`; true or non-zero means "do not use".
        names : sequence of str, optional
            (D,) for all legs, or one sequence per leg. By default rows are numbered.
        target : str, optional
            Name of the field.
        """
        band = band_name(band)
        signals = _split_legs(signal, "signal", "Jy/beam")
        shapes = [values.shape for values in signals]
        ras = _split_legs(ra, "ra", "deg", shapes)
        decs = _split_legs(dec, "dec", "deg", shapes)
        flagged = None if flags is None else _split_legs(flags, "flags", "", shapes)
        times = _times_s(time, sample_rate, shapes)
        legs = []
        for i, leg_names in enumerate(_names(names, band, shapes)):
            leg = Candidate(leg_names, times[i], signals[i], ras[i], decs[i], f"leg {i}")
            leg.drop_invalid(np.zeros(shapes[i], bool) if flagged is None else flagged[i] != 0)
            legs.append(leg)
        return assemble(band, legs, source="arrays", target=str(target))


def band_name(band: str) -> str:
    """The band's name in upper case, or an InputError."""
    if not isinstance(band, str) or band.upper() not in BAND_NAMES:
        raise InputError(f"unknown band {band!r}; choose from {', '.join(BAND_NAMES)}")
    return band.upper()


def assemble(
    band: str,
    candidates: Sequence[Candidate],
    *,
    source: str,
    target: str = "",
    obs_ids: tuple[int, ...] = (),
) -> Timelines:
    """Finish screening, and keep the legs and detectors that still have samples."""
    for leg in candidates:
        leg.drop_constant()  # first, so that a stuck detector has no say in where the field is
    drop_outside_field(candidates)
    dropped: Counter[str] = Counter()
    legs = []
    for leg in candidates:
        leg.drop_constant()
        dropped += leg.dropped
        rows = leg.good.any(axis=1)
        if rows.any():
            # In place, so that a large observation is never held twice.
            leg.names = tuple(leg.names[row] for row in np.flatnonzero(rows))
            leg.signal_jy_beam, leg.good = leg.signal_jy_beam[rows], leg.good[rows]
            leg.ra_deg, leg.dec_deg = leg.ra_deg[rows], leg.dec_deg[rows]
            arrays = leg.time_s, leg.signal_jy_beam, leg.ra_deg, leg.dec_deg, leg.good
            legs.append(Leg(leg.names, *arrays, leg.origin))
    if not legs:
        raise InputError(f"{source}: no usable {band} sample ({list_losses(dropped)})")
    return Timelines(band, tuple(legs), dict(sorted(dropped.items())), target, obs_ids)


def list_losses(dropped: Counter[str]) -> str:
    """Counts by reason on one line, the largest first."""
    return ", ".join(f"{reason}: {count:,}" for reason, count in dropped.most_common())


def _plain(value: Any, what: str, unit: str) -> np.ndarray:
    """A float64 copy in `unit`, NaN where masked."""
    if isinstance(value, list | tuple) and any(
        hasattr(item, "unit") or np.ma.isMaskedArray(item) or isinstance(item, list | tuple)
        for item in value
    ):
        rows = [_plain(item, what, unit) for item in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{what}: the detectors of one leg must have equal lengths")
        return np.array(rows)
    if unit == "s" and hasattr(value, "unix_tai"):
        value = value.unix_tai
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(getattr(value, "unmasked", value), dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{what}: expected an array of real numbers") from None
    if np.ma.isMaskedArray(value) or hasattr(value, "unmasked"):
        array[np.broadcast_to(value.mask, array.shape)] = np.nan
    if (given := getattr(value, "unit", None)) is not None:
        wanted = "Jy" if unit == "Jy/beam" and given.is_equivalent("Jy") else unit
        if not given.is_equivalent(wanted):
            raise InputError(f"{what}: cannot convert '{given}' to '{unit}'")
        array *= given.to(wanted)
    return array


def _split_legs(
    value: Any, what: str, unit: str, shapes: Sequence[tuple[int, ...]] | None = None
) -> list[np.ndarray]:
    """One (D, T) array per leg, checked against the signal's `shapes` if given."""
    if isinstance(value, list | tuple) and value and np.iterable(value[0]):
        legs = [_plain(item, what, unit) for item in value]
        if all(leg.ndim == 1 and leg.shape == legs[0].shape for leg in legs):
            legs = [np.array(legs)]
    else:
        array = _plain(value, what, unit)
        legs = list(array) if array.ndim == 3 else [array]
    if not legs or any(leg.ndim not in (1, 2) or leg.size == 0 for leg in legs):
        raise InputError(f"{what}: expected a non-empty (T,), (D, T) or (legs, D, T) array")
    legs = [np.atleast_2d(leg) for leg in legs]
    if shapes is not None:
        _require_legs(what, len(legs), len(shapes))
        for i, (leg, shape) in enumerate(zip(legs, shapes, strict=True)):
            if leg.shape != shape:
                raise InputError(f"{what}: leg {i} has shape {leg.shape}, its signal {shape}")
    return legs


def _require_legs(what: str, given: int, needed: int) -> None:
    if given != needed:
        raise InputError(f"{what}: given for {given} legs, but signal has {needed}")


def _times_s(time: Any, sample_rate: Any, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    if time is None:
        rate_hz = _plain(
            NOMINAL_RATE_HZ if sample_rate is None else sample_rate, "sample_rate", "Hz"
        )
        if rate_hz.ndim or not 0 < rate_hz < np.inf:
            raise InputError("sample_rate: expected one positive number")
        ends = np.cumsum([length for _, length in shapes])
        return np.split(np.arange(ends[-1]) / rate_hz, ends[:-1])
    if sample_rate is not None:
        raise InputError("give time or sample_rate, not both")
    times = [row for block in _split_legs(time, "time", "s") for row in block]
    times = times * len(shapes) if len(times) == 1 else times
    _require_legs("time", len(times), len(shapes))
    for i, (time_s, (_, length)) in enumerate(zip(times, shapes, strict=True)):
        if time_s.size != length:
            raise InputError(f"time: leg {i} has {time_s.size} times for {length} samples")
        if not (np.isfinite(time_s).all() and (np.diff(time_s) > 0).all()):
            raise InputError(f"time: must be finite and strictly increasing, and is not in leg {i}")
    return times


def _names(names: Any, band: str, shapes: Sequence[tuple[int, ...]]) -> list[tuple[str, ...]]:
    if names is None:
        # Of the form that Level-1 files use, so that these timelines can be written as such.
        return [tuple(f"{band}A{row + 1}" for row in range(count)) for count, _ in shapes]
    given = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    nested = all(np.iterable(item) and not isinstance(item, str | bytes) for item in given)
    per_leg = given if given and nested else [given] * len(shapes)
    _require_legs("names", len(per_leg), len(shapes))
    result = [tuple(np.asarray(list(leg)).astype(str).tolist()) for leg in per_leg]
    for i, (leg, (count, _)) in enumerate(zip(result, shapes, strict=True)):
        if len(leg) != count or len(set(leg)) != count:
            raise InputError(f"names: leg {i} needs {count} distinct names, one per detector")
    return result
