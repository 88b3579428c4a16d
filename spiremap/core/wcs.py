"""Between the pixels of a celestial WCS and ICRS positions."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import ArrayLike

Shape = tuple[int, int]

_PIXELS_PER_BLOCK = 2**17


def pixel_positions(wcs: WCS, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return ICRS (ra_deg, dec_deg) of every pixel centre; NaN where a pixel is off the sky."""
    ra, dec = np.empty(shape), np.empty(shape)
    step = max(1, _PIXELS_PER_BLOCK // shape[1])
    for start in range(0, shape[0], step):
        block = slice(start, min(start + step, shape[0]))
        row, column = np.mgrid[block, : shape[1]]
        sky = wcs.pixel_to_world(column, row).icrs
        ra[block], dec[block] = sky.ra.deg, sky.dec.deg
    return ra, dec


def world_to_pixel(
    wcs: WCS, ra_deg: ArrayLike, dec_deg: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the zero-based (row, column) of ICRS positions; pixel centres are integers."""
    column, row = wcs.world_to_pixel(SkyCoord(ra_deg, dec_deg, unit="deg"))
    return row, column


def pixel_arcsec(wcs: WCS) -> float:
    """Return the side of a square with the solid angle of the map's central pixel.

    It is measured on the sky, because a survey tile can lie far from its reference point.
    """
    x, y = np.subtract(wcs.pixel_shape, 1) / 2 if wcs.pixel_shape else wcs.wcs.crpix - 1
    ends = wcs.pixel_to_world(x + np.array([-0.5, 0.5, 0, 0]), y + np.array([0, 0, -0.5, 0.5]))
    left, right, bottom, top = ends.cartesian.xyz.value.T
    side_rad = np.sqrt(np.linalg.norm(np.cross(right - left, top - bottom)))
    return float(f"{np.degrees(side_rad) * 3600:.7g}")
