"""The primary header of a result: what was observed, the settings and the diagnostics.

FITS cards hold no NaN, no None and only short ASCII text, so these are for people and their
scripts to read; the exact values are in the file's `record` table.
"""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real

from astropy.io import fits

from spiremap._version import __version__
from spiremap.spire.bands import BANDS

FORMAT_KEYWORD = "SPMAPFMT"
FORMAT_VERSION = 1

Scalar = str | int | float | bool | None

_KEY_LENGTH = 32  # of a HIERARCH name, which leaves room on its card for any float
_UNIT_LENGTH = 50  # fitsverify crashes when a column's name and unit together fill a card
_SETTING_CARDS = {
    "target": ("OBJECT", "target"),
    "date_obs": ("DATE-OBS", "start of the first observation"),
    "obs_ids": ("OBS_IDS", "observations mapped"),
    "input": ("INPUT", "kind of data"),
    "input_unit": ("INUNIT", "unit taken for the input"),
    "unit_source": ("UNITSRC", "where the input's unit came from"),
    "data_unit": ("DATAUNIT", "unit of the noise and offsets"),
    "sky_unit": ("SKYUNIT", "unit in which the sky was inferred"),
    "beam": ("BEAM", "beam model of the input"),
    "beam_source": ("BEAMSRC", "where the input's beam came from"),
    "noise_source": ("NOISESRC", "where the noise of each pixel came from"),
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
    "max_rhat": ("MAXRHAT", "largest R-hat"),
    "glitches": ("GLITCHES", "unflagged outliers found"),
    "samples": ("SAMPLES", "samples or input pixels used"),
    "resolution_arcsec": ("RESOLUTN", "[arcsec] resolution of the map"),
    "data_resolution_arcsec": ("DATARES", "[arcsec] finest beam that faint points have too"),
    "faint_resolution_arcsec": ("FAINTRES", "[arcsec] FWHM of a faint point"),
}


def beam_area_arcsec2(band: str, settings: Mapping[str, Scalar]) -> float | None:
    """Return the area that Jy/beam means in a result: as recorded, else the SPIRE band's."""
    usual = BANDS[band].beam_area_arcsec2 if band in BANDS else None
    return _positive(settings.get("beam_area_arcsec2")) or usual


def wavelength_um(band: str, settings: Mapping[str, Scalar]) -> float | None:
    """Return a result's wavelength: as recorded, else the SPIRE band's."""
    usual = BANDS[band].wavelength_um if band in BANDS else None
    return _positive(settings.get("wavelength_um")) or usual


def is_pacs(settings: Mapping[str, Scalar]) -> bool:
    """Whether a result was made with PACS's beam."""
    return "pacs" in str(settings.get("beam")).split("; ")


def resolution_arcsec(settings: Mapping[str, Scalar]) -> float | None:
    """Return the FWHM of the Gaussian that a result's sky is seen through, if there is one."""
    return _positive(settings.get("resolution"))


def beam_cards(settings: Mapping[str, Scalar]) -> list[fits.Card]:
    """Return BMAJ, BMIN and BPA; none without a resolution, as the map then has no one beam."""
    fwhm_arcsec = resolution_arcsec(settings)
    if fwhm_arcsec is None:
        return []
    return [
        fits.Card("BMAJ", fwhm_arcsec / 3600, "[deg] FWHM of the map's Gaussian beam"),
        fits.Card("BMIN", fwhm_arcsec / 3600, "[deg] the beam is round"),
        fits.Card("BPA", 0.0, "[deg] position angle"),
    ]


def iso_date(text: str) -> str:
    """Return a date in any form that FITS has allowed as it is written today; else ""."""
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    try:
        date = datetime.datetime.fromisoformat(text)
    except ValueError:
        return ""
    if date.tzinfo is not None and datetime.MINYEAR < date.year < datetime.MAXYEAR:
        date = date.replace(tzinfo=None) - (date.utcoffset() or datetime.timedelta())
    return date.replace(tzinfo=None).isoformat() if ":" in text else date.date().isoformat()


def earliest(dates: Iterable[str]) -> str:
    """Return the first of the dates that are given; else ""."""
    return min(filter(None, dates), default="")


def unit_value(unit: str) -> str:
    """Return a unit as the value of one card: few readers continue BUNIT or TUNIT."""
    text = _ascii(unit)
    if len(text) + text.count("'") > _UNIT_LENGTH:
        return text.replace("'", r"\x27")[: _UNIT_LENGTH - 3] + "..."
    return text


def primary_header(
    band: str,
    settings: Mapping[str, Scalar],
    diagnostics: Mapping[str, Scalar],
    verdict: tuple[str, str],
) -> fits.Header:
    """Return cards that any FITS reader accepts, whatever the keys and values are.

    The `verdict` is a grade and its reason.
    """
    header = fits.Header()
    header[FORMAT_KEYWORD] = FORMAT_VERSION, "spiremap format version"
    header["CREATOR"] = f"spiremap {__version__}"
    header["LONGSTRN"] = "OGIP 1.0", "long strings go on in CONTINUE cards"
    header["VERDICT"] = verdict[0], "good, poor or unknown"
    header.append(_card("VERDWHY", verdict[1], ""))
    if band in BANDS or is_pacs(settings):
        header["TELESCOP"] = "Herschel Space Observatory"
        header["INSTRUME"] = "SPIRE" if band in BANDS else "PACS"
    if band:
        header.append(_card("DETECTOR", band, "band"))
    if wavelength := wavelength_um(band, settings):
        header["WAVELNTH"] = wavelength, "[um] wavelength"
    if area := beam_area_arcsec2(band, settings):
        header["BEAMAREA"] = area, "[arcsec2] the area that Jy/beam means here"
    # Here too, because radio_beam reads only this header when it is given a file's name.
    header.extend(beam_cards(settings))
    observations = re.findall(r"[0-9]{1,18}", str(settings.get("obs_ids", "")))
    if observations:
        header["OBS_ID"] = int(observations[0]), "first observation mapped"
    for prefix, values, known in (
        ("SET", settings, _SETTING_CARDS),
        ("DIAG", diagnostics, _DIAGNOSTIC_CARDS),
    ):
        for key, value in values.items():
            if key == "date_obs":
                value = iso_date(str(value))
                if not value:
                    continue
            if key in known:
                header.append(_card(known[key][0], value, known[key][1]))
                continue
            keyword = f"{prefix} {re.sub('[^A-Za-z0-9_]', '_', key)[:_KEY_LENGTH].upper() or '_'}"
            if keyword not in header:
                header.append(_hierarch_card(keyword, value))
    header.add_comment("SET: settings. DIAG: diagnostics. Exact values: extension 'record'.")
    return header


def _positive(value: Scalar) -> float | None:
    return float(value) if isinstance(value, Real) and 0 < float(value) < math.inf else None


def _ascii(text: str) -> str:
    return re.sub("[^ -~]", lambda found: ascii(found[0])[1:-1].strip(), text)


def _card_value(value: Scalar) -> bool | int | float | str:
    if isinstance(value, int) and abs(value) < 2**64:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return _ascii(str(value))


def _card(keyword: str, value: Scalar, comment: str) -> fits.Card:
    value = _card_value(str(value or "") if keyword == "OBJECT" else value)
    if not isinstance(value, str):
        return fits.Card(keyword, value, comment)
    length = len(f"KEYWORD_= '{value:18}'") + value.count("'")
    if length > fits.Card.length:
        # astropy may split a doubled quote between two CONTINUE cards, which is not legal.
        lines = re.findall(f".{{{fits.Card.length}}}", fits.Card(keyword, value).image)
        is_split = any(line.count("'") % 2 for line in lines)
        return fits.Card(keyword, value.replace("'", r"\x27") if is_split else value)
    fits_on_card = length + len(f" / {comment}") <= fits.Card.length
    return fits.Card(keyword, value, comment if fits_on_card else "")


def _hierarch_card(keyword: str, value: Scalar) -> fits.Card:
    value = _card_value(value)
    if isinstance(value, str):
        # Few readers continue a HIERARCH card, so its text is cut to one line, keeping the end.
        room = fits.Card.length - len(f"HIERARCH {keyword} = ''")
        if len(value) + value.count("'") > room:
            value = "..." + value.replace("'", r"\x27")[3 - room :]
    return fits.Card(f"HIERARCH {keyword}", value)
