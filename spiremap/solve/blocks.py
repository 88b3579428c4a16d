"""The exact inverse of each tile's problem on its low modes, on the host."""

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, linalg, ndimage

from spiremap.core.grid import Grid
from spiremap.core.precision import ApproximatePrecision
from spiremap.solve.dense import in_threads, inverse
from spiremap.solve.tiles import Tiling

_HALO_FWHM = 1.5  # how far the beam carries a tile's edge
_LEAST_STRIPES = 0.3  # over the white noise's power; less costs no step
_FEWEST_CYCLES = 1  # across a tile; longer waves are left to the coarse tiling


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
