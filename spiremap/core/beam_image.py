"""Turn an image of a point source into a beam."""

from collections.abc import Mapping

import numpy as np
from scipy import fft, interpolate, ndimage, optimize, signal

from spiremap.core.beams import ImageBeam
from spiremap.core.errors import InputError

# Bound on the change in the transfer function from dropping the weakest separable terms.
_RANK_TOLERANCE = 3e-6
# Table nodes per cycle of the farthest pixel's wave; six-point interpolation is then good to 5e-6.
_NODES_PER_CYCLE = 20
_LARGE_PIXELS = 1024  # a wider image is thinned, to save memory
_PEAK_SMOOTHING = 0.1  # sigma over the root of the area above half the peak; empirical


def image_beam(image: np.ndarray, cell_arcsec: np.ndarray, needed_per_arcsec: float) -> ImageBeam:
    """Build the beam of unit integral that shows a point source as `image`, centred on its peak.

    Parameters
    ----------
    image : (rows, columns)
        Enclosed NaNs are interpolated; those that reach the border count as zero.
    cell_arcsec : (2, 2)
        Its columns are the (north, west) offsets of one step along each axis of `image`.
    needed_per_arcsec
        A very large image is thinned to save memory, but keeps all frequencies below this one.
    """
    image = _fill_blanks(np.asarray(image, np.float64))
    if not image.sum() > 0:
        raise InputError("the beam image does not have a positive sum")
    image = image / image.sum()
    peak = _peak(image)
    image, peak, cell = _thin(image, peak, np.array(cell_arcsec, np.float64), needed_per_arcsec)
    image, peak, step = _north_up(image, peak, cell)
    left, right = _separate(image / image.sum())
    y_table, y_step = _tabulate(left, peak[0], step[0])
    x_table, x_step = _tabulate(right, peak[1], step[1])
    return ImageBeam(y_table, x_table, np.array([y_step, x_step]), cell)


def turned(image: np.ndarray, cell_arcsec: np.ndarray, shares: Mapping[float, float]) -> np.ndarray:
    """The mean of copies of `image`, each turned about its peak by degrees east of north."""
    image = _fill_blanks(np.asarray(image, np.float64))
    peak, total = _peak(image), np.zeros(image.shape)
    for angle, share in zip(np.radians(list(shares)), shares.values(), strict=True):
        back = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        matrix = np.linalg.solve(cell_arcsec, back @ cell_arcsec)
        total += share * ndimage.affine_transform(image, matrix, peak - matrix @ peak, order=5)
    return total


def _fill_blanks(image: np.ndarray) -> np.ndarray:
    finite = np.isfinite(image)
    holes = ndimage.binary_fill_holes(finite) & ~finite
    filled = np.where(finite, image, 0.0)
    if holes.any():
        rim = ndimage.binary_dilation(holes, iterations=3) & finite
        filled[holes] = interpolate.griddata(
            np.argwhere(rim), image[rim], np.argwhere(holes), method="cubic", fill_value=0.0
        )
    return filled


def _peak(image: np.ndarray) -> np.ndarray:
    """Sub-pixel position of the maximum, after a light smoothing against noise."""
    smooth = ndimage.gaussian_filter(image, 1.0, mode="constant")
    start = np.array(np.unravel_index(smooth.argmax(), image.shape), np.float64)
    sigma = max(1.0, _PEAK_SMOOTHING * np.sqrt(np.sum(smooth > smooth.max() / 2)))
    rows, columns = (np.arange(n) for n in image.shape)

    def depth(at: np.ndarray) -> float:
        along_rows = np.exp(-0.5 * ((rows - at[0]) / sigma) ** 2)
        return -along_rows @ image @ np.exp(-0.5 * ((columns - at[1]) / sigma) ** 2)

    simplex = start + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": np.inf}
    return optimize.minimize(depth, start, method="Nelder-Mead", options=options).x


def _thin(
    image: np.ndarray, peak: np.ndarray, cell: np.ndarray, needed_per_arcsec: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Resample a very large image on fewer pixels, by dropping its highest frequencies."""
    shape = np.array(image.shape)
    needed = np.ceil(2 * needed_per_arcsec * np.hypot(*cell) * shape).astype(int)
    kept = np.minimum(shape, np.maximum(needed, _LARGE_PIXELS))
    for axis in np.flatnonzero(kept < shape):
        image = signal.resample(image, kept[axis], axis=axis)
    return image, peak * kept / shape, cell * shape / kept


def _north_up(
    image: np.ndarray, peak: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image with its axes along y and x, its peak, and its two signed pixel steps."""
    negligible = abs(cell) < 1e-6 * abs(cell).max()
    if negligible[0, 1] and negligible[1, 0]:
        return image, peak, np.diag(cell)
    if negligible[0, 0] and negligible[1, 1]:
        return image.T, peak[::-1], np.diag(cell[:, ::-1])

    # Splines alone would damp the highest frequencies, so refine by FFT first.
    margin, zoom = 8, 3
    fine = np.pad(image, margin)
    ends = [(-at, n - at) for at, n in zip(peak + margin, fine.shape, strict=True)]
    for axis in (0, 1):
        fine = signal.resample(fine, zoom * fine.shape[axis], axis=axis)
    to_pixels = np.linalg.inv(cell)
    step = 1 / abs(to_pixels).sum(axis=0)
    corners = cell @ np.reshape(np.meshgrid(*ends), (2, 4)) / step[:, None]
    first = np.floor(corners.min(axis=1))
    upright = ndimage.affine_transform(
        fine,
        zoom * to_pixels * step,
        offset=zoom * (peak + margin + to_pixels @ (first * step)),
        output_shape=tuple(np.ceil(corners.max(axis=1) - first).astype(int)),
        order=5,
    )
    return upright, -first, step


def _separate(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few columns `left` and `right` such that ``left @ right.T`` has the image's transform."""
    left, strength, right = np.linalg.svd(image, full_matrices=False)
    left, right = left * strength, right.T
    reach = [abs(fft.rfft(side, 2 * len(side), axis=0)).max(axis=0) for side in (left, right)]
    dropped = np.cumsum((reach[0] * reach[1])[::-1])[::-1]
    rank = np.sum(dropped > _RANK_TOLERANCE)
    left, right = left[:, :rank], right[:, :rank]
    return left / (left.sum(axis=0) @ right.sum(axis=0)), right


def _tabulate(factors: np.ndarray, peak: float, step_arcsec: float) -> tuple[np.ndarray, float]:
    """Transforms of the columns about `peak`, from node -2 to just past the Nyquist frequency."""
    size = fft.next_fast_len(int(_NODES_PER_CYCLE * max(peak, len(factors) - peak)) + 16)
    nodes = np.arange(-2, size // 2 + 6)
    table = fft.fft(factors, size, axis=0)[nodes]
    table *= np.exp(2j * np.pi * nodes * peak / size)[:, None]
    return table.conj() if step_arcsec < 0 else table, 1 / (size * abs(step_arcsec))
