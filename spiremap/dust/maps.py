"""From the mode and its draws on the fit's grid to the output's pixels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import BASIS_WIDTH, FWHM_PER_SIGMA, hartley
from spiremap.dust.fit import Fitter
from spiremap.dust.model import Fields
from spiremap.pipeline.output import Output
from spiremap.pipeline.rendering import OutputGrid
from spiremap.sample.workspace import Fit

FINEST_STEPS = BASIS_WIDTH * FWHM_PER_SIGMA  # a narrower Gaussian would show the grid's pixels
_SMOOTHING_FWHM = 2.0  # over the root of the draws: as far as their grain needs
_SMALL = 1e-4  # of a draw, for a derivative
_FLOOR = 0.5  # of the least column round about, below which no interpolation may ring


class TileResult(NamedTuple):
    """The maps of one tile, or of the whole field. The first axis of a pair is (N, T)."""

    dust: np.ndarray  # (2, ny, nx), in `COLUMN_UNIT_CM2` and K
    errors: np.ndarray  # (2, ny, nx)
    departures: np.ndarray  # (kept, 2, ny, nx): draws less `dust`
    significance: np.ndarray  # (ny, nx): of the dust in a beam, by all the bands together
    residuals: dict[str, np.ndarray]
    bands: dict[str, np.ndarray]  # count of data, chi-square per datum, shift, and its errors
    last_gain: float  # per datum


def tile_result(fitter: Fitter, fit: Fit, draws: Fields, output: Output, kept: int) -> TileResult:
    """On SPIRE's astrometry, which its bands share; without them, on the narrowest band's."""
    bands, shifts = fitter.bands, np.asarray(fit.mean.shifts_arcsec, float)
    anchors = np.array([each.given.instrument == "SPIRE" for each in bands])
    anchors = anchors if anchors.any() else fitter.movable == 0
    y, x = np.add(fitter.grid.origin_arcsec, frame := shifts[anchors].mean(axis=0))
    grid, footprint = fitter.grid._replace(origin_arcsec=(y, x)), fitter.coarse.footprint
    at = np.array(grid.to_pixels(footprint.y_arcsec, footprint.x_arcsec))
    on_grid = np.all((at >= 0) & (at < np.c_[list(grid.shape)] - 1), axis=0)
    footprint = footprint._replace(
        y_arcsec=footprint.y_arcsec[on_grid], x_arcsec=footprint.x_arcsec[on_grid]
    )
    pixels = OutputGrid(output.wcs, output.shape, footprint, grid, output.window)

    logs = hartley(np.asarray(fit.mean.modes, float))
    dust, squares, count = _viewed(pixels, logs), 0.0, len(draws.modes)
    departures: list[np.ndarray] = []
    # Draws are linear in N: an exponential of what the beams do not see would add to the mass.
    for modes, common in zip(draws.modes, fitter.calibration.common, strict=False):
        step = hartley(modes - fit.mean.modes) - common[:, None, None]
        departure = (_viewed(pixels, logs + _SMALL * step) - dust) / _SMALL
        squares += (departure / dust) ** 2 / count
        departures += [departure.astype("f4")] * (len(departures) < kept)
    fwhm_pixels = min(each.given.fwhm_arcsec for each in bands) / output.window.pixel
    errors = dust * _smoothed(np.sqrt(squares), _SMOOTHING_FWHM * fwhm_pixels / count**0.5)

    residuals, rows, (samples, chi_squares) = {}, {}, fitter.residuals(fit)
    drawn = draws.shifts_arcsec - shifts
    drawn -= drawn[:, anchors].mean(axis=1, keepdims=True)
    for i, band in enumerate(bands):
        name, data = band.given.name, np.sum(band.sample_weights > 0)
        residuals[name] = pixels.nearest(band.binned(samples[i]))
        spread = np.sqrt(np.mean(drawn[:, i] ** 2, axis=0))
        rows[name] = np.array([data, chi_squares[i], *(shifts[i] - frame), *spread])
    last_gain = fit.last_gain / sum(row[0] for row in rows.values())
    stack = np.reshape(departures, (-1, *dust.shape))
    parts = zip(bands, fitter.brightness(fit)[:, 0], strict=True)
    significance = pixels.smooth(np.sqrt(sum(band.significance(sky) ** 2 for band, sky in parts)))
    return TileResult(dust, errors, stack, significance, residuals, rows, last_gain)


def _viewed(pixels: OutputGrid, logs: np.ndarray) -> np.ndarray:
    column, temperature = np.exp(logs)
    if pixels.window.resolution:
        mass, heat = (pixels.blobs(hartley(each)) for each in (column, column * temperature))
        return np.array([mass, heat / mass])
    least = pixels.smooth(_FLOOR * ndimage.minimum_filter(column, 3))
    mass, log_t = (pixels.sky(hartley(each), peaked=True) for each in (column, logs[1]))
    return np.array([np.maximum(mass, least), np.exp(log_t)])


def _smoothed(images: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """Over the last two axes, and over what is finite."""
    total, weight = (
        ndimage.gaussian_filter(each, sigma_pixels, axes=(-2, -1))
        for each in (np.nan_to_num(images), 1.0 * np.isfinite(images))
    )
    return total / np.where(weight > 0, weight, np.nan)
