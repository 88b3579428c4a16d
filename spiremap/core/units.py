"""Units of surface brightness, as people spell them."""

import re
import warnings

from astropy import units as u
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.core.wcs import pixel_arcsec

_FLUX_NAMES = {"jy": "Jy", "ujy": "uJy", "njy": "nJy", "kjy": "kJy", "gjy": "GJy"}


_AREA_NAMES = {"beam", "pixel", "pix", "sr", "arcsec", "arcmin", "deg"}


def unit_factor(
    unit: str | u.UnitBase, wcs: WCS, beam_area_arcsec2: float, wavelength_um: float | None = None
) -> tuple[float, str]:
    """Return what multiplies MJy/sr to give `unit`, and the unit's FITS spelling.

    `unit` is a flux density per solid angle, per beam or per pixel.
    Case is free, except that "mJy" and "MJy" mean what they say; spelt any other way, it is
    mega per steradian and milli per anything else.
    """
    try:
        parsed = _parse_unit(unit) if isinstance(unit, str) else u.Unit(unit)
        areas = {"beam": (u.beam, beam_area_arcsec2), "pixel": (u.pix, pixel_arcsec(wcs) ** 2)}
        for name, (per, area_arcsec2) in areas.items():
            if (parsed * per).is_equivalent(u.Jy):
                factor = (u.MJy / u.sr * area_arcsec2 * u.arcsec**2).to_value(parsed * per)
                return float(factor), _spell(parsed, per, name)
        # Per hertz or per micron, at the band's nominal wavelength.
        at_wavelength = u.spectral_density(wavelength_um * u.um) if wavelength_um else []
        factor = (u.MJy / u.sr).to(parsed, equivalencies=at_wavelength)
        for per in (u.sr, u.arcsec**2, u.arcmin**2, u.deg**2):
            if len((parsed * per).bases) == 1:
                return float(factor), _spell(parsed, per, per.to_string("fits"))
        return float(factor), parsed.to_string("fits")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"unit {str(unit)!r} is not a surface brightness that FITS can name; "
            "use MJy/sr, Jy/beam, mJy/beam, Jy/pixel or Jy/arcsec2"
        ) from error


def _spell(unit: u.UnitBase, per: u.UnitBase, name: str) -> str:
    """Write "Jy/beam" as the archive does, where astropy would write "Jy beam-1"."""
    flux = (unit * per).to_string("fits")
    return f"{flux}/{name}" if flux.isalpha() else unit.to_string("fits")


def _parse_unit(text: str) -> u.UnitBase:
    def respell(found: re.Match[str]) -> str:
        word = found[0].lower()
        if word == "mjy" and found[0] not in ("mJy", "MJy"):
            return "MJy" if "sr" in text.lower() else "mJy"
        return word if word in _AREA_NAMES else _FLUX_NAMES.get(word, found[0])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)
        return u.Unit(re.sub("[A-Za-z]+", respell, text.strip()))
