"""Each map's gain, shift and beam against the others'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_CELL_FWHM = 2.0  # over which the maps' shares of the weight are taken to be constant
_SIGNIFICANT_SIGMA = 2.0  # a family that chance could give shrinks to nothing
# Each family's columns, and the deviation of its prior. Shifts are in FWHMs.
GAIN, SHIFT, ELLIPTICITY = slice(0, 1), slice(1, 3), slice(3, 5)
PRIOR_SIGMAS = np.array([0.1, 0.25, 0.25, 0.05, 0.05])


class Misfit(NamedTuple):
    """One map's pixels against the common sky."""

    position_arcsec: np.ndarray  # (2, n)
    templates: np.ndarray  # (5, n): the model's derivatives by the map's parameters
    residual: np.ndarray  # (n,)
    weight: np.ndarray  # (n,)


def refit_calibration(
    values: np.ndarray, misfits: Sequence[Misfit], sigmas: np.ndarray, fwhm_arcsec: float
) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss-Newton step on the (maps, 5) parameters under priors of `sigmas`, and their errors.

    The parameters are the gain's logarithm, the (y, x) shift, and the (plus, cross) of the
    beam's ellipticity. The sky follows the maps' weighted mean of each in every place, so only
    overlaps count. Each sums to zero over the maps: the result has the inputs' mean flux scale and
    astrometry. The zero levels are a sixth parameter, under a flat prior.
    """
    count, size = len(values), len(sigmas) + 1
    everywhere = np.hstack([each.position_arcsec for each in misfits])
    places = np.floor(everywhere / (_CELL_FWHM * fwhm_arcsec)).astype(int)
    cells = np.unique(places, axis=1, return_inverse=True)[1]
    ends, width = np.cumsum([len(each.weight) for each in misfits])[:-1], cells.max() + 1
    information, score = np.zeros((count, size, size, width)), np.zeros((count, size))
    level = np.sqrt(count / sum(each.weight.mean() for each in misfits)) * 1e3
    for k, (each, own) in enumerate(zip(misfits, np.split(cells, ends), strict=True)):
        templates = np.vstack([each.templates * sigmas[:, None], np.full(len(own), level)])
        score[k] = templates @ (each.weight * each.residual)
        for i, j in np.ndindex(size, size):
            products = each.weight * templates[i] * templates[j]
            information[k, i, j] = np.bincount(own, products, width)
    share = information[:, -1, -1] / np.maximum(information[:, -1, -1].sum(axis=0), 1e-300)
    hessian = np.einsum("kijc,kl->kilj", information, np.eye(count))
    hessian -= np.einsum("kijc,lc->kilj", information, share)
    matrix = hessian.reshape(size * count, -1)
    centre = np.kron(np.eye(count) - 1 / count, np.eye(size))
    matrix = centre @ (matrix + matrix.T) @ centre / 2 + np.eye(size * count)
    covariance = centre @ np.linalg.inv(matrix) @ centre
    now = np.pad(values / np.where(sigmas > 0, sigmas, 1), [(0, 0), (0, 1)])
    found = (now + (covariance @ (score - now).ravel()).reshape(count, size))[:, :-1]
    variance = abs(np.diag(covariance)).reshape(count, size)[:, :-1]
    for family in (GAIN, SHIFT, ELLIPTICITY):
        square = np.mean(found[:, family] ** 2 / variance[:, family])
        found[:, family] *= 1 - _SIGNIFICANT_SIGMA**2 / max(square, _SIGNIFICANT_SIGMA**2)
    return found * sigmas, np.sqrt(variance) * sigmas
