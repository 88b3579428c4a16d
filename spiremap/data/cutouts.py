"""The part of some timelines or maps that falls in a box of a grid."""

import dataclasses
import warnings
from collections.abc import Iterable

import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from spiremap.core.wcs import pixel_positions, world_to_pixel
from spiremap.data.maps import Maps, SkyMap
from spiremap.data.timelines import Leg, Timelines

Box = tuple[slice, slice]
"""Rows and columns. They may reach beyond the grid."""

_FEWEST_PIXELS, _FEWEST_SAMPLES = 64, 32  # of a map or a line: less cannot tell its own noise


class Cutter:
    """Places every sample on the grid once, and then cuts any number of boxes."""

    def __init__(self, data: Timelines | Maps, wcs: WCS) -> None:
        self.data = data
        if isinstance(data, Maps):
            self._pixels = [
                _placed(wcs, *pixel_positions(each.wcs, each.image.shape), np.isfinite(each.image))
                for each in data.maps
            ]
        else:
            self._pixels = [_placed(wcs, leg.ra_deg, leg.dec_deg, leg.good) for leg in data.legs]

    def count(self, box: Box) -> int:
        """The number of good samples or pixels in the box."""
        return sum(int(in_box(each, box).sum()) for each in self._pixels)

    def cut(self, box: Box) -> Timelines | Maps | None:
        """The data in the box, or None if they are too few to map."""
        masks = (in_box(each, box) for each in self._pixels)
        if isinstance(self.data, Maps):
            maps = tuple(filter(None, map(_of_map, self.data.maps, masks)))
            return dataclasses.replace(self.data, maps=maps) if maps else None
        legs = tuple(filter(None, map(_of_leg, self.data.legs, masks)))
        return dataclasses.replace(self.data, legs=legs) if legs else None


def _placed(wcs: WCS, ra_deg: np.ndarray, dec_deg: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Rows and columns, (2, ...); NaN where not `good`."""
    pixels = np.full((2, *good.shape), np.nan, np.float32)
    with warnings.catch_warnings(action="ignore"):  # inverting a distortion fails far away
        pixels[:, good] = world_to_pixel(wcs, ra_deg[good], dec_deg[good])
    return pixels


def in_box(pixels: Iterable[np.ndarray], box: Box) -> np.ndarray:
    """Mask of the fractional (rows, columns) whose nearest pixel is in the box."""
    rows, columns = (
        (along >= span.start - 0.5) & (along < span.stop - 0.5)
        for along, span in zip(pixels, box, strict=True)
    )
    return rows & columns


def _of_map(whole: SkyMap, inside: np.ndarray) -> SkyMap | None:
    if inside.sum() < _FEWEST_PIXELS:
        return None
    (box,) = ndimage.find_objects(inside.astype(np.uint8))
    if min(inside[box].shape) < 2:
        return None
    return dataclasses.replace(
        whole,
        image=np.where(inside[box], whole.image[box], np.nan),
        wcs=whole.wcs[box],
        error=None if whole.error is None else whole.error[box],
        coverage=None if whole.coverage is None else whole.coverage[box],
    )


def _of_leg(whole: Leg, inside: np.ndarray) -> Leg | None:
    rows = np.flatnonzero(inside.sum(axis=1) >= _FEWEST_SAMPLES)
    if not len(rows):
        return None
    ((_, times),) = ndimage.find_objects(inside[rows].astype(np.uint8))
    return dataclasses.replace(
        whole,
        names=tuple(whole.names[row] for row in rows),
        time_s=whole.time_s[times],
        signal_jy_beam=whole.signal_jy_beam[rows, times],
        ra_deg=whole.ra_deg[rows, times],
        dec_deg=whole.dec_deg[rows, times],
        good=inside[rows, times],
    )
