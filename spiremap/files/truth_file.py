"""Write a simulated observation: its Level-1 legs and what is true of it."""

import gzip
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.data.timelines import Timelines
from spiremap.files.atomic import atomic_write, check_writable
from spiremap.files.level1.writer import write_legs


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
    truth: fits.HDUList,
    record: dict[str, Any],
    overwrite: bool,
) -> None:
    """Write level1/, truth.fits.gz and truth.json; nothing is written if any is in the way."""
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror})") from None
    images = io.BytesIO()
    truth.writeto(images)
    contents = {
        folder / "truth.fits.gz": gzip.compress(images.getvalue(), compresslevel=1, mtime=0),
        folder / "truth.json": json.dumps(record, indent=1).encode(),
    }
    for path in contents:
        check_writable(path, overwrite)
    write_legs(timelines, folder / "level1", overwrite)
    for path, content in contents.items():
        with atomic_write(path, overwrite) as file:
            file.write(content)
