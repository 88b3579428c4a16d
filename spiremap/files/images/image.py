"""Read the one image of a FITS file, wherever the file keeps it."""

import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.errors import InputError

_PREFERRED_NAMES = ("IMAGE", "BEAM", "PSF", "SCI")
_UNIT_AND_SCALE_PREFIXES = ("BUNIT", "SIGUNIT", "BMAJ", "BMIN", "PIX", "SECPIX", "PXSCAL")


def read_image(path: Path) -> tuple[np.ndarray, fits.Header]:
    """The first two-dimensional image, or the one named as the main image, and its header.

    Axes of length one are dropped. Unit and pixel-size keywords are inherited from the primary
    header.
    """
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            images = [h for h in hdus if h.is_image and sum(n > 1 for n in h.shape) == 2]
            images.sort(key=lambda hdu: hdu.name.upper() not in _PREFERRED_NAMES)
            if images:
                image, header = np.array(images[0].data, np.float64), images[0].header.copy()
                for key in hdus[0].header:
                    if key.startswith(_UNIT_AND_SCALE_PREFIXES) and key not in header:
                        header[key] = hdus[0].header[key]
                return image.squeeze(), header
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:  # A damaged file fails in astropy, gzip or zlib, in many ways.
        raise InputError(f"{path}: not a readable FITS file ({_one_line(error)})") from error
    raise InputError(f"{path}: holds no two-dimensional image")


def image_wcs(header: fits.Header, path: Path) -> WCS:
    """The WCS of the two long axes of an image; it need not be celestial."""
    axes = [n for n in range(1, header["NAXIS"] + 1) if header[f"NAXIS{n}"] > 1]
    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(header, naxis=axes)
            wcs.wcs.set()
    except Exception as error:  # wcslib raises several unrelated types.
        raise InputError(f"{path}: unusable WCS ({_one_line(error)})") from error
    return wcs


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:160]
