"""What a FITS header states of its image: unit, beam, band and observations."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.units import is_surface_brightness, unit_name, unit_ratio
from spiremap.core.wcs import north_angle_deg
from spiremap.data.bands import spelt, wavelength_um
from spiremap.data.maps import Provenance, StatedBeam
from spiremap.files.images import vocabulary
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS
from spiremap.spire.level2 import Product, is_band_width, product_of, spire_band

_NOT_STATED = ("", "unknown", "undefined", "none", "n/a")
_NUMBER = r"\s*([-+]?[0-9.]+(?:[ED][-+]?[0-9]+)?)\s*"
_AIPS_BEAM = re.compile(rf"AIPS\s+\w*\s*BMAJ={_NUMBER}BMIN={_NUMBER}(?:BPA={_NUMBER})?", re.I)
_OBS_ID_KEY = r"OBS_?IDS?_?[0-9]*"
_MODE_KEYS = ("OBSMODE", "OBS_MODE", "CUSMODE", "INSTMODE")
_FASTEST_ARCSEC_S = 100.0  # Herschel scanned at 60 at most
_SHORTEST_UM, _LOWEST_HZ = 0.05, 1e5  # a smaller number with no unit is in metres, or in GHz
_GAUSSIAN_AREA = np.pi / (4 * np.log(2))  # per product of the two FWHMs


def mended(header: fits.Header) -> Iterator[tuple[str, Any, str]]:
    """The keyword, value and comment of each card that astropy can read or mend.

    A malformed value is its text and a missing one "", so that no default takes their place.
    """
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            card.verify("silentfix+ignore")
            value = "" if isinstance(card.value, fits.Undefined) else card.value
            yield card.keyword, str(value) if isinstance(value, complex) else value, card.comment


def readable_cards(cards: fits.Header | Mapping[str, object]) -> fits.Header:
    """A copy in which no card can fail later."""
    header = fits.Header()
    with warnings.catch_warnings(action="ignore"):
        items: Any = mended(cards.copy()) if isinstance(cards, fits.Header) else cards.items()
        for key, value, *comment in items:
            for each in value if isinstance(value, list) and key == "HISTORY" else [value]:
                if isinstance(each, str | int | float | np.number):
                    with suppress(ValueError):
                        header.append(fits.Card(key, each, *comment), end=True)
    return header


def card_text(header: fits.Header, *keys: str) -> str:
    """The first of these cards that says something, or ""."""
    for key in keys:
        # Some writers leave the card's comment, or HIPE's continuation mark, inside the value.
        text = re.split(r"\s{2,}/|\s/\s(?=\S+\s\S+\s)", str(header.get(key, "")))[0]
        text = text.strip().removesuffix("&").strip(" '\"")
        if text.lower() not in _NOT_STATED:
            return text
    return ""


def card_number(header: fits.Header, key: str) -> float | None:
    """The card's finite value, even if it was written as text, or None."""
    return _number(card_text(header, key))


def stated_unit(*headers: fits.Header) -> tuple[str, str]:
    """The unit in FITS spelling and its card, from the first header that has one; else ""."""
    for header in headers:
        for key in vocabulary.UNIT_KEYS:
            if text := card_text(header, key):
                # If the quotes are missing, FITS takes the "sr" of MJy/sr for a comment.
                per = header.comments[key].split(" /")[0].strip(" '\"")
                if is_surface_brightness(f"{text}/{per}") and not is_surface_brightness(text):
                    text = f"{text}/{per}"
                # "Jy/pix / Unit" is not a unit, and "Jy / pix" is.
                before_comment = unit_name(text.rsplit(" / ", 1)[0])
                is_commented = "/" in before_comment and unit_name(text) == text
                return before_comment if is_commented else unit_name(text), key
    return "", ""


def stated_beam(header: fits.Header, wcs: WCS) -> StatedBeam | None:
    """The beam in BMAJ, BMIN and BPA, or else in the last AIPS history card.

    `wcs` is in the image's own frame, from whose north the header measures the angle.
    """
    beam = _beam_in_own_frame(header)
    if beam is None:
        return None
    major, minor, angle_deg, source = beam
    if minor > major:
        major, minor, angle_deg = minor, major, angle_deg + 90
    angle_deg = round(angle_deg + north_angle_deg(wcs), 6)
    return StatedBeam(major, minor, 90 - (90 - angle_deg) % 180, source)


def beam_area_arcsec2(header: fits.Header, band: str = "") -> float | None:
    """The area of the beam that the header states, by its axes, its area or its SPIRE band."""
    name, beam = band or stated_band(header), _beam_in_own_frame(header)
    if beam and not (name in BANDS and is_band_width(name, beam.major_arcsec, beam.minor_arcsec)):
        return _GAUSSIAN_AREA * beam.major_arcsec * beam.minor_arcsec
    area = card_number(header, "BEAMAREA") or 0
    if area > 0:
        return area * _comment_unit(header, "BEAMAREA", "arcsec2")
    return BANDS[name].beam_area_arcsec2 if name in BANDS else None


def stated_product(header: fits.Header, path: str, unit: str) -> Product:
    """Which of the archive's reductions it is, by its cards, its file's path and its unit."""
    kind, description, level = (card_text(header, key) for key in ("TYPE", "DESC", "LEVEL"))
    return product_of(kind, description, level, path, unit)


def stated_provenance(header: fits.Header, product: Product) -> Provenance:
    """From the archive's cards, or from those of the surveys that Scanamorphos reduced."""
    speed = card_text(header, "VSCAN", *_hipe_keys(header, "mapScanSpeed|mapScanRate"))
    modes = " ".join(card_text(header, key) for key in _MODE_KEYS).strip().lower()
    speed_arcsec_s = pacs.SPEEDS_ARCSEC_S.get(speed.lower()) or _number(speed) or 0
    drop = card_number(header, "PIXFRAC")
    return Provenance(
        instrument=card_text(header, *vocabulary.INSTRUMENT_KEYS),
        speed_arcsec_s=speed_arcsec_s if 0 < speed_arcsec_s < _FASTEST_ARCSEC_S else None,
        parallel="parallel" in modes if modes else None,
        on_planck_level=card_text(header, "TYPE").upper() == "PXMP"
        or bool(_hipe_keys(header, "zPointOffset")),
        position_angle_deg=None if product.is_mosaic else card_number(header, "POSANGLE"),
        drop=drop if drop is not None and 0 <= drop <= 1 else None,
        high_pass=product.is_high_pass,
    )


def stated_instrument(header: fits.Header) -> str:
    """In capitals and digits alone: the instrument, or else the telescope, or ""."""
    name = re.sub("[^A-Z0-9]", "", card_text(header, *vocabulary.INSTRUMENT_KEYS).upper())
    known = re.fullmatch("(?:HERSCHEL)?(SPIRE|PACS).*|(HERSCHEL).*", name)
    return known[1] or known[2] if known else name


def stated_band(header: fits.Header) -> str:
    """A Herschel band's name, or a label fit for a file name, such as "850um", or ""."""
    instrument = stated_instrument(header)
    names = [name for key in vocabulary.BAND_KEYS if (name := card_text(header, key))]
    if instrument == "PACS":
        by_colour = {band.colour: name for name, band in pacs.BANDS.items()}
        names = [by_colour.get(name.upper(), name) for name in names]
    first, *others = (_wavelength(header, key) for key in vocabulary.WAVELENGTH_KEYS)
    described = [card_text(header, key) for key in ("DESC", "INSTRUME")]
    labels = [spelt(each, instrument) for each in (first, *names, *others, *described)]
    label = next(filter(wavelength_um, labels), names[0] if names else _frequency(header))
    in_instrument = card_text(header, "INSTRUME", "INSTRMNT")
    telescope = card_text(header, "TELESCOP")
    if band := spire_band(telescope, in_instrument, [*names, label], wavelength_um(label)):
        return band
    if label in BANDS:  # another instrument's array of the same name
        label = f"{in_instrument}-{label}"
    return re.sub(r"[^A-Za-z0-9.+-]+", "_", label).strip("_.+-")


def stated_obs_ids(header: fits.Header) -> frozenset[int]:
    """The observations that went into the image, under any of the cards that list them."""
    keys = _hipe_keys(header, _OBS_ID_KEY)
    words = (word for key in keys for word in re.split(r"[\s,;]+", card_text(header, key)))
    return frozenset(int(word) for word in words if word.isdecimal()) - {0}


def _hipe_keys(header: fits.Header, pattern: str) -> list[str]:
    """The keywords with such a name. HIPE keeps the long name of KEYWORD in `key.KEYWORD`."""
    names = {key: key for key in header}
    aliases = {key[4:]: card_text(header, key) for key in header if key.lower().startswith("key.")}
    found = (*names.items(), *aliases.items())
    return [key for key, name in found if re.fullmatch(pattern, name, re.IGNORECASE)]


def _wavelength(header: fits.Header, key: str) -> str:
    """As a label."""
    if (value := card_number(header, key)) is None:
        return card_text(header, key)
    factor = unit_ratio(card_text(header, "WAVEUNIT"), "um") or _comment_unit(header, key, "um")
    value *= 1e6 if factor == 1 and value < _SHORTEST_UM else factor
    return f"{value:.5g}um" if value > 0 else ""


def _frequency(header: fits.Header) -> str:
    """As a label: that of the image's plane, or else of a card."""
    axes = [n for n in (3, 4) if card_text(header, f"CTYPE{n}").startswith("FREQ")]
    for key in [f"CRVAL{n}" for n in axes] + list(vocabulary.FREQUENCY_KEYS):
        if (value := card_number(header, key) or 0) > 0:
            value *= _comment_unit(header, key, "Hz")
            return f"{value if value < _LOWEST_HZ else value / 1e9:.5g}GHz"
    return ""


def _beam_in_own_frame(header: fits.Header) -> StatedBeam | None:
    major, minor = (
        (card_number(header, key) or 0) * _comment_unit(header, key, "deg") * 3600
        for key in ("BMAJ", "BMIN")
    )
    if major > 0:
        source = ", ".join(key for key in ("BMAJ", "BMIN", "BPA") if key in header)
        angle_deg = card_number(header, "BPA") or 0.0
        return StatedBeam(major, minor if minor > 0 else major, angle_deg, source)
    for line in reversed(list(header.get("HISTORY", []))):
        if found := _AIPS_BEAM.search(line):
            major_deg, minor_deg, angle_deg = (_number(each or "") or 0 for each in found.groups())
            if major_deg > 0 and minor_deg > 0:
                return StatedBeam(3600 * major_deg, 3600 * minor_deg, angle_deg, "AIPS HISTORY")
    return None


def _comment_unit(header: fits.Header, key: str, usual: str) -> float:
    """What brings a card to its usual unit, if its comment opens with another: "[arcsec] ..."."""
    comment = header.comments[key] if key in header else ""
    found = re.search(r"^\[(.+?)\]|^(\w+)$|\bin (\w+)$|[\[(](\w+)[\])]$", comment.strip())
    return (found and unit_ratio(found[found.lastindex or 0], usual)) or 1.0


def _number(text: str) -> float | None:
    try:
        value = float(text.upper().replace("D", "E"))
    except ValueError:
        return None
    return value if np.isfinite(value) else None
