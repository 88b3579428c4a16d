"""Choose a beam by name or by width, or read one from a FITS image."""

import os
import re
from collections.abc import Callable, Mapping

import numpy as np
from astropy import units
from astropy.wcs import WCS

from spiremap.core.beams import Beam, GaussianBeam, fwhm_arcsec
from spiremap.core.errors import InputError, warn
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.plane import TangentPlane
from spiremap.core.units import unit_ratio, width_arcsec
from spiremap.core.wcs import celestial_axes, sky_positions
from spiremap.files.images.header import card_number, card_text
from spiremap.files.images.image import FitsImage, main_image, open_fits
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS, Band
from spiremap.spire.beams import gaussian_beam, spire_beam

_NAMED_BEAMS: dict[str, Callable[[Band], Beam]] = {"gaussian": gaussian_beam, "spire": spire_beam}
_MATRIX_KEYS = ("CDELT1", "CDELT2", "CD1_1", "CD1_2", "CD2_1", "CD2_2", "PC1_1", "PC1_2")
_ARCSEC_KEYS = ("PIXSCALE", "PIXELSCL", "PIXSCAL", "PIXSCAL1", "PXSCAL1", "PIXSIZE", "SECPIX")
_CUTOFF_MARGIN = 1.25  # room for a fitted beam that is narrower than the image's
# An aperture passes nothing beyond about 1 / FWHM, and a Gaussian 1e-14 at this many times that.
_CUTOFF_TIMES_FWHM = 3.0
_FEWEST_PIXELS_PER_FWHM = 1.5  # a single pixel above half the peak gives 1.13
_KERNEL = re.compile(r"(\w+ )?kernel.*[\W_]to[\W_]|\S+_to_\S*kernel", re.IGNORECASE)
_NEGATIVE_SHARE = 0.1  # of the flux; the noise of a measured beam gives less
_FAR_FROM_BAND = 1.25  # the widths of SPIRE's bands are 1.36 times apart or more


def load_beam(
    beam: str | os.PathLike[str] | float | units.Quantity,
    band: Band | None,
    angles_deg: Mapping[float, float] | None = None,
) -> Beam:
    """The beam that the user chose.

    Parameters
    ----------
    beam
        "spire" or "gaussian", the FWHM of a round Gaussian (arcsec, as a number or text, or a
        Quantity), or the path of a FITS image of a point source.
    band
        None for another instrument, which has no beam by name.
    angles_deg
        To turn an image by, east of north, each with its share of the data.
    """
    if angles_deg and not os.path.exists(str(beam)):
        raise InputError(f"the beam {beam} is round; --turn-beam (turn_beam=) needs a beam image")
    if isinstance(beam, str) and beam.lower() in _NAMED_BEAMS:
        if band is None:
            raise InputError(
                f"the {beam!r} beam needs a SPIRE band, and these data state none; "
                "give --beam ARCSEC (a Gaussian's FWHM) or a beam image"
            )
        return _NAMED_BEAMS[beam.lower()](band)
    loaded: Beam
    if isinstance(beam, str | os.PathLike) and os.path.exists(beam):
        loaded = _read_beam(beam, band, angles_deg)
    elif width := width_arcsec(beam):
        loaded = GaussianBeam(np.array([width / FWHM_PER_SIGMA]), np.ones(1))
    else:
        raise InputError(
            f"{beam}: no such file; a beam is 'spire', 'pacs', 'gaussian', a FWHM in arcsec "
            "or a FITS image"
        )
    if band is not None:
        warn_if_far(loaded, band.name, str(beam))
    return loaded


def warn_if_far(beam: Beam, band: str, label: str) -> None:
    """If its width is not that of this band of Herschel's, at any speed of scanning."""
    width, least = fwhm_arcsec(beam), (BANDS.get(band) or pacs.BANDS[band]).fwhm_arcsec
    most = least if band in BANDS else np.hypot(least, pacs.LONGEST_SMEAR_ARCSEC)
    if not least / _FAR_FROM_BAND < width < most * _FAR_FROM_BAND:
        warn(
            f"beam {label} is {width:.3g} arcsec wide, and that of {band} {least:g}; "
            "check that it belongs to these data, and is no convolution kernel"
        )


def _read_beam(
    path: str | os.PathLike[str], band: Band | None, angles_deg: Mapping[float, float] | None
) -> Beam:
    # Imported here because scipy.signal is slow to load and other beams do not need it.
    from spiremap.core.beam_image import image_beam, turned

    with open_fits(path) as hdus:
        found = main_image(hdus, str(path), "beam")
        image, cell = found.pixels(), _cell_arcsec(found)
    if any(_KERNEL.match(str(each)) for each in (os.path.basename(path), *found.header.values())):
        raise InputError(
            f"{path}: is a convolution kernel, which takes one beam to another; give the image "
            "of a point source in these data's band"
        )
    if band is not None and -np.nansum(image[image < 0]) > _NEGATIVE_SHARE * np.nansum(image) > 0:
        warn(f"beam {path} has negative rings, as a convolution kernel has and no beam of SPIRE's")
    try:
        needed = _needed_per_arcsec(image, cell, band)
        return image_beam(turned(image, cell, angles_deg) if angles_deg else image, cell, needed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _needed_per_arcsec(image: np.ndarray, cell: np.ndarray, band: Band | None) -> float:
    """The highest frequency that the beam must keep, once the image is seen to suit it."""
    pixel, area = np.hypot(*cell).max(), abs(np.linalg.det(cell))
    side = min(np.hypot(*cell) * image.shape)
    if band is None:
        values = image[np.isfinite(image)]
        if not values.sum() > 0:
            raise InputError("the beam image does not have a positive sum")
        width = 2 * np.sqrt(np.sum(values > values.max() / 2) * area / np.pi)
        is_coarse = width < _FEWEST_PIXELS_PER_FWHM * np.sqrt(area) or _is_default(cell)
        name, is_cut = "its beam", side < width
        remedy = "give a finely sampled image of a whole point source, with its pixel size"
    else:
        is_coarse, is_cut = pixel > band.fwhm_arcsec, side < band.fwhm_arcsec / 2
        name, remedy = f"the {band.name} beam", "check CDELT and CUNIT"
    if is_coarse or not area > 0:
        raise InputError(f"pixels of {pixel:.3g} arcsec cannot describe {name}; {remedy}")
    if is_cut:
        raise InputError(
            f"with pixels of {pixel:.3g} arcsec the image is far smaller than {name}; {remedy}"
        )
    return _CUTOFF_MARGIN * band.cutoff_per_arcsec if band else _CUTOFF_TIMES_FWHM / width


def _is_default(cell: np.ndarray) -> bool:
    """One degree is the FITS default, which some writers spell out beside the true scale."""
    return bool(np.allclose(np.hypot(*cell), 3600, rtol=1e-2))


def _cell_arcsec(image: FitsImage) -> np.ndarray:
    """A matrix whose columns are the (north, west) offsets of the next row and the next column."""
    cell = None
    if any(key in image.wcs_header for key in _MATRIX_KEYS):
        cell = _sky_cell(image.wcs) if image.wcs.has_celestial else _plain_cell(image)
        if not _is_default(cell):
            return cell
    for key in _ARCSEC_KEYS:
        if card_text(image.header, key):
            if (pixel_arcsec := card_number(image.header, key)) is None:
                raise InputError(f"{image.label}: {key} is not a number")
            return abs(pixel_arcsec) * np.eye(2)
    if cell is None:
        raise InputError(
            f"{image.label}: no pixel size; the header needs CDELT, CD or PIXSCALE (arcsec)"
        )
    return cell


def _sky_cell(wcs: WCS) -> np.ndarray:
    column, row = wcs.wcs.crpix - 1
    columns, rows = column + np.array([0, 0, 1]), row + np.array([0, 1, 0])
    try:
        lon, lat = sky_positions(celestial_axes(wcs, wcs.array_shape, "beam"), rows, columns)
    except InputError:  # Offsets on the sky in no known frame.
        world = wcs.pixel_to_world_values(columns, rows)
        lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    return np.array(TangentPlane(lon[0], lat[0]).project(lon[1:], lat[1:]))


def _plain_cell(image: FitsImage) -> np.ndarray:
    """Without sky axes the image is taken as displayed: north up, east to the left."""
    header = image.wcs_header
    arcsec = unit_ratio(card_text(header, "CUNIT1") or "deg", "arcsec")
    if arcsec is None:
        raise InputError(f"{image.label}: CUNIT1 = {header['CUNIT1']!r} is not an angle")
    matrix = arcsec * image.wcs.pixel_scale_matrix
    if ("CDELT1" in header) != ("CDELT2" in header):
        return arcsec * abs(header.get("CDELT1", header.get("CDELT2"))) * np.eye(2)
    if matrix[0, 1] == matrix[1, 0] == 0:
        return abs(matrix[::-1, ::-1])
    return matrix[::-1, ::-1] * [[1], [-1]]
