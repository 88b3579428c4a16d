"""A FITS file as a map to deconvolve: its image, its noise, and which reduction it is."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.errors import InputError, warn
from spiremap.core.units import is_surface_brightness, unit_factor, unit_ratio
from spiremap.core.wcs import celestial_axes, grid_offset_pixels
from spiremap.data.bands import same_band, wavelength_um
from spiremap.data.maps import SkyMap, checked_map, with_coverage
from spiremap.files.cards import FORMAT_KEYWORD, iso_date
from spiremap.files.images.header import (
    beam_area_arcsec2,
    card_text,
    stated_band,
    stated_beam,
    stated_instrument,
    stated_obs_ids,
    stated_product,
    stated_provenance,
    stated_unit,
)
from spiremap.files.images.image import FitsImage, all_images, main_image, open_fits
from spiremap.files.images.vocabulary import DECONVOLVING_TASK
from spiremap.spire.bands import BANDS
from spiremap.spire.level2 import Product

_SAME_GRID_PIXELS = 0.1  # a smaller offset is the rounding of another writer's cards
# The power of one sigma that each kind of noise image holds, the likeliest first.
POWERS = {"error": 1, "variance": 2, "inverse variance": -2}
_ONE_BEAM = 0.05  # the spread of widths that one beam can stand for
_FEW_MARKS = 10  # an image with more distinct negative values is noise itself, not its sigma


class Layer(NamedTuple):
    """An image as it is stored."""

    label: str
    role: str  # see `vocabulary.ROLES`
    values: np.ndarray
    unit: str

    @classmethod
    def of(cls, image: FitsImage) -> "Layer":
        return cls(
            image.label, image.meaning.role, image.pixels(), stated_unit(image.own_header)[0]
        )


@dataclass(frozen=True, eq=False)
class MapFile:
    """A map, and what its header says of where it came from."""

    sky_map: SkyMap
    layer: Layer  # its role is empty unless the header says that this is no sky
    band: str
    instrument: str
    target: str
    obs_ids: frozenset[int]
    product: Product
    beam_area_arcsec2: float | None
    date_obs: str

    def same_grid(self, other: "MapFile") -> bool:
        return _is_on_grid(self.sky_map, other.sky_map.image.shape, other.sky_map.wcs)


def read_map_files(hdus: fits.HDUList, label: str) -> list[MapFile]:
    """The map of each band in an open file. An InputError if it has images, but no usable one."""
    images = all_images(hdus, label)
    if not images:
        return []
    first = images[0]
    skies = [first] + [
        each
        for each in images[1:]
        if each.has_sky_axes and each.meaning.may_be_sky and each.meaning.role == first.meaning.role
    ]
    by_suffix = len({each.suffix_band for each in skies} - {""}) > 1
    bands: dict[str, FitsImage] = {}
    for each in skies:
        stated = stated_band(each.header)
        band = each.suffix_band if by_suffix else stated or each.suffix_band
        if band in bands or bands and not band:
            warn(
                f"{label}: {each.name or 'a further image'} is left out, and only the first image "
                "of its band is used; save it in a file of its own to map it"
            )
        else:
            bands[band] = each
    return [_map_file(hdus, each, band, images, len(bands) > 1) for band, each in bands.items()]


def _map_file(
    hdus: fits.HDUList, image: FitsImage, band: str, images: list[FitsImage], is_shared: bool
) -> MapFile:
    header, label = image.header, image.label + f"[{band}]" * is_shared
    refuse_own_result(header, label)
    layer = Layer.of(image)
    own_frame = celestial_axes(image.wcs, image.shape, label)
    unit, unit_source = stated_unit(image.own_header, header)
    product = stated_product(header, label, unit)
    if product.is_deconvolved and (band in BANDS or not band) or _tells_of_hires(hdus, images):
        raise InputError(
            f"{label}: a HiRes map is already deconvolved; give the archive's extd{band} map"
        )
    beside = [each for each in images if _goes_with(each, image, band, is_shared)]
    for each in beside:
        # As astropy's CCDData writes it. Other masks may as well mean "good" as "bad".
        is_plain = each.own_header.get("BITPIX") == 8 and "CTYPE1" not in each.own_header
        if each.name.upper() == "MASK" and is_plain and image.name.upper() in ("", "PRIMARY"):
            layer.values[each.pixels() != 0] = np.nan
    table = {} if "BMAJ" in header else _beam_cards(hdus)
    header.update(table)
    beam = stated_beam(header, own_frame)
    given = SkyMap(
        image=layer.values,
        wcs=own_frame,
        unit=unit,
        unit_source=unit_source,
        beam=beam._replace(source="BEAMS") if beam and table else beam,
        origin=label,
        provenance=stated_provenance(header, product),
    )
    is_sky = image.meaning.may_be_sky or image.meaning.suffix and not image.suffix_band
    found = MapFile(
        checked_map(given),
        layer._replace(role="") if is_sky else layer,
        band,
        stated_instrument(header),
        card_text(header, "OBJECT"),
        stated_obs_ids(header),
        product,
        beam_area_arcsec2(header, band),
        iso_date(card_text(header, "DATE-OBS", "DATE_OBS", "DATE-BEG")),
    )
    for roles in (["coverage"], POWERS):
        if other := _likeliest(beside, roles):
            found = with_layer_if_usable(found, Layer.of(other))
    return found


def _goes_with(other: FitsImage, image: FitsImage, band: str, is_shared: bool) -> bool:
    """Whether `other` describes the pixels of `image`, and not those of another in the file."""
    if other is image or not other.is_plane or other.shape != image.shape:
        return False
    own = other.suffix_band or stated_band(other.own_header)
    if own and wavelength_um(own) and wavelength_um(band):
        return same_band(own, band) and other.meaning.suffix in ("", image.meaning.suffix)
    versions = {each.own_header.get("EXTVER", 1) for each in (other, image)}
    is_plain = not other.meaning.suffix and not is_shared
    return len(versions) == 1 and (is_plain or other.meaning.suffix == image.meaning.suffix)


def _tells_of_hires(hdus: fits.HDUList, images: Sequence[FitsImage]) -> bool:
    history = [str(images[0].header.get("HISTORY", "")).encode()]
    history += [hdu.data.tobytes() for hdu in hdus if hdu.name.upper() == "HISTORYTASKS"]
    has_part = any(each.meaning.role == "deconvolved" for each in images)
    return has_part or DECONVOLVING_TASK in b"".join(history).lower()


def _beam_cards(hdus: fits.HDUList) -> dict[str, float]:
    """BMAJ, BMIN and BPA in degrees, from CASA's table of beams, if all its planes agree."""
    for hdu in hdus:
        if hdu.name.upper() == "BEAMS" and isinstance(hdu, fits.BinTableHDU):
            cards = {}
            for key, usual in {"BMAJ": "arcsec", "BMIN": "arcsec", "BPA": "deg"}.items():
                values = hdu.data[key] * unit_ratio(hdu.columns[key].unit or usual, "deg")
                cards[key] = float(np.median(values))
                if key != "BPA" and np.ptp(values) > _ONE_BEAM * cards[key]:
                    return {}
            return cards
    return {}


def refuse_own_result(header: fits.Header, label: str) -> None:
    """Refuse a spiremap result: it is deconvolved, and its noise is nothing like a map's."""
    if FORMAT_KEYWORD in header:
        raise InputError(
            f"{label}: is a spiremap result, already deconvolved; give the data it was made from"
        )


def with_error_file(found: MapFile, path: str | os.PathLike[str]) -> MapFile:
    """The map with the errors of another file: its error extension, or else its main image."""
    label, sky_map = str(path), found.sky_map
    with open_fits(path) as hdus:
        noise = _likeliest(all_images(hdus, label), POWERS) or main_image(hdus, label)
        wcs = celestial_axes(noise.wcs, noise.shape, label) if noise.has_sky_axes else None
        if not _is_on_grid(sky_map, noise.shape, wcs):
            raise InputError(
                f"{label}: is not on the grid of {sky_map.origin}; give each map an error image "
                "with the same pixels, in the order of the maps"
            )
        made = _with_noise(found, Layer.of(noise))
    if made.sky_map.error is None:
        raise InputError(f"{label}: has no positive pixel; give an image of one sigma")
    return made


def _is_on_grid(sky_map: SkyMap, shape: tuple[int, int], wcs: WCS | None) -> bool:
    """Whether an image has the map's pixels. Without a `wcs`, its shape decides."""
    if shape != sky_map.image.shape:
        return False
    return wcs is None or grid_offset_pixels(sky_map.wcs, wcs, shape) < _SAME_GRID_PIXELS


def with_layer_if_usable(found: MapFile, layer: Layer) -> MapFile:
    """The map with this coverage or noise; or as it was, with a warning."""
    if layer.role == "coverage":
        return replace(found, sky_map=with_coverage(found.sky_map, layer.values))
    try:
        return _with_noise(found, layer)
    except InputError as error:
        warn(f"{error}; it is not used")
        return found


def _likeliest(images: Sequence[FitsImage], roles: Collection[str]) -> FitsImage | None:
    """The best-named image of the first of these `roles` that any image has."""
    named = [each for role in roles for each in images if each.meaning.role == role]
    alike = [each for each in named if each.meaning.role == named[0].meaning.role]
    return min(alike, key=lambda each: each.meaning.rank, default=None)


def _with_noise(found: MapFile, noise: Layer) -> MapFile:
    """The map with one sigma in its own unit, from an image of errors or of variances."""
    sky_map, unit, power = found.sky_map, noise.unit, POWERS.get(noise.role, 1)
    if np.unique(noise.values[noise.values < 0]).size > _FEW_MARKS:
        raise InputError(f"{noise.label}: its noise image is often negative, so it is no sigma")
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
    values = noise.values * factor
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
