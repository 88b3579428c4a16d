"""Putting a map from timelines on the zero level of the archive's map of them."""

import dataclasses

import numpy as np
from scipy import ndimage

from spiremap.core.units import unit_factor
from spiremap.core.wcs import pixel_positions, world_to_pixel
from spiremap.data.maps import SkyMap
from spiremap.results.record import PLANCK_LEVEL, per_mjy_sr
from spiremap.results.result import Result
from spiremap.spire.bands import BANDS


def on_level_of(result: Result, reference: SkyMap) -> Result:
    """With the constant added at which `naive` matches the reference, in the median.

    Both are the sky through the beam. The result is unchanged if they do not overlap.
    """
    band = BANDS[result.band]
    at = world_to_pixel(result.wcs, *pixel_positions(reference.wcs, reference.image.shape))
    ours = ndimage.map_coordinates(result.naive, np.nan_to_num(at, nan=-9), order=0, cval=np.nan)
    per_sky = unit_factor(reference.unit, reference.wcs, band.beam_area_arcsec2)[0]
    steps = reference.image / per_sky - ours / per_mjy_sr(result)
    if not np.isfinite(steps).any():
        return result
    step_mjy_sr = float(np.nanmedian(steps))
    step, step_jy_beam = step_mjy_sr * per_mjy_sr(result), step_mjy_sr / band.mjy_sr_per_jy_beam
    for layer in (result.image, result.naive, result.diffuse, result.draws):
        if layer is not None:
            layer += step
    result.detectors["offset"] -= step_jy_beam
    offsets = None if result.offsets is None else result.offsets - step_jy_beam
    settings = result.settings | {"zero_level": PLANCK_LEVEL}
    return dataclasses.replace(result, offsets=offsets, settings=settings)
