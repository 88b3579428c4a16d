"""The conventions of Herschel's maps: how a band is named, and which product is which."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from spiremap.spire import pacs
from spiremap.spire.bands import BANDS

# PACS's map-makers, as the archive names their products, the best for extended emission first.
MAPPERS = ("jsmap", "unimap", "madmap", "hpfmap", "pmap")
_HIGH_PASS_MAPPERS = MAPPERS[-2:]
_OWN_WIDTH = 1.1  # catalogues and tools quote a band's width to within this factor
_SINGLE_OBSERVATION_LEVEL, _PAIR_LEVEL = 20, 25  # LEVEL is 30 where more were combined
_WAVELENGTH_TOLERANCE = 0.05  # a band's effective wavelength depends a little on the spectrum


class Product(NamedTuple):
    """Which of the archive's reductions a map is."""

    is_extended: bool  # calibrated for extended emission (extdPSW), not point sources (psrcPSW)
    is_moving: bool  # in the frame of a solar-system object
    is_deconvolved: bool  # HiRes
    level: int  # 20, 25 or 30; 0 if not stated
    mapper: str  # one of MAPPERS, or empty

    @property
    def is_high_pass(self) -> bool:
        """Whether a filter has taken out the extended emission."""
        return self.mapper in _HIGH_PASS_MAPPERS

    @property
    def is_combined(self) -> bool:
        return self.level > _SINGLE_OBSERVATION_LEVEL

    @property
    def is_mosaic(self) -> bool:
        """Whether it may join observations of several dates, and so of several position angles."""
        return self.level > _PAIR_LEVEL


def spire_band(
    telescope: str, instrument: str, names: Iterable[str], wavelength_um: float | None
) -> str | None:
    """The SPIRE band that a header's values stand for, or None if they are not SPIRE's.

    `names` are the values of the cards that may name a band, such as "PSW" or "SPIRE 250".
    """
    names = [name.upper() for name in names]
    instrument = "" if instrument.upper() == "UNKNOWN" else instrument.upper()
    if instrument and not re.search(r"(?<![A-Z])SPIRE", instrument):
        return None
    is_spire = bool(instrument) or "HERSCHEL" in telescope.upper()
    for band in BANDS.values():
        prefix = "(SPIRE)?" if is_spire else "SPIRE"
        pattern = rf"(SPIRE)?[ _-]*{band.name}|{prefix}[ _-]*{band.wavelength_um:g} ?(UM)?"
        if any(re.fullmatch(pattern, name) for name in (*names, instrument)):
            return band.name
    # The spectrometer's arrays see the same wavelengths through other beams.
    if is_spire and wavelength_um and not {"SSW", "SLW"} & set(names):
        for band in BANDS.values():
            if abs(wavelength_um / band.wavelength_um - 1) < _WAVELENGTH_TOLERANCE:
                return band.name
    return None


def is_band_width(band: str, major_arcsec: float, minor_arcsec: float) -> bool:
    """Whether a beam that a header states is the band's own, and not that of a smoothed map."""
    if band in pacs.BANDS:
        least = pacs.BANDS[band].fwhm_arcsec
        # Crossed scans widen both axes, each by half of the smear's variance.
        most = math.hypot(least, pacs.LONGEST_SMEAR_ARCSEC / 2**0.5)
    else:
        least = most = BANDS[band].fwhm_arcsec
    return least / _OWN_WIDTH < (major_arcsec * minor_arcsec) ** 0.5 < most * _OWN_WIDTH


def product_of(kind: str, description: str, level: str, path: str, unit: str) -> Product:
    """From the cards TYPE, DESC and LEVEL, the file's path in the download, and the unit."""
    # Only the archive's own names count: a user's folder may be called anything.
    names = re.findall(r"hspire\w+|(?:hires|sso)\w*p[sml]w(?=[/\\])", path.lower())
    said = " ".join([kind, description, *names]).lower()
    mapper = re.findall(f"hpp({'|'.join(MAPPERS)})", f"{path} {kind}".lower())
    digits = re.sub(r"\D", "", level)
    return Product(
        is_extended=kind.upper() == "PXMP" or unit == "MJy/sr",
        is_moving=re.search(r"(?<![a-z])sso", said) is not None,
        is_deconvolved="hires" in said,
        level=int(digits.ljust(2, "0")[:2]),
        mapper=mapper[-1] if mapper else "",
    )
