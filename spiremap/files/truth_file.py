"""Write a simulated observation: its Level-1 legs, its Level-2 map and what is true of it."""

import gzip
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_safe

from spiremap._version import __version__
from spiremap.data.bands import wavelength_um
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.atomic import atomic_write, check_writable, make_folder
from spiremap.files.level1.writer import write_legs
from spiremap.spire.bands import BANDS

CASE_FILES = "level2.fits.gz", "truth.fits.gz", "truth.json"


def truth_hdus(
    skies: Mapping[str, tuple[np.ndarray, str]], scored: np.ndarray, wcs: WCS
) -> fits.HDUList:
    """An extension for each sky, given with its unit, and `scored`."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for name, (values, unit) in skies.items():
        hdus.append(fits.ImageHDU(values.astype(np.float32), wcs.to_header(), name=name))
        hdus[name].header["BUNIT"] = unit
    hdus.append(fits.ImageHDU(scored.astype(np.uint8), wcs.to_header(), name="scored"))
    return hdus


def write_case(
    folder: str | os.PathLike[str],
    timelines: Timelines | None,
    maps: Mapping[str, Maps],
    truth: fits.HDUList,
    record: Mapping[str, object],
    overwrite: bool,
) -> None:
    """Write any level1/, the maps under their names, and the truth; none if any is in the way."""
    folder = Path(folder).expanduser()
    contents = {folder / name: _gzipped(_level2_hdus(each)) for name, each in maps.items()}
    contents[folder / CASE_FILES[1]] = _gzipped(truth)
    contents[folder / CASE_FILES[2]] = json.dumps(record, indent=1).encode()
    for path in contents:
        make_folder(path.parent)
        check_writable(path, overwrite)
    if timelines:
        write_legs(timelines, folder / "level1", overwrite)
    for path, content in contents.items():
        with atomic_write(path, overwrite) as file:
            file.write(content)


def _level2_hdus(maps: Maps) -> fits.HDUList:
    """A band's only map, with its error and coverage, laid out as the archive's Level-2 maps."""
    (only,) = maps.maps
    header = fits.Header()
    header["TELESCOP"] = "Herschel Space Observatory"
    header["INSTRUME"] = "SPIRE" if maps.band in BANDS else "PACS"
    header["CREATOR"] = f"spiremap {__version__}"
    if only.unit == "Jy/beam":
        header["TYPE"] = "PMP", "photometer map, calibrated for point sources"
    if only.provenance.on_planck_level:
        header["TYPE"] = "PXMP", "for extended emission, on Planck's zero level"
    header["DETECTOR"] = maps.band, "band"
    header["WAVELNTH"] = wavelength_um(maps.band), "[um] wavelength"
    header["OBJECT"] = maps.target
    hdus = fits.HDUList([fits.PrimaryHDU(header=header)])
    grid = only.wcs.to_header(relax=WCSHDO_safe | WCSHDO_P17)
    for name, values, unit in (
        ("image", only.image, only.unit),
        ("error", only.error, only.unit),
        ("coverage", only.coverage, "1"),
    ):
        if values is None:
            continue
        hdu = fits.ImageHDU(values, grid)
        hdu.header.update(EXTNAME=name, BUNIT=unit)  # the name in lower case, as in the archive
        hdus.append(hdu)
    return hdus


def _gzipped(hdus: fits.HDUList) -> bytes:
    plain = io.BytesIO()
    hdus.writeto(plain)
    return gzip.compress(plain.getvalue(), compresslevel=1, mtime=0)
