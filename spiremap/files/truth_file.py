"""Write a simulated observation: its Level-1 legs, its Level-2 map and what is true of it."""

import gzip
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.atomic import atomic_write, check_writable
from spiremap.files.level1.writer import write_legs
from spiremap.files.level2_writer import level2_hdus

CASE_FILES = "level2.fits.gz", "truth.fits.gz", "truth.json"


def truth_hdus(diffuse: np.ndarray, scored: np.ndarray, wcs: WCS, sources: Table) -> fits.HDUList:
    """The extensions `diffuse` (MJy/sr), `scored` and `sources`."""
    sky = fits.ImageHDU(diffuse.astype(np.float32), wcs.to_header(), name="diffuse")
    sky.header["BUNIT"] = "MJy/sr"
    mask = fits.ImageHDU(scored.astype(np.uint8), wcs.to_header(), name="scored")
    table = fits.BinTableHDU(sources, name="sources")
    return fits.HDUList([fits.PrimaryHDU(), sky, mask, table])


def write_case(
    folder: str | os.PathLike[str],
    timelines: Timelines,
    maps: Maps,
    truth: fits.HDUList,
    record: Mapping[str, object],
    overwrite: bool,
) -> None:
    """Write level1/, level2.fits.gz, truth.fits.gz and truth.json; none if any is in the way."""
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror})") from None
    parts = _gzipped(level2_hdus(maps)), _gzipped(truth), json.dumps(record, indent=1).encode()
    contents = {folder / name: part for name, part in zip(CASE_FILES, parts, strict=True)}
    for path in contents:
        check_writable(path, overwrite)
    write_legs(timelines, folder / "level1", overwrite)
    for path, content in contents.items():
        with atomic_write(path, overwrite) as file:
            file.write(content)


def _gzipped(hdus: fits.HDUList) -> bytes:
    plain = io.BytesIO()
    hdus.writeto(plain)
    return gzip.compress(plain.getvalue(), compresslevel=1, mtime=0)
