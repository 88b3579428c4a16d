"""The adaptive prior of format-1 checkpoints, which resume under the arrays that they hold.

It has a zero mean and a roughness with ridges, and adds one allowance to all its errors.
"""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Values
from spiremap.core.roughness import Roughness
from spiremap.priors.adaptive.structure import LocalPowerLaw
from spiremap.priors.base import Unseen
from spiremap.priors.power_law import PowerLaw

_FLATTEST_SLOPES = (-2.5, -2.3)  # the fit's bound: a sky flatter than this prior can follow
_FAINT_SOURCES = 4  # their power over the noise's: equal to it where the beam passes half
_LONGEST_WAVE_FWHM = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored(LocalPowerLaw):
    spectrum: PowerLaw
    roughness: Roughness
    values: Values
    strength: Array  # from 0, for a sky as even as a Gaussian field, to 1
    narrowest_peak: float

    @classmethod
    def of(cls, spectrum: PowerLaw, fitted: Mapping[str, np.ndarray]) -> "Stored":
        values = {name: fitted[name] for name in ("gamma_x", "slope")}
        roughness = Roughness(fitted["scale"], fitted["ridge"])
        narrowest = float(fitted.get("narrowest_peak", np.nan))
        return cls(spectrum, roughness, values, fitted["strength"], narrowest)

    def fitted(self) -> dict[str, np.ndarray]:
        return super().fitted() | {
            name: np.asarray(value)
            for name, value in (("ridge", self.roughness.ridge), ("strength", self.strength))
        }

    def unseen(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen:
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

        zeros = np.zeros(precision.root.shape)
        return Unseen(power, zeros + self.strength**0.5, zeros, capped=True)
