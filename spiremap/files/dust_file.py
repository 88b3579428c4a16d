"""A dust map as a FITS file (see docs/dust.md)."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.files.cards import beam_cards, primary_header
from spiremap.files.stored import (
    grid_header,
    native,
    plain,
    read_record,
    read_table,
    table_hdu,
    write_stored,
)

_KIND = "PRODUCT", "dust"
_MAPS = {"column": "cm-2", "column_error": "cm-2", "temperature": "K", "temperature_error": "K"}
_DRAWS = {"draws": "cm-2", "temperature_draws": "K"}
_COMMON_ERRORS = {
    "column": ("common_column_error", "relative error common to the whole map"),
    "temperature": ("common_temperature_error_k", "[K] error common to the whole map"),
}


def write_dust(
    path: str | os.PathLike[str],
    fields: Mapping[str, Any],
    verdict: tuple[str, str],
    overwrite: bool,
) -> None:
    """Write the fields of a `DustResult`."""
    record = {name: fields[name] for name in ("settings", "diagnostics")}
    record = plain(record | {"columns": {"bands": fields["bands"].colnames}})
    header = primary_header("", record["settings"], record["diagnostics"], verdict)
    header.insert(1, (*_KIND, "column density and temperature"))
    grid, hdus = grid_header(fields["wcs"]), {}
    for name, unit in (_MAPS | _DRAWS).items():
        if fields[name] is not None:
            hdus[name] = fits.ImageHDU(
                np.asarray(fields[name], "f4" if name in _DRAWS else "f8"), grid
            )
            hdus[name].header.extend([("BUNIT", unit), *beam_cards(record["settings"])])
    for name, (key, comment) in _COMMON_ERRORS.items():
        hdus[name].header["COMMERR"] = record["diagnostics"][key], comment
    for band, residual in fields["residuals"].items():
        hdu = hdus[f"residual_{band}"] = fits.ImageHDU(residual, grid)
        hdu.header["BUNIT"] = "MJy/sr"
    write_stored(path, header, {**hdus, "bands": table_hdu(fields["bands"], {})}, record, overwrite)


def is_dust(hdus: fits.HDUList) -> bool:
    return bool(hdus[0].header.get(_KIND[0]) == _KIND[1])


def dust_fields(path: str | os.PathLike[str], hdus: fits.HDUList) -> dict[str, Any]:
    """Return the fields that `write_dust` stored."""
    record = read_record(path, hdus, (*_MAPS, "bands"))
    bands = read_table(hdus["bands"], record["columns"]["bands"])
    residuals = {str(band): f"residual_{band}" for band in bands["name"]}
    return {
        # The square of a column is beyond float32.
        **{
            name: hdus[name].data.astype(float) if name in hdus else None for name in _MAPS | _DRAWS
        },
        "wcs": WCS(hdus["column"].header),
        "residuals": {band: native(hdus[n].data) for band, n in residuals.items() if n in hdus},
        "bands": bands,
        "settings": record["settings"],
        "diagnostics": record["diagnostics"],
    }
