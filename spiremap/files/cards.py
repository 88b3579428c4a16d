"""The primary header of a result: what was observed, the settings and the diagnostics.

FITS cards hold no NaN, no None and only short ASCII text, so these are for people and their
scripts to read; the exact values are in the file's `record` table.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

from astropy.io import fits

from spiremap._version import __version__
from spiremap.spire.bands import BANDS

FORMAT_KEYWORD = "SPMAPFMT"
FORMAT_VERSION = 1

_CARD_LENGTH = 80
_SETTING_CARDS = {
    "target": ("OBJECT", "target"),
    "obs_ids": ("OBS_IDS", "observations mapped"),
    "beam": ("BEAM", "beam model"),
    "prior": ("PRIOR", "prior on the sky"),
    "noise": ("NOISE", "noise model"),
    "offsets": ("OFFSETS", "offset model"),
    "quick": ("QUICK", "hyperparameters held at their fitted values"),
    "seed": ("SEED", "random seed"),
    "zero_level": ("ZEROLEV", "zero-level convention"),
}
_DIAGNOSTIC_CARDS = {
    "converged": ("CONVERGD", "the chains met the stopping rule"),
    "min_ess": ("MINESS", "smallest effective sample size"),
    "max_rhat": ("MAXRHAT", "largest split R-hat"),
    "glitches": ("GLITCHES", "unflagged glitches found"),
    "samples": ("SAMPLES", "samples used"),
    "resolution_arcsec": ("RESOLUTN", "[arcsec] resolution reached"),
}


def primary_header(
    band: str, settings: Mapping[str, Any], diagnostics: Mapping[str, Any]
) -> fits.Header:
    """Return cards that any FITS reader accepts, whatever the keys and values are."""
    header = fits.Header()
    header[FORMAT_KEYWORD] = FORMAT_VERSION, "spiremap format version"
    header["CREATOR"] = f"spiremap {__version__}"
    header["LONGSTRN"] = "OGIP 1.0", "long strings go on in CONTINUE cards"
    header["TELESCOP"] = "Herschel Space Observatory"
    header["INSTRUME"] = "SPIRE"
    header.append(_card("DETECTOR", band, "band"))
    if band in BANDS:
        header["WAVELNTH"] = float(BANDS[band].wavelength_um), "[um] wavelength"
        header["BEAMAREA"] = BANDS[band].beam_area_arcsec2, "[arcsec2] the pipeline's beam area"
    observations = re.findall(r"[0-9]{1,18}", str(settings.get("obs_ids", "")))
    if observations:
        header["OBS_ID"] = int(observations[0]), "first observation mapped"
    for prefix, values, known in (
        ("SET", settings, _SETTING_CARDS),
        ("DIAG", diagnostics, _DIAGNOSTIC_CARDS),
    ):
        for key, value in values.items():
            if key in known:
                header.append(_card(known[key][0], value, known[key][1]))
                continue
            keyword = f"{prefix} {re.sub('[^A-Za-z0-9_]', '_', key)[:32].upper() or '_'}"
            if keyword not in header:
                header.append(_hierarch_card(keyword, value))
    header.add_comment("SET: settings. DIAG: diagnostics. Exact values: extension 'record'.")
    return header


def _card_value(value: Any) -> bool | int | float | str:
    if isinstance(value, int) and abs(value) < 2**64:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return re.sub("[^ -~]", lambda found: ascii(found[0])[1:-1].strip(), str(value))


def _card(keyword: str, value: Any, comment: str) -> fits.Card:
    value = _card_value(str(value or "") if keyword == "OBJECT" else value)
    if not isinstance(value, str):
        return fits.Card(keyword, value, comment)
    length = len(f"KEYWORD_= '{value:18}'") + value.count("'")
    if length > _CARD_LENGTH:
        # astropy may split a doubled quote between two CONTINUE cards, which is not legal.
        lines = re.findall(f".{{{_CARD_LENGTH}}}", fits.Card(keyword, value).image)
        is_split = any(line.count("'") % 2 for line in lines)
        return fits.Card(keyword, value.replace("'", r"\x27") if is_split else value)
    fits_on_card = length + len(f" / {comment}") <= _CARD_LENGTH
    return fits.Card(keyword, value, comment if fits_on_card else "")


def _hierarch_card(keyword: str, value: Any) -> fits.Card:
    value = _card_value(value)
    if isinstance(value, str):
        # Few readers continue a HIERARCH card, so its text is cut to one line, keeping the end.
        room = _CARD_LENGTH - len(f"HIERARCH {keyword} = ''")
        if len(value) + value.count("'") > room:
            value = "..." + value.replace("'", r"\x27")[3 - room :]
    return fits.Card(f"HIERARCH {keyword}", value)
