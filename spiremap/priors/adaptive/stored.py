"""The adaptive priors of checkpoints up to format 3, which go on under the arrays that they hold.

Each is a Gaussian with a local scale, and an allowance in its errors for structure that is too
fine for it.
"""

import dataclasses

import jax
import numpy as np

from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array
from spiremap.priors.adaptive.structure import LocalPowerLaw
from spiremap.priors.base import Unseen

_FINE_BAND = (0.3, 1.0)  # cycles per pixel: past any beam, and an octave past the grid
_FLATTEST_SLOPES = (-2.5, -2.3)  # the fit's bound: a sky flatter than this prior can follow
_FAINT_SOURCES = 4  # their power over the noise's: equal to it where the beam passes half
_LONGEST_WAVE_FWHM = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored(LocalPowerLaw):
    fine: Array | None = None  # (ny, nx): the allowance's rms, from format 2 on
    strength: Array | None = None  # of format 1's one allowance, from 0 to 1

    def fitted(self) -> dict[str, np.ndarray]:
        own = {"fine": self.fine, "strength": self.strength}
        return super().fitted() | {k: np.asarray(v) for k, v in own.items() if v is not None}

    def unseen(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen:
        if self.fine is None:
            return self._everywhere_alike(precision, step_arcsec)
        low, high = _FINE_BAND

        def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
            cycles = np.hypot(fy, fx) * step_arcsec
            return (cycles > low) * (cycles < high) * step_arcsec**2 / np.pi / (high**2 - low**2)

        return Unseen(power, np.asarray(self.fine))

    def _everywhere_alike(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen:
        """Fine structure that the data cannot rule out, at frequencies that the beam removes."""
        fwhm_arcsec, scale = precision.fwhm_pixels * step_arcsec, precision.typical_scale
        white = _FAINT_SOURCES * step_arcsec**2 / precision.typical_weight
        limit = max(precision.band_limit(scale) / step_arcsec, 1 / _LONGEST_WAVE_FWHM / fwhm_arcsec)
        at_limit = scale**2 / self.values["gamma_x"] / self.precision(self.values, np.array(limit))
        at_limit *= np.interp(self.values["slope"], _FLATTEST_SLOPES, [0, 1])

        def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
            f = np.hypot(fy, fx)
            falling = at_limit * limit / np.maximum(f, limit)
            return (f * fwhm_arcsec > 1) * np.maximum(white, falling)

        return Unseen(power, np.full(precision.root.shape, self.strength) ** 0.5, capped=True)
