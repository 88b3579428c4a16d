"""How rough a field is from place to place, as the evidence has it. Lengths are in pixels.

At the top of the evidence, the estimate's prior energy in any window equals the number of modes
that the data inform there (MacKay 1992). So

    strength^2 = sum of squared gradients / informed modes

A small window holds few modes, so its figure is shrunk towards that of a wider one.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from spiremap.core.grid import smoothed
from spiremap.core.precision import ApproximatePrecision

_RINGS = 400  # per cycle per pixel
_LOG_LEVELS = np.arange(-40.0, 40.0, 0.25)  # of signal over noise, at which modes are counted


def window_mean(
    total: np.ndarray, informed: np.ndarray, sigma: float, lent: float, wider: np.ndarray | float
) -> np.ndarray:
    """The `total` for each informed mode in a Gaussian window, all (ny, nx).

    The figure of a `wider` window counts as `lent` more modes.
    """
    added = lent / (4 * np.pi * sigma**2)
    return (smoothed(total, sigma) + added * wider) / (smoothed(informed, sigma) + added)


def local_variance(
    squares: np.ndarray,
    informed: np.ndarray,
    sigmas: Iterable[float],
    lent: float,
    around: np.ndarray | None = None,
) -> np.ndarray:
    """The squared strength, through ever smaller windows.

    The first is shrunk towards the variance `around` it, or else towards the whole field's.
    """
    found = squares.sum() / informed.sum() if around is None else around
    for sigma in sigmas:
        found = window_mean(squares, informed, sigma, lent, found)
    return found


def typical_variance(
    squares: np.ndarray, informed: np.ndarray, sigmas: Iterable[float], lent: float, now: np.ndarray
) -> np.ndarray:
    """As `local_variance`, but a geometric mean of the variances that are held `now`.

    One bright source then does not loosen the prior on the quiet sky round it.
    """
    logs, misfit = informed * np.log(now), squares / now
    found = np.exp(logs.sum() / informed.sum()) * misfit.sum() / informed.sum()
    for sigma in sigmas:
        geometric_mean = np.exp(window_mean(logs, informed, sigma, lent, np.log(found)))
        found = geometric_mean * window_mean(misfit, informed, sigma, lent, 1.0)
    return found


class InformedModes:
    """Which modes the data inform at each pixel, as if its surroundings were uniform.

    A mode counts as ``s / (1 + s)``, with s its signal over noise power.
    """

    def __init__(
        self, precision: ApproximatePrecision, scale: np.ndarray, root: np.ndarray
    ) -> None:
        """The sky's modes have a deviation of `scale`, on pixels, over `root`, on modes."""
        frequency = precision.frequency.ravel()[1:]  # the mean has no prior
        power = (precision.blur.ravel()[1:] / root.ravel()[1:]) ** 2
        if precision.stripes is not None:
            power /= 1 + precision.stripes(frequency)
        _, ring, counts = np.unique(
            np.rint(frequency * _RINGS), return_inverse=True, return_counts=True
        )
        self.frequency = np.bincount(ring, frequency) / counts  # (rings,), cycles per pixel
        power = np.bincount(ring, power) / counts
        self._shares = special.expit(_LOG_LEVELS[:, None] + np.log(power / power.max() + 1e-300))
        self._shares *= counts / root.size
        self._level = np.log(precision.smooth_weight * scale**2 * power.max() + 1e-300)

    def sum(self, by_ring: np.ndarray | float = 1.0) -> np.ndarray:
        """(ny, nx): of a function of `frequency`, over those modes. By default, their number."""
        table = np.sum(self._shares * by_ring, axis=1)
        return np.interp(self._level, _LOG_LEVELS, table, left=0)
