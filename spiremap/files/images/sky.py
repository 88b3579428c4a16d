"""A user's image as the sky of a simulation."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.core.units import unit_factor
from spiremap.core.wcs import pixel_arcsec, world_to_pixel
from spiremap.files.images.image import image_wcs, read_image
from spiremap.spire.bands import Band

_ROWS_PER_BLOCK = 256


class SkyImage(NamedTuple):
    """An image in MJy/sr without blanks, its celestial WCS, and its name for messages."""

    mjy_sr: np.ndarray
    wcs: WCS
    label: str

    @property
    def size_arcsec(self) -> float:
        """The shorter side."""
        return min(self.mjy_sr.shape) * pixel_arcsec(self.wcs)

    @property
    def middle(self) -> TangentPlane:
        row, column = (np.array(self.mjy_sr.shape) - 1) / 2
        where = self.wcs.pixel_to_world(column, row).icrs
        return TangentPlane(float(where.ra.deg), float(where.dec.deg))

    def resample(self, plane: TangentPlane, axis_arcsec: np.ndarray) -> np.ndarray:
        """Cubic interpolation on a square grid of the plane; the image reflects at its edges."""
        centre = np.array(world_to_pixel(self.wcs, plane.ra_deg, plane.dec_deg))
        if not np.all((centre >= -0.5) & (centre <= np.array(self.mjy_sr.shape) - 0.5)):
            raise InputError(f"{self.label}: the centre of the field is outside the image")
        # Finer pixels than the grid's are averaged, or flux between the nodes would be lost.
        ratio = (axis_arcsec[1] - axis_arcsec[0]) / pixel_arcsec(self.wcs)
        smooth = ndimage.gaussian_filter(self.mjy_sr, 0.6 * np.sqrt(max(ratio**2 - 1, 0)))
        spline = ndimage.spline_filter(smooth, mode="reflect")
        blocks = []
        for start in range(0, len(axis_arcsec), _ROWS_PER_BLOCK):
            y = axis_arcsec[start : start + _ROWS_PER_BLOCK, None]
            where = world_to_pixel(self.wcs, *plane.deproject(y, axis_arcsec))
            if not np.isfinite(where).all():
                raise InputError(f"{self.label}: the field runs off the image's projection")
            blocks.append(ndimage.map_coordinates(spline, where, mode="reflect", prefilter=False))
        return np.concatenate(blocks)


def load_sky(sky: str | os.PathLike[str] | tuple[Any, WCS], band: Band, scaled: bool) -> SkyImage:
    """Read a FITS file or an ``(array, WCS)`` pair. A plain array is in MJy/sr.

    If the caller will rescale the image (`scaled`), its unit does not matter.
    """
    if isinstance(sky, tuple):
        label, header = "sky", fits.Header()
        image, wcs, unit = _unpack(sky)
    else:
        label = str(sky)
        image, header = read_image(Path(sky))
        wcs = image_wcs(header, Path(sky))
        # Some writers leave the card's comment inside the value.
        unit = re.split(r"\s{2,}/", str(header.get("BUNIT") or header.get("SIGUNIT") or ""))[0]
    if not wcs.is_celestial:
        raise InputError(f"{label}: the image has no celestial WCS")
    wcs = wcs.deepcopy()
    wcs.pixel_shape = image.shape[::-1]
    if not hasattr(wcs.pixel_to_world(0, 0), "icrs"):
        raise InputError(f"{label}: the image's sky frame is unknown")
    if not np.isfinite(image).any():
        raise InputError(f"{label}: the image has no finite pixel")
    if not scaled:
        image = image * _to_mjy_sr(unit, header, band, wcs, label)
    return SkyImage(_fill_blanks(image), wcs, label)


def _unpack(pair: tuple[Any, WCS]) -> tuple[np.ndarray, WCS, Any]:
    try:
        data, wcs = pair
        image = np.array(data, np.float64)
        if image.ndim != 2 or min(image.shape) < 2 or not isinstance(wcs, WCS):
            raise TypeError
    except (TypeError, ValueError):
        raise InputError("sky: expected a two-dimensional array and an astropy WCS") from None
    if np.ma.isMaskedArray(data):
        image[np.ma.getmaskarray(data)] = np.nan
    return image, wcs.celestial if wcs.has_celestial else wcs, getattr(data, "unit", "MJy/sr")


def _to_mjy_sr(unit: Any, header: fits.Header, band: Band, wcs: WCS, label: str) -> float:
    try:
        per_mjy_sr, spelling = unit_factor(unit, wcs, band.beam_area_arcsec2, band.wavelength_um)
    except InputError:
        cause = f"unknown unit {str(unit)!r}" if str(unit) else "no unit (BUNIT or SIGUNIT)"
        raise InputError(
            f"{label}: {cause}; use MJy/sr, Jy/pixel or Jy/beam, or give a brightness"
        ) from None
    axes_deg = header.get("BMAJ"), header.get("BMIN", header.get("BMAJ"))
    if "beam" in spelling and all(isinstance(axis, float) and axis > 0 for axis in axes_deg):
        area = np.pi / (4 * np.log(2)) * np.prod(axes_deg) * units.deg**2
        per_mjy_sr *= area.to_value("arcsec2") / band.beam_area_arcsec2
    return 1 / per_mjy_sr


def _fill_blanks(image: np.ndarray) -> np.ndarray:
    """Give blank pixels the value of their nearest neighbours, smoothed."""
    blank = ~np.isfinite(image)
    if not blank.any():
        return image
    nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
    return np.where(blank, ndimage.gaussian_filter(image[tuple(nearest)], 2.0), image)
