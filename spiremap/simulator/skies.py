"""Synthetic skies, on a periodic square grid that is wider than the observed field."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

CIRRUS_SLOPE = -2.9  # of the power spectrum, as for Galactic dust

# The nebula: clumps under an envelope. Removing the texture's large scales keeps one corner from
# outshining the rest, and the envelope is faint, but not empty, at the field's edge.
_LARGEST_CLUMP_ARCSEC = 120
_ENVELOPE_SIGMA, _ENVELOPE_FLOOR = 0.22, 0.02  # shares of the field's side and of the peak

# Filaments: long beside the beam and short enough to lie in the field, with few crossings.
_THREAD_SHARE, _LONGEST_THREAD_ARCSEC = 0.6, 500.0
_THREAD_SPACING_ARCSEC, _FEWEST_THREADS = 300, 4
_THREAD_REACH = 0.33  # of the side, from the centre to a thread's middle
_THREAD_STRIDES = 4  # points per pixel along a thread, so that it shows no beads
# They bend over about a beam, and their light varies within one: neither can be guessed.
_BEND_RAD, _BEND_ARCSEC = 0.5, 30.0
_KNOT_LOG_SIGMA, _KNOT_ARCSEC = 0.3, 15.0
_THREAD_LOG_SIGMA = 0.5  # of brightness from thread to thread
_THREAD_SIGMA_PIXELS = 2.5  # a FWHM of half a beam, which is 12 pixels in every band

# Clumps: threads and cores stand well above the cirrus, in units of its standard deviation.
_THREAD_PEAK, _CORE_PEAKS = 9, (8, 12)
_CORE_PAIRS, _CORE_REACH = 3, 0.3  # the reach keeps them in the scored area
_CORE_OFFSET_PIXELS, _CORE_SIGMA_PIXELS = 6.5, 3  # a pair that the beam just blends

# Point sources: sparse enough that few blend, from a few times the noise to far above the sky.
_SOURCES_PER_ARCMIN2, _FEWEST_SOURCES = 0.4, 3
_SOURCE_FLUXES_JY = (0.2, 10.0)


@dataclass(frozen=True)
class PeriodicGrid:
    """A square of `pixels` a side, whose central `field_pixels` are observed."""

    pixels: int
    field_pixels: int
    step_arcsec: float

    @classmethod
    def around(cls, size_arcsec: float, step_arcsec: float, margin_arcsec: float) -> "PeriodicGrid":
        """The smallest grid of a fast FFT size with this margin; both sizes are even."""
        half = round(size_arcsec / step_arcsec / 2)
        padded = fft.next_fast_len(half + int(np.ceil(margin_arcsec / step_arcsec)), real=True)
        return cls(2 * padded, 2 * half, step_arcsec)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels, self.pixels

    @property
    def size_arcsec(self) -> float:
        """Side of the field."""
        return self.field_pixels * self.step_arcsec

    @property
    def field(self) -> tuple[slice, slice]:
        margin = (self.pixels - self.field_pixels) // 2
        return slice(margin, self.pixels - margin), slice(margin, self.pixels - margin)

    @property
    def axis_arcsec(self) -> np.ndarray:
        """Positions of the pixel centres along y or x."""
        return (np.arange(self.pixels) - (self.pixels - 1) / 2) * self.step_arcsec

    @property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """``(fy, fx)`` of the real FFT, per arcsec."""
        n, step = self.pixels, self.step_arcsec
        return fft.fftfreq(n, step), fft.rfftfreq(n, step)

    def index(self, position_arcsec: np.ndarray) -> np.ndarray:
        """The fractional pixel at a position along y or x."""
        return position_arcsec / self.step_arcsec + (self.pixels - 1) / 2


def power_law(rng: np.random.Generator, grid: PeriodicGrid, slope: float) -> np.ndarray:
    """A Gaussian field of mean zero whose power spectral density is (f * 1 arcsec) ** slope."""
    modes = fft.rfft2(rng.standard_normal(grid.shape))
    return fft.irfft2(modes * np.sqrt(_density(grid, slope)) / grid.step_arcsec, grid.shape)


def gradient_prior(rng: np.random.Generator, grid: PeriodicGrid, gamma_x: float) -> np.ndarray:
    """A draw from exp(-gamma_x / 2 * integral of |grad sky|^2), with its mean at zero."""
    return power_law(rng, grid, -2.0) / (2 * np.pi * np.sqrt(gamma_x))


def gamma_x_for(grid: PeriodicGrid, rms: float) -> float:
    """The `gamma_x` whose draws have an expected variance of rms ** 2 over the grid."""
    correlation = fft.irfft2(_density(grid, -2.0), grid.shape) / grid.step_arcsec**2
    return float(correlation[0, 0] / (2 * np.pi * rms) ** 2)


def cirrus(rng: np.random.Generator, grid: PeriodicGrid) -> np.ndarray:
    """A Gaussian field of slope -2.9, raised so that its darkest point is zero."""
    sky = power_law(rng, grid, CIRRUS_SLOPE)
    return sky - sky.min()


def nebula(rng: np.random.Generator, grid: PeriodicGrid) -> np.ndarray:
    """A log-normal cloud, rough where it is bright, that fades away from the field's centre."""
    texture = power_law(rng, grid, CIRRUS_SLOPE)
    texture -= ndimage.gaussian_filter(
        texture, _LARGEST_CLUMP_ARCSEC / grid.step_arcsec, mode="wrap"
    )
    envelope = _ENVELOPE_FLOOR + _blob(grid, 0.0, 0.0, _ENVELOPE_SIGMA * grid.size_arcsec)
    return envelope * np.exp(texture / texture.std())


def filaments(rng: np.random.Generator, grid: PeriodicGrid) -> np.ndarray:
    """Curved threads about half as wide as the beam, on an empty background."""
    size, step = grid.size_arcsec, grid.step_arcsec
    stride = step / _THREAD_STRIDES
    points = int(min(_THREAD_SHARE * size, _LONGEST_THREAD_ARCSEC) / stride)

    def wander(scale_arcsec: float) -> np.ndarray:
        walk = rng.standard_normal(points)
        walk = ndimage.gaussian_filter1d(walk, scale_arcsec / stride, mode="wrap")
        return (walk - walk.mean()) / walk.std()

    sky = np.zeros(grid.shape)
    for _ in range(max(_FEWEST_THREADS, round((size / _THREAD_SPACING_ARCSEC) ** 2))):
        heading = rng.uniform(0, 2 * np.pi) + _BEND_RAD * wander(_BEND_ARCSEC)
        curve = stride * np.cumsum([np.sin(heading), np.cos(heading)], axis=1)
        middle = rng.uniform(-_THREAD_REACH, _THREAD_REACH, 2) * size
        curve += (middle - curve.mean(axis=1))[:, None]
        light = rng.lognormal(0, _THREAD_LOG_SIGMA) * np.exp(_KNOT_LOG_SIGMA * wander(_KNOT_ARCSEC))
        light *= np.hanning(points) ** 0.5
        row, column = grid.index(curve)
        for down, right in np.ndindex(2, 2):
            i, j = row.astype(int) + down, column.astype(int) + right
            share = (1 - abs(row - i)) * (1 - abs(column - j))
            np.add.at(sky, (i % grid.pixels, j % grid.pixels), light * share)
    return ndimage.gaussian_filter(sky, _THREAD_SIGMA_PIXELS, mode="wrap", truncate=6.0)


def clumps(rng: np.random.Generator, grid: PeriodicGrid) -> np.ndarray:
    """Cirrus with filaments and with pairs of cores one beam apart."""
    haze, threads = cirrus(rng, grid), filaments(rng, grid)
    sky = haze / haze[grid.field].std() + _THREAD_PEAK * threads / threads.max()
    step = grid.step_arcsec
    for _ in range(_CORE_PAIRS):
        middle = rng.uniform(-_CORE_REACH, _CORE_REACH, 2) * grid.size_arcsec
        angle = rng.uniform(0, np.pi)
        direction = np.array([np.sin(angle), np.cos(angle)])
        for side in (-1, 1):
            y, x = middle + side * _CORE_OFFSET_PIXELS * step * direction
            sky += rng.uniform(*_CORE_PEAKS) * _blob(grid, y, x, _CORE_SIGMA_PIXELS * step)
    return sky


def point_sources(rng: np.random.Generator, grid: PeriodicGrid, allowed: np.ndarray) -> np.ndarray:
    """Rows of (y_arcsec, x_arcsec, flux_jy), in the `allowed` pixels of the field.

    There are 0.4 per square arcminute, and at least 3, log-uniform from 0.2 to 10 Jy.
    """
    pixels = np.argwhere(allowed)
    expected = _SOURCES_PER_ARCMIN2 * len(pixels) * (grid.step_arcsec / 60) ** 2
    count = max(_FEWEST_SOURCES, round(expected))
    where = rng.choice(pixels, count) + rng.uniform(0, 1, (count, 2)) - grid.field_pixels / 2
    low, high = np.log(_SOURCE_FLUXES_JY)
    flux = np.exp(rng.uniform(low, high, count))
    return np.column_stack([where * grid.step_arcsec, flux])


def _density(grid: PeriodicGrid, slope: float) -> np.ndarray:
    fy, fx = grid.frequencies
    frequency = np.hypot(fy[:, None], fx)
    frequency[0, 0] = np.inf
    return frequency**slope


def _blob(grid: PeriodicGrid, y: float, x: float, sigma_arcsec: float) -> np.ndarray:
    rows, columns = (np.exp(-0.5 * ((grid.axis_arcsec - c) / sigma_arcsec) ** 2) for c in (y, x))
    return np.outer(rows, columns)
