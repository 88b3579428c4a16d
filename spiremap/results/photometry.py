"""The weight of each pixel in a circular aperture, exact on any grid."""

from typing import TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from spiremap.core.errors import InputError

Position: TypeAlias = SkyCoord | tuple[int, int]

# Wedges cancel outside the disc only to rounding: less than this share of radius^2 is nothing.
_ROUNDING = 1e-10


def nearest_pixel(wcs: WCS, shape: tuple[int, ...], where: Position) -> tuple[int, int]:
    """Return the (row, column) of a `SkyCoord`, or check one that is given as such."""
    try:
        pixel = wcs.world_to_pixel(where)[::-1] if isinstance(where, SkyCoord) else where
        row, column = np.round(np.asarray(pixel, dtype=float).reshape(2))
    except (ValueError, TypeError) as error:
        raise InputError("a position must be one SkyCoord or one (row, column)") from error
    if not (0 <= row < shape[0] and 0 <= column < shape[1]):
        raise InputError(f"the position is off the map: pixel ({row:g}, {column:g}) of {shape}")
    return int(row), int(column)


def disc_areas(
    wcs: WCS, shape: tuple[int, ...], centre: SkyCoord, radii_arcsec: list[float]
) -> tuple[tuple[slice, slice], list[np.ndarray]]:
    """Return a window of the map, and the arcsec^2 of each of its pixels within each radius."""
    nearest_pixel(wcs, shape, centre)
    rim = centre.directional_offset_by(np.arange(360) * u.deg, max(radii_arcsec) * u.arcsec)
    spans = []
    for along, size in zip(wcs.world_to_pixel(rim)[::-1], shape, strict=True):
        if not (along.min() >= -0.5 and along.max() <= size - 0.5):
            raise InputError(f"a radius of {max(radii_arcsec):g} arcsec reaches off the map")
        spans.append(slice(max(int(along.min()) - 1, 0), min(int(along.max()) + 3, size)))
    rows, columns = spans
    y, x = np.mgrid[rows.start : rows.stop + 1, columns.start : columns.stop + 1] - 0.5
    sky = wcs.pixel_to_world(x, y).transform_to(centre.frame)
    # Pixel corners as complex offsets from the centre.
    corner = centre.separation(sky).arcsec * np.exp(1j * centre.position_angle(sky).rad)
    loop = [corner[:-1, :-1], corner[:-1, 1:], corner[1:, 1:], corner[1:, :-1]]
    areas = []
    for radius in radii_arcsec:
        area = np.abs(sum(_wedge_area(loop[i - 1], loop[i], radius) for i in range(4)))
        areas.append(np.where(area > _ROUNDING * radius**2, area, 0.0))
    return (rows, columns), areas


def _wedge_area(start: np.ndarray, end: np.ndarray, radius: float) -> np.ndarray:
    """Signed area shared by the triangle (0, start, end) and a disc around 0."""
    edge = end - start
    closest = -(start / edge).real
    half_chord = np.sqrt(np.maximum(radius**2 / abs(edge) ** 2 - (start / edge).imag ** 2, 0))
    enter, leave = (start + edge * np.clip(closest + sign * half_chord, 0, 1) for sign in (-1, 1))
    # Sectors where the edge is outside the disc, a triangle where it is inside.
    before = np.where(closest - half_chord > 0, np.angle(enter * start.conj()), 0)
    after = np.where(closest + half_chord < 1, np.angle(end * leave.conj()), 0)
    return (radius**2 * (before + after) + (leave * enter.conj()).imag) / 2
