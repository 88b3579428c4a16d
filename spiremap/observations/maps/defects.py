"""Pixels that do not show the sky: lone spikes, and the holes that saturation leaves."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.observations.maps.image import Image

_SPIKE_SIGMA = 6.0
_SPIKE_MARGIN = 0.5  # on the share of a peak that its neighbour must have
_RING = np.pad([[False]], 1, constant_values=True)
_CORE_SIGMA = 10.0  # of the white noise, by which a core's rim stands above its surroundings


class Core(NamedTuple):
    """A hole on a peak."""

    positions_arcsec: np.ndarray  # (2, n): y and x of its blank pixels
    depth_arcsec: float  # from its middle to the nearest good pixel


def find_spikes(image: Image, variance: np.ndarray) -> np.ndarray:
    """Mask of the pixels that stand out from their neighbours more than the beam allows."""
    share = _SPIKE_MARGIN * np.exp(-0.5 * (FWHM_PER_SIGMA / image.fwhm_pixels) ** 2)
    values, good = fill_from_nearest(image.values, ~image.good), image.good
    background = ndimage.median_filter(values, 5)
    spikes = np.zeros_like(good)
    for sign in (1, -1):
        height = np.where(good, sign * (values - background), 0)
        beside = ndimage.maximum_filter(sign * values, footprint=_RING)
        allowed = np.maximum(beside - sign * background, 0) / share
        spikes |= height - allowed > _SPIKE_SIGMA * np.sqrt(variance)
    # Where pixels are as wide as the beam a source is a spike too, and so is a saturated one's rim.
    return spikes & (image.fwhm_pixels > 2) & ndimage.minimum_filter(good, 3, mode="constant")


def blank_cores(image: Image, noise: float) -> list[Core]:
    """The holes on peaks, the brightest first.

    Most of such a hole's rim is brighter than nearly all that lies a beam farther out.
    """
    labels, _ = ndimage.label(ndimage.binary_fill_holes(image.good) & ~image.good)
    reach, found = int(image.fwhm_pixels) + 2, []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in box)
        hole, good = labels[box] == number, image.good[box]
        apart = np.ceil(ndimage.distance_transform_edt(~hole))
        rim, beyond = (image.values[box][good & (apart == each)] for each in (1, reach))
        if beyond.size and np.median(rim) > np.quantile(beyond, 0.9) + _CORE_SIGMA * noise:
            place = np.stack([each[box][hole] for each in (image.y_arcsec, image.x_arcsec)])
            depth_arcsec = ndimage.distance_transform_edt(hole).max() * image.pixel_arcsec
            found.append((np.median(rim), Core(place, depth_arcsec)))
    return [core for _, core in sorted(found, key=lambda each: -each[0])]
