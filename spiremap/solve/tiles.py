"""Overlapping tiles of the grid, and the modes of each one that the data dominate."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, special

from spiremap.core.compilation import rounded_up
from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array

_DENSE_ABOVE = 2.0  # signal-to-noise power; empirical
_MOST_DENSE_MODES = 800  # beyond this a product with the blocks costs more than the steps it saves
_CUT_STEP = 1.1  # cuts are powers of this, so that like fields share their compiled code
_FEWEST_LOW_CYCLES = 4  # across the grid, so that data with no signal still leave some low modes
_COARSE_CYCLES = 3.5  # across a tile; empirical
_COARSE_MODES = (600, 3000)  # fewest and most; empirical
_OVERLAP_CYCLES, _OVERLAP_FWHM = 4, 6  # of the shortest low mode; of the beam
_SIDE_OVER_OVERLAP = (2.5, 3.3)  # less wastes work on the overlaps, more on the blocks
_WHOLE_GRID_MODES = 1.5 * _MOST_DENSE_MODES  # one block is then cheaper than tiles
_RAMP_STEEPNESS = 1.8  # of the error function on which a window rises

Overlaps = tuple[Array, Array]
"""For each row and each column of the grid, its places among the tiles': (places, pixels)."""


class Tiling(NamedTuple):
    """Equal tiles with windows whose squares sum to one."""

    rows: np.ndarray  # (tiles down, height): pixel numbers, wrapped
    columns: np.ndarray  # (tiles across, width)
    window: np.ndarray  # (height, width)
    low: np.ndarray  # (n,): the modes of a tile that are inverted together, flattened

    @property
    def whole(self) -> bool:
        return len(self.rows) * len(self.columns) == 1

    @property
    def cut_frequency(self) -> float:
        """Radius of the low modes, in cycles per pixel."""
        return float(np.sqrt(len(self.low) / self.window.size / np.pi))

    def cut(self, image: Array) -> Array:
        """(ny, nx) pixels to (tiles, height, width), not yet windowed."""
        tiles = image[self.rows][:, :, self.columns].transpose(0, 2, 1, 3)
        return tiles.reshape(-1, *self.window.shape)

    def overlaps(self) -> Overlaps:
        """In NumPy."""
        return _places(self.rows), _places(self.columns)

    def within_tiles(
        self, operate: Callable[[jax.Array], jax.Array], modes: jax.Array, overlaps: Overlaps
    ) -> jax.Array:
        """Apply a symmetric operator on the tiles' flattened modes, to the modes of the grid."""
        if self.whole:
            return operate(modes.reshape(1, -1)).reshape(modes.shape)
        tiles = jnp.asarray(hartley(self.window * self.cut(hartley(modes))))
        tiles = hartley(operate(tiles.reshape(len(tiles), -1)).reshape(tiles.shape)) * self.window
        # The transpose of `cut`, by gathering: a scatter takes many times as long.
        image = tiles.reshape(len(self.rows), len(self.columns), *self.window.shape).swapaxes(1, 2)
        image = image.reshape(self.rows.size, self.columns.size)
        for axis, places in enumerate(overlaps):
            parts = (jnp.take(image, each, axis, mode="fill", fill_value=0) for each in places)
            image = jnp.asarray(sum(parts))
        return hartley(image)


def _places(pixels: np.ndarray) -> np.ndarray:
    """Where each pixel number occurs in the flattened array; past its end once it does no more."""
    order, counts = np.argsort(pixels, None), np.bincount(pixels.ravel())
    occurrence = np.arange(pixels.size) - np.repeat(np.cumsum(counts) - counts, counts)
    places = np.full((counts.max(), len(counts)), pixels.size, np.int32)
    places[occurrence, pixels.ravel()[order]] = order
    return places


def plan_tiling(precision: ApproximatePrecision) -> Tiling:
    """Tiles that overlap by several beams, whose low modes are those that the data dominate."""
    shape, frequency = precision.blur.shape, precision.frequency
    informed = precision.broad_variance * precision.signal_to_noise > _DENSE_ABOVE
    cut = max(frequency[informed].max(initial=0), _FEWEST_LOW_CYCLES / min(shape))
    cut = rounded_up(cut * _CUT_STEP**-0.5, _CUT_STEP)
    # A window must vary slowly on the scale of the beam, or it mixes seen and unseen modes.
    overlap = int(max(_OVERLAP_CYCLES / cut, _OVERLAP_FWHM * round(precision.fwhm_pixels, 1)))
    widest = np.sqrt(_MOST_DENSE_MODES / np.mean(frequency <= cut))
    tile = int(np.clip(widest, *np.multiply(_SIDE_OVER_OVERLAP, overlap)))
    if np.sum(frequency <= cut) <= _WHOLE_GRID_MODES:
        tile = max(shape)
    indices, windows = zip(*(_along_axis(size, tile, overlap) for size in shape), strict=True)
    radius = Grid((len(windows[0]), len(windows[1])), 1.0).radial_frequency.ravel()
    count = min(np.sum(radius <= cut), 2 * _MOST_DENSE_MODES)
    low = np.sort(np.argsort(radius, kind="stable")[:count])
    return Tiling(indices[0], indices[1], np.outer(*windows), low.astype(np.int32))


def coarse_tiling(shape: tuple[int, ...], tile_pixels: float = np.inf) -> Tiling:
    """The whole grid as one tile, for the waves that are too long for tiles of this side."""
    radius = Grid((shape[0], shape[1]), 1.0).radial_frequency.ravel()
    count = np.clip(np.sum(radius <= _COARSE_CYCLES / tile_pixels), *_COARSE_MODES)
    low = np.sort(np.argsort(radius, kind="stable")[:count]).astype(np.int32)
    return Tiling(np.arange(shape[0])[None], np.arange(shape[1])[None], np.ones(shape), low)


def _along_axis(size: int, tile: int, overlap: int) -> tuple[np.ndarray, np.ndarray]:
    if size <= tile:
        return np.arange(size, dtype=np.int32)[None], np.ones(size)
    count = int(np.ceil(size / (tile - overlap)))
    length = fft.next_fast_len(-(-size // count) + overlap, True)
    starts = np.rint(np.arange(count) * size / count).astype(int) - overlap // 2
    inside = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    ramp = special.erf(
        2 * _RAMP_STEEPNESS * (np.minimum(inside / (length - size / count), 1) - 0.5)
    )
    ramp = (1 + ramp / special.erf(_RAMP_STEEPNESS)) / 2
    return ((starts[:, None] + np.arange(length)) % size).astype(np.int32), np.sin(np.pi / 2 * ramp)
