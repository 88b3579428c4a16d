"""Bin simulated timelines into a map, as the archive's pipeline does."""

from collections.abc import Mapping

import numpy as np

from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import square_wcs
from spiremap.data.maps import Maps, SkyMap
from spiremap.data.timelines import Timelines
from spiremap.spire.bands import BANDS


def level2_map(
    timelines: Timelines, offsets: Mapping[str, np.ndarray], plane: TangentPlane
) -> Maps:
    """Return the map on the band's archive pixel, in Jy/beam, with `plane` at its middle pixel.

    `offsets` has each detector's offset in each leg. Of the n samples d in a pixel, less these,

        image = sum(d) / n,   error^2 = sum((d - image)^2) / (n (n - 1)),   coverage = n.

    The error of a single sample is zero. An empty pixel is NaN in `image` and `error`.
    """
    pixel_arcsec = BANDS[timelines.band].archive_pixel_arcsec
    signals, positions = [], []
    for index, leg in enumerate(timelines.legs):
        levels = np.array([offsets[name][index] for name in leg.names])
        signals.append((leg.signal_jy_beam - levels[:, None])[leg.good])
        positions.append(plane.project(leg.ra_deg[leg.good], leg.dec_deg[leg.good]))
    signal = np.concatenate(signals)
    steps = np.rint(np.concatenate(positions, axis=1) / pixel_arcsec).astype(int)
    half = int(abs(steps).max())
    side = 2 * half + 1
    pixel = (steps[0] + half) * side + steps[1] + half
    count = np.bincount(pixel, minlength=side**2).astype(float)
    seen = np.where(count > 0, count, np.nan)
    mean = np.bincount(pixel, signal, side**2) / seen
    squares = np.bincount(pixel, (signal - mean[pixel]) ** 2, side**2)
    binned = SkyMap(
        image=mean.reshape(side, side),
        wcs=square_wcs(plane, side, pixel_arcsec),
        unit="Jy/beam",
        unit_source="the simulator",
        error=np.sqrt(squares / (seen * np.maximum(count - 1, 1))).reshape(side, side),
        coverage=count.reshape(side, side),
        origin="simulated map",
    )
    return Maps(timelines.band, (binned,), timelines.target, timelines.obs_ids)
