"""Reading a periodic image between its pixels, with cubic B-splines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spiremap.core.pytrees import Array

_WINDOW = lax.GatherDimensionNumbers(
    offset_dims=(2,), collapsed_slice_dims=(), start_index_map=(0,)
)


class Pointing(NamedTuple):
    """Positions on a grid, shape (a, b), each with the weights of its 4 x 4 pixels."""

    start: Array  # (a, b, 1): where the window begins in the interleaved image
    weights: Array  # (a, b, 16)

    @classmethod
    def at(
        cls,
        row: np.ndarray,
        column: np.ndarray,
        shape: tuple[int, int],
        slope: tuple[int, int] = (0, 0),
    ) -> "Pointing":
        """Point at fractional pixels; `slope` reads the derivative along rows or columns."""
        top, left = np.floor(row), np.floor(column)
        by_row, by_column = _spline(row - top, slope[0]), _spline(column - left, slope[1])
        weights = by_column[..., :, None] * by_row[..., None, :]
        start = 4 * ((top - 1) % shape[0] * (shape[1] + 3) + (left - 1) % shape[1])
        return cls(start.astype(np.int32)[..., None], weights.reshape(*row.shape, 16))

    def read(self, coefficients: Array) -> jax.Array:
        """The spline with these (ny, nx) coefficients, at every position."""
        ny = coefficients.shape[0]
        wrapped = jnp.concatenate([coefficients, coefficients[:3]], axis=0)
        wrapped = jnp.concatenate([wrapped, wrapped[:, :3]], axis=1)
        # With four rows interleaved each window is contiguous, which halves the cost of reading.
        interleaved = jnp.stack([wrapped[i : i + ny] for i in range(4)], axis=-1).ravel()
        windows = lax.gather(interleaved, self.start, _WINDOW, (16,), mode="promise_in_bounds")
        return jnp.sum(windows * self.weights, axis=-1)


def spline_prefilter(shape: tuple[int, int]) -> np.ndarray:
    """Multiplier that turns the modes of an image into those of its spline coefficients."""
    by_row, by_column = (np.sinc(np.fft.fftfreq(size)) ** -4 for size in shape)
    return by_row[:, None] * by_column


def spline_error(cycles_per_pixel: np.ndarray) -> np.ndarray:
    """Relative rms error of reading a wave along one axis: the size of its nearest aliases."""
    f = abs(cycles_per_pixel)
    return np.hypot((f / (1 - f)) ** 4, (f / (1 + f)) ** 4)


def _spline(t: np.ndarray, derivative: int) -> np.ndarray:
    s = 1 - t
    if derivative:
        return np.stack([-(s**2), 3 * t**2 - 4 * t, 4 * s - 3 * s**2, t**2], axis=-1) / 2
    t3, s3 = t * t * t, s * s * s
    return np.stack([s3, 3 * t3 - 6 * t * t + 4, 3 * s3 - 6 * s * s + 4, t3], axis=-1) / 6
