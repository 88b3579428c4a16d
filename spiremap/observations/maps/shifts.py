"""Lining several maps up with each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_PRIOR_FWHM = 0.25  # of a shift; a telescope points better than this
_CELL_FWHM = 2.0  # over which the maps' shares of the weight are taken to be constant


class Misfit(NamedTuple):
    """One map's pixels against the common sky."""

    position_arcsec: np.ndarray  # (2, n)
    gradient: np.ndarray  # (2, n): of the model, per arcsec
    residual: np.ndarray  # (n,), less the zero level
    weight: np.ndarray  # (n,)


def refit_shifts(
    shifts_arcsec: np.ndarray, misfits: Sequence[Misfit], fwhm_arcsec: float
) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss-Newton step on the (maps, 2) shifts, and their (maps,) errors along one axis.

    Map k shows m(r - s_k), so its residual is about -ds_k . grad m. The sky follows the maps'
    weighted mean shift in each place, so only overlaps count. The shifts sum to zero, which keeps
    the astrometry that of the inputs on average.
    """
    count, everywhere = len(misfits), np.hstack([each.position_arcsec for each in misfits])
    places = np.floor(everywhere / (_CELL_FWHM * fwhm_arcsec)).astype(int)
    places -= places.min(axis=1, keepdims=True)
    cells = np.ravel_multi_index(tuple(places), tuple(places.max(axis=1) + 1))
    ends, size = np.cumsum([len(each.weight) for each in misfits])[:-1], cells.max() + 1
    information, score = np.zeros((count, 2, 2, size)), np.zeros((count, 2))
    for k, (each, own) in enumerate(zip(misfits, np.split(cells, ends), strict=True)):
        score[k] = -each.gradient @ (each.weight * each.residual)
        for i, j in np.ndindex(2, 2):
            products = each.weight * each.gradient[i] * each.gradient[j]
            information[k, i, j] = np.bincount(own, products, size)
    share = np.einsum("kiic->kc", information)
    share = share / np.maximum(share.sum(axis=0), 1e-300)
    hessian = np.einsum("kijc,kl->kilj", information, np.eye(count))
    hessian -= np.einsum("kijc,lc->kilj", information, share)
    matrix, prior = hessian.reshape(2 * count, -1), (_PRIOR_FWHM * fwhm_arcsec) ** -2
    centre = np.kron(np.eye(count) - 1 / count, np.eye(2))
    matrix = centre @ (matrix + matrix.T) @ centre / 2 + prior * np.eye(2 * count)
    covariance = centre @ np.linalg.inv(matrix) @ centre
    step = covariance @ (score - prior * shifts_arcsec).ravel()
    variance = abs(np.diag(covariance)).reshape(count, 2).mean(axis=1)
    return shifts_arcsec + step.reshape(count, 2), np.sqrt(variance)
