"""Whether two maps look as if one instrument made them in one band."""

import warnings

import numpy as np
from scipy import fft, ndimage

from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec, pixel_positions, sky_positions, world_to_pixel
from spiremap.data.maps import SkyMap

_SAME_PIXEL, _SAME_BEAM = 1.01, 1.1  # the widths of neighbouring bands differ by 1.26 or more
_LARGEST_SIDE = 512  # pixels that are compared
_RINGS = np.geomspace(0.02, 0.35, 13)  # cycles per pixel; interpolation damps any higher
_FEWEST_MODES = 20  # in a ring, so that noise is never coherent by chance
_COHERENT = 0.8  # noise then changes a ratio of powers by a quarter at most
_SHARPER = 2.0  # the spread of that ratio over the rings


def difference(one: SkyMap, other: SkyMap) -> str:
    """How they differ, in a few words, or ""."""
    pixels = pixel_arcsec(one.wcs), pixel_arcsec(other.wcs)
    if max(pixels) > _SAME_PIXEL * min(pixels):
        return "their pixels are {:.3g} and {:.3g} arcsec".format(*pixels)
    if one.beam and other.beam:
        widths = [np.sqrt(beam.major_arcsec * beam.minor_arcsec) for beam in (one.beam, other.beam)]
        if max(widths) > _SAME_BEAM * min(widths):
            return "their beams are {:.3g} and {:.3g} arcsec".format(*widths)
    one, other = sorted((one, other), key=lambda each: each.image.size)
    middle = sky_positions(one.wcs, *np.array(one.image.shape) / 2)
    with warnings.catch_warnings(action="ignore"):  # inverting a distortion fails far away
        apart = np.array(world_to_pixel(other.wcs, *middle)) - np.array(other.image.shape) / 2
        may_overlap = np.hypot(*apart) < (np.hypot(*other.image.shape) + _LARGEST_SIDE) / 2
        return "one is sharper" if may_overlap and _power_spread(one, other) > _SHARPER else ""


def _power_spread(one: SkyMap, other: SkyMap) -> float:
    """max / min of P_one(k) / P_other(k) = |H_one / H_other|^2, over the k where both see sky."""
    starts = [max(size - _LARGEST_SIDE, 0) // 2 for size in one.image.shape]
    middle = tuple(slice(start, start + _LARGEST_SIDE) for start in starts)
    first = one.image[middle]
    found = world_to_pixel(other.wcs, *pixel_positions(one.wcs[middle], first.shape))
    where, blank = np.nan_to_num(found, nan=-9), np.isnan(other.image)
    second = ndimage.map_coordinates(fill_from_nearest(other.image, blank), where, mode="nearest")
    shared = np.isfinite(first) & ndimage.map_coordinates(~blank, where, order=0)
    # The Laplacian flattens the spectrum, so that little leaks through the edges.
    inside = ndimage.binary_erosion(shared, iterations=2)
    a, b = (fft.fft2(np.where(inside, ndimage.laplace(each), 0)) for each in (first, second))
    ring = np.digitize(np.hypot(*np.ix_(*map(fft.fftfreq, first.shape))), _RINGS).ravel()
    modes, own, their, cross = (
        np.bincount(ring, each.ravel(), len(_RINGS))[1 : len(_RINGS)]
        for each in (inside.mean() + 0 * a.real, abs(a) ** 2, abs(b) ** 2, (a * b.conj()).real)
    )
    seen = (modes >= _FEWEST_MODES) & (cross**2 > _COHERENT * own * their)
    return float(np.exp(np.ptp(np.log(own[seen] / their[seen])))) if seen.any() else 1.0
