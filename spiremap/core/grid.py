"""The periodic grid that holds the sky, and its modes.

A sky is stored as the orthonormal Hartley transform of its pixels: the Fourier modes as real
numbers, in NumPy's frequency order. Stationary priors and symmetric beams are diagonal in it.
"""

from typing import NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft

from spiremap.core.pytrees import Array, module_of

BASIS_WIDTH = 0.6
"""Sigma of the paper's Gaussian basis functions, in units of their spacing."""

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
# Times a power of two: quick to transform, and far enough apart for like fields to share code.
_SIDES = (32, 36, 40, 45, 48, 54, 60)


class Fourier(NamedTuple):
    """What a prior needs of a grid, as a pytree."""

    frequency: Array  # (ny, nx) per arcsec; the mean's is replaced by a positive one
    pixel_area: Array  # arcsec^2

    @classmethod
    def of(cls, grid: "Grid") -> "Fourier":
        frequency = grid.radial_frequency
        frequency[0, 0] = frequency[0, 1]
        return cls(frequency, np.asarray(grid.step_arcsec**2))


class Grid(NamedTuple):
    """Pixel (0, 0) is at `origin_arcsec` = (y, x) on the tangent plane."""

    shape: tuple[int, int]
    step_arcsec: float
    origin_arcsec: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def covering(
        cls, y_arcsec: np.ndarray, x_arcsec: np.ndarray, step: float, margin: float
    ) -> "Grid":
        """An FFT-friendly grid that holds the positions with a margin, all in arcsec."""
        sizes, origin = [], []
        for along in (y_arcsec, x_arcsec):
            low, high = float(np.min(along)), float(np.max(along))
            size = 2 * _next_side((high - low + 2 * margin) / step / 2)
            sizes.append(size)
            origin.append((low + high - size * step) / 2)
        return cls((sizes[0], sizes[1]), step, (origin[0], origin[1]))

    @property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies of the rows and of the columns of the modes, per arcsec."""
        ny, nx = self.shape
        return np.fft.fftfreq(ny, self.step_arcsec), np.fft.fftfreq(nx, self.step_arcsec)

    @property
    def radial_frequency(self) -> np.ndarray:
        """Length of each mode's frequency, per arcsec, shape (ny, nx)."""
        fy, fx = self.frequencies
        return np.hypot(fy[:, None], fx)

    def to_pixels(
        self, y_arcsec: np.ndarray, x_arcsec: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fractional (row, column) of positions on the plane."""
        y0, x0 = self.origin_arcsec
        return (y_arcsec - y0) / self.step_arcsec, (x_arcsec - x0) / self.step_arcsec

    def to_arcsec(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions (y, x) on the plane of fractional pixels."""
        y0, x0 = self.origin_arcsec
        return y0 + row * self.step_arcsec, x0 + column * self.step_arcsec


def _next_side(pixels: float) -> int:
    sides = np.outer(2.0 ** np.arange(-5, 30), _SIDES).ravel()
    return int(sides[(sides >= pixels) & (sides % 1 == 0)][0])


@overload
def hartley(image: np.ndarray) -> np.ndarray: ...
@overload
def hartley(image: jax.Array) -> jax.Array: ...
def hartley(image: Array) -> Array:
    """Pixels to modes or back (it is its own inverse), over the last two axes.

        H x = (Re F x - Im F x) / sqrt(ny nx),  with F the discrete Fourier transform

    NumPy input stays on the host.
    """
    if isinstance(image, np.ndarray):
        return from_half_spectrum(fft.rfft2(image), image.shape)

    def transform(image: Array) -> Array:
        return from_half_spectrum(jnp.fft.rfft2(image), image.shape)

    # Declared symmetric, its transpose is itself, at half the cost of a transposed real FFT.
    return lax.custom_linear_solve(transform, image, lambda _, b: transform(b), symmetric=True)


def from_half_spectrum(half: Array, shape: tuple[int, ...]) -> Array:
    """The modes of an image of this shape, from its `rfft2`."""
    xp, missing = module_of(half), (half.real + half.imag)[..., 1 : (shape[-1] + 1) // 2]
    missing = xp.roll(missing[..., ::-1, ::-1], 1, axis=-2)
    return (
        xp.concatenate([half.real - half.imag, missing], axis=-1) * (shape[-1] * shape[-2]) ** -0.5
    )


def to_half_spectrum(modes: Array) -> jax.Array:
    """The `rfft2` of the image with these (ny, nx) modes."""
    own, other = (each[:, : modes.shape[1] // 2 + 1] for each in (modes, _mirrored(modes)))
    return lax.complex(own + other, other - own) * (modes.size**0.5 / 2)


def resized(modes: Array, shape: tuple[int, int]) -> Array:
    """The modes of the same periodic images on a grid of this shape, over the last two axes."""
    xp, factor = module_of(modes), (shape[0] * shape[1] / modes.shape[-2] / modes.shape[-1]) ** 0.5
    for axis, size in zip((-2, -1), shape, strict=True):
        if size != (old := modes.shape[axis]):
            half, between = (min(size, old) - 1) // 2, list(modes.shape)
            low, _, high = xp.split(modes, [half + 1, old - half], axis)
            between[axis] = size - 2 * half - 1
            modes = xp.concatenate([low, xp.zeros(between, modes.dtype), high], axis)
    return float(factor) * modes


def _mirrored(modes: Array) -> Array:
    """At minus each frequency."""
    return module_of(modes).roll(modes[::-1, ::-1], (1, 1), axis=(0, 1))


@overload
def convolve(modes: np.ndarray, transfer: np.ndarray) -> np.ndarray: ...
@overload
def convolve(modes: jax.Array, transfer: Array) -> jax.Array: ...
@overload
def convolve(modes: Array, transfer: Array) -> Array: ...
def convolve(modes: Array, transfer: Array) -> Array:
    """Modes of a sky convolved with the kernel whose Fourier transform is `transfer`."""
    if not np.iscomplexobj(transfer):
        return transfer * modes
    return transfer.real * modes - transfer.imag * _mirrored(modes)


def smoothed(image: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """Gaussian smoothing with the lattice's own kernel, which is positive at any width."""
    by_row, by_column = (
        np.exp(-2 * (sigma_pixels * np.sin(np.pi * f)) ** 2)
        for f in (np.fft.fftfreq(image.shape[0]), np.fft.rfftfreq(image.shape[1]))
    )
    return fft.irfft2(fft.rfft2(image) * by_row[:, None] * by_column, image.shape)
