"""The map without deconvolution: offsets fitted by least squares, then samples averaged in bins."""

import numpy as np
from astropy.wcs import WCS
from scipy import sparse
from scipy.sparse import linalg

from spiremap.core.wcs import world_to_pixel
from spiremap.observations.timelines.lines import Lines

_RIDGE = 1e-9  # fixes the level that the offsets share, which the bins would absorb
_TOLERANCE = 1e-7  # relative, of the solve for the offsets; empirical


def coadd(
    lines: Lines,
    good: np.ndarray,
    noise: np.ndarray,
    group: np.ndarray | None,
    wcs: WCS,
    shape: tuple[int, int],
    block: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The naive map in the signal's unit, NaN where empty, and the samples per pixel.

    Samples are binned in squares of `block` pixels. `noise` is by detector, and lines of one
    `group` share an offset.
    """
    sky = lines.plane.deproject(lines.y_arcsec[good], lines.x_arcsec[good])
    row, column = (np.floor((p + 0.5) / block).astype(int) for p in world_to_pixel(wcs, *sky))
    # Samples beyond the image still tie the offsets together, so the bins cover them all.
    top, left = row.min(), column.min()
    height, width = row.max() - top + 1, column.max() - left + 1
    cell = (row - top) * width + column - left
    line, signal = np.nonzero(good)[0], lines.signal[good]
    weight = (noise.min() / noise[lines.detector[line]]) ** 2
    total = np.bincount(cell, weight, height * width)

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, weight * values, len(total)) / np.where(total > 0, total, np.inf)

    if group is not None:
        group = group[line]
        hits = sparse.csr_array((weight, (group, cell)), (group.max() + 1, len(total)))
        own, per_cell = np.bincount(group, weight) + 1e-12, 1 / np.where(total > 0, total, np.inf)
        normal = linalg.LinearOperator(
            (len(own), len(own)),
            lambda c: (1 + _RIDGE) * own * c - hits @ (per_cell * (hits.T @ c)),
        )
        misfit = np.bincount(group, weight * (signal - binned(signal)[cell]))
        by_group = linalg.cg(normal, misfit, rtol=_TOLERANCE, M=sparse.diags_array(1 / own))[0]
        offsets = by_group[group]
        signal = signal - offsets + offsets.mean()

    def on_image(bins: np.ndarray, blank: float) -> np.ndarray:
        framed = np.pad(bins.reshape(height, width), 1, constant_values=blank)
        rows = np.clip(np.arange(shape[0]) // block - top + 1, 0, height + 1)
        columns = np.clip(np.arange(shape[1]) // block - left + 1, 0, width + 1)
        return framed[rows][:, columns]

    image = np.where(total > 0, binned(signal), np.nan)
    return on_image(image, np.nan), on_image(np.bincount(cell, minlength=len(total)) / block**2, 0)
