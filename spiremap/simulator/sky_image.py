"""A user's image as the sky of a simulation."""

import os
import warnings
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from scipy import ndimage

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.core.images import fill_from_nearest
from spiremap.core.plane import TangentPlane
from spiremap.core.units import unit_factor
from spiremap.core.wcs import celestial_grid, pixel_arcsec, world_to_pixel
from spiremap.files.images.header import beam_area_arcsec2, stated_unit
from spiremap.files.images.image import main_image, open_fits
from spiremap.spire.bands import Band

_ROWS_PER_BLOCK = 256
_FILL_SMOOTHING_PIXELS = 2.0  # hides the seams between the neighbours that fill a hole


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


def load_sky(
    sky: str | os.PathLike[str] | tuple[ArrayLike, WCS], band: Band, scaled: bool
) -> SkyImage:
    """Read a FITS file or an ``(array, WCS)`` pair. A plain array is in MJy/sr.

    If the caller will rescale the image (`scaled`), its unit does not matter.
    """
    area_arcsec2: float | None = band.beam_area_arcsec2
    if isinstance(sky, tuple):
        label = "sky"
        image, wcs, unit = _unpack(sky)
        wcs = celestial_grid(wcs, image.shape, label)
    else:
        label = str(sky)
        with open_fits(sky) as hdus:
            found = main_image(hdus, label)
            image, unit = found.pixels(), stated_unit(found.own_header, found.header)[0]
            wcs = celestial_grid(found.wcs, image.shape, label)
            area_arcsec2 = beam_area_arcsec2(found.header)
    blank = ~np.isfinite(image)
    if blank.all():
        raise InputError(f"{label}: the image has no finite pixel")
    if not scaled:
        image = image * _to_mjy_sr(unit, area_arcsec2, band, wcs, label)
    if blank.any():
        filled = ndimage.gaussian_filter(fill_from_nearest(image, blank), _FILL_SMOOTHING_PIXELS)
        image = np.where(blank, filled, image)
    return SkyImage(image, wcs, label)


def _unpack(pair: tuple[ArrayLike, WCS]) -> tuple[np.ndarray, WCS, str]:
    try:
        data, wcs = pair
        image = np.array(data, np.float64)
        if image.ndim != 2 or min(image.shape) < 2 or not isinstance(wcs, WCS):
            raise TypeError
    except (TypeError, ValueError):
        raise InputError("sky: expected a two-dimensional array and an astropy WCS") from None
    if np.ma.isMaskedArray(data):
        image[np.ma.getmaskarray(data)] = np.nan
    return image, wcs, str(getattr(data, "unit", "MJy/sr"))


def _to_mjy_sr(unit: str, area_arcsec2: float | None, band: Band, wcs: WCS, label: str) -> float:
    area = area_arcsec2 or band.beam_area_arcsec2
    try:
        per_mjy_sr, spelling = unit_factor(unit, wcs, area, band.wavelength_um)
    except InputError:
        cause = f"unknown unit {unit!r}" if unit else "no unit (BUNIT or SIGUNIT)"
        raise InputError(
            f"{label}: {cause}; use MJy/sr, Jy/pixel or Jy/beam, or give a brightness"
        ) from None
    if "beam" in spelling and area_arcsec2 is None:
        warnings.warn(
            f"{label}: is in {spelling} but states no beam, so {band.name}'s is taken; "
            "set BMAJ and BMIN if it has another",
            SpiremapWarning,
            stacklevel=3,
        )
    return 1 / per_mjy_sr
