"""A result's tables, and its record of settings and diagnostics, in FITS with nothing lost."""

import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning

from spiremap.files.cards import unit_value

Groups = dict[str, dict[str, Any]]

_LABEL_LENGTH = 48  # of a column's name, which leaves room on its card to make it unique


def plain(record: Mapping[str, Any]) -> Groups:
    """A copy that JSON can hold: NumPy and JAX values become Python's, and other objects text."""
    text = json.dumps(record, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    return json.loads(text)


def fits_unit(text: str) -> u.UnitBase | None:
    """The unit, if astropy knows it and FITS can spell it."""
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        try:
            unit = u.Unit(text)
            unit.to_string("fits")
        except (ValueError, TypeError):
            return None
    return unit if isinstance(unit, u.UnitBase) else None


def native(data: np.ndarray) -> np.ndarray:
    """The array in native byte order. FITS is big-endian, which JAX and pandas refuse."""
    return np.asarray(data, dtype=data.dtype.newbyteorder("="))


def record_hdu(record: Mapping[str, Mapping[str, object]]) -> fits.BinTableHDU:
    rows = [
        (group, json.dumps(name), json.dumps(value))
        for group, values in record.items()
        for name, value in values.items()
    ]
    return fits.table_to_hdu(Table(rows=rows, names=("group", "name", "value")))


def read_record(hdu: fits.BinTableHDU) -> Groups:
    record: Groups = {"settings": {}, "diagnostics": {}}
    for group, name, value in hdu.data:
        record.setdefault(group, {})[json.loads(name)] = json.loads(value)
    return record


def table_hdu(table: Table, default_units: Mapping[str, str]) -> fits.BinTableHDU:
    """Make names and text legal FITS; `read_table` undoes it."""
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
            parsed = fits_unit(text)
            column.unit = unit_value(text if parsed is None else parsed.to_string("fits"))
    return hdu


def read_table(hdu: fits.BinTableHDU, names: list[str]) -> Table:
    table = Table()
    for index, name in enumerate(names):
        values = hdu.data.field(index)
        if values.dtype.kind in "US":
            texts = [text.encode().decode("unicode_escape") for text in values]
            values = np.array(texts, dtype=str)
        table[name] = Column(native(values), unit=hdu.columns[index].unit or None)
    return table
