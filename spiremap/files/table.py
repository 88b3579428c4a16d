"""Any telescope's timelines, from a table with one row per sample."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy import units as u
from astropy.coordinates import FK4, FK5, Angle, SkyCoord
from astropy.io import fits
from astropy.table import Column, Table
from astropy.time import Time

from spiremap.core.errors import InputError
from spiremap.core.units import unit_name, unit_ratio
from spiremap.data.rows import Rows, legs_of
from spiremap.data.screening import Candidate
from spiremap.data.timelines import Timelines, assemble, signal_unit
from spiremap.files.discover import NotUsable
from spiremap.files.images.header import card_text, readable_cards, stated_band, stated_instrument
from spiremap.files.images.wcs_cards import stated_frame
from spiremap.files.text_table import read_text_table

REQUIRED = ("time", "ra", "dec", "signal")
OPTIONAL = ("leg", "detector", "flag")

_SYNONYMS = {"flags": "flag"}
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[\[(](.*)[\])])?", re.DOTALL)
_MISSING = ("", "-", "--", "na", "n/a", "nan", "null", "none")
_TRUTH = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(
    ("false", "f", "no", "n"), "0"
)


@dataclass(frozen=True, eq=False)
class TableFile:
    """The samples of one file; the signal is in `unit`, as it was stated."""

    rows: Rows
    unit: str
    band: str
    instrument: str
    target: str
    origin: str


def read_fits_table(hdus: fits.HDUList, label: str) -> TableFile | None:
    """The first table that has the columns of timelines, or None."""
    for hdu in hdus:
        if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU) or hdu.is_image:
            continue
        # By its cards, as astropy fails on the columns of some tables that we have no use for.
        header = readable_cards(hdu.header)
        if _nearly_timelines(map(str, header["TTYPE*"].values())):
            hdu.header = header.copy()  # astropy would stop at any malformed card
            header.extend(readable_cards(hdus[0].header), unique=True)
            table = Table.read(hdu, unit_parse_strict="silent")
            # As written: astropy would take "MJY" or "S" for other units, or for none.
            units = {column.name: str(column.unit or "") for column in hdu.columns}
            return _samples(table, units, header, label)
    return None


def read_text(content: bytes, label: str) -> TableFile | None:
    """The table of an ECSV or CSV file, or None if it has not the columns of timelines."""
    table = read_text_table(content, label, _nearly_timelines)
    if table is None or not _nearly_timelines(table.colnames):
        return None
    units = {name: str(getattr(table[name], "unit", None) or "") for name in table.colnames}
    return _samples(table, units, readable_cards(table.meta), label)


def timelines_of(band: str, tables: Sequence[TableFile], source: str) -> Timelines:
    """The timelines in tables of one band. A table given twice counts once."""
    unit = signal_unit(tables[0].unit, band)[1]
    distinct: dict[bytes, tuple[list[Candidate], Counter[str]]] = {}
    spelling = _one_spelling(np.concatenate([np.unique(table.rows.detector) for table in tables]))
    for table in tables:
        factor, own_unit = signal_unit(table.unit, band)
        if own_unit != unit:
            raise InputError(
                f"{table.origin}: is in {own_unit or 'no unit'} and {tables[0].origin} in "
                f"{unit or 'no unit'}; bring them to one unit, or map each on its own"
            )
        names, index = np.unique(table.rows.detector, return_inverse=True)
        detector = np.array([spelling[name] for name in names])[index]
        rows = table.rows._replace(signal=factor * table.rows.signal, detector=detector)
        legs, lost = legs_of(rows, table.origin)
        distinct[_digest(legs)] = legs, lost
    parts = [distinct[key] for key in sorted(distinct)]
    legs = sorted((leg for own, _ in parts for leg in own), key=lambda leg: leg.time_s[0])
    for _, lost in parts:
        legs[0].dropped += lost
    target = ", ".join(sorted({table.target for table in tables} - {""}))
    return replace(assemble(band, legs, source=source, target=target), unit=unit)


def _one_spelling(names: Iterable[str]) -> dict[str, str]:
    """Names that differ only in case or in Unicode form are one detector's."""
    keys = {name: unicodedata.normalize("NFKC", name).casefold() for name in names}
    first = {keys[name]: name for name in sorted(keys, reverse=True)}
    return {name: unicodedata.normalize("NFC", first[key]) for name, key in keys.items()}


def _digest(legs: Sequence[Candidate]) -> bytes:
    digest = hashlib.sha256()
    for leg in legs:
        for array in (leg.time_s, leg.signal_jy_beam, leg.ra_deg, leg.dec_deg):
            digest.update(array.tobytes())
    return digest.digest()


def _name_and_unit(heading: str) -> tuple[str, str]:
    """A column's name in lower case, and the unit in a heading such as "RA [deg]"."""
    found = _NAME_AND_UNIT.fullmatch(heading.strip())
    assert found is not None  # the pattern matches any text
    return _SYNONYMS.get(found[1].lower(), found[1].lower()), found[2] or ""


def _nearly_timelines(headings: Iterable[str]) -> bool:
    """Whether at most one required column is missing; the user is then told which one."""
    return len({_name_and_unit(each)[0] for each in headings} & set(REQUIRED)) >= len(REQUIRED) - 1


def _samples(table: Table, units: dict[str, str], header: fits.Header, label: str) -> TableFile:
    columns, stated = {}, {}
    for heading in table.colnames:
        name, unit = _name_and_unit(heading)
        # astropy renames the second of two columns in text with one name.
        if name in (*REQUIRED, *OPTIONAL) and (name in columns or f"{heading}_1" in table.colnames):
            raise InputError(f"{label}: has two columns named {name}; remove one")
        columns[name], stated[name] = table[heading], units.get(heading) or unit
    if missing := [name for name in REQUIRED if name not in columns]:
        raise NotUsable(
            f"{label}: has no column {missing[0]}; timelines need {', '.join(REQUIRED)}"
        )
    if not len(table):
        raise InputError(f"{label}: the table has no rows")
    decimal_comma = bool(table.meta.get("decimal comma"))

    def numbers(name: str, unit: str | None = None) -> np.ndarray:
        given = stated[name]
        if unit and (values := _other_notation(columns[name], name, label)) is not None:
            return values
        factor = unit_ratio(given, unit) or unit_ratio(given.lower(), unit) if unit and given else 1
        if name == "ra" and given.lower() in ("h", "hour", "hours"):
            factor = 15
        if factor is None:
            raise InputError(f"{label}: {name} is in {given!r}, which cannot become {unit}")
        return factor * _numbers(columns[name], name, decimal_comma, label)

    ra_deg, dec_deg = _in_icrs(numbers("ra", "deg"), numbers("dec", "deg"), header, label)
    # An empty cell raises no flag.
    flagged = (
        np.nan_to_num(numbers("flag")) != 0 if "flag" in columns else np.zeros(len(table), bool)
    )
    detector, leg = (
        _labels(columns[name], name, label) if name in columns else None
        for name in ("detector", "leg")
    )
    detector = np.full(len(table), "A1") if detector is None else detector
    rows = Rows(numbers("time", "s"), ra_deg, dec_deg, numbers("signal"), flagged, detector, leg)
    unit, target = unit_name(stated["signal"]), card_text(header, "OBJECT")
    return TableFile(rows, unit, stated_band(header), stated_instrument(header), target, label)


def _texts(column: Column) -> np.ndarray:
    """(rows,) str without padding; empty where masked."""
    values = np.asarray(column)
    values = np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values.astype(str)
    return np.where(np.ma.getmaskarray(column), "", np.char.strip(values))


def _labels(column: Column, name: str, label: str) -> np.ndarray:
    if np.ndim(column) != 1:
        raise InputError(f"{label}: column {name} is not one value per row; give each its own row")
    texts = _texts(column)
    if (texts == "").any() and (texts != "").any():
        raise InputError(f"{label}: row {np.argmax(texts == '') + 1} has no {name}; fill it in")
    return texts


def _numbers(column: Column, name: str, decimal_comma: bool, label: str) -> np.ndarray:
    """(rows,) float64, NaN where a value is missing."""
    values = np.asarray(column)
    if name == "flag" and values.ndim == 2 and values.dtype.kind == "b":  # FITS's array of bits
        return values.sum(axis=1, dtype=np.float64)
    if values.ndim != 1 or values.dtype.kind == "c":
        raise InputError(f"{label}: column {name} is not one number per row; give each its own row")
    if values.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(column), np.nan, values.astype(np.float64))
    texts = _texts(column).tolist()
    decimal_comma = decimal_comma and not any("." in text for text in texts)
    numbers = np.empty(len(texts))
    for row, written in enumerate(texts):
        text = unicodedata.normalize("NFKC", written).lower().replace("\u2212", "-")
        text = _TRUTH.get(text, text) if name == "flag" else text
        text = text.replace(",", ".") if decimal_comma else text
        try:
            numbers[row] = np.nan if text in _MISSING or text[0] == "#" else float(text)
        except ValueError:
            raise InputError(
                f"{label}: {name} is {written!r} in row {row + 1}; write a plain number, "
                "such as 1234.5"
            ) from None
    return numbers


def _other_notation(column: Column | Time, name: str, label: str) -> np.ndarray | None:
    """Seconds from dates, or degrees from sexagesimal text; None if the column is neither."""
    if isinstance(column, Time):
        return np.ma.filled(column.unix_tai, np.nan)
    if name == "time" and np.shape(column)[1:] == (2,):  # astropy's two-part Julian date
        days, fractions = np.asarray(column, np.float64).T
        return u.day.to(u.s, days - Time("J2000").jd + fractions)
    if np.ndim(column) != 1 or np.asarray(column).dtype.kind not in "SU":
        return None
    texts = _texts(column)
    given = texts != ""
    first, values = texts[np.argmax(given)], np.full(len(texts), np.nan)
    try:
        if name == "time" and re.match(r"[0-9]{4}-[0-9]{2}-", first):
            dates = np.char.rstrip(texts[given], "Z").astype("datetime64[ns]")
            values[given] = dates.astype(np.int64) / 1e9
        elif name != "time" and re.match(r"[-+]?[0-9]+[:hd][0-9]+[:m]", first):
            values[given] = Angle(texts[given], "hourangle" if name == "ra" else "deg").deg
        else:
            return None
    except ValueError:
        raise InputError(f"{label}: not every {name} is written like {str(first)!r}") from None
    return values


def _in_icrs(
    ra_deg: np.ndarray, dec_deg: np.ndarray, header: fits.Header, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Positions are ICRS, which J2000 equals to 0.03 arcsec, unless the header says otherwise."""
    system, equinox = stated_frame(header)
    if system == "ICRS" or system in ("", "FK5") and equinox in (None, 2000):
        return ra_deg, dec_deg
    if system not in ("", "FK4", "FK5"):
        raise InputError(f"{label}: its frame ({system}) is unknown; give ICRS positions")
    is_fk4 = system == "FK4" or not system and equinox == 1950
    frame = FK4(equinox=f"B{equinox or 1950}") if is_fk4 else FK5(equinox=f"J{equinox}")
    dec_deg = np.where(abs(dec_deg) <= 90, dec_deg, np.nan)
    sky = SkyCoord(ra_deg, dec_deg, unit="deg", frame=frame).icrs
    return sky.ra.deg, sky.dec.deg
