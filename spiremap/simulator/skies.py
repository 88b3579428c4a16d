"""Synthetic skies, on a periodic square grid that is wider than the observed field."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

CIRRUS_SLOPE = -2.9


@dataclass(frozen=True)
class Canvas:
    """A square of `pixels` a side, whose central `field_pixels` are observed."""

    pixels: int
    field_pixels: int
    step_arcsec: float

    @classmethod
    def around(cls, size_arcsec: float, step_arcsec: float, margin_arcsec: float) -> "Canvas":
        """The smallest canvas of a fast FFT size with this margin; both sizes are even."""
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


def power_law(rng: np.random.Generator, canvas: Canvas, slope: float) -> np.ndarray:
    """A Gaussian field of mean zero whose power spectral density is (f * 1 arcsec) ** slope."""
    modes = fft.rfft2(rng.standard_normal(canvas.shape))
    return fft.irfft2(modes * np.sqrt(_density(canvas, slope)) / canvas.step_arcsec, canvas.shape)


def gradient_prior(rng: np.random.Generator, canvas: Canvas, gamma_x: float) -> np.ndarray:
    """A draw from exp(-gamma_x / 2 * integral of |grad sky|^2), with its mean at zero."""
    return power_law(rng, canvas, -2.0) / (2 * np.pi * np.sqrt(gamma_x))


def gamma_x_for(canvas: Canvas, rms: float) -> float:
    """The `gamma_x` whose draws have an expected variance of rms ** 2 over the canvas."""
    correlation = fft.irfft2(_density(canvas, -2.0), canvas.shape) / canvas.step_arcsec**2
    return float(correlation[0, 0] / (2 * np.pi * rms) ** 2)


def cirrus(rng: np.random.Generator, canvas: Canvas) -> np.ndarray:
    """A Gaussian field of slope -2.9, raised so that its darkest point is zero."""
    sky = power_law(rng, canvas, CIRRUS_SLOPE)
    return sky - sky.min()


def nebula(rng: np.random.Generator, canvas: Canvas) -> np.ndarray:
    """A log-normal cloud, rough where it is bright, that fades away from the field's centre."""
    texture = power_law(rng, canvas, CIRRUS_SLOPE)
    texture -= ndimage.gaussian_filter(texture, 120 / canvas.step_arcsec, mode="wrap")
    envelope = 0.02 + _blob(canvas, 0.0, 0.0, 0.22 * canvas.size_arcsec)
    return envelope * np.exp(texture / texture.std())


def filaments(rng: np.random.Generator, canvas: Canvas) -> np.ndarray:
    """Curved threads about half as wide as the beam, on an empty background."""
    size, step = canvas.size_arcsec, canvas.step_arcsec
    stride = step / 4
    points = int(min(0.6 * size, 500.0) / stride)

    def wander(scale_arcsec: float) -> np.ndarray:
        walk = rng.standard_normal(points)
        walk = ndimage.gaussian_filter1d(walk, scale_arcsec / stride, mode="wrap")
        return (walk - walk.mean()) / walk.std()

    sky = np.zeros(canvas.shape)
    for _ in range(max(4, round((size / 300) ** 2))):
        heading = rng.uniform(0, 2 * np.pi) + 0.5 * wander(30.0)
        curve = stride * np.cumsum([np.sin(heading), np.cos(heading)], axis=1)
        curve += (rng.uniform(-0.33, 0.33, 2) * size - curve.mean(axis=1))[:, None]
        light = rng.lognormal(0, 0.5) * np.exp(0.3 * wander(15.0)) * np.hanning(points) ** 0.5
        row, column = canvas.index(curve)
        for down, right in np.ndindex(2, 2):
            i, j = row.astype(int) + down, column.astype(int) + right
            share = (1 - abs(row - i)) * (1 - abs(column - j))
            np.add.at(sky, (i % canvas.pixels, j % canvas.pixels), light * share)
    return ndimage.gaussian_filter(sky, 2.5, mode="wrap", truncate=6.0)


def clumps(rng: np.random.Generator, canvas: Canvas) -> np.ndarray:
    """Cirrus with filaments and with pairs of cores one beam apart."""
    haze, threads = cirrus(rng, canvas), filaments(rng, canvas)
    sky = haze / haze[canvas.field].std() + 9 * threads / threads.max()
    step = canvas.step_arcsec
    for _ in range(3):
        middle, angle = rng.uniform(-0.3, 0.3, 2) * canvas.size_arcsec, rng.uniform(0, np.pi)
        for side in (-1, 1):
            y, x = middle + side * 6.5 * step * np.array([np.sin(angle), np.cos(angle)])
            sky += rng.uniform(8, 12) * _blob(canvas, y, x, 3 * step)
    return sky


def point_sources(rng: np.random.Generator, canvas: Canvas, allowed: np.ndarray) -> np.ndarray:
    """Rows of (y_arcsec, x_arcsec, flux_jy), in the `allowed` pixels of the field.

    There are 0.4 per square arcminute, and at least 3, log-uniform from 0.2 to 10 Jy.
    """
    pixels = np.argwhere(allowed)
    count = max(3, round(0.4 * len(pixels) * (canvas.step_arcsec / 60) ** 2))
    where = rng.choice(pixels, count) + rng.uniform(0, 1, (count, 2)) - canvas.field_pixels / 2
    flux = np.exp(rng.uniform(np.log(0.2), np.log(10.0), count))
    return np.column_stack([where * canvas.step_arcsec, flux])


def _density(canvas: Canvas, slope: float) -> np.ndarray:
    fy, fx = canvas.frequencies
    frequency = np.hypot(fy[:, None], fx)
    frequency[0, 0] = np.inf
    return frequency**slope


def _blob(canvas: Canvas, y: float, x: float, sigma_arcsec: float) -> np.ndarray:
    rows, columns = (np.exp(-0.5 * ((canvas.axis_arcsec - c) / sigma_arcsec) ** 2) for c in (y, x))
    return np.outer(rows, columns)
