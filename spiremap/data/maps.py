"""Maps of one band that others have made: each an image, its grid, and what is known of it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from astropy.units import UnitBase
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from spiremap.core.errors import InputError
from spiremap.core.units import is_surface_brightness, unit_name
from spiremap.core.wcs import celestial_grid, sky_positions
from spiremap.data.arrays import plain_array, unit_of
from spiremap.data.bands import band_label
from spiremap.data.blanks import blank_marks, blank_zeros
from spiremap.data.screening import MAX_FIELD_RADIUS_DEG, angle_deg, require_one_field, unit_vectors

_OUTLINE_PIXELS = 2000  # enough of a map's pixels to place it and to measure its overlaps


class StatedBeam(NamedTuple):
    """The Gaussian beam that a map's header states."""

    major_arcsec: float  # FWHM
    minor_arcsec: float
    angle_deg: float  # of the major axis, east of ICRS north
    source: str  # the cards that it was read from


class Provenance(NamedTuple):
    """How a map was made, as far as its header says; None or empty where it does not."""

    instrument: str = ""
    speed_arcsec_s: float | None = None  # of the scans
    parallel: bool | None = None  # PACS and SPIRE observed together
    on_planck_level: bool = False
    position_angle_deg: float | None = None  # of the telescope, east of equatorial north
    drop: float | None = None  # the share of a detector's side over which a sample was spread
    high_pass: bool = False  # one of the archive's products that have lost their extended emission


@dataclass(frozen=True, eq=False, kw_only=True)
class SkyMap:
    """One map.

    Attributes
    ----------
    image : (ny, nx) array
        Float64, in `unit`; NaN where blank.
    wcs : astropy.wcs.WCS
        Two celestial axes, with `pixel_shape` set.
    unit : str
        In FITS spelling if astropy knows it, else as given; empty if there is none.
    unit_source : str
        The card or argument that gave the unit.
    error, coverage : (ny, nx) array or None
        One sigma in `unit`; samples, or any measure of exposure. NaN where unknown.
    beam : StatedBeam or None
    origin : str
        The file, or a label.
    provenance : Provenance
    """

    image: np.ndarray
    wcs: WCS
    unit: str = ""
    unit_source: str = ""
    error: np.ndarray | None = None
    coverage: np.ndarray | None = None
    beam: StatedBeam | None = None
    origin: str = "array"
    provenance: Provenance = Provenance()


@dataclass(frozen=True, eq=False, repr=False)
class Maps:
    """All the maps of one band over one field.

    Attributes
    ----------
    band : str
        "PSW", "PMW" or "PLW"; for another instrument a label such as "160um", or empty.
    maps : tuple of SkyMap
    target : str
    obs_ids : tuple of int
    date_obs : str
        Start of the first observation, in ISO 8601; empty if unknown.
    """

    band: str
    maps: tuple[SkyMap, ...]
    target: str = ""
    obs_ids: tuple[int, ...] = ()
    date_obs: str = ""

    def __repr__(self) -> str:
        pixels = sum(int(np.isfinite(each.image).sum()) for each in self.maps)
        return f"<Maps {self.band}: {len(self.maps)} maps, {pixels:,} pixels>"

    @classmethod
    def from_array(
        cls,
        image: ArrayLike,
        wcs: WCS,
        *,
        band: str | None = None,
        unit: str | UnitBase | None = None,
        error: ArrayLike | None = None,
        coverage: ArrayLike | None = None,
        target: str = "",
    ) -> "Maps":
        """Build one map from a plain, masked or quantity array, which is copied.

        Parameters
        ----------
        image : (ny, nx) array_like
            Blank where NaN, masked, or in a region of zeros or of a mark such as -999.
            Further axes must have length one.
        wcs : astropy.wcs.WCS
        band : str, optional
            "PSW", "PMW" or "PLW"; "70um", "100um" or "160um"; or a label for another band.
        unit : str or Unit, optional
            Of a plain array, which otherwise has none. A quantity is converted to it.
        error : array_like, optional
            One sigma, for each pixel or for all; in the image's unit unless a quantity.
        coverage : array_like, optional
            Samples per pixel, or any measure of exposure.
        target : str, optional
            Name of the field.
        """
        name = unit_name(unit) or unit_of(image)
        if coverage is not None:
            coverage = plain_array(coverage, "coverage", unit_of(coverage))
        given = SkyMap(
            image=plain_array(image, "image", name),
            wcs=wcs,
            unit=name,
            unit_source="unit argument" if unit_name(unit) else "quantity" if name else "",
            error=None if error is None else plain_array(error, "error", name),
            coverage=coverage,
        )
        return gather(band_label(band), [checked_map(given)], str(target))


def checked_map(given: SkyMap) -> SkyMap:
    """The map with two axes, a clean WCS, and NaN in every kind of blank pixel."""
    image, wcs, origin = given.image, given.wcs, given.origin
    plane = image.squeeze()
    if plane.ndim != 2:
        kind = "a cube" if plane.ndim > 2 else "an array"
        raise InputError(
            f"{origin}: {kind} of shape {image.shape} is not a map; give one two-dimensional plane"
        )
    has_all_axes = image.ndim > 2 and getattr(wcs, "naxis", 2) >= image.ndim
    wcs = celestial_grid(wcs, image.shape if has_all_axes else plane.shape, origin)
    if wcs.array_shape != plane.shape:
        raise InputError(f"{origin}: its two long axes are not the celestial ones; give a sky map")
    blank = ~np.isfinite(plane) | blank_zeros(plane) | blank_marks(plane)
    error = _positive(given.error, plane.shape, "error", origin)
    made = replace(given, image=np.where(blank, np.nan, plane), wcs=wcs, error=error, coverage=None)
    return with_coverage(made, given.coverage)


def with_coverage(sky_map: SkyMap, coverage: np.ndarray | None) -> SkyMap:
    """Blank where the coverage is zero, unless none is positive. Some pixel must be left."""
    image, origin = sky_map.image, sky_map.origin
    exposure = _positive(coverage, image.shape, "coverage", origin)
    if coverage is not None and exposure is not None:
        unobserved = coverage.squeeze() == 0
        image, exposure = np.where(unobserved, np.nan, image), np.where(unobserved, 0.0, exposure)
        sky_map = replace(sky_map, image=image, coverage=exposure)
    if np.isnan(image).all():
        raise InputError(f"{origin}: has no usable pixel, only blanks and zeros; check the image")
    return sky_map


def gather(
    band: str, maps: Sequence[SkyMap], target: str = "", obs_ids: tuple[int, ...] = ()
) -> Maps:
    """The distinct maps in an order drawn from their content, if they can be mapped together."""
    by_digest = {digest(each): each for each in reversed(maps)}
    distinct = [by_digest[key] for key in sorted(by_digest)]
    first = distinct[0]
    for other in distinct[1:]:
        units = first.unit, other.unit
        if units[0] != units[1] and not all(map(is_surface_brightness, units)):
            raise InputError(
                f"{other.origin}: is in {other.unit or 'no unit'} and {first.origin} in "
                f"{first.unit or 'no unit'}; bring them to one unit, or map each on its own"
            )
    centres, radii_deg = zip(*map(_disc, distinct), strict=True)
    # Tiles that do not touch still belong together if another would not fit between them.
    origins, gap_deg = [each.origin for each in distinct], 2 * max(radii_deg)
    require_one_field(origins, np.transpose(centres), np.array(radii_deg), gap_deg)
    return Maps(band, tuple(distinct), target, obs_ids)


def digest(sky_map: SkyMap) -> bytes:
    """A hash of a map's pixels and their place on the sky, whatever its name and compression."""
    corners_deg = sky_positions(sky_map.wcs, *np.meshgrid(*((0, n) for n in sky_map.image.shape)))
    found = hashlib.sha256(np.ascontiguousarray(sky_map.image).data)
    found.update((np.round(corners_deg, 8) + 0.0).tobytes())
    return found.digest()


def outline(sky_map: SkyMap) -> tuple[np.ndarray, np.ndarray]:
    """ICRS (ra_deg, dec_deg) of some of the pixels that have data, spread over all of them."""
    valid = np.flatnonzero(np.isfinite(sky_map.image))
    some = valid[np.linspace(0, valid.size - 1, min(valid.size, _OUTLINE_PIXELS)).astype(int)]
    return sky_positions(sky_map.wcs, *np.unravel_index(some, sky_map.image.shape))


def _disc(sky_map: SkyMap) -> tuple[np.ndarray, float]:
    """The unit vector of a map's centre, and its radius in degrees."""
    points = unit_vectors(*outline(sky_map))
    centre = points.mean(axis=1) / np.linalg.norm(points.mean(axis=1))
    radius_deg = float(angle_deg(centre, points).max())
    if not radius_deg <= MAX_FIELD_RADIUS_DEG:
        raise InputError(
            f"{sky_map.origin}: spans too much of the sky for one tangent plane; "
            "check CDELT and CUNIT, or cut out a field"
        )
    return centre, radius_deg


def _positive(
    values: np.ndarray | None, shape: tuple[int, ...], what: str, origin: str
) -> np.ndarray | None:
    """The values on the image's grid, NaN unless positive; None if none is."""
    if values is None:
        return None
    values = values.squeeze()
    if values.shape not in ((), shape):
        raise InputError(f"{origin}: {what} has shape {values.shape}, and the image {shape}")
    known = np.broadcast_to(np.isfinite(values) & (values > 0), shape)
    return np.where(known, values, np.nan) if known.any() else None
