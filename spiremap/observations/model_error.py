"""What the instrument's model misses, as a variance that follows the sky.

    variance = sigma^2 + epsilon^2 |s^2 grad grad m|^2 + delta^2 |grad m|^2

Here m is the blurred sky, and s the beam's sigma. So epsilon is an error of the beam's shape or
gain, and delta one of pointing. Each kind of data supplies squares of residuals that no sky could
make, so that this variance cannot swallow a source.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from spiremap.core.grid import FWHM_PER_SIGMA

CLIP = 16.0  # of a square over its mean, so that a spike has little say


class Relief(NamedTuple):
    """What multiplies epsilon^2 and delta^2, at each datum."""

    square_height: np.ndarray  # over the sky a beam away
    square_slope: np.ndarray  # per arcsec

    @classmethod
    def of(
        cls, square_curvature: np.ndarray, square_slope: np.ndarray, fwhm_arcsec: float
    ) -> "Relief":
        return cls((fwhm_arcsec / FWHM_PER_SIGMA) ** 4 * square_curvature, square_slope)


class ModelError(NamedTuple):
    epsilon: float
    delta_arcsec: float = 0.0

    def variance(self, relief: Relief) -> np.ndarray:
        """Without the white noise."""
        return self.epsilon**2 * relief.square_height + self.delta_arcsec**2 * relief.square_slope


def likeliest_squares(
    squares: np.ndarray,
    design: np.ndarray,
    first_mean: np.ndarray,
    reweightings: int,
    least_white: float,
    leak: np.ndarray | float = 0.0,
    usual: ModelError | None = None,
) -> np.ndarray:
    """c = (sigma^2, epsilon^2, delta^2), for (n,) `squares` whose mean is ``leak + c . design``.

    `design` is (3, n). A `usual` error is the width of a prior, so that noise alone gives none.
    """
    prior, mean = np.diag([0, *(np.power(usual, -2.0) if usual else (0, 0))]), first_mean
    for _ in range(reweightings):
        scaled = np.hstack([design / mean, prior])
        norms = np.linalg.norm(scaled, axis=1) + 1e-300
        target = np.append((np.minimum(squares, CLIP * mean) - leak) / mean, np.zeros(3))
        found = optimize.nnls(scaled.T / norms, target)[0] / norms
        found[0] = max(found[0], least_white)
        mean = leak + found @ design
    return found
