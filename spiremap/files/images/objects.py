"""Maps from the objects that Python users hold: astropy's NDData, or an array and a WCS."""

from dataclasses import replace

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.core.units import unit_name, unit_ratio
from spiremap.core.wcs import celestial_axes
from spiremap.data.arrays import plain_array
from spiremap.data.maps import Maps, SkyMap, checked_map, gather
from spiremap.files.images.header import (
    card_text,
    readable_cards,
    stated_band,
    stated_beam,
    stated_obs_ids,
    stated_product,
    stated_provenance,
    stated_unit,
)
from spiremap.files.images.maps import refuse_own_result


def as_maps(value: object) -> Maps:
    """The maps of one band, from a `Maps`, an NDData, an (array, WCS) pair or a list of those.

    An NDData (or CCDData) brings its mask, unit and uncertainty, and the band and beam that its
    `meta` states in FITS cards. In a list, a map that states no band takes that of the others.
    """
    if isinstance(value, Maps):
        return value
    if isinstance(value, NDData):
        return _from_nddata(value)
    if isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[1], WCS):
        return Maps.from_array(*value)
    if not isinstance(value, list | tuple) or not value:
        raise InputError(
            f"cannot map a {type(value).__name__}; give what spiremap.read returns, an astropy "
            "NDData, an (array, WCS) pair, or a list of maps"
        )
    parts = [as_maps(item) for item in value]
    bands = sorted({part.band for part in parts} - {""})
    if len(bands) > 1:
        raise InputError(f"the maps are of several bands ({', '.join(bands)}); map each on its own")
    maps = [
        replace(each, origin=f"array {number}") if each.origin == "array" else each
        for number, part in enumerate(parts)
        for each in part.maps
    ]
    target = ", ".join(sorted({part.target for part in parts} - {""}))
    obs_ids = tuple(sorted({obs_id for part in parts for obs_id in part.obs_ids}))
    return gather("".join(bands), maps, target, obs_ids)


def _from_nddata(data: NDData) -> Maps:
    header = readable_cards(data.meta or {})
    refuse_own_result(header, "NDData")
    unit, unit_source = unit_name(data.unit), "NDData.unit"
    if not unit:
        unit, unit_source = stated_unit(header)
    image = plain_array(data.data, "image", unit)
    if data.mask is not None:
        image[np.broadcast_to(np.asarray(data.mask, bool), image.shape)] = np.nan
    error = _sigma(data, unit)
    given = SkyMap(image=image, wcs=data.wcs, unit=unit, unit_source=unit_source, error=error)
    sky_map = checked_map(given)
    beam = stated_beam(header, celestial_axes(data.wcs, sky_map.image.shape, "NDData"))
    target, obs_ids = card_text(header, "OBJECT"), tuple(sorted(stated_obs_ids(header)))
    provenance = stated_provenance(header, stated_product(header, "", sky_map.unit))
    sky_map = replace(sky_map, beam=beam, provenance=provenance)
    return gather(stated_band(header), [sky_map], target, obs_ids)


def _sigma(data: NDData, unit: str) -> np.ndarray | None:
    """One sigma in `unit`. An uncertainty of unknown type is taken to be that."""
    uncertainty = data.uncertainty
    if uncertainty is None or uncertainty.array is None:
        return None
    if uncertainty.uncertainty_type in ("var", "ivar"):
        with np.errstate(divide="ignore", invalid="ignore"):
            uncertainty = uncertainty.represent_as(StdDevUncertainty)
    given = unit_name(uncertainty.unit)
    factor = unit_ratio(given, unit) if given and unit else 1.0
    if factor is None:
        raise InputError(f"uncertainty: cannot convert '{given}' to '{unit}'")
    return factor * plain_array(uncertainty.array, "uncertainty", "")
