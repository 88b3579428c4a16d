"""Between the pixels of a celestial WCS and ICRS positions."""

import warnings

import numpy as np
from astropy import units as u
from astropy.coordinates import (
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    SkyCoord,
    Supergalactic,
)
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane

Shape = tuple[int, int]

AXIS_TYPES = {"icrs": ["RA---TAN", "DEC--TAN"], "galactic": ["GLON-TAN", "GLAT-TAN"]}
POSITIONS_AT_ONCE = 2**17  # bounds the memory that projecting takes
# Longitudes that astropy takes for right ascension, or does not know.
_MISREAD_AXES = ("ELON", "SLON")
_EQUATORIAL_SYSTEMS = ("", "ICRS", "FK5", "FK4", "FK4-NO-E")
# Far above the rounding of a rewritten WCS, and far below any pointing error.
_SAME_GRID_PIXELS = 1e-4
# What a WCS says of the observation that it came from, by the value that means "not stated".
_NOT_OF_THE_GRID = (
    ("", "name specsys ssysobs ssyssrc dateobs dateavg datebeg dateend dateref obsorbit"),
    ("", "timesys timeunit trefpos trefdir plephem"),
    (np.nan, "mjdobs mjdavg mjdbeg mjdend bepoch jepoch tstart tstop xposure telapse"),
    (np.nan, "timeoffs timsyer timrder timedel timepixr velosys velangl zsource"),
    (0, "restfrq restwav velref"),
    (["", ""], "cname"),
    ([np.nan] * 2, "crder csyer czphs cperi"),
    ([np.nan] * 6, "obsgeo"),
    ([0.0, 0.0], "mjdref"),
)
_OF_THE_SOLAR_SYSTEM = (
    "rsun_ref dsun_obs crln_obs hgln_obs hglt_obs a_radius b_radius c_radius blon_obs blat_obs "
    "bdis_obs"
)


def square_wcs(centre: TangentPlane, side: int, pixel_arcsec: float, frame: str = "icrs") -> WCS:
    """Return the gnomonic, north-up grid of `side` pixels each way round a `centre` in `frame`."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = AXIS_TYPES[frame], [centre.ra_deg, centre.dec_deg]
    wcs.wcs.lonpole = 180.0  # the default turns the map over when it is centred on the pole
    wcs.wcs.crpix = [(side + 1) / 2] * 2
    wcs.wcs.cdelt = [-pixel_arcsec / 3600, pixel_arcsec / 3600]
    wcs.pixel_shape = (side, side)
    wcs.wcs.set()
    return wcs


def row_blocks(shape: Shape) -> list[slice]:
    """Return slices that cut an image into blocks of rows, each small enough to project at once."""
    rows = max(1, POSITIONS_AT_ONCE // shape[1])
    return [slice(start, min(start + rows, shape[0])) for start in range(0, shape[0], rows)]


def sky_positions(wcs: WCS, row: ArrayLike, column: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return ICRS (ra_deg, dec_deg) of zero-based pixel positions; NaN where off the sky."""
    sky = _as_astropy_reads(wcs).pixel_to_world(column, row).icrs
    return sky.ra.deg, sky.dec.deg


def pixel_positions(wcs: WCS, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return ICRS (ra_deg, dec_deg) of every pixel centre; NaN where a pixel is off the sky."""
    ra, dec = np.empty(shape), np.empty(shape)
    for block in row_blocks(shape):
        ra[block], dec[block] = sky_positions(wcs, *np.mgrid[block, : shape[1]])
    return ra, dec


def world_to_pixel(
    wcs: WCS, ra_deg: ArrayLike, dec_deg: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the zero-based (row, column) of ICRS positions; pixel centres are integers."""
    column, row = _as_astropy_reads(wcs).world_to_pixel(SkyCoord(ra_deg, dec_deg, unit="deg"))
    return row, column


def pixel_arcsec(wcs: WCS) -> float:
    """Return the side of a square with the solid angle of the map's central pixel.

    It is measured on the sky, because a survey tile can lie far from its reference point.
    """
    x, y = _middle(wcs)
    x, y = x + np.array([-0.5, 0.5, 0, 0]), y + np.array([0, 0, -0.5, 0.5])
    left, right, bottom, top = _as_astropy_reads(wcs).pixel_to_world(x, y).cartesian.xyz.value.T
    side_rad = np.sqrt(np.linalg.norm(np.cross(right - left, top - bottom)))
    return float(f"{np.degrees(side_rad) * 3600:.7g}")


def north_angle_deg(wcs: WCS) -> float:
    """Return the direction of the north of the WCS's frame, east of ICRS north, at its middle."""
    middle = _in_own_frame(wcs, *_middle(wcs))
    north = middle.directional_offset_by(0 * u.deg, 1 * u.arcsec)
    return float(middle.icrs.position_angle(north.icrs).wrap_at("180d").deg)


def grid_offset_pixels(one: WCS, other: WCS, shape: Shape) -> float:
    """Return how far apart two WCSs put the same pixel of an image, at most."""
    row, column = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in shape))
    here, there = (SkyCoord(*sky_positions(wcs, row, column), unit="deg") for wcs in (one, other))
    apart_arcsec = here.separation(there).arcsec
    apart_arcsec = apart_arcsec[np.isfinite(apart_arcsec)]
    return float(apart_arcsec.max() / pixel_arcsec(one)) if apart_arcsec.size else np.inf


def celestial_axes(wcs: WCS, shape: tuple[int, ...], label: str) -> WCS:
    """Return a copy of the two celestial axes, in their own frame, with `pixel_shape` set.

    `shape` is that of the array: of all the WCS's axes, or of the celestial ones alone.
    """
    if not isinstance(wcs, WCS) or not wcs.has_celestial:
        raise InputError(
            f"{label}: has no celestial WCS; it needs CTYPE, CRVAL, CRPIX, and CDELT or CD"
        )
    axes = sorted((wcs.wcs.lng, wcs.wcs.lat))
    if len(shape) > 2 and len(shape) > axes[1] and wcs.naxis > 2:
        shape = tuple(shape[-1 - axis] for axis in reversed(axes))
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"{label}: {shape} is not the shape of an image")
    wcs = wcs.deepcopy() if wcs.naxis == 2 else wcs.sub([axis + 1 for axis in axes])
    wcs.wcs.set()
    kind, system = wcs.wcs.lngtyp, wcs.wcs.radesys
    if kind not in ("RA", "GLON", *_MISREAD_AXES) or system not in _EQUATORIAL_SYSTEMS:
        raise InputError(
            f"{label}: its sky frame ({f'{kind} {system}'.strip()}) is unknown; reproject it to "
            "equatorial, Galactic or ecliptic axes"
        )
    wcs.pixel_shape = int(shape[1]), int(shape[0])
    return wcs


def celestial_grid(wcs: WCS, shape: tuple[int, ...], label: str) -> WCS:
    """Like `celestial_axes`, in a form that is safe to hand on and to write into a result.

    Every pixel keeps its place on the sky. Ecliptic and supergalactic axes become ICRS, and
    dates, frequencies and observatories are dropped.
    """
    wcs = celestial_axes(wcs, shape, label)
    for unset, names in _NOT_OF_THE_GRID:
        for name in names.split():
            setattr(wcs.wcs, name, unset)
    for name in _OF_THE_SOLAR_SYSTEM.split():
        setattr(wcs.wcs.aux, name, None)
    wcs = _as_astropy_reads(wcs)
    # Scripts written for the archive's maps take the pixel size from CDELT. But a distortion
    # such as TPV acts between the matrix and CDELT, so there the scale must stay in the matrix.
    if wcs.wcs.has_cd() and not wcs.wcs.has_pc() and not _has_sequent_distortion(wcs):
        matrix = wcs.pixel_scale_matrix
        scale = np.hypot(*matrix.T) * [np.sign(np.linalg.det(matrix)), 1]
        del wcs.wcs.cd
        wcs.wcs.pc, wcs.wcs.cdelt = matrix / scale[:, None], scale
    wcs.wcs.set()
    return wcs


def _has_sequent_distortion(wcs: WCS) -> bool:
    header = wcs.to_header(relax=True)
    is_polynomial = header["CTYPE1"][5:8] in ("TPV", "TPU", "TNX", "ZPX")
    return is_polynomial or any(key.startswith(("CQDIS", "WAT", "AMD")) for key in header)


def _middle(wcs: WCS) -> np.ndarray:
    """Zero-based (column, row) of the image's middle, or else of the reference point."""
    return np.subtract(wcs.pixel_shape, 1) / 2 if wcs.pixel_shape else wcs.wcs.crpix - 1


def _frame(wcs: WCS) -> BaseCoordinateFrame:
    if wcs.wcs.lngtyp == "SLON":
        return Supergalactic()
    if wcs.wcs.lngtyp == "ELON":
        year = wcs.wcs.equinox if np.isfinite(wcs.wcs.equinox) else 2000.0
        calendar = "B" if wcs.wcs.radesys.startswith("FK4") else "J"
        return BarycentricMeanEcliptic(equinox=f"{calendar}{year}")
    return wcs_to_celestial_frame(wcs)


def _in_own_frame(wcs: WCS, column: ArrayLike, row: ArrayLike) -> SkyCoord:
    world = wcs.pixel_to_world_values(column, row)
    return SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=_frame(wcs))


def _as_astropy_reads(wcs: WCS) -> WCS:
    """The WCS itself if astropy knows its frame; else the same grid with ICRS axes.

    A change of frame turns the sphere, so only the reference point and the pole move.
    """
    if not any(name.startswith(_MISREAD_AXES) for name in wcs.wcs.ctype):
        return wcs
    wcs.wcs.set()
    lng, lat, frame = wcs.wcs.lng, wcs.wcs.lat, _frame(wcs)
    origin = SkyCoord(*wcs.wcs.crval[[lng, lat]], unit="deg", frame=frame).icrs
    pole = SkyCoord(0, 90, unit="deg").transform_to(frame)
    pole_lng, pole_colatitude, lonpole = wcs.wcs.cel.euler[:3]
    native_pole = SkyCoord(pole_lng, 90 - pole_colatitude, unit="deg", frame=frame)

    turned = wcs.deepcopy()
    ctype, crval = list(wcs.wcs.ctype), wcs.wcs.crval.copy()
    ctype[lng], ctype[lat] = "RA--" + ctype[lng][4:], "DEC-" + ctype[lat][4:]
    crval[[lng, lat]] = origin.ra.deg, origin.dec.deg
    turned.wcs.ctype, turned.wcs.crval = ctype, crval
    turned.wcs.radesys, turned.wcs.equinox = "ICRS", np.nan
    if ctype[lng][5:8] != "TPV":  # elsewhere these two repeat LONPOLE and LATPOLE
        poles = ((lng + 1, 3), (lng + 1, 4))
        turned.wcs.set_pv([term for term in wcs.wcs.get_pv() if term[:2] not in poles])
    turned.wcs.lonpole = (lonpole - native_pole.position_angle(pole).deg) % 360
    turned.wcs.latpole = 90 - native_pole.separation(pole).deg
    with warnings.catch_warnings(action="ignore"):
        turned.wcs.set()

    x, y = _middle(wcs)[:, None] + np.array([[0, 10, 0], [0, 0, 10]])
    apart = _in_own_frame(wcs, x, y).icrs.separation(turned.pixel_to_world(x, y))
    if apart.arcsec.max() > _SAME_GRID_PIXELS * pixel_arcsec(turned):
        raise InputError(f"a {wcs.wcs.ctype[lng]} grid cannot be put in ICRS; reproject the image")
    return turned
