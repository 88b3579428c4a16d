"""The map without deconvolution: offsets fitted by least squares, then samples averaged in bins."""

from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS
from scipy import sparse
from scipy.sparse import linalg

from spiremap.core.wcs import POSITIONS_AT_ONCE, Shape, world_to_pixel
from spiremap.observations.timelines.lines import Lines

_RIDGE = 1e-9  # fixes the level that the offsets share, which the bins would absorb
_TOLERANCE = 1e-7  # relative, of the solve for the offsets; empirical


class Bins(NamedTuple):
    """The squares of `block` pixels that hold samples, even those beyond the image."""

    good: np.ndarray  # (lines, samples)
    cell: np.ndarray  # of each good sample
    where: np.ndarray  # (2, bins): rows and columns, in squares
    block: int

    @classmethod
    def of(cls, lines: Lines, good: np.ndarray, wcs: WCS, block: int) -> "Bins":
        def squares(y_arcsec: np.ndarray, x_arcsec: np.ndarray) -> np.ndarray:
            pixels = world_to_pixel(wcs, *lines.plane.deproject(y_arcsec, x_arcsec))
            return np.floor((np.nan_to_num(pixels, nan=-1) + 0.5) / block).astype(int)

        parts = 1 + good.sum() // POSITIONS_AT_ONCE
        positions = (np.array_split(each[good], parts) for each in (lines.y_arcsec, lines.x_arcsec))
        row, column = np.concatenate(list(map(squares, *positions)), axis=1)
        top, left, width = row.min(), column.min(), np.ptp(column) + 1
        used, cell = np.unique((row - top) * width + column - left, return_inverse=True)
        return cls(good, cell, np.array([used // width + top, used % width + left]), block)

    @property
    def size(self) -> int:
        return self.where.shape[1]

    def image(
        self, values: np.ndarray, shape: tuple[int, ...], blank: float = np.nan
    ) -> np.ndarray:
        """A value for each bin, on the pixels of an image of this shape."""
        squares = np.full([-(-size // self.block) for size in shape], blank, float)
        inside = np.all((self.where >= 0) & (self.where < np.c_[list(squares.shape)]), axis=0)
        squares[tuple(self.where[:, inside])] = values[inside]
        return squares[np.ix_(*(np.arange(size) // self.block for size in shape))]


def coadd(
    lines: Lines, bins: Bins, noise: np.ndarray, group: np.ndarray | None, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The naive map in the signal's unit, NaN where empty, and the samples per pixel.

    `noise` is by detector, and lines of one `group` share an offset.
    """
    cell, good = bins.cell, bins.good
    line, signal = np.nonzero(good)[0], lines.signal[good]
    weight = (noise.min() / noise[lines.detector[line]]) ** 2
    total = np.bincount(cell, weight, bins.size)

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

    image, counts = np.where(total > 0, binned(signal), np.nan), np.bincount(cell, None, bins.size)
    return bins.image(image, shape), bins.image(counts / bins.block**2, shape, 0)
