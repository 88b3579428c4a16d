"""From the grid's long waves straight to each tile's low modes, with no Fourier transform.

Cutting out a tile and windowing it act on each axis alone. So in the separable Hartley basis,
cas(2 pi f_y y) cas(2 pi f_x x), they are one small matrix on the left and one on the right.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import fft

from spiremap.core.pytrees import Array
from spiremap.solve.tiles import Tiling


class Projection(NamedTuple):
    down: Array  # (tiles down, a tile's frequencies, the grid's), each in NumPy's order
    across: Array
    low: Array  # (n,): places in a tile's flattened frequencies

    @classmethod
    def build(cls, tiling: Tiling, shape: tuple[int, ...], highest: float) -> "Projection":
        """In NumPy, for a grid's modes of up to `highest` cycles per pixel along each axis."""
        window, own = np.asarray(tiling.window), np.unravel_index(tiling.low, tiling.window.shape)
        row, column = np.unravel_index(window.argmax(), window.shape)
        windows = window[:, column] / window[row, column], window[row]
        matrices, places = [], []
        axes = zip((tiling.rows, tiling.columns), shape, windows, own, tiling.cycles, strict=True)
        for pixels, size, taper, low, cycles in axes:
            kept = _longest(len(taper), cycles)
            waves = np.outer(np.arange(size), _longest(size, int(highest * size))) / size
            waves = np.sqrt(2 / size) * np.sin(2 * np.pi * waves + np.pi / 4)
            spectrum = fft.fft(taper[:, None] * waves[pixels], axis=1, norm="ortho")[:, kept]
            matrices.append(spectrum.real - spectrum.imag)
            places.append(np.searchsorted(kept, low))
        flat = places[0] * matrices[1].shape[1] + places[1]
        return cls(matrices[0], matrices[1], flat.astype(np.int32))

    def apply(self, modes: Array) -> Array:
        """From (ny, nx) modes to (tiles, n)."""
        for axis, count in enumerate((self.down.shape[-1], self.across.shape[-1])):
            ends = (count + 1) // 2, modes.shape[axis] - count // 2
            modes = jnp.concatenate(jnp.split(modes, ends, axis)[::2], axis)
        tiles = jnp.einsum("aik,kl,bjl->abij", self.down, _separable(modes), self.across)
        tiles = jnp.reshape(_separable(tiles), (len(self.down) * len(self.across), -1))
        return tiles.at[:, self.low].get(mode="promise_in_bounds", unique_indices=True)


def _longest(size: int, cycles: int) -> np.ndarray:
    """Where an axis of this size has its frequencies of up to so many cycles."""
    number = np.arange(size)
    return number[np.minimum(number, size - number) <= cycles]


def _separable(modes: Array) -> Array:
    """From the Hartley basis to the separable one, or back, over the last two axes."""

    def mirrored(array: Array, axis: int) -> Array:
        return jnp.roll(jnp.flip(array, axis), 1, axis)

    other = mirrored(modes, -2)
    return (modes + other + mirrored(modes - other, -1)) / 2
