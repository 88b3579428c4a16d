"""The data of one band: what each detector measured, when, and where it pointed."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.time import Time
from astropy.units import Quantity, UnitBase
from numpy.typing import ArrayLike

from spiremap.core.errors import InputError
from spiremap.core.units import unit_name, unit_ratio, width_arcsec
from spiremap.data.arrays import detector_names, split_legs, times_s, unit_of
from spiremap.data.bands import band_label, band_name
from spiremap.data.maps import SkyMap
from spiremap.data.screening import SPIRE_SCALES, Candidate, drop_outside_field
from spiremap.spire.sampling import BAND_NAMES, NOMINAL_RATE_HZ

# Another instrument's rate cannot be guessed, so without one time is counted in samples.
_UNSTATED_RATE_HZ = 1.0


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
        Float64; the signal is in `Timelines.unit` and positions are ICRS. They
        may hold anything where not `good`.
    good : ndarray of bool, (D, T)
        The samples to map.
    origin : str
        The file, or a label.
    obs_id : int or None
        Legs of one observation share a pointing error.
    angle_deg : float or None
        Position angle of the array, east of north.
    """

    names: tuple[str, ...]
    time_s: np.ndarray
    signal_jy_beam: np.ndarray
    ra_deg: np.ndarray
    dec_deg: np.ndarray
    good: np.ndarray
    origin: str
    obs_id: int | None = None
    angle_deg: float | None = None

    def __repr__(self) -> str:
        return f"<Leg {self.origin!r}: {len(self.names)} detectors, {len(self.time_s)} times>"


@dataclass(frozen=True, eq=False, repr=False)
class Timelines:
    """All the legs of one band over one field.

    Attributes
    ----------
    band : str
        "PSW", "PMW" or "PLW"; for another instrument a label, or empty.
    legs : tuple of Leg
    dropped : dict
        Number of samples left out, by reason; each is counted once.
    target : str
    obs_ids : tuple of int
    beam : float, str or None
        A Gaussian's FWHM in arcsec, or the path of a beam image, if one came with the data.
    unit : str
        Of the signal; empty if unknown.
    date_obs : str
        Start of the first observation, in ISO 8601; empty if unknown.
    planck_map : SkyMap or None
        A map of the field on Planck's zero level, if one came with the data. It sets the result's.
    """

    band: str
    legs: tuple[Leg, ...]
    dropped: dict[str, int] = field(default_factory=dict)
    target: str = ""
    obs_ids: tuple[int, ...] = ()
    beam: float | str | None = None
    unit: str = "Jy/beam"
    date_obs: str = ""
    planck_map: SkyMap | None = None

    def __repr__(self) -> str:
        samples = sum(int(leg.good.sum()) for leg in self.legs)
        return f"<Timelines {self.band}: {len(self.legs)} legs, {samples:,} samples>"

    @classmethod
    def from_arrays(
        cls,
        signal: ArrayLike,
        ra: ArrayLike,
        dec: ArrayLike,
        *,
        band: str | None = None,
        time: ArrayLike | Time | None = None,
        sample_rate: float | Quantity | None = None,
        flags: ArrayLike | None = None,
        names: Sequence[str] | Sequence[Sequence[str]] | None = None,
        target: str = "",
        beam: float | Quantity | str | os.PathLike[str] | None = None,
        unit: str | UnitBase | None = None,
    ) -> "Timelines":
        """Build timelines from plain arrays or astropy quantities, which are copied.

        NaN and masked samples, constant timelines and positions far outside the field are left
        out and counted in `dropped`. Paths may have any shape and speed.

        Parameters
        ----------
        signal : array_like
            One leg is (D, T) or (T,); several are (legs, D, T) or a list of legs of
            any lengths. A list of 1-D arrays of equal length is one (D, T) leg.
        ra, dec : array_like
            ICRS degrees, shaped like `signal`.
        band : str, optional
            "PSW", "PMW" or "PLW". With a `beam` it may be any label, or left out.
        time : array_like or astropy.time.Time, optional
            Seconds, strictly increasing: (T,) for all legs, or one such array per leg.
        sample_rate : float or Quantity, optional
            Hz, in place of `time`. The default is 18.6 for a SPIRE band, else 1.
        flags : array_like, optional
            Shaped like `signal`; true or non-zero means "do not use".
        names : sequence of str, optional
            (D,) for all legs, or one sequence per leg. By default rows are numbered.
        target : str, optional
            Name of the field.
        beam : float, Quantity or path, optional
            A Gaussian's FWHM in arcsec, or a FITS image of a point source.
        unit : str or Unit, optional
            Of `signal`. The default is Jy/beam for a SPIRE band, else the quantity's own, else
            unknown. A flux per beam is converted to Jy/beam, and any other unit is kept.
        """
        if band is None and beam is None:
            raise InputError("give a SPIRE band, or a beam (a FWHM in arcsec or a FITS image)")
        band = band_name(band or "") if beam is None else band_label(band)
        is_spire = band in BAND_NAMES
        given = unit_name(unit) or ("Jy/beam" if is_spire else unit_of(signal))
        factor, kept_unit = signal_unit(given, band)
        signals = [factor * values for values in split_legs(signal, "signal", given)]
        shapes = [values.shape for values in signals]
        ras = split_legs(ra, "ra", "deg", shapes)
        decs = split_legs(dec, "dec", "deg", shapes)
        flagged = None if flags is None else split_legs(flags, "flags", "", shapes)
        if time is None and sample_rate is None:
            sample_rate = NOMINAL_RATE_HZ if is_spire else _UNSTATED_RATE_HZ
        times = times_s(time, sample_rate, shapes)
        legs = []
        for i, leg_names in enumerate(detector_names(names, band, shapes)):
            leg = Candidate(leg_names, times[i], signals[i], ras[i], decs[i], f"leg {i}")
            leg.drop_invalid(np.zeros(shapes[i], bool) if flagged is None else flagged[i] != 0)
            legs.append(leg)
        made = assemble(band, legs, source="arrays", target=str(target))
        return replace(made, beam=_checked_beam(beam), unit=kept_unit)


def signal_unit(unit: str, band: str) -> tuple[float, str]:
    """What multiplies a signal stated in `unit`, and the unit that it then has."""
    if not unit:
        return 1.0, "Jy/beam" if band in BAND_NAMES else ""
    # A detector's reading in Jy is a flux per beam.
    factor = unit_ratio(unit, "Jy/beam") or unit_ratio(unit, "Jy")
    return (factor, "Jy/beam") if factor else (1.0, unit_name(unit))


def _checked_beam(beam: object) -> float | str | None:
    if beam is None:
        return None
    if width := width_arcsec(beam):
        return width
    if not isinstance(beam, str | os.PathLike):
        raise InputError("beam: give a FWHM in arcsec, or the path of a FITS image")
    return os.path.expanduser(beam)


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
    drop_outside_field(candidates, SPIRE_SCALES if band in BAND_NAMES else None)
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
            legs.append(Leg(leg.names, *arrays, leg.origin, leg.obs_id, leg.angle_deg))
    if not legs:
        sample = f"{band} sample".strip()
        raise InputError(f"{source}: no usable {sample} ({list_losses(dropped)})")
    return Timelines(band, tuple(legs), dict(sorted(dropped.items())), target, obs_ids)


def list_losses(dropped: Counter[str]) -> str:
    """Counts by reason on one line, the largest first."""
    return ", ".join(f"{reason}: {count:,}" for reason, count in dropped.most_common())
