"""A result as a FITS file, laid out like the archive's Level-2 maps (see docs/output.md)."""

import gzip
import json
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_safe

from spiremap.core.errors import InputError, warn
from spiremap.files.atomic import atomic_write
from spiremap.files.cards import (
    FORMAT_KEYWORD,
    FORMAT_VERSION,
    Scalar,
    beam_cards,
    primary_header,
    unit_value,
)
from spiremap.files.images.image import open_fits

CHAIN_UNITS = {
    "gamma_x": "sr2/MJy2",
    "gamma_n": "beam2/Jy2",
    "eta": "arcsec/m",
    "time_constant": "s",
    "knee": "Hz",
}
_SKY_UNIT, _DATA_UNIT = "MJy/sr", "Jy/beam"  # unless the settings name others
_WCSHDO_SIP = 0x80000  # the flag that keeps SIP distortions, which astropy.wcs does not export
_MAPS = ("image", "error", "coverage", "naive")
_ARRAYS = (*_MAPS, "diffuse", "draws", "offsets", "residual", "half_difference", "resolution")
_TABLES = ("sources", "detectors", "legs", "observations", "dropped", "tiles")
_AT_RESOLUTION = ("image", "error", "diffuse", "draws")
_LABEL_LENGTH = 48  # of a column's name, which leaves room on its card to make it unique
_REQUIRED = (*_MAPS, "chains", "detectors", "record")


def carried_unit(settings: Mapping[str, Scalar]) -> str | None:
    """Return the input's unit if it could not become MJy/sr; it may be empty."""
    unit = settings.get("sky_unit")
    return None if unit in (None, _SKY_UNIT) else str(unit)


def data_unit(settings: Mapping[str, Scalar]) -> str:
    """Return the unit of the noise and the offsets."""
    unit = settings.get("data_unit")
    return _DATA_UNIT if unit is None else str(unit)


def chain_units(settings: Mapping[str, Scalar]) -> dict[str, str]:
    """Return the parameters' units: gamma_x is per sky unit squared, gamma_n per data unit's."""
    carried = carried_unit(settings)
    return CHAIN_UNITS | {
        "gamma_x": _inverse_square(_SKY_UNIT if carried is None else carried),
        "gamma_n": _inverse_square(data_unit(settings)),
    }


def write_map(
    path: str | os.PathLike[str],
    fields: Mapping[str, Any],
    verdict: tuple[str, str],
    overwrite: bool = False,
) -> None:
    """Write the fields of a `Result`, atomically; a name ending in .gz is compressed."""
    hdus = _to_hdus(fields, verdict)
    with atomic_write(path, overwrite) as file:
        if os.fspath(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as zipped:
                hdus.writeto(zipped)
        else:
            hdus.writeto(file)


def read_map(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields that `write_map` stored, or raise `InputError`."""
    with open_fits(path, do_not_scale_image_data=False) as hdus:
        _check_format(path, hdus)
        for hdu in hdus:  # astropy answers 0 for a sum that is wrong, and 2 if there is none
            name = hdu.name.lower()
            if not hdu.verify_datasum():
                raise InputError(f"{path}: is corrupt or edited: {name} fails its checksum")
            if not hdu.verify_checksum():
                warn(f"{path}: the header of {name} has changed since it was written")
        return _from_hdus(hdus)


def _check_format(path: str | os.PathLike[str], hdus: fits.HDUList) -> None:
    version = hdus[0].header.get(FORMAT_KEYWORD)
    if not isinstance(version, int):
        raise InputError(f"{path}: not a spiremap result (no {FORMAT_KEYWORD} in its header)")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version} and this spiremap reads up to "
            f"{FORMAT_VERSION}; upgrade spiremap"
        )
    missing = [name for name in _REQUIRED if name not in hdus]
    if missing:
        raise InputError(f"{path}: cut short or edited: no extension {', '.join(missing)}")


def _to_hdus(fields: Mapping[str, Any], verdict: tuple[str, str]) -> fits.HDUList:
    tables = {name: fields[name] for name in _TABLES if fields[name] is not None}
    tables["chains"] = _chains_table(fields["chains"])
    if fields["draw_index"] is not None:
        tables["draw_index"] = Table(np.asarray(fields["draw_index"]), names=("chain", "draw"))
    record = {
        "result": {"band": fields["band"], "unit": fields["unit"]},
        "settings": fields["settings"],
        "diagnostics": fields["diagnostics"],
        "columns": {name: table.colnames for name, table in tables.items()},
    }
    record = json.loads(json.dumps(record, default=_plain))

    grid = fields["wcs"].to_header(relax=WCSHDO_safe | _WCSHDO_SIP | WCSHDO_P17)
    settings = record["settings"]
    header = primary_header(fields["band"], settings, record["diagnostics"], verdict)
    hdus = fits.HDUList([fits.PrimaryHDU(header=header)])

    def add(name: str, hdu: fits.ImageHDU | fits.BinTableHDU) -> None:
        hdu.header["EXTNAME"] = name  # in lower case, as in the archive
        hdus.append(hdu)

    units = {"coverage": "1", "half_difference": "1", "offsets": data_unit(settings)}
    units["resolution"] = "arcsec"
    for name in _ARRAYS:
        if fields[name] is not None:
            hdu = fits.ImageHDU(np.asarray(fields[name]), None if name == "offsets" else grid)
            if unit := units.get(name, fields["unit"]):
                hdu.header["BUNIT"] = unit_value(unit)
            if name in _AT_RESOLUTION:
                hdu.header.extend(beam_cards(settings))
            add(name, hdu)
    for name, table in tables.items():
        add(name, _table_hdu(table, column_units(settings).get(name, {})))
    # Last, so that a file cut anywhere is seen to be.
    add("record", _record_hdu(record))
    for each in hdus:
        each.add_checksum(when="checksum")  # with no time in it, one result gives one file
    return hdus


def _from_hdus(hdus: fits.HDUList) -> dict[str, Any]:
    record: dict[str, dict[str, Any]] = {"settings": {}, "diagnostics": {}}
    for group, name, value in hdus["record"].data:
        record.setdefault(group, {})[json.loads(name)] = json.loads(value)
    fields = {name: _native(hdus[name].data) if name in hdus else None for name in _ARRAYS}
    tables = {
        name: _read_table(hdus[name], columns)
        for name, columns in record["columns"].items()
        if name in hdus
    }
    chains, index = tables["chains"], tables.get("draw_index")
    n_chains = len(np.unique(chains["chain"]))
    return {
        **fields,
        "band": record["result"]["band"],
        "unit": record["result"]["unit"],
        "wcs": WCS(hdus["image"].header),
        "chains": {
            name: np.array(chains[name]).reshape(n_chains, -1) for name in chains.colnames[2:]
        },
        **{name: tables.get(name) for name in _TABLES},
        "draw_index": None if index is None else np.column_stack([index["chain"], index["draw"]]),
        "settings": record["settings"],
        "diagnostics": record["diagnostics"],
    }


def column_units(settings: Mapping[str, Scalar]) -> dict[str, dict[str, str]]:
    """Return the units of each table's columns."""
    carried = carried_unit(settings)
    flux = "Jy" if carried is None else f"{carried} arcsec2".strip()
    if carried and (parsed := _parsed(carried)) is not None:  # "K/beam arcsec2" would be misread
        flux = (parsed * u.arcsec**2).to_string()
    shifts = dict.fromkeys(("shift_north", "shift_east", "shift_error"), "arcsec")
    return {
        "chains": chain_units(settings),
        "detectors": dict.fromkeys(("noise", "noise_error", "offset"), data_unit(settings))
        | shifts
        | {"excess_shift": "arcsec", "smear": "arcsec", "major_axis": "deg"},
        "legs": shifts,
        "tiles": chain_units(settings),
        "observations": shifts | {"major_axis": "deg"},
        "dropped": {"start": "s", "end": "s", "ra": "deg", "dec": "deg"},
        "sources": dict.fromkeys(("ra", "dec"), "deg")
        | dict.fromkeys(("ra_error", "dec_error"), "arcsec")
        | dict.fromkeys(("flux", "flux_error"), flux),
    }


def _inverse_square(unit: str) -> str:
    if simple := re.fullmatch("([A-Za-z_]+)(?:/([A-Za-z]+))?", unit):
        return f"{simple[2]}2/{simple[1]}2" if simple[2] else f"1/{unit}2"
    parsed = _parsed(unit)
    return f"1/({unit})2" if parsed is None else (parsed**-2).to_string()


def _parsed(text: str) -> u.UnitBase | None:
    """The unit, if astropy knows it and FITS can spell it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            unit = u.Unit(text)
            unit.to_string("fits")
        except (ValueError, TypeError):
            return None
    return unit if isinstance(unit, u.UnitBase) else None


def _plain(value: object) -> object:
    """Turn NumPy and JAX values into Python's, and anything else into text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _native(data: np.ndarray) -> np.ndarray:
    """FITS is big-endian, which JAX and pandas refuse."""
    return np.asarray(data, dtype=data.dtype.newbyteorder("="))


def _chains_table(chains: Mapping[str, np.ndarray]) -> Table:
    index = np.indices(np.shape(next(iter(chains.values()))), dtype=np.int32)
    columns = [*index.reshape(2, -1), *(np.ravel(values) for values in chains.values())]
    return Table(columns, names=("chain", "draw", *chains))


def _record_hdu(record: Mapping[str, Mapping[str, object]]) -> fits.BinTableHDU:
    rows = [
        (group, json.dumps(name), json.dumps(value))
        for group, values in record.items()
        for name, value in values.items()
    ]
    return fits.table_to_hdu(Table(rows=rows, names=("group", "name", "value")))


def _table_hdu(table: Table, default_units: Mapping[str, str]) -> fits.BinTableHDU:
    """Make names and text legal FITS; `_read_table` undoes it."""
    legal, units = Table(), []
    for name in table.colnames:
        values = np.asarray(table[name])
        if values.dtype.kind in "UO":
            escaped = [str(text).encode("unicode_escape") for text in values]
            values = np.array([re.sub(rb" $", rb"\\x20", text) for text in escaped], dtype="S")
        label = re.sub("[^A-Za-z0-9_]", "_", name)[:_LABEL_LENGTH] or "_"
        while label.lower() in map(str.lower, legal.colnames):
            label += "_"
        legal[label] = values
        units.append(str(table[name].unit or "") or default_units.get(name, ""))
    hdu = fits.table_to_hdu(legal)
    # Set as text, because a carried unit may be one that astropy would drop or refuse.
    for column, text in zip(hdu.columns, units, strict=True):
        if text:
            parsed = _parsed(text)
            column.unit = unit_value(text if parsed is None else parsed.to_string("fits"))
    return hdu


def _read_table(hdu: fits.BinTableHDU, names: list[str]) -> Table:
    table = Table()
    for index, name in enumerate(names):
        values = hdu.data.field(index)
        if values.dtype.kind in "US":
            texts = [text.encode().decode("unicode_escape") for text in values]
            values = np.array(texts, dtype=str)
        table[name] = Column(_native(values), unit=hdu.columns[index].unit or None)
    return table
