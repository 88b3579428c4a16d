"""What the files of all results share: a version, checksums, tables and an exact record."""

import contextlib
import gzip
import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_safe

from spiremap.core.errors import InputError, warn
from spiremap.files.atomic import atomic_write
from spiremap.files.cards import FORMAT_KEYWORD, FORMAT_VERSION, unit_value
from spiremap.files.images.image import open_fits

Groups = dict[str, dict[str, Any]]

_WCSHDO_SIP = 0x80000  # the flag that keeps SIP distortions, which astropy.wcs does not export
_LABEL_LENGTH = 48  # of a column's name, which leaves room on its card to make it unique


def write_stored(
    path: str | os.PathLike[str],
    header: fits.Header,
    extensions: Mapping[str, fits.ImageHDU | fits.BinTableHDU],
    record: Groups,
    overwrite: bool,
) -> None:
    """Write atomically; a name ending in .gz is compressed."""
    hdus = fits.HDUList([fits.PrimaryHDU(header=header)])
    # The record is last, so that a file cut anywhere is seen to be.
    for name, hdu in {**extensions, "record": _record_hdu(record)}.items():
        hdu.header["EXTNAME"] = name  # in lower case, as in the archive
        hdus.append(hdu)
    for each in hdus:
        each.add_checksum(when="checksum")  # with no time in it, one result gives one file
    with atomic_write(path, overwrite) as file:
        if os.fspath(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as zipped:
                hdus.writeto(zipped)
        else:
            hdus.writeto(file)


@contextlib.contextmanager
def open_stored(path: str | os.PathLike[str]) -> Iterator[fits.HDUList]:
    """Open a result of a format that is known, or raise `InputError`."""
    with open_fits(path, do_not_scale_image_data=False) as hdus:
        version = hdus[0].header.get(FORMAT_KEYWORD)
        if not isinstance(version, int):
            raise InputError(f"{path}: not a spiremap result (no {FORMAT_KEYWORD} in its header)")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: has format version {version} and this spiremap reads up to "
                f"{FORMAT_VERSION}; upgrade spiremap"
            )
        yield hdus


def read_record(path: str | os.PathLike[str], hdus: fits.HDUList, needed: Iterable[str]) -> Groups:
    """Return the record, if the file is sound and has these extensions."""
    if missing := [name for name in (*needed, "record") if name not in hdus]:
        raise InputError(f"{path}: cut short or edited: no extension {', '.join(missing)}")
    for hdu in hdus:  # astropy answers 0 for a sum that is wrong, and 2 if there is none
        name = hdu.name.lower()
        if not hdu.verify_datasum():
            raise InputError(f"{path}: is corrupt or edited: {name} fails its checksum")
        if not hdu.verify_checksum():
            warn(f"{path}: the header of {name} has changed since it was written")
    record: Groups = {"settings": {}, "diagnostics": {}}
    for group, name, value in hdus["record"].data:
        record.setdefault(group, {})[json.loads(name)] = json.loads(value)
    return record


def grid_header(wcs: WCS) -> fits.Header:
    return wcs.to_header(relax=WCSHDO_safe | _WCSHDO_SIP | WCSHDO_P17)


def plain(record: Mapping[str, Any]) -> Groups:
    """With NumPy and JAX values as Python's, and anything else as text."""
    text = json.dumps(record, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    return json.loads(text)


def fits_unit(text: str) -> u.UnitBase | None:
    """The unit, if astropy knows it and FITS can spell it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            unit = u.Unit(text)
            unit.to_string("fits")
        except (ValueError, TypeError):
            return None
    return unit if isinstance(unit, u.UnitBase) else None


def native(data: np.ndarray) -> np.ndarray:
    """FITS is big-endian, which JAX and pandas refuse."""
    return np.asarray(data, dtype=data.dtype.newbyteorder("="))


def _record_hdu(record: Mapping[str, Mapping[str, object]]) -> fits.BinTableHDU:
    rows = [
        (group, json.dumps(name), json.dumps(value))
        for group, values in record.items()
        for name, value in values.items()
    ]
    return fits.table_to_hdu(Table(rows=rows, names=("group", "name", "value")))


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
