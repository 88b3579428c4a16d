"""The exact inverse of each tile's problem on its low modes, on the host."""

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, ndimage

from spiremap.core.grid import Grid
from spiremap.core.precision import ApproximatePrecision
from spiremap.solve.dense import in_threads, inverse
from spiremap.solve.tiles import Tiling

_HALO_FWHM = 1.5  # how far the beam carries a tile's edge
_LEAST_STRIPES = 0.3  # over the white noise's power; less costs no step
_FEWEST_CYCLES = 1  # across a tile; longer waves are left to the coarse tiling
_ROWS = 64  # of a matrix at a time, which then stay in the processor's cache

_Spectrum = tuple[np.ndarray, np.ndarray]  # read at the differences of two modes, and at their sums


def invert_tiles(tiling: Tiling, precision: ApproximatePrecision, dtype: DTypeLike) -> np.ndarray:
    """The (tiles, n, n) inverses on the low modes."""
    low, fine = tiling.low, len(precision.fine_weight) // len(precision.blur)
    blur, root = (each[low] for each in _multipliers(tiling, precision))
    products = _Products(tiling.window.shape, low)
    directions = products.directions(root)
    if precision.local is not None:
        stiffness = np.stack([tiling.cut(part) for part in precision.local.stiffness()], axis=1)
    striped, of_stripes = _stripes(tiling, precision)
    halo = int(_HALO_FWHM * precision.fwhm_pixels)
    dense = np.empty((len(tiling.rows) * len(tiling.columns), len(low), len(low)), dtype)

    def invert(i: int) -> None:
        row, column = divmod(i, len(tiling.columns))
        spans = [
            (fine * at[0], fine * len(at)) for at in (tiling.rows[row], tiling.columns[column])
        ]
        weight = _with_halo(precision.fine_weight, spans, fine * halo)
        data, seen = products.spectrum(weight), None
        if len(striped):
            seen = _with_stripes(products.of_image(data, np.s_[:, :]), striped, of_stripes)
        prior = [] if precision.local is None else products.gradient_spectra(stiffness[i])
        matrix = np.zeros(dense.shape[1:])
        for rows, columns in products.lower_triangle:
            part = products.of_image(data, (rows, columns)) if seen is None else seen[rows, columns]
            part *= blur[rows, None]
            part *= blur[columns]
            for spectrum, (left, right) in zip(prior, directions, strict=False):
                term = products.of_image(spectrum, (rows, columns))
                term *= left[rows] @ right[:, columns]
                part += term
            matrix[rows, columns] = part
        on_diagonal = np.einsum("ii->i", matrix)
        if precision.local is None:
            on_diagonal += root**2
        else:
            on_diagonal[0] += root[0] ** 2 / np.mean(1 / stiffness[i, 0])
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
    """Which low modes have stripes that matter, and the stripes' precision on those."""
    shape = tiling.window.shape
    frequency = Grid(shape, 1.0).radial_frequency.ravel()[tiling.low]
    frequency = np.maximum(frequency, 0.5 / max(shape))
    power = 0 * frequency if precision.stripes is None else precision.stripes(frequency)
    striped = np.flatnonzero(power > _LEAST_STRIPES)
    return striped, precision.typical_weight / power[striped]


def _with_stripes(matrix: np.ndarray, striped: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The data's precision G once stripes, of `precision` D on some modes, are integrated out.

    By Woodbury's identity it is ``G - G E G``, where E is ``(G + D)^-1`` on those modes. There
    ``G E = 1 - D E``, which saves most of the products. The `matrix` is changed.
    """
    rest = np.setdiff1d(np.arange(len(matrix)), striped)
    own, cross = np.ix_(striped, striped), matrix[np.ix_(rest, striped)]
    inner = inverse(matrix[own] + np.diag(precision), float)
    solved = cross @ inner
    matrix[np.ix_(rest, rest)] -= solved @ cross.T
    matrix[np.ix_(rest, striped)] = solved * precision
    matrix[np.ix_(striped, rest)] = (solved * precision).T
    matrix[own] = np.diag(precision) - precision[:, None] * inner * precision
    return matrix


def _with_halo(image: np.ndarray, spans: list[tuple[int, int]], halo: int) -> np.ndarray:
    """A (first, length) of each axis, with the pixels just beyond each end added at the other end.

    The beam carries a tile's edge to data outside it, which must not be forgotten.
    """
    halos, pixels = [], []
    for (first, length), size in zip(spans, image.shape, strict=True):
        halos.append(min(halo, length // 4) if length < size else 0)
        pixels.append((first + np.arange(-halos[-1], length + halos[-1])) % size)
    tile = image[np.ix_(*pixels)]
    for own in halos:
        wide, tile = tile, tile[own : len(tile) - own]
        tile[:own] += wide[len(wide) - own :]
        tile[len(tile) - own :] += wide[:own]
        tile = tile.T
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
        # Where the sums and differences of two modes lie, in a `spectrum`.
        position = np.rint(fy * height * (2 * width + 1) + fx * width).astype(np.intp)
        centre = height * (2 * width + 1) + width
        self.total = position[:, None] + position + centre
        self.difference = position[:, None] - position + centre
        self.shape = shape
        self.lower_triangle = [
            (slice(i, i + _ROWS), slice(i + _ROWS)) for i in range(0, len(low), _ROWS)
        ]

    def spectrum(self, image: np.ndarray) -> _Spectrum:
        """Of a tile's image, in its own pixels or summed in finer ones."""
        rows, columns = (
            np.arange(-n, n + 1) % m for n, m in zip(self.shape, image.shape, strict=True)
        )
        spectrum = fft.fft2(image)[rows][:, columns] / (self.shape[0] * self.shape[1])
        return spectrum.real.ravel(), -spectrum.imag.ravel()

    def of_image(self, spectrum: _Spectrum, part: tuple[slice, slice]) -> np.ndarray:
        """This part of the matrix."""
        matrix = spectrum[0].take(self.difference[part], mode="clip")
        matrix += spectrum[1].take(self.total[part], mode="clip")
        return matrix

    def gradient_spectra(self, stiffness: np.ndarray) -> list[_Spectrum]:
        """For: the unit-gain gradient, a tensor field (yy, xx, xy), the gradient's transpose."""
        # A derivative swaps each mode with its mirror image, hence the other sign.
        return [
            (even, -odd) for even, odd in map(self.spectrum, stiffness[: 2 + stiffness[2].any()])
        ]

    def directions(self, root: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """What multiplies the matrix of each of those, as a product (n, k) @ (k, n)."""
        u = root * np.stack([self.uy, self.ux])
        return [(u[:1].T, u[:1]), (u[1:].T, u[1:]), (u.T, u[::-1].copy())]
