"""The map without deconvolution: offsets fitted by least squares, then samples averaged in bins."""

import numpy as np
from astropy.wcs import WCS
from scipy import sparse
from scipy.sparse import linalg

from spiremap.core.wcs import pixel_arcsec, world_to_pixel
from spiremap.observations.timelines.lines import Lines
from spiremap.spire.bands import Band


def coadd(
    lines: Lines,
    good: np.ndarray,
    noise: np.ndarray,
    group: np.ndarray | None,
    band: Band,
    wcs: WCS,
    shape: tuple[int, int],
    block: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The naive map in MJy/sr, NaN where empty, and the samples per pixel.

    Pixels finer than the archive's would be mostly empty, so they are binned in square blocks of
    about its size, unless `block` gives another. `noise` is by detector, and lines of one `group`
    share an offset.
    """
    block = block or max(1, round(band.archive_pixel_arcsec / pixel_arcsec(wcs)))
    sky = lines.plane.deproject(lines.y_arcsec[good], lines.x_arcsec[good])
    row, column = (np.floor((p + 0.5) / block).astype(int) for p in world_to_pixel(wcs, *sky))
    # Samples beyond the image still tie the offsets together, so the bins cover them all.
    top, left = row.min(), column.min()
    height, width = row.max() - top + 1, column.max() - left + 1
    cell = (row - top) * width + column - left
    line, signal = np.nonzero(good)[0], lines.signal_jy_beam[good]
    weight = (noise.min() / noise[lines.detector[line]]) ** 2
    total = np.bincount(cell, weight, height * width)

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, weight * values, len(total)) / np.where(total > 0, total, np.inf)

    if group is not None:
        group = group[line]
        hits = sparse.csr_array((weight, (group, cell)), (group.max() + 1, len(total)))
        own, per_cell = np.bincount(group, weight) + 1e-12, 1 / np.where(total > 0, total, np.inf)
        normal = linalg.LinearOperator(
            (len(own), len(own)), lambda c: (1 + 1e-9) * own * c - hits @ (per_cell * (hits.T @ c))
        )
        misfit = np.bincount(group, weight * (signal - binned(signal)[cell]))
        offsets = linalg.cg(normal, misfit, rtol=1e-7, M=sparse.diags_array(1 / own))[0][group]
        signal = signal - offsets + offsets.mean()

    def on_image(bins: np.ndarray, blank: float) -> np.ndarray:
        framed = np.pad(bins.reshape(height, width), 1, constant_values=blank)
        rows = np.clip(np.arange(shape[0]) // block - top + 1, 0, height + 1)
        columns = np.clip(np.arange(shape[1]) // block - left + 1, 0, width + 1)
        return framed[rows][:, columns]

    image = np.where(total > 0, binned(signal) * band.mjy_sr_per_jy_beam, np.nan)
    return on_image(image, np.nan), on_image(np.bincount(cell, minlength=len(total)) / block**2, 0)
