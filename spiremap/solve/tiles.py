"""Overlapping tiles of the grid, and the exact inverse of each one's problem on its low modes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, linalg, ndimage, special

from spiremap.core.compilation import rounded_up
from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array
from spiremap.solve.dense import in_threads, inverse

_DENSE_ABOVE = 2.0  # signal-to-noise power; empirical
_MOST_DENSE_MODES = 800  # beyond this a product with the blocks costs more than the steps it saves
_CUT_STEP = 1.1  # cuts are powers of this, so that like fields share their compiled code
_FEWEST_LOW_CYCLES = 4  # across the grid, so that data with no signal still leave some low modes
_COARSE_CYCLES = 3.5  # across a tile; empirical
_COARSE_MODES = (600, 3000)  # fewest and most; empirical
_HALO_FWHM = 1.5  # how far the beam carries a tile's edge
_OVERLAP_CYCLES, _OVERLAP_FWHM = 4, 6  # of the shortest low mode; of the beam
_SIDE_OVER_OVERLAP = (2.5, 3.3)  # less wastes work on the overlaps, more on the blocks
_WHOLE_GRID_MODES = 1.5 * _MOST_DENSE_MODES  # one block is then cheaper than tiles
_RAMP_STEEPNESS = 1.8  # of the error function on which a window rises
_LEAST_STRIPES = 0.3  # over the white noise's power; less costs no step
_FEWEST_CYCLES = 1  # across a tile; longer waves are left to the coarse tiling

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


def invert_tiles(tiling: Tiling, precision: ApproximatePrecision, dtype: DTypeLike) -> np.ndarray:
    """The (tiles, n, n) inverses on the low modes."""
    low, (blur, root) = tiling.low, _multipliers(tiling, precision)
    products = _Products(tiling.window.shape, low)
    fine = len(precision.fine_weight) // len(precision.blur)
    if precision.local is not None:
        stiffness = np.stack([tiling.cut(part) for part in precision.local.stiffness()], axis=1)
        roots = np.outer(root[low], root[low])
    blurs = np.outer(blur[low], blur[low])
    striped, of_stripes = _stripes(tiling, precision)
    halo = int(_HALO_FWHM * precision.fwhm_pixels)
    dense = np.empty((len(tiling.rows) * len(tiling.columns), len(low), len(low)), dtype)

    def invert(i: int) -> None:
        (row, column), weight = divmod(i, len(tiling.columns)), precision.fine_weight
        for along in (tiling.rows[row], tiling.columns[column]):
            weight = _with_halo(weight, fine * along[0], fine * len(along), fine * halo).T
        matrix = products.of_image(weight)
        if len(striped):
            # Woodbury's identity, with the stripes as one more field that the data see.
            inner = linalg.cholesky(matrix[np.ix_(striped, striped)] + of_stripes, lower=True)
            half = linalg.solve_triangular(inner, matrix[striped], lower=True)
            matrix -= half.T @ half
        matrix *= blurs
        on_diagonal = np.einsum("ii->i", matrix)
        if precision.local is None:
            on_diagonal += root[low] ** 2
        else:
            matrix += roots * products.of_gradients(stiffness[i])
            on_diagonal[0] += roots[0, 0] / np.mean(1 / stiffness[i, 0])
        dense[i] = inverse(matrix, dtype)

    in_threads(invert, len(dense))
    return dense


def tile_diagonals(tiling: Tiling, precision: ApproximatePrecision) -> np.ndarray:
    """Under a stationary prior, the (tiles, modes) inverses on the other modes; 0 on the low."""
    (blur, root), weights = _multipliers(tiling, precision), tiling.cut(precision.smooth_weight)
    seen = np.sum(weights**2, axis=(1, 2)) / np.maximum(np.sum(weights, axis=(1, 2)), 1e-30)
    diagonals = 1 / (root**2 + seen[:, None] * blur**2 + 1e-30)
    diagonals[:, tiling.low] = 0
    return diagonals


def _multipliers(tiling: Tiling, precision: ApproximatePrecision) -> tuple[np.ndarray, np.ndarray]:
    """The beam and the prior's root on a tile's flattened modes."""
    shape = tiling.window.shape
    blur, root = _on_tile(precision.blur, shape), _on_tile(precision.root, shape)
    if not tiling.whole:
        near = Grid(shape, 1.0).radial_frequency <= _FEWEST_CYCLES / min(shape)
        root[near] = root[near].max()
    return blur.ravel(), root.ravel()


def _stripes(tiling: Tiling, precision: ApproximatePrecision) -> tuple[np.ndarray, np.ndarray]:
    """Which low modes have stripes that matter, and the stripes' precision on those, a matrix."""
    shape = tiling.window.shape
    frequency = Grid(shape, 1.0).radial_frequency.ravel()[tiling.low]
    frequency = np.maximum(frequency, 0.5 / max(shape))
    power = 0 * frequency if precision.stripes is None else precision.stripes(frequency)
    striped = np.flatnonzero(power > _LEAST_STRIPES)
    return striped, np.diag(precision.typical_weight / power[striped])


def _with_halo(image: np.ndarray, first: int, length: int, halo: int) -> np.ndarray:
    """`length` rows from `first`, with the rows just beyond each end wrapped onto the other end.

    The beam carries a tile's edge to data outside it, which must not be forgotten.
    """
    halo = min(halo, length // 4) if length < len(image) else 0
    rows = image.take(first + np.arange(-halo, length + halo), axis=0, mode="wrap")
    tile = rows[halo : halo + length]
    tile[:halo] += rows[halo + length :]
    tile[length - halo :] += rows[:halo]
    return tile


def _on_tile(multiplier: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A smooth, positive multiplier at a tile's frequencies. It may be zero for the mean."""
    if multiplier.shape == shape:
        return multiplier.copy()
    logarithm = np.log(np.where(multiplier > 0, multiplier, multiplier[0, 1]))
    at = [
        np.fft.fftfreq(length) * size for length, size in zip(shape, multiplier.shape, strict=True)
    ]
    return np.exp(
        ndimage.map_coordinates(logarithm, np.meshgrid(*at, indexing="ij"), mode="grid-wrap")
    )


class _Products:
    """Matrices, on a tile's low modes, of multiplying by an image."""

    def __init__(self, shape: tuple[int, int], low: np.ndarray) -> None:
        (height, width), (row, column) = shape, np.divmod(low.astype(np.intp), shape[1])
        fy, fx = np.fft.fftfreq(height)[row], np.fft.fftfreq(width)[column]
        length = np.maximum(np.hypot(fy, fx), 1e-30)
        self.uy, self.ux = (f * (abs(f) < 0.5) / length for f in (fy, fx))
        # Where the sums and differences of two modes lie, in the spectrum of `of_image`.
        position = np.rint(fy * height * (2 * width + 1) + fx * width).astype(np.intp)
        centre = height * (2 * width + 1) + width
        self.total = position[:, None] + position + centre
        self.difference = position[:, None] - position + centre
        self.shape = shape

    def of_image(self, image: np.ndarray, sign: int = -1) -> np.ndarray:
        """The image is a tile's, in its own pixels or summed in finer ones."""
        rows, columns = (
            np.arange(-n, n + 1) % m for n, m in zip(self.shape, image.shape, strict=True)
        )
        spectrum = fft.fft2(image)[rows][:, columns] / (self.shape[0] * self.shape[1])
        matrix = spectrum.real.ravel().take(self.difference, mode="clip")
        matrix += (sign * spectrum.imag).ravel().take(self.total, mode="clip")
        return matrix

    def of_gradients(self, stiffness: np.ndarray) -> np.ndarray:
        """Of: the unit-gain gradient, a tensor field (yy, xx, xy), the gradient's transpose."""
        # A derivative swaps each mode with its mirror image, hence the other sign.
        yy, xx, xy = (self.of_image(part, sign=1) for part in stiffness)
        uy, ux = self.uy, self.ux
        return uy[:, None] * (yy * uy + xy * ux) + ux[:, None] * (xy * uy + xx * ux)
