"""The names of bands, however they are spelt."""

import functools
import math
import re

from astropy import units as u

from spiremap.core.errors import InputError
from spiremap.core.greybody import Passband
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS
from spiremap.spire.passbands import PASSBANDS
from spiremap.spire.sampling import BAND_NAMES

_UNITS = dict.fromkeys(("um", "\u03bcm", "mu", "mic", "micron", "microns", "micrometer"), "um") | {
    name.lower(): name for name in ("nm", "mm", "cm", "MHz", "GHz", "THz", "")
}
_QUANTITY = re.compile(rf"([0-9]+(?:\.[0-9]+)?)[ _-]*({'|'.join(_UNITS)})")
_HERSCHEL = re.compile(r"(?:herschel[ _/-]*)?(spire|pacs)[ _-]*(.*)")
_ROUNDING = 1e-3  # 150 GHz is 2 mm; the next spectral line is another band


def band_name(band: str) -> str:
    """A SPIRE band's name in upper case, or an InputError."""
    if not isinstance(band, str) or band.upper() not in BAND_NAMES:
        raise InputError(f"unknown band {band!r}; choose from {', '.join(BAND_NAMES)}")
    return band.upper()


def band_label(band: object) -> str:
    """A Herschel band's name, or the label of any other band, which goes into file names."""
    if band is None:
        return ""
    label = spelt(band) if isinstance(band, str) else None
    if label is None or not re.fullmatch(r"(\w[\w.+-]*)?", label, re.ASCII):
        raise InputError(
            f"unknown band {band!r}; give {', '.join(BAND_NAMES)}, or a label such as 160um"
        )
    return label


def spelt(name: str, instrument: str = "") -> str:
    """The usual spelling: "PSW" for "SPIRE 250", "1.2mm" for "1.2 MM", else `name` itself.

    A wavelength is SPIRE's band only if the name or the `instrument` says so.
    """
    text = name.strip().casefold()
    if prefixed := _HERSCHEL.fullmatch(text):
        instrument, text = prefixed[1].upper(), prefixed[2]
    if text.upper() in BANDS:
        return text.upper()
    if not (found := _QUANTITY.fullmatch(text)):
        return name
    label = f"{float(found[1]):g}{_UNITS[found[2]]}"
    own = [*BANDS] * (instrument in ("SPIRE", "HERSCHEL"))
    own += [*pacs.BANDS] * (instrument in ("PACS", "HERSCHEL", ""))
    return next((each for each in own if same_band(each, label)), label)


@functools.cache
def wavelength_um(label: str) -> float | None:
    """The wavelength that a label in its usual spelling states. A bare number is in microns."""
    if label in BANDS:
        return BANDS[label].wavelength_um
    if not (found := _QUANTITY.fullmatch(label.lower())) or not float(found[1]):
        return None
    return u.Quantity(float(found[1]), _UNITS[found[2]] or "um").to_value(u.um, u.spectral())


def passband(label: str) -> Passband:
    """The passband of a Herschel band; any other band is taken at a single wavelength."""
    if not (um := wavelength_um(label.rpartition("-")[2])):
        raise InputError(f"band {label!r} is no wavelength; give one such as PSW, 160um or 850um")
    return PASSBANDS.get(label) or Passband.of([um])


def same_band(one: str, other: str) -> bool:
    """Whether two labels are one name, or state one wavelength."""
    a, b = wavelength_um(one), wavelength_um(other)
    return math.isclose(a, b, rel_tol=_ROUNDING) if a and b else one.lower() == other.lower()
