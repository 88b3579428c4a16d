"""A result as a FITS file, laid out like the archive's Level-2 maps (see docs/output.md)."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.files.cards import Scalar, beam_cards, primary_header, unit_value
from spiremap.files.stored import (
    fits_unit,
    grid_header,
    native,
    plain,
    read_record,
    read_table,
    table_hdu,
    write_stored,
)

CHAIN_UNITS = {
    "gamma_x": "sr2/MJy2",
    "gamma_n": "beam2/Jy2",
    "eta": "arcsec/m",
    "time_constant": "s",
    "knee": "Hz",
}
_SKY_UNIT, _DATA_UNIT = "MJy/sr", "Jy/beam"  # unless the settings name others
_MAPS = ("image", "error", "coverage", "naive")
_ARRAYS = (*_MAPS, "diffuse", "draws", "offsets", "residual", "half_difference", "resolution")
_TABLES = ("sources", "detectors", "legs", "observations", "dropped", "tiles")
_AT_RESOLUTION = ("image", "error", "diffuse", "draws")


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
    """Write the fields of a `Result`."""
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
    record = plain(record)
    grid, settings, hdus = grid_header(fields["wcs"]), record["settings"], {}
    header = primary_header(fields["band"], settings, record["diagnostics"], verdict)
    units = {"coverage": "1", "half_difference": "1", "offsets": data_unit(settings)}
    units["resolution"] = "arcsec"
    for name in _ARRAYS:
        if fields[name] is not None:
            hdu = fits.ImageHDU(np.asarray(fields[name]), None if name == "offsets" else grid)
            if unit := units.get(name, fields["unit"]):
                hdu.header["BUNIT"] = unit_value(unit)
            if name in _AT_RESOLUTION:
                hdu.header.extend(beam_cards(settings))
            hdus[name] = hdu
    for name, table in tables.items():
        hdus[name] = table_hdu(table, column_units(settings).get(name, {}))
    write_stored(path, header, hdus, record, overwrite)


def map_fields(path: str | os.PathLike[str], hdus: fits.HDUList) -> dict[str, Any]:
    """Return the fields that `write_map` stored."""
    record = read_record(path, hdus, (*_MAPS, "chains", "detectors"))
    fields = {name: native(hdus[name].data) if name in hdus else None for name in _ARRAYS}
    tables = {
        name: read_table(hdus[name], columns)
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
    if carried and (parsed := fits_unit(carried)) is not None:  # "K/beam arcsec2" would be misread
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
    parsed = fits_unit(unit)
    return f"1/({unit})2" if parsed is None else (parsed**-2).to_string()


def _chains_table(chains: Mapping[str, np.ndarray]) -> Table:
    index = np.indices(np.shape(next(iter(chains.values()))), dtype=np.int32)
    columns = [*index.reshape(2, -1), *(np.ravel(values) for values in chains.values())]
    return Table(columns, names=("chain", "draw", *chains))
