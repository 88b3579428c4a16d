"""The grid that a map is delivered in."""

import os
import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import AXIS_TYPES, Shape, celestial_grid, square_wcs
from spiremap.files.images.image import main_image, open_fits


def output_grid(
    ra_deg: ArrayLike,
    dec_deg: ArrayLike,
    *,
    pixel_arcsec: float,
    frame: str = "icrs",
    like: str | os.PathLike[str] | tuple[WCS, Shape] | None = None,
) -> tuple[WCS, Shape]:
    """Choose the grid of the output maps.

    Parameters
    ----------
    ra_deg, dec_deg : array_like
        ICRS points that outline the observed area.
    pixel_arcsec : float
        Side of a pixel.
    frame : {"icrs", "galactic"}
        The frame whose north is up.
    like : path or (WCS, shape), optional
        An image whose own celestial grid is taken; `pixel_arcsec` and `frame` are then unused.

    Returns
    -------
    wcs : WCS
        Two celestial axes; without `like`, the smallest gnomonic grid that holds the points.
    shape : (rows, columns)
    """
    ra, dec = np.ravel(ra_deg).astype(float), np.ravel(dec_deg).astype(float)
    finite = np.isfinite(ra) & np.isfinite(dec)
    if not finite.any():
        raise InputError("there is no finite position to make a grid around")
    points = SkyCoord(ra[finite], dec[finite], unit="deg")
    if like is None:
        return _grid_around(points, pixel_arcsec, frame)
    if isinstance(like, str | os.PathLike):
        label, wcs = str(like), _read_grid(like)
    elif isinstance(like, tuple | list) and len(like) == 2 and isinstance(like[0], WCS):
        label, wcs = "like", celestial_grid(like[0], like[1], "like")
    else:
        raise InputError("like: give the path of a FITS image or a (WCS, shape) pair")
    if any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2)):
        raise InputError(f"{label}: its WCS has distortion tables; use a resampled image")
    shape = wcs.array_shape
    if not _overlaps(wcs, shape, points):
        raise InputError(
            f"{label}: the image does not overlap the data, which are near "
            f"RA {points[0].ra.deg:.3f}, Dec {points[0].dec.deg:+.3f} deg"
        )
    return wcs, shape


def _grid_around(points: SkyCoord, pixel_arcsec: float, frame: str) -> tuple[WCS, Shape]:
    frame = str(frame).lower()
    if frame not in AXIS_TYPES:
        raise InputError(f"frame {frame!r} is unknown; use icrs or galactic")
    if not 0 < pixel_arcsec < np.inf:
        raise InputError(f"the pixel size must be positive, not {pixel_arcsec}")
    points = points.transform_to(frame)
    x, y, z = points.cartesian.xyz.value.mean(axis=1)
    # Twice, because a tiny negative angle modulo 360 rounds to 360.
    longitude = np.degrees(np.arctan2(y, x)) % 360 % 360
    centre = TangentPlane(longitude, np.degrees(np.arctan2(z, np.hypot(x, y))))
    wcs = square_wcs(centre, 1, pixel_arcsec, frame)  # then widened to hold the points
    pixels = np.array(wcs.world_to_pixel(points))
    if not np.isfinite(pixels).all():
        raise InputError("the positions span too much of the sky for one map")
    low, high = pixels.min(axis=1), pixels.max(axis=1)
    size = np.ceil(high - low).astype(int) + 1
    wcs.wcs.crpix = (size + 1) / 2 - (low + high) / 2
    wcs.wcs.set()
    wcs.pixel_shape = int(size[0]), int(size[1])
    return wcs, wcs.array_shape


def _read_grid(path: str | os.PathLike[str]) -> WCS:
    """The grid of the file's main image, which may be a cube."""
    with open_fits(path) as hdus:
        image = main_image(hdus, str(path))
        if not image.wcs.has_celestial:
            raise InputError(f"{path}: holds no image with a celestial WCS")
        return celestial_grid(image.wcs, image.shape, str(path))


def _overlaps(wcs: WCS, shape: Shape, points: SkyCoord) -> bool:
    """Whether a point falls on the image, or part of the image within the points' outline."""
    from scipy.spatial import Delaunay, QhullError

    with warnings.catch_warnings(action="ignore"):  # a distortion has no inverse far from the image
        x, y = wcs.world_to_pixel(points)
    if np.any((x >= -0.5) & (x <= shape[1] - 0.5) & (y >= -0.5) & (y <= shape[0] - 0.5)):
        return True
    plane, _ = _grid_around(points, 1.0, "icrs")
    row, column = np.meshgrid(*(np.linspace(-0.5, n - 0.5, 128) for n in shape))
    probes = np.column_stack(plane.world_to_pixel(wcs.pixel_to_world(column.ravel(), row.ravel())))
    outline = np.column_stack(plane.world_to_pixel(points[:: 1 + len(points) // 10_000]))
    try:
        triangles = Delaunay(outline)
    except QhullError:  # the points enclose no area
        return False
    return bool((triangles.find_simplex(probes[np.isfinite(probes).all(axis=1)]) >= 0).any())
