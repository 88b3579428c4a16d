"""Any result as a FITS file, laid out like the archive's Level-2 maps.

See docs/output.md for a map's, and docs/dust.md for the dust's.
"""

import gzip
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_safe

from spiremap.core.errors import InputError, warn
from spiremap.files import cards, stored
from spiremap.files.atomic import atomic_write
from spiremap.files.cards import FORMAT_KEYWORD, FORMAT_VERSION, Scalar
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


class Layer(NamedTuple):
    """How one of a result's arrays is stored."""

    unit: str | None = None  # None for the result's own
    in_beam: bool = False  # it is at any resolution that was asked for, and so states that beam
    # The type in the file; None keeps the array's own. A layer that states one is read back as
    # float64, since the square of a column density overflows float32.
    dtype: str | None = None
    common_error: tuple[str, str] | None = None  # the diagnostic for COMMERR, and its comment


class Layout(NamedTuple):
    """The extensions of one kind of result, named as its fields are.

    Any `chains`, `draw_index` and `residuals` are stored too, in the same way for every kind.
    """

    product: tuple[str, str] | None  # the card PRODUCT, and its comment; a map has none
    layers: dict[str, Layer]  # the first gives the grid
    tables: tuple[str, ...]
    needed: tuple[str, ...]  # the others may be None


_SKY, _COLUMN, _KELVIN = Layer(in_beam=True), Layer("cm-2", True, "f8"), Layer("K", True, "f8")
MAP = Layout(
    product=None,
    layers={
        "image": _SKY,
        "error": _SKY,
        "coverage": Layer("1"),
        "naive": Layer(),
        "diffuse": _SKY,
        "draws": _SKY,
        "offsets": Layer(),
        "residual": Layer(),
        "half_difference": Layer("1"),
        "resolution": Layer("arcsec"),
    },
    tables=("sources", "detectors", "legs", "observations", "dropped", "tiles"),
    needed=("image", "error", "coverage", "naive", "chains", "detectors"),
)
DUST = Layout(
    product=("dust", "column density and temperature"),
    layers={
        "column": _COLUMN._replace(
            common_error=("common_column_error", "relative error common to the whole map")
        ),
        "column_error": _COLUMN,
        "temperature": _KELVIN._replace(
            common_error=("common_temperature_error_k", "[K] error common to the whole map")
        ),
        "temperature_error": _KELVIN,
        "draws": _COLUMN._replace(dtype="f4"),
        "temperature_draws": _KELVIN._replace(dtype="f4"),
    },
    tables=("bands",),
    needed=("column", "column_error", "temperature", "temperature_error", "bands"),
)


def write_result(
    path: str | os.PathLike[str],
    layout: Layout,
    fields: Mapping[str, Any],
    verdict: tuple[str, str],
    overwrite: bool,
) -> None:
    """Write a result's fields atomically; a name ending in .gz is compressed."""
    tables = {name: fields[name] for name in layout.tables if fields[name] is not None}
    if "chains" in fields:
        tables["chains"] = _chains_table(fields["chains"])
    if fields.get("draw_index") is not None:
        tables["draw_index"] = Table(np.asarray(fields["draw_index"]), names=("chain", "draw"))
    record = {
        "result": {name: fields[name] for name in ("band", "unit") if name in fields},
        "settings": fields["settings"],
        "diagnostics": fields["diagnostics"],
        "columns": {name: table.colnames for name, table in tables.items()},
    }
    record = stored.plain(record)
    settings, diagnostics = record["settings"], record["diagnostics"]
    header = cards.primary_header(fields.get("band", ""), settings, diagnostics, verdict)
    if layout.product:
        header.insert(1, ("PRODUCT", *layout.product))
    extensions: dict[str, Any] = _image_hdus(layout, fields, settings, diagnostics)
    for name, table in tables.items():
        extensions[name] = stored.table_hdu(table, column_units(settings).get(name, {}))
    # The record is last, so that a file cut anywhere is seen to be.
    extensions["record"] = stored.record_hdu(record)
    for name, hdu in extensions.items():
        hdu.header["EXTNAME"] = name  # in lower case, as in the archive
    hdus = fits.HDUList([fits.PrimaryHDU(header=header), *extensions.values()])
    for each in hdus:
        each.add_checksum(when="checksum")  # with no time in it, one result gives one file
    with atomic_write(path, overwrite) as file:
        if os.fspath(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as zipped:
                hdus.writeto(zipped)
        else:
            hdus.writeto(file)


def read_result(path: str | os.PathLike[str]) -> tuple[Layout, dict[str, Any]]:
    """Return the layout and the fields that `write_result` was given, or raise `InputError`."""
    with open_fits(path, do_not_scale_image_data=False) as hdus:
        layout = DUST if hdus[0].header.get("PRODUCT") == "dust" else MAP
        _require_sound(path, hdus, layout.needed)
        record = stored.read_record(hdus["record"])
        fields: dict[str, Any] = dict.fromkeys([*layout.layers, *layout.tables])
        fields |= record.get("result", {})
        fields.update(settings=record["settings"], diagnostics=record["diagnostics"])
        fields["wcs"] = WCS(hdus[next(iter(layout.layers))].header)
        for name, layer in layout.layers.items():
            if name in hdus:
                data = hdus[name].data
                fields[name] = data.astype(float) if layer.dtype else stored.native(data)
        for name, columns in record["columns"].items():
            if name in hdus and name in (*layout.tables, "chains", "draw_index"):
                fields[name] = stored.read_table(hdus[name], columns)
        if "bands" in fields:
            bands = [str(band) for band in fields["bands"]["name"] if f"residual_{band}" in hdus]
            fields["residuals"] = {b: stored.native(hdus[f"residual_{b}"].data) for b in bands}
    if (chains := fields.get("chains")) is not None:
        shape = len(np.unique(chains["chain"])), -1
        fields["chains"] = {k: np.array(chains[k]).reshape(shape) for k in chains.colnames[2:]}
    if (index := fields.get("draw_index")) is not None:
        fields["draw_index"] = np.column_stack([index["chain"], index["draw"]])
    return layout, fields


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


def column_units(settings: Mapping[str, Scalar]) -> dict[str, dict[str, str]]:
    """Return the units of each table's columns."""
    carried = carried_unit(settings)
    flux = "Jy" if carried is None else f"{carried} arcsec2".strip()
    if carried and (parsed := stored.fits_unit(carried)) is not None:
        flux = (parsed * u.arcsec**2).to_string()  # "K/beam arcsec2" would be misread
    shifts = dict.fromkeys(("shift_north", "shift_east", "shift_error"), "arcsec")
    return {
        "chains": chain_units(settings),
        "detectors": dict.fromkeys(("noise", "noise_error", "offset"), data_unit(settings))
        | shifts
        | {
            "excess_shift": "arcsec",
            "smear": "arcsec",
            "major_axis": "deg",
            "position_angle": "deg",
        },
        "legs": shifts,
        "tiles": chain_units(settings),
        "observations": shifts | {"major_axis": "deg"},
        "dropped": {"start": "s", "end": "s", "ra": "deg", "dec": "deg"},
        "sources": dict.fromkeys(("ra", "dec"), "deg")
        | dict.fromkeys(("ra_error", "dec_error"), "arcsec")
        | dict.fromkeys(("flux", "flux_error"), flux),
    }


def _image_hdus(
    layout: Layout,
    fields: Mapping[str, Any],
    settings: Mapping[str, Scalar],
    diagnostics: Mapping[str, Scalar],
) -> dict[str, fits.ImageHDU]:
    grid, hdus = fields["wcs"].to_header(relax=WCSHDO_safe | _WCSHDO_SIP | WCSHDO_P17), {}
    arrays = [(name, fields[name], layer) for name, layer in layout.layers.items()]
    for band, residual in fields.get("residuals", {}).items():
        arrays.append((f"residual_{band}", residual, Layer(_SKY_UNIT)))
    for name, array, layer in arrays:
        if array is None:
            continue
        on_sky = name != "offsets"  # those are by chain, draw and detector, in the data's unit
        hdu = hdus[name] = fits.ImageHDU(np.asarray(array, layer.dtype), grid if on_sky else None)
        unit = (layer.unit or fields["unit"]) if on_sky else data_unit(settings)
        if unit:
            hdu.header["BUNIT"] = cards.unit_value(unit)
        if layer.in_beam:
            hdu.header.extend(cards.beam_cards(settings))
        if layer.common_error:
            hdu.header["COMMERR"] = diagnostics[layer.common_error[0]], layer.common_error[1]
    return hdus


def _require_sound(path: str | os.PathLike[str], hdus: fits.HDUList, needed: Iterable[str]) -> None:
    """Refuse a file of an unknown format, without these extensions, or with a wrong checksum."""
    version = hdus[0].header.get(FORMAT_KEYWORD)
    if not isinstance(version, int):
        raise InputError(f"{path}: not a spiremap result (no {FORMAT_KEYWORD} in its header)")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version} and this spiremap reads up to "
            f"{FORMAT_VERSION}; upgrade spiremap"
        )
    if missing := [name for name in (*needed, "record") if name not in hdus]:
        raise InputError(f"{path}: cut short or edited: no extension {', '.join(missing)}")
    for hdu in hdus:  # astropy answers 0 for a sum that is wrong, and 2 if there is none
        name = hdu.name.lower()
        if not hdu.verify_datasum():
            raise InputError(f"{path}: is corrupt or edited: {name} fails its checksum")
        if not hdu.verify_checksum():
            warn(f"{path}: the header of {name} has changed since it was written")


def _inverse_square(unit: str) -> str:
    if simple := re.fullmatch("([A-Za-z_]+)(?:/([A-Za-z]+))?", unit):
        return f"{simple[2]}2/{simple[1]}2" if simple[2] else f"1/{unit}2"
    parsed = stored.fits_unit(unit)
    return f"1/({unit})2" if parsed is None else (parsed**-2).to_string()


def _chains_table(chains: Mapping[str, np.ndarray]) -> Table:
    index = np.indices(np.shape(next(iter(chains.values()))), dtype=np.int32)
    columns = [*index.reshape(2, -1), *(np.ravel(values) for values in chains.values())]
    return Table(columns, names=("chain", "draw", *chains))
