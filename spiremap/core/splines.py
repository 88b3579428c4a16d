"""Reading a periodic image between its pixels, with cubic B-splines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spiremap.core.pytrees import Array
from spiremap.core.repeatable import gathered

_WINDOW = lax.GatherDimensionNumbers(
    offset_dims=(2, 3), collapsed_slice_dims=(), start_index_map=(0, 1)
)


class Pointing(NamedTuple):
    """Positions on a grid, shape (a, b), each with the weights of its 4 x 4 pixels."""

    corner: Array  # (a, b, 2): the first row and column of those pixels
    by_row: Array  # (a, b, 4)
    by_column: Array  # (a, b, 4)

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
        corner = (np.stack([top, left], axis=-1) - 1).astype(np.int32) % np.array(shape, np.int32)
        return cls(corner, _spline(row - top, slope[0]), _spline(column - left, slope[1]))

    def read(self, coefficients: Array) -> jax.Array:
        """The spline with these (ny, nx) coefficients, at every position."""
        wrapped = jnp.concatenate([coefficients, coefficients[:3]], axis=0)
        wrapped = jnp.concatenate([wrapped, wrapped[:, :3]], axis=1)
        windows = gathered(
            lambda a: lax.gather(a, self.corner, _WINDOW, (4, 4), mode="promise_in_bounds"), wrapped
        )
        # Python's sums fuse with the gather, so the windows are never stored.
        columns = sum(jnp.unstack(windows * self.by_row[..., None], axis=-2))
        return jnp.asarray(sum(jnp.unstack(columns * self.by_column, axis=-1)))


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
