"""Fluxes in circular apertures: each pixel's weight, exact on any grid, and the beam's errors."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from spiremap.core.checks import positive
from spiremap.core.errors import InputError
from spiremap.core.wcs import pixel_arcsec
from spiremap.files.cards import Scalar, is_pacs
from spiremap.spire import bands, pacs
from spiremap.spire.beams import SPIRE_PROFILES

Position: TypeAlias = SkyCoord | tuple[int, int]
Angle: TypeAlias = float | u.Quantity
Annulus: TypeAlias = tuple[Angle, Angle] | None

# Wedges cancel outside the disc only to rounding: less than this share of radius^2 is nothing.
_ROUNDING = 1e-10
_WING_DOUBT = 0.5  # the far wings are assumed, so their share is this uncertain


class Flux(tuple[float, float]):
    """The pair ``flux, error`` of an aperture, with more to say by name.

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
        The share of the circle's area without data.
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


class Aperture(NamedTuple):
    """A circle, less the mean of any annulus round it, on a `window` of a map."""

    radii_arcsec: list[float]
    window: tuple[slice, slice]
    areas: np.ndarray  # arcsec^2 of each pixel within the circle
    weights: np.ndarray  # the same, less its part in the annulus

    @classmethod
    def of(
        cls, wcs: WCS, shape: tuple[int, ...], centre: SkyCoord, radius: Angle, annulus: Annulus
    ) -> "Aperture":
        if not isinstance(centre, SkyCoord) or not centre.isscalar:
            raise InputError("the centre of an aperture must be one SkyCoord")
        radii = [positive("radius", radius, "arcsec")]
        if annulus is not None:
            if not np.iterable(annulus) or len(annulus) != 2:
                raise InputError("annulus must be a pair of radii, (inner, outer)")
            radii += [positive("annulus", edge, "arcsec") for edge in annulus]
            if not radii[0] <= radii[1] < radii[2]:
                raise InputError("an annulus needs radius <= inner < outer")
        window, areas = disc_areas(wcs, shape, centre, radii)
        weights = areas[0]
        if annulus is not None:
            ring = areas[2] - areas[1]
            weights = weights - ring * weights.sum() / ring.sum()
        return cls(radii, window, areas[0], weights)

    def sum(self, maps: np.ndarray) -> np.ndarray:
        """Over the last two axes, in the maps' unit times arcsec^2."""
        used = self.weights != 0
        found = maps[..., *self.window][..., used] @ self.weights[used]
        if not np.isfinite(found).all():
            widest = max(self.radii_arcsec)
            raise InputError(f"a radius of {widest:g} arcsec reaches off the observed area")
        return found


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
    return _WING_DOUBT * share / (1 - share), sigma_arcsec


def surroundings(image: np.ndarray, wcs: WCS, centre: SkyCoord, sigma_arcsec: float) -> float:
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
