"""The cards of an image's two axes, cleared of the old and odd forms that mislead wcslib."""

import re

import numpy as np
from astropy.io import fits

from spiremap.core.errors import InputError, warn
from spiremap.core.units import unit_name
from spiremap.files.images.header import card_number, card_text

_OF_AXES = re.compile(r"(?:C[A-Z]{4}|P[VS]|(?:PC|CD)0*([0-9])_?)0*([0-9])")
# The Digitized Sky Survey's plate solution. wcslib takes one card for the whole, and dies of text.
_PLATE_NUMBER = r"(AMD[XY]|CNPIX|PPO)[0-9]+|[XY]PIXELSZ|PLT(RA[HMS]|DEC[DMS])"
_PLATE_CARD = re.compile(rf"{_PLATE_NUMBER}|PLTDECSN")
_WHOLE_PLATE = ("AMDX1", "AMDY1", "XPIXELSZ", "YPIXELSZ", "PLTRAH", "PLTDECD")
_NUMERIC_CARD = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[0-9]|(PC|CD|PV)[0-9_]+|L(ON|AT)POLE|PROJP[0-9]"
    rf"|[AB]P?_[0-9]+_[0-9]+|{_PLATE_NUMBER}"
)
# The others' defaults mean no turn and no distortion.
_NEVER_BLANK = re.compile(rf"(CRVAL|CRPIX|CDELT)[0-9]|{_PLATE_NUMBER}")
_GRID_CARD = re.compile(rf"{_NUMERIC_CARD.pattern}|C(TYPE|UNIT)[12]|RADEC?SYS|EQUINOX")
# Alternative systems, counts of axes, and the frame and a plate's name, which are settled apart.
_SET_ASIDE = re.compile(
    r"(C(TYPE|UNIT|RVAL|RPIX|DELT)[0-9]+|(PC|CD|PV|PS)[0-9]+_[0-9]+)[A-Z]|WCSAXES.?|WCSDIM|NAXIS.?"
    r"|RADESYS|RADECSYS|EQUINOX|EPOCH|PLATEID|HISTORY|COMMENT|"
)
_CELESTIAL_TYPE = re.compile(r"(RA|DEC|.LON|.LAT|..LN|..LT)(-.*)?")
_PROJECTED = re.compile(r"^(RA|DEC|.LON|.LAT)[- _]+([A-Z]{3})")  # with any number of dashes
_FIRST_JULIAN_YEAR = 1984  # the FITS standard takes an earlier equinox for FK4


def celestial_axis_numbers(header: fits.Header) -> list[int]:
    """The one-based numbers of the axes that are a longitude or a latitude."""
    return [
        number
        for number in range(1, 10)
        if _CELESTIAL_TYPE.fullmatch(card_text(header, f"CTYPE{number}").upper())
    ]


def grid_cards(
    header: fits.Header, primary: fits.Header, axes: tuple[int, int], label: str
) -> fits.Header:
    """A header for wcslib: the cards of these two axes alone, mended, with the frame stated."""
    header, kept = _last_of_each(header, label), fits.Header({"WCSAXES": max(axes)})
    unreadable, has_plate = [], all(key in header for key in _WHOLE_PLATE)
    if has_plate:
        kept["PLATEID"] = "DSS"  # unless it comes first, wcslib fails or reads unset memory
    for key in header:
        of_axes = _OF_AXES.match(key)
        if of_axes and not {int(n) for n in of_axes.groups() if n} <= set(axes):
            continue
        if _SET_ASIDE.fullmatch(key) or _PLATE_CARD.fullmatch(key) and not has_plate:
            continue
        if key.startswith("CTYPE"):
            text = card_text(header, key).upper()
            kept[key] = _PROJECTED.sub(lambda found: f"{found[1]:-<5}{found[2]}", text)
        elif key.startswith("CUNIT"):
            kept[key] = unit_name(card_text(header, key).lower())
        elif _NUMERIC_CARD.fullmatch(key):
            # wcslib would put its default in the place of a number written as text.
            if (value := card_number(header, key)) is not None:
                kept[key] = value
            elif header[key] != "" or _NEVER_BLANK.fullmatch(key):
                unreadable.append(key)
        elif header[key] != "" and re.fullmatch(r"[A-Z0-9_-]{1,8}(\.[A-Z0-9_.]+)?", key):
            kept.append(header.cards[key], end=True)
    for key in unreadable:
        if not _is_overruled(key, kept):
            raise InputError(f"{label}: {key} = {header[key]!r} is not a number; correct it")
    _check_cd(kept, axes, label)
    system, equinox = _inherited_frame(header, primary)
    if kept.get(f"CTYPE{axes[0]}", "").startswith(("RA", "DEC", "EL")):
        kept.update({"RADESYS": system} if system else {})
        kept.update({"EQUINOX": equinox} if equinox else {})
    return kept


def _last_of_each(header: fits.Header, label: str) -> fits.Header:
    """Keep the last of each repeated card, as astropy's WCS does; its Header gives the first."""
    last = {card.keyword: card for card in header.cards}
    for key, card in last.items():
        if _GRID_CARD.fullmatch(key) and card.value != header[key]:
            warn(f"{label}: {key} is both {header[key]!r} and {card.value!r}; the last is used")
    return fits.Header(list(last.values()))


def _is_overruled(key: str, header: fits.Header) -> bool:
    """Whether a matrix in the header leaves this card unused."""
    pc, cd = (any(header[f"{name}?_?"].values()) for name in ("PC", "CD"))
    return key.startswith("CROTA") and (pc or cd) or key.startswith("CDELT") and cd and not pc


def _check_cd(header: fits.Header, axes: tuple[int, int], label: str) -> None:
    """Refuse a singular CD matrix, or drop an empty one beside CDELT: wcslib would take 1 deg."""
    keys = [f"CD{i}_{j}" for i in axes for j in axes]
    matrix = np.reshape([header.get(key, 0.0) for key in keys], (2, 2))
    if not any(key in header for key in keys) or np.linalg.det(matrix) != 0:
        return
    if matrix.any() or not header.get(f"CDELT{axes[0]}"):
        raise InputError(f"{label}: its CD matrix is singular; correct it, or give CDELT alone")
    for key in keys:
        header.remove(key, ignore_missing=True)


def _inherited_frame(header: fits.Header, primary: fits.Header) -> tuple[str, float | None]:
    """The image's system and equinox, completed from the primary header where the two agree."""
    (system, equinox), (their_system, their_equinox) = map(stated_frame, (header, primary))
    usual_equinox = 1950.0 if their_system.startswith("FK4") else 2000.0
    if not system and equinox in (None, their_equinox or usual_equinox):
        return their_system, equinox or their_equinox
    if their_equinox and not equinox:
        implied = "FK4" if their_equinox < _FIRST_JULIAN_YEAR else "FK5"
        return system, their_equinox if system == (their_system or implied) else None
    return system, equinox


def stated_frame(header: fits.Header) -> tuple[str, float | None]:
    """The reference system, or "", and the equinox in years, or None."""
    system = card_text(header, "RADESYS", "RADECSYS").upper()
    system = {"J2000": "FK5", "B1950": "FK4"}.get(system, system)
    year = re.fullmatch(
        r"[JB]?([0-9]{4}(\.[0-9]*)?)", card_text(header, "EQUINOX", "EPOCH").upper()
    )
    return system, float(year[1]) if year else None
