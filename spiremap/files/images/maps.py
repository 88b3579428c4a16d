"""A FITS file as a map to deconvolve: its image, its noise, and which reduction it is."""

import os
import warnings
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.core.units import is_surface_brightness, unit_factor, unit_ratio
from spiremap.core.wcs import celestial_axes, grid_offset_pixels
from spiremap.data.maps import SkyMap, checked_map
from spiremap.files.cards import FORMAT_KEYWORD, iso_date
from spiremap.files.images.header import (
    beam_area_arcsec2,
    card_text,
    stated_band,
    stated_beam,
    stated_obs_ids,
    stated_provenance,
    stated_unit,
)
from spiremap.files.images.image import ROLES, FitsImage, all_images, main_image, open_fits
from spiremap.spire.bands import BANDS
from spiremap.spire.level2 import Product, product_of

SAME_GRID_PIXELS = 0.1  # a smaller offset is the rounding of another writer's cards
# The power of one sigma that each kind of noise image holds.
_POWERS = {"error": 1, "variance": 2, "inverse variance": -2}


@dataclass(frozen=True, eq=False)
class MapFile:
    """A map, and what its header says of where it came from."""

    sky_map: SkyMap
    band: str
    target: str
    obs_ids: frozenset[int]
    product: Product
    beam_area_arcsec2: float | None
    date_obs: str


def read_map_file(hdus: fits.HDUList, label: str) -> MapFile | None:
    """The map of an open file; None if it holds no image, and an InputError if no usable one."""
    images = all_images(hdus, label)
    if not images:
        return None
    image, *others = images
    header = image.header
    refuse_own_result(header, label)
    pixels = image.pixels()
    own_frame = celestial_axes(image.wcs, image.shape, label)
    unit, unit_source = stated_unit(image.own_header, header)
    kind, description, level = (card_text(header, key) for key in ("TYPE", "DESC", "LEVEL"))
    product, band = product_of(kind, description, level, label, unit), stated_band(header)
    if product.is_deconvolved and band in BANDS:
        raise InputError(f"{label}: a HiRes map is already deconvolved; give the extd{band} map")
    rivals = [each for each in others if ROLES.get(each.name) == ROLES.get(image.name)]
    if rivals := [each for each in rivals if each.has_sky_axes]:
        _warn(
            f"{label}: holds {len(rivals) + 1} images, and only the first ({image.name}) is used; "
            "save another in a file of its own to map it"
        )

    beside = [each for each in others if each.is_plane and each.shape == image.shape]
    coverage = _first(beside, "coverage")
    for each in beside:
        # As astropy's CCDData writes it. Other masks may as well mean "good" as "bad".
        is_plain = each.own_header.get("BITPIX") == 8 and "CTYPE1" not in each.own_header
        if each.name == "MASK" and is_plain and image.name == "PRIMARY":
            pixels[each.pixels() != 0] = np.nan
    sky_map = checked_map(
        pixels,
        own_frame,
        unit=unit,
        unit_source=unit_source,
        coverage=coverage.pixels() if coverage else None,
        beam=stated_beam(header, own_frame),
        origin=label,
    )
    sky_map = replace(sky_map, provenance=stated_provenance(header))
    target, area = card_text(header, "OBJECT"), beam_area_arcsec2(header)
    date = iso_date(card_text(header, "DATE-OBS", "DATE_OBS", "DATE-BEG"))
    found = MapFile(sky_map, band, target, stated_obs_ids(header), product, area, date)
    if noise := _first(beside, *_POWERS):
        try:
            return _with_noise(found, noise, stated_unit(noise.own_header)[0])
        except InputError as error:
            _warn(f"{error}; it is not used")
    return found


def refuse_own_result(header: fits.Header, label: str) -> None:
    """A result is already deconvolved, and its noise is nothing like a map's."""
    if FORMAT_KEYWORD in header:
        raise InputError(
            f"{label}: is a spiremap result, already deconvolved; give the data it was made from"
        )


def with_error_file(found: MapFile, path: str | os.PathLike[str]) -> MapFile:
    """The map with the errors of another file: its error extension, or else its main image."""
    label, sky_map = str(path), found.sky_map
    with open_fits(path) as hdus:
        noise = _first(all_images(hdus, label), *_POWERS) or main_image(hdus, label)
        is_off_grid = noise.shape != sky_map.image.shape or (
            noise.has_sky_axes
            and grid_offset_pixels(
                sky_map.wcs, celestial_axes(noise.wcs, noise.shape, label), noise.shape
            )
            > SAME_GRID_PIXELS
        )
        if is_off_grid:
            raise InputError(
                f"{label}: is not on the grid of {sky_map.origin}; give each map an error image "
                "with the same pixels, in the order of the maps"
            )
        made = _with_noise(found, noise, stated_unit(noise.own_header)[0])
    if made.sky_map.error is None:
        raise InputError(f"{label}: has no positive pixel; give an image of one sigma")
    return made


def _first(images: list[FitsImage], *roles: str) -> FitsImage | None:
    """The image with the likeliest name for one of these roles."""
    names = [name for name, role in ROLES.items() if role in roles]
    named = [image for image in images if image.name in names]
    return min(named, key=lambda image: names.index(image.name), default=None)


def _with_noise(found: MapFile, noise: FitsImage, unit: str) -> MapFile:
    """The map with one sigma in its own unit, from an image of errors or of variances."""
    sky_map = found.sky_map
    power = _POWERS.get(ROLES.get(noise.name, ""), 1)
    ccddata_kind = card_text(noise.own_header, "UTYPE")
    power = {"VarianceUncertainty": 2, "InverseVariance": -2}.get(ccddata_kind, power)
    factor: float | None = 1.0
    # A variance often carries the image's unit, in a copy of its header.
    if unit and sky_map.unit and unit != sky_map.unit:
        factor = unit_ratio(unit, sky_map.unit, power)
        if factor is None and power == 1:
            factor = _brightness_ratio(unit, found)
    if factor is None:
        raise InputError(
            f"{noise.label}: the error image is in {unit}, which cannot become the map's "
            f"{sky_map.unit}"
        )
    values = noise.pixels() * factor
    known = np.isfinite(values) & (values > 0)
    error = np.where(known, values, np.nan) ** (1 / power) if known.any() else None
    return replace(found, sky_map=replace(sky_map, error=error))


def _brightness_ratio(unit: str, found: MapFile) -> float | None:
    """What brings a surface brightness per one kind of area to the map's, per another."""
    units, area = (unit, found.sky_map.unit), found.beam_area_arcsec2
    if not all(map(is_surface_brightness, units)) or not area and "beam" in "".join(units):
        return None
    given, wanted = (unit_factor(each, found.sky_map.wcs, area or 1.0)[0] for each in units)
    return wanted / given


def _warn(message: str) -> None:
    warnings.warn(message, SpiremapWarning, stacklevel=2)
