"""Cuts through the map and its spectrum, with their posterior bands."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from spiremap.core.errors import InputError
from spiremap.core.images import fill_from_nearest
from spiremap.report.plots.common import (
    NAIVE,
    OURS,
    TRUTH,
    Truth,
    beam_arcsec,
    literal,
    new_figure,
    truth_on_grid,
    well_covered,
)
from spiremap.results.photometry import Position, nearest_pixel
from spiremap.results.record import diagnostic, terms
from spiremap.results.resolution import angle_unit
from spiremap.results.result import Result

_HEADROOM = 0.15  # of a profile's range, so that its curves stay clear of the frame
# Beyond the band limit the mean map has no power, which would squash the rest of the spectrum.
_POWER_RANGE = (1e-9, 5.0)  # of its peak
_RINGS = 40  # about twenty to a decade: smooth, yet fine enough to show the roll-off
_TAPER_DEPTH = 0.5  # of the area's half-width: the inner half keeps its full weight
# The distance to a ragged edge has creases, which would leak power to fine scales.
_TAPER_SMOOTHING = 0.05  # of the same half-width


def profile(
    result: Result,
    truth: Truth | None = None,
    *,
    start: Position | None = None,
    end: Position | None = None,
) -> Figure:
    """Draw a cut through the maps, with a band of two posterior standard deviations.

    `start` and `end` are each a `SkyCoord` or a (row, column). By default the cut is the row
    through the brightest well-covered pixel.
    """
    if (start is None) != (end is None):
        raise InputError("give both start and end of the profile, or neither")
    if start is None or end is None:
        inside = well_covered(result)
        row = int(np.argmax(np.where(inside, result.image, -np.inf).max(axis=1)))
        columns = np.flatnonzero(inside[row])
        start, end = (row, int(columns[0])), (row, int(columns[-1]))
    first, last = (np.array(nearest_pixel(result.wcs, result.image.shape, p)) for p in (start, end))
    path = np.linspace(first, last, abs(last - first).max() + 1).T
    sky = result.wcs.pixel_to_world(path[1], path[0])
    angle, size_arcsec = angle_unit(beam_arcsec(result))
    distance = sky[0].separation(sky).arcsec / size_arcsec

    def cut(image: np.ndarray) -> np.ndarray:
        # Interpolated over the observed pixels only, so that a blank neighbour leaves no gap.
        seen = np.isfinite(image)
        total, weight = (
            ndimage.map_coordinates(layer, path, order=1, output=float)
            for layer in (np.where(seen, image, 0), seen)
        )
        return total / np.where(weight >= 0.5, weight, np.nan)

    figure = new_figure(8, 3.8)
    axes = figure.subplots()
    mean, band = cut(result.image), 2 * cut(result.error)
    axes.fill_between(
        distance, mean - band, mean + band, color=OURS, alpha=0.25, lw=0, label="two errors"
    )
    axes.plot(distance, cut(result.naive), color=NAIVE, lw=1, label=terms(result).naive)
    axes.plot(distance, mean, color=OURS, label="deconvolved")
    if truth is not None:
        axes.plot(distance, cut(truth_on_grid(result, truth)), color=TRUTH, lw=0.9, label="truth")
    if result.diffuse is not None:  # point sources run off the top, or they would flatten the rest
        rest = np.concatenate([cut(result.diffuse), cut(result.naive)])
        rest = rest[np.isfinite(rest)]
        if rest.size and np.ptp(rest):
            axes.set_ylim(
                rest.min() - _HEADROOM * np.ptp(rest), rest.max() + _HEADROOM * np.ptp(rest)
            )
    axes.set_xlabel(f"{angle} from [row, column] = {first.tolist()} to {last.tolist()}")
    axes.set(ylabel=literal(result.unit), title="Profile")
    axes.legend(frameon=False)
    return figure


def spectra(result: Result, truth: Truth | None = None) -> Figure:
    """Draw ring-averaged power spectra of the well-covered area, tapered at its edge.

    The band holds 95% of the kept draws' spectra, if there are any. It is the estimate of the
    sky's spectrum: the mean map falls below it at the scales that the data do not constrain.
    """
    sky = None if truth is None else truth_on_grid(result, truth)
    area = well_covered(result) if sky is None else well_covered(result) & np.isfinite(sky)
    angle, size_arcsec = angle_unit(beam_arcsec(result))
    frequency, power = _ring_average(result, area, size_arcsec)
    figure = new_figure(6.4, 4.4)
    axes = figure.subplots()
    if result.draws is not None and len(result.draws) > 1:
        low, high = np.percentile([power(draw) for draw in result.draws], [2.5, 97.5], axis=0)
        axes.fill_between(frequency, low, high, color=OURS, alpha=0.3, lw=0, label="95% of draws")
    # Pixels that no sample fell in would otherwise add power at every scale.
    filled = fill_from_nearest(result.naive, ~np.isfinite(result.naive))
    naive, ours = power(filled), power(result.image)
    axes.plot(frequency, naive, color=NAIVE, lw=1, label=terms(result).naive)
    axes.plot(frequency, ours, color=OURS, label="deconvolved")
    if sky is not None:
        axes.plot(frequency, power(sky), color=TRUTH, lw=0.9, label="truth")
    limit = size_arcsec * diagnostic(result, "band_limit_per_arcsec")
    if np.any(frequency > limit):
        axes.axvline(limit, color="0.5", ls=":", label="band limit")
    if np.any(ours > 0):
        axes.set(xscale="log", yscale="log")
        bottom, top = ours.max() * np.array(_POWER_RANGE)
        axes.set_ylim(max(axes.get_ylim()[0], bottom), top)
    axes.set_xlabel(f"spatial frequency (1/{angle})")
    squared = f"({literal(result.unit)})² " if result.unit else ""
    axes.set(ylabel=f"power ({squared}{angle}²)", title="Ring-averaged spectrum")
    axes.legend(frameon=False, loc="lower left")
    return figure


def _ring_average(
    result: Result, area: np.ndarray, unit_arcsec: float
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the rings' frequencies, and a function giving an image's power in them.

    The power is |FFT(w (image - mean))|^2 dy dx / sum(w^2) for the taper w. Angles are in units
    of `unit_arcsec`.
    """
    depth = ndimage.distance_transform_edt(np.pad(area, 1))[1:-1, 1:-1]
    taper = np.sin(np.pi / 2 * np.minimum(depth / (_TAPER_DEPTH * depth.max()), 1)) ** 2
    taper *= ndimage.gaussian_filter(taper, _TAPER_SMOOTHING * depth.max(), mode="constant")
    y, x = np.array(area.shape) / 2
    steps = result.wcs.pixel_to_world([x, x, x + 1], [y, y + 1, y])
    dy, dx = steps[0].separation(steps[1:]).arcsec / unit_arcsec
    rows, columns = (fft.next_fast_len(n) for n in area.shape)
    radius = np.hypot(fft.fftfreq(rows, dy)[:, None], fft.fftfreq(columns, dx)).ravel()
    lowest = 1 / max(rows * dy, columns * dx)
    # From just under the lowest mode, so that rounding cannot leave it out, to Nyquist.
    ring = np.digitize(radius, np.geomspace(0.99 * lowest, 0.5 / max(dy, dx), _RINGS + 1))
    counts = np.bincount(ring, minlength=_RINGS + 2)
    used = np.flatnonzero(counts[1:-1]) + 1

    def average(values: np.ndarray) -> np.ndarray:
        return np.bincount(ring, values.ravel(), len(counts))[used] / counts[used]

    def power(image: np.ndarray) -> np.ndarray:
        values = np.where(area, image, 0).astype(float)
        tapered = taper * (values - np.average(values, weights=taper))
        return average(abs(fft.fft2(tapered, (rows, columns))) ** 2) * dy * dx / np.sum(taper**2)

    return average(radius), power
