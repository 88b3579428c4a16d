"""Sums over apertures of any shape: each pixel's weight, and the beam's errors."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from spiremap.core.checks import positive
from spiremap.core.errors import InputError
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.core.wcs import pixel_arcsec
from spiremap.files.cards import Scalar, is_pacs
from spiremap.spire import bands, pacs
from spiremap.spire.beams import SPIRE_PROFILES

Position: TypeAlias = SkyCoord | tuple[int, int]
Angle: TypeAlias = float | u.Quantity
Region: TypeAlias = Any  # an aperture of photutils, a region of regions, or a boolean mask
Annulus: TypeAlias = tuple[Angle, Angle] | Region | None

# Wedges cancel outside the disc only to rounding: less than this share of radius^2 is nothing.
_ROUNDING = 1e-10
_SUBPIXELS = 16  # along a side, for shapes whose library has no exact areas
_WING_ERROR = 0.5  # the far wings are assumed, so their share is this uncertain


class Flux(tuple[float, float]):
    """The pair ``flux, error`` of an aperture, with further figures as attributes.

    Attributes
    ----------
    flux, error : float
        The error is `map_error` and `wing_error` in quadrature.
    map_error : float
        The standard deviation over the kept draws.
    wing_error : float
        From the far wings of a built-in beam, which are assumed; 0 for any other beam.
    calibration_error : float
        Of the instrument's flux scale. It is common to a whole map, and is not in `error`.
        NaN unless the data are Herschel's.
    unobserved : float
        The share of the aperture's area without data.
    """

    def __new__(cls, flux: float, map_error: float, wing_error: float, *_: float) -> "Flux":
        return super().__new__(cls, (flux, math.hypot(map_error, wing_error)))

    def __init__(
        self,
        flux: float,
        map_error: float,
        wing_error: float,
        calibration_error: float,
        unobserved: float,
    ) -> None:
        self.flux, self.error = self
        self.map_error, self.wing_error = map_error, wing_error
        self.calibration_error, self.unobserved = calibration_error, unobserved

    def __getnewargs__(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.flux, self.map_error, self.wing_error

    def __repr__(self) -> str:
        return (
            f"<Flux {self.flux:.5g} +- {self.error:.2g}, and +- {self.calibration_error:.2g} of "
            f"calibration; {self.unobserved:.0%} unobserved>"
        )


class Pixels(NamedTuple):
    """The pixels of a map that a shape touches. Each field is (n,)."""

    rows: np.ndarray
    columns: np.ndarray
    areas: np.ndarray  # arcsec^2 within the shape
    whole: np.ndarray  # true of those that lie wholly within it

    @property
    def middle(self) -> tuple[int, int]:
        """The (row, column) nearest to the centroid."""
        row, column = np.average([self.rows, self.columns], 1, self.areas)
        return round(row), round(column)

    def values(self, maps: np.ndarray) -> np.ndarray:
        """From (..., ny, nx) to (..., n)."""
        return maps[..., self.rows, self.columns]


class Aperture(NamedTuple):
    """A shape on a map, and any annulus whose mean is subtracted from it."""

    inside: Pixels
    annulus: Pixels | None

    @classmethod
    def of(
        cls,
        wcs: WCS,
        shape: tuple[int, ...],
        centre: SkyCoord | Region,
        radius: Angle | None,
        annulus: Annulus,
    ) -> "Aperture":
        """From the arguments of `Result.aperture`."""
        if _is_region(centre):
            if radius is not None:
                raise InputError("a shape takes no radius; give any distance= or annulus= by name")
            if not (annulus is None or _is_region(annulus)):
                raise InputError("the annulus of a shape must be a shape too, not a pair of radii")
            inside = _region_pixels(wcs, shape, centre)
        elif isinstance(centre, SkyCoord) and centre.isscalar:
            radius = positive("radius", radius, "arcsec")
            inside = _ring_pixels(wcs, shape, centre, 0, radius)
        else:
            raise InputError(
                "an aperture must be one SkyCoord with a radius, one shape of photutils or "
                "regions, or a boolean mask"
            )
        if annulus is None:
            return cls(inside, None)
        if _is_region(annulus):
            ring = _region_pixels(wcs, shape, annulus)
            filled = (np.ravel_multi_index(each[:2], shape)[each.whole] for each in (inside, ring))
            if np.intersect1d(*filled).size:
                raise InputError("the annulus overlaps the aperture; give a ring that is outside")
            return cls(inside, ring)
        if not np.iterable(annulus) or len(list(annulus)) != 2:
            raise InputError("annulus must be a pair of radii, (inner, outer), or a shape")
        inner, outer = (positive("annulus", edge, "arcsec") for edge in annulus)
        if not (radius or 0) <= inner < outer:
            raise InputError("an annulus needs radius <= inner < outer")
        return cls(inside, _ring_pixels(wcs, shape, centre, inner, outer))

    def sum(self, maps: np.ndarray) -> np.ndarray:
        """Over the last two axes, in the maps' unit times arcsec^2."""
        return self.sum_of(lambda pixels: pixels.values(maps))

    def sum_of(self, values_in: Callable[[Pixels], np.ndarray]) -> np.ndarray:
        """The same, of (..., n) values that are worked out only in the pixels that count."""
        found = values_in(self.inside) @ self.inside.areas
        if ring := self.annulus:
            found = found - values_in(ring) @ ring.areas / ring.areas.sum() * self.area_arcsec2
        if not np.isfinite(found).all():
            raise InputError("the aperture or its annulus reaches off the observed area")
        return found

    @property
    def area_arcsec2(self) -> float:
        return float(self.inside.areas.sum())


def calibration_share(band: str, settings: Mapping[str, Scalar]) -> float:
    """Return the relative error of the instrument's flux scale; NaN if it is not known."""
    if band in bands.BANDS:
        return bands.FLUX_CALIBRATION
    return pacs.FLUX_CALIBRATION if is_pacs(settings) else math.nan


def far_wings(band: str, settings: Mapping[str, Scalar]) -> tuple[float, float]:
    """Return the error that the beam's far wings give a point's flux, and their sigma in arcsec."""
    if is_pacs(settings):
        share, sigma_arcsec = pacs.PACS_PROFILES[band].wings[-1]
    elif band in bands.BANDS and "spire" in str(settings.get("beam")).lower().split("; "):
        share, sigma_arcsec = SPIRE_PROFILES[band].wings[-1]
    else:
        return 0.0, math.inf
    return _WING_ERROR * share / (1 - share), sigma_arcsec


def surroundings(image: np.ndarray, wcs: WCS, centre: Position, sigma_arcsec: float) -> float:
    """Return the image's mean in a Gaussian window round a position."""
    pixel, sigma = nearest_pixel(wcs, image.shape, centre), sigma_arcsec / pixel_arcsec(wcs)
    down, across = (
        np.exp(-0.5 * ((np.arange(size) - at) / sigma) ** 2)
        for size, at in zip(image.shape, pixel, strict=True)
    )
    return float(down @ np.nan_to_num(image) @ across / (down @ np.isfinite(image) @ across))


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


def _is_region(value: Any) -> bool:
    """Judged by its methods, so that neither photutils nor regions need be installed."""
    is_mask = isinstance(value, np.ndarray) and value.ndim >= 2
    is_shape = hasattr(value, "to_pixel") or hasattr(value, "to_mask")
    return is_mask or (is_shape and not isinstance(value, SkyCoord))


def _region_pixels(wcs: WCS, shape: tuple[int, ...], region: Region) -> Pixels:
    if isinstance(region, np.ndarray):
        if region.dtype != bool or region.shape != shape:
            raise InputError(
                f"a mask must be boolean and of the map's shape, {shape}; "
                f"this is {region.dtype} and {region.shape}"
            )
        shares, corner = np.ma.filled(region, False), (0, 0)
    else:
        shares, corner = _library_shares(wcs, shape, region)
    if not shares.any():
        raise InputError("the aperture or its annulus holds no pixel")
    (rows, columns), shares = np.nonzero(shares) + np.c_[list(corner)], shares[shares != 0]
    if min(rows.min(), columns.min()) < 0 or rows.max() >= shape[0] or columns.max() >= shape[1]:
        raise InputError("the aperture or its annulus reaches off the map")
    # Each pixel's area comes from its own sides, as the areas differ on some grids.
    height, width = (
        wcs.pixel_to_world(columns + dx, rows + dy).cartesian
        - wcs.pixel_to_world(columns - dx, rows - dy).cartesian
        for dy, dx in ((0.5, 0), (0, 0.5))
    )
    areas = height.cross(width).norm().value * ARCSEC_PER_RADIAN**2
    return Pixels(rows, columns, shares * areas, np.isclose(shares, 1))


def _library_shares(
    wcs: WCS, shape: tuple[int, ...], region: Region
) -> tuple[np.ndarray, tuple[int, int]]:
    """The share of each pixel in a box round a shape, and the (row, column) of the box's corner."""
    try:
        placed = _in_pixels(wcs, region) if hasattr(region, "to_pixel") else region
        box = placed.bounding_box if hasattr(placed, "bounding_box") else placed.bbox
    except ValueError as error:  # of a position that has no pixel
        raise InputError(f"the shape cannot be placed on the map: {error}") from error
    if isinstance(box, list):
        raise InputError(f"give one shape at a time, not {len(box)} positions")
    if min(np.subtract(shape, box.shape)) < -2:  # before a mask is made that may not fit in memory
        raise InputError("the aperture or its annulus reaches off the map")
    keyword = "mode" if hasattr(placed, "bounding_box") else "method"  # regions', or photutils'
    for method in ("exact", "subpixels", "center"):  # the best that the library has for it
        with contextlib.suppress(NotImplementedError):
            mask = placed.to_mask(**{keyword: method}, subpixels=_SUBPIXELS)
            shares = np.where(mask.data > _ROUNDING, mask.data, 0)
            return shares, (mask.bbox.iymin, mask.bbox.ixmin)
    raise InputError(f"a {type(region).__name__} has no area; give an ellipse, a polygon or a mask")


def _in_pixels(wcs: WCS, region: Region) -> Region:
    """A sky region in pixels, with its angle counted from the north of its own frame.

    Some versions of both libraries count from the map's north, and fail at a longitude of zero.
    So they are shown the map in offsets from the shape's centre.
    """
    first = getattr(region, "region1", region)  # of a compound region
    centre = getattr(first, "center", getattr(first, "positions", None))
    if centre is None or not centre.isscalar:
        return region.to_pixel(wcs)
    offsets, frame = wcs.deepcopy(), centre.skyoffset_frame()
    offsets.pixel_to_world = lambda *pixel: wcs.pixel_to_world(*pixel).transform_to(frame)
    return region.to_pixel(offsets)


def _ring_pixels(
    wcs: WCS, shape: tuple[int, ...], centre: SkyCoord, inner_arcsec: float, outer_arcsec: float
) -> Pixels:
    """The pixels between two circles on the sky, with areas that are exact on any grid."""
    nearest_pixel(wcs, shape, centre)
    rim = centre.directional_offset_by(np.arange(360) * u.deg, outer_arcsec * u.arcsec)
    spans = []
    for along, size in zip(wcs.world_to_pixel(rim)[::-1], shape, strict=True):
        if not (along.min() >= -0.5 and along.max() <= size - 0.5):
            raise InputError(f"a radius of {outer_arcsec:g} arcsec reaches off the map")
        spans.append(slice(max(int(along.min()) - 1, 0), min(int(along.max()) + 3, size) + 1))
    y, x = np.mgrid[*spans]
    sky = wcs.pixel_to_world(x - 0.5, y - 0.5).transform_to(centre.frame)
    # Pixel corners as complex offsets from the centre.
    corner = centre.separation(sky).arcsec * np.exp(1j * centre.position_angle(sky).rad)
    loop = [corner[:-1, :-1], corner[:-1, 1:], corner[1:, 1:], corner[1:, :-1]]

    def within(radius: float) -> np.ndarray:
        return np.abs(sum(_wedge_area(loop[i - 1], loop[i], radius) for i in range(4)))

    areas = within(outer_arcsec) - (within(inner_arcsec) if inner_arcsec else 0)
    full = abs(((loop[2] - loop[0]) * (loop[3] - loop[1]).conj()).imag) / 2
    used = np.nonzero(areas > _ROUNDING * outer_arcsec**2)
    return Pixels(y[used], x[used], areas[used], np.isclose(areas, full)[used])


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
