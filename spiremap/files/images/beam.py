"""Choose a beam by name, or read one from a FITS image."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.beams import Beam
from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.files.images.image import image_wcs, read_image
from spiremap.spire.bands import Band
from spiremap.spire.beams import gaussian_beam, spire_beam

_NAMED_BEAMS: dict[str, Callable[[Band], Beam]] = {"gaussian": gaussian_beam, "spire": spire_beam}
_MATRIX_KEYS = ("CDELT1", "CDELT2", "CD1_1", "CD1_2", "CD2_1", "CD2_2", "PC1_1", "PC1_2")
_ARCSEC_KEYS = ("PIXSCALE", "PIXELSCL", "PIXSCAL", "PIXSCAL1", "PXSCAL1", "PIXSIZE", "SECPIX")


def load_beam(beam: str | os.PathLike[str], band: Band) -> Beam:
    """The beam called "gaussian" or "spire", or the one in a FITS image of a point source."""
    if isinstance(beam, str) and beam.lower() in _NAMED_BEAMS:
        return _NAMED_BEAMS[beam.lower()](band)
    if not isinstance(beam, str | os.PathLike) or not os.path.exists(beam):
        raise InputError(f"{beam}: no such file; a beam is 'spire', 'gaussian' or a FITS image")

    # Imported here because scipy.signal is slow to load and named beams do not need it.
    from spiremap.core.beam_image import image_beam

    path = Path(beam)
    image, header = read_image(path)
    cell = _cell_arcsec(header, path)
    pixel = np.hypot(*cell).max()
    if not (abs(np.linalg.det(cell)) > 0 and pixel <= band.fwhm_arcsec):
        raise InputError(
            f"{path}: pixels of {pixel:.3g} arcsec cannot describe the {band.name} beam; "
            "check CDELT and CUNIT"
        )
    if min(np.hypot(*cell) * image.shape) < band.fwhm_arcsec / 2:
        raise InputError(
            f"{path}: with pixels of {pixel:.3g} arcsec the image is far smaller than the "
            f"{band.name} beam; check CDELT and CUNIT"
        )
    try:
        return image_beam(image, cell, 1.25 * band.cutoff_per_arcsec)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _cell_arcsec(header: fits.Header, path: Path) -> np.ndarray:
    """A matrix whose columns are the (north, west) offsets of the next row and the next column."""
    cell = None
    if any(key in header for key in _MATRIX_KEYS):
        wcs = image_wcs(header, path)
        cell = _sky_cell(wcs) if wcs.has_celestial else _plain_cell(wcs, header, path)
        # One degree is the FITS default, which some writers spell out beside the true scale.
        if not np.allclose(np.hypot(*cell), 3600, rtol=1e-2):
            return cell
    for key in _ARCSEC_KEYS:
        if key in header:
            try:
                return abs(float(header[key])) * np.eye(2)
            except (TypeError, ValueError):
                raise InputError(f"{path}: {key} is not a number") from None
    if cell is None:
        raise InputError(f"{path}: no pixel size; the header needs CDELT, CD or PIXSCALE (arcsec)")
    return cell


def _sky_cell(wcs: WCS) -> np.ndarray:
    column, row = wcs.wcs.crpix - 1
    columns, rows = column + np.array([0, 0, 1]), row + np.array([0, 1, 0])
    sky = wcs.pixel_to_world(columns, rows)
    if hasattr(sky, "icrs"):
        lon, lat = sky.icrs.ra.deg, sky.icrs.dec.deg
    else:  # Offsets on the sky in no known frame.
        world = wcs.pixel_to_world_values(columns, rows)
        lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    return np.array(TangentPlane(lon[0], lat[0]).project(lon[1:], lat[1:]))


def _plain_cell(wcs: WCS, header: fits.Header, path: Path) -> np.ndarray:
    """Without sky axes the image is taken as displayed: north up, east to the left."""
    try:
        arcsec = units.Unit(str(header.get("CUNIT1", "")).strip().lower() or "deg").to("arcsec")
    except ValueError:
        raise InputError(f"{path}: CUNIT1 = {header['CUNIT1']!r} is not an angle") from None
    matrix = arcsec * wcs.pixel_scale_matrix
    if ("CDELT1" in header) != ("CDELT2" in header):
        return arcsec * abs(header.get("CDELT1", header.get("CDELT2"))) * np.eye(2)
    if matrix[0, 1] == matrix[1, 0] == 0:
        return abs(matrix[::-1, ::-1])
    return matrix[::-1, ::-1] * [[1], [-1]]
