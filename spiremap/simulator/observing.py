"""Scan a sky and add noise, in NumPy float64.

Nothing here uses the map-maker's grid or interpolation, so simulated data test them.
"""

import numpy as np
from scipy import fft, ndimage, special

from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.simulator.skies import PeriodicGrid
from spiremap.spire.bands import Band
from spiremap.spire.scan import Scan
from spiremap.spire.time_response import time_transfer

_SPLINE_ORDER = 5  # reads a point source to 1e-6 of its peak
_FADE_S = 1.5  # slow enough to add no power near the Nyquist frequency
_FADE_SIGMAS = 10  # the fade is an error function this many sigmas long, so it starts from 3e-7
_FILTER_MEMORY_S = 0.7  # the read-out filter's response has died away by then
_BOLOMETER_MEMORY = 16  # time constants: exp(-16) is 1e-7
_GLITCH_SIGMAS = (10, 300)  # from just plain to see, to far above any sky's gradient
_WELL_COVERED = 0.4  # of the median density of samples: leaves out only the thin rim


def blur(
    sky_mjy_sr: np.ndarray, sources: np.ndarray, grid: PeriodicGrid, transfer: np.ndarray
) -> np.ndarray:
    """Spline coefficients of the sky through a beam's transfer function, in MJy/sr.

    `sources` has rows of (y_arcsec, x_arcsec, flux_jy); they are added as exact Fourier modes.
    """
    fy, fx = grid.frequencies
    y, x = sources[:, :2].T - grid.axis_arcsec[0]
    in_one_pixel = 1e-6 * sources[:, 2] * (ARCSEC_PER_RADIAN / grid.step_arcsec) ** 2
    modes = fft.rfft2(sky_mjy_sr)
    rows, columns = np.exp(-2j * np.pi * np.outer(fy, y)), np.exp(-2j * np.pi * np.outer(x, fx))
    modes += (rows * in_one_pixel) @ columns
    modes *= transfer
    return ndimage.spline_filter(fft.irfft2(modes, grid.shape), _SPLINE_ORDER, mode="grid-wrap")


def settling_samples(rate_hz: float, time_constant_s: float) -> int:
    """How much longer a path must be at each end, for the filter to forget how it began."""
    settling_s = _FADE_S + _FILTER_MEMORY_S + _BOLOMETER_MEMORY * time_constant_s
    return int(np.ceil(settling_s * rate_hz)) if time_constant_s else 0


def read(
    blurred: np.ndarray,
    grid: PeriodicGrid,
    path: np.ndarray,
    rate_hz: float,
    time_constant_s: float,
) -> np.ndarray:
    """The noise-free signal along a (2, detectors, T) path, less its `settling_samples`.

    A time constant of zero means that the whole time response is already corrected.
    """
    signal = ndimage.map_coordinates(
        blurred, grid.index(path), order=_SPLINE_ORDER, mode="grid-wrap", prefilter=False
    )
    if extra := settling_samples(rate_hz, time_constant_s):
        # Fading both ends keeps the signal band-limited, so that filtering by FFT is exact.
        length = signal.shape[1]
        fade = special.ndtr(_FADE_SIGMAS * (np.arange(length) / rate_hz / _FADE_S - 0.5))
        gain = time_transfer(fft.rfftfreq(length, 1 / rate_hz), time_constant_s)
        signal = fft.irfft(fft.rfft(signal * fade * fade[::-1]) * gain, length)[:, extra:-extra]
    return signal


def drifts(
    rng: np.random.Generator, shape: tuple[int, ...], rate_hz: float, knee_hz: float, slope: float
) -> np.ndarray:
    """Noise whose spectrum is (f / knee) ** slope times that of white noise of unit variance."""
    length = fft.next_fast_len(4 * shape[1], real=True)  # cut from a longer run: not periodic
    frequency = fft.rfftfreq(length, 1 / rate_hz)
    frequency[0] = np.inf
    modes = fft.rfft(rng.standard_normal((shape[0], length))) * (frequency / knee_hz) ** (slope / 2)
    return fft.irfft(modes, length)[:, : shape[1]]


def spikes(rng: np.random.Generator, shape: tuple[int, ...], share: float) -> np.ndarray:
    """One-sample glitches in a `share` of the samples, log-uniform from 10 to 300 sigma."""
    hit = rng.random(shape) < share
    heights = np.zeros(shape)
    low, high = np.log(_GLITCH_SIGMAS)
    heights[hit] = np.exp(rng.uniform(low, high, hit.sum()))
    return heights


def well_covered(grid: PeriodicGrid, scan: Scan, band: Band) -> np.ndarray:
    """The pixels of the field that both scan directions cover well, a beam in from its edge."""
    half, width = grid.size_arcsec / 2, band.fwhm_arcsec / grid.step_arcsec
    hits = np.zeros((2, grid.field_pixels, grid.field_pixels), np.float32)
    for leg in range(scan.legs):
        y, x = scan.path(band, leg)
        inside = np.maximum(abs(y), abs(x)) < half
        pixels = ((np.array([y, x])[:, inside] + half) / grid.step_arcsec).astype(int)
        row, column = pixels.clip(0, grid.field_pixels - 1)
        np.add.at(hits[leg // scan.legs_per_direction], (row, column), 1)
    density = ndimage.gaussian_filter(hits, (0, width, width))
    typical = np.array([np.median(one[hit > 0]) for one, hit in zip(density, hits, strict=True)])
    covered = np.all(density > _WELL_COVERED * typical[:, None, None], axis=0)
    border = round(width)
    return np.pad(covered[border:-border, border:-border], border)
