"""Overlapping tiles of the grid, and the modes of each one that the data dominate."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, special

from spiremap.core.compilation import rounded_up
from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, static

_DENSE_ABOVE = 2.0  # signal-to-noise power; empirical
# Shapes go by the beam and not by the sky, so that like fields share their compiled code. Beams are
# rounded to 4.2, 6.3 pixels and so on, which is where the planned grids put them.
_USUAL_FWHM_PIXELS, _FWHM_STEP = 6.3, 1.5**0.5
# The low modes reach this many cycles per FWHM, and more only for data far brighter than real ones.
_CUT_CYCLES, _CUT_SLACK, _CUT_STEP = 1.05, 1.15, 1.25
_OVERLAP_CYCLES, _OVERLAP_FWHM = 4.0, 4.0  # of the shortest low mode; of the beam
_SIDE_OVER_OVERLAP = 2.5  # less wastes work on the overlaps, more on the blocks
_LEAST_OVERLAP = 12  # pixels
_MOST_MODES = 1200  # of a tile; a grid with no more is one tile
_COARSE_CYCLES = 3.0  # across a tile; empirical
_COARSE_MODES = (600, 3000)  # fewest and most; empirical
_HALO_FWHM = 1.5  # how far the beam carries a tile's edge
_RAMP_STEEPNESS = 1.8  # of the error function on which a window rises


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tiling:
    """Equal tiles with windows whose squares sum to one."""

    rows: Array  # (tiles down, height): pixel numbers, wrapped
    columns: Array  # (tiles across, width)
    window: Array  # (height, width)
    low: Array  # (n,): the modes of a tile that are inverted together, flattened, longest first
    overlaps: tuple[Array, Array]  # each row's and column's places among the tiles'
    cycles: tuple[int, int] = static()  # the most that a low mode has, down and across a tile
    halo: int = static()  # pixels

    @classmethod
    def of(
        cls, shape: tuple[int, ...], side: int, overlap: int, cut: float, most: int, halo: int = 0
    ) -> "Tiling":
        """In NumPy: tiles of about this side, with at most so many modes up to `cut` per pixel."""
        (rows, down), (columns, across) = (_along_axis(size, side, overlap) for size in shape)
        window = np.outer(down, across)
        radius = Grid(window.shape, 1.0).radial_frequency.ravel()
        low = np.argsort(radius, kind="stable")[: min(np.sum(radius <= cut), most)]
        y, x = (
            int(np.minimum(at, size - at).max())
            for at, size in zip(np.unravel_index(low, window.shape), window.shape, strict=True)
        )
        overlaps = _places(rows), _places(columns)
        return cls(rows, columns, window, low.astype(np.int32), overlaps, (y, x), halo)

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

    def within_tiles(self, operate: Callable[[jax.Array], jax.Array], modes: jax.Array) -> Array:
        """Apply a symmetric operator on the tiles' flattened modes, to the modes of the grid."""
        if self.whole:
            return operate(modes.reshape(1, -1)).reshape(modes.shape)
        tiles = jnp.asarray(hartley(self.window * self.cut(hartley(modes))))
        tiles = hartley(operate(tiles.reshape(len(tiles), -1)).reshape(tiles.shape)) * self.window
        # The transpose of `cut`, by gathering: a scatter takes many times as long.
        image = tiles.reshape(len(self.rows), len(self.columns), *self.window.shape).swapaxes(1, 2)
        image = image.reshape(self.rows.size, self.columns.size)
        for axis, places in enumerate(self.overlaps):
            parts = (jnp.take(image, each, axis, mode="fill", fill_value=0) for each in places)
            image = jnp.asarray(sum(parts))
        return hartley(image)


def plan_tiles(precision: ApproximatePrecision) -> tuple[float, float]:
    """All that the tiles depend on: the beam in pixels, and the cut in cycles per pixel."""
    fwhm = _rounded_fwhm(precision)
    informed = precision.broad_variance * precision.signal_to_noise > _DENSE_ABOVE
    beyond = precision.frequency[informed].max(initial=0) * fwhm / (_CUT_SLACK * _CUT_CYCLES)
    return fwhm, _CUT_CYCLES * rounded_up(max(beyond, 1), _CUT_STEP) / fwhm


def spare_variance(precision: ApproximatePrecision) -> float:
    """The factor by which the prior's variance may grow before the tiles must hold more modes."""
    beyond = precision.frequency * _rounded_fwhm(precision) > _CUT_SLACK * _CUT_CYCLES
    most = precision.broad_variance * precision.signal_to_noise[beyond].max(initial=1e-30)
    return float(_DENSE_ABOVE / most)


def _rounded_fwhm(precision: ApproximatePrecision) -> float:
    steps = round(np.log(precision.fwhm_pixels / _USUAL_FWHM_PIXELS) / np.log(_FWHM_STEP))
    return float(_USUAL_FWHM_PIXELS * _FWHM_STEP**steps)


def tilings(shape: tuple[int, ...], fwhm_pixels: float, cut: float) -> tuple[Tiling, Tiling | None]:
    """The tiles; and unless they are one, the whole grid for the waves too long for them."""
    frequency, longest = Grid((shape[0], shape[1]), 1.0).radial_frequency, max(shape)
    if (count := int(np.sum(frequency <= cut))) <= _MOST_MODES:
        return Tiling.of(shape, longest, 0, 1, max(count, _COARSE_MODES[0])), None
    # A window must vary slowly on the scale of the beam, or it mixes seen and unseen modes.
    overlap = int(max(_OVERLAP_CYCLES / cut, _OVERLAP_FWHM * fwhm_pixels, _LEAST_OVERLAP))
    side, halo = int(_SIDE_OVER_OVERLAP * overlap), int(_HALO_FWHM * fwhm_pixels)
    tiles = Tiling.of(shape, side, overlap, cut, _MOST_MODES, halo)
    coarse = np.clip(np.sum(frequency <= _COARSE_CYCLES / min(tiles.window.shape)), *_COARSE_MODES)
    return tiles, None if tiles.whole else Tiling.of(shape, longest, 0, 1, int(coarse))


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


def _places(pixels: np.ndarray) -> np.ndarray:
    """Where each pixel number occurs in the flattened array; past its end once it does no more."""
    order, counts = np.argsort(pixels, None), np.bincount(pixels.ravel())
    occurrence = np.arange(pixels.size) - np.repeat(np.cumsum(counts) - counts, counts)
    places = np.full((counts.max(), len(counts)), pixels.size, np.int32)
    places[occurrence, pixels.ravel()[order]] = order
    return places
