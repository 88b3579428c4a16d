"""Whether a sky is rougher in some places than in others, and what priors for such skies share."""

from collections.abc import Mapping

import numpy as np

from spiremap.core.grid import hartley, smoothed
from spiremap.core.parameters import Parameter
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Values
from spiremap.core.roughness import Roughness
from spiremap.priors.adaptive import peaks
from spiremap.priors.base import Prior
from spiremap.priors.power_law import PowerLaw

GAUSSIAN_EXCESS = 1.5  # Gaussian skies scatter about 1; structured ones give tens
_WINDOW_FWHM = 0.6  # holds a few informed modes
_LOG_WEIGHTS = np.arange(-25.0, 8.0, 0.5)  # over the typical, at which those modes are counted
_SNR_BINS = 400


class LocalPowerLaw(Prior):
    """A power law that may have a `roughness`; its parameters are then held at `values`."""

    spectrum: PowerLaw
    roughness: Roughness | None
    values: Values
    narrowest_peak: float  # in the data, over the beam

    def precision(self, values: Values, f_per_arcsec: Array) -> Array:
        return self.spectrum.precision(values, f_per_arcsec)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.spectrum.parameters

    @property
    def local(self) -> Roughness | None:
        return self.roughness

    @property
    def held(self) -> Values:
        return self.values

    def fitted(self) -> dict[str, np.ndarray]:
        if self.roughness is None:
            return {}
        found = {"scale": self.roughness.scale, "narrowest_peak": self.narrowest_peak}
        return {name: np.asarray(value) for name, value in {**found, **self.values}.items()}

    def diagnostics(self, modes: np.ndarray, precision: ApproximatePrecision) -> dict[str, float]:
        if self.roughness is None:
            return {}
        scale = precision.scale[precision.covered]
        return {
            "roughness_contrast": float(scale.max() / scale.min()),
            "ringing": peaks.ringing(modes, precision),
            "trough_beams": peaks.trough_beams(modes, precision),
            "narrowest_peak": float(self.narrowest_peak),
        }


def excess_scatter(modes: np.ndarray, precision: ApproximatePrecision) -> float:
    """How much the prior energy of a stationary fit varies from place to place, over chance.

    Under that prior a window's energy is a chi-square in the modes that the data inform there.
    `modes` is the fit's mean.
    """
    sigma = _WINDOW_FWHM * precision.fwhm_pixels
    found, expected = (
        4 * np.pi * sigma**2 * np.maximum(smoothed(field, sigma), 1e-30)[precision.covered]
        for field in (hartley(precision.root * modes) ** 2, _informed(precision))
    )
    found *= expected.sum() / found.sum()
    return float(np.sum((found - expected) ** 2) / np.sum(2 * expected))


def _informed(precision: ApproximatePrecision) -> np.ndarray:
    """The number of modes that the data inform, per pixel, as if its surroundings were uniform."""
    snr = precision.signal_to_noise.ravel()
    if precision.stripes is not None:
        snr = snr / (1 + precision.stripes(precision.frequency.ravel()))
    counts, edges = np.histogram(np.log(np.maximum(snr, 1e-30)), _SNR_BINS)
    table = 1 / (1 + np.exp(-_LOG_WEIGHTS[:, None] - (edges[1:] + edges[:-1]) / 2)) @ counts
    local = np.maximum(precision.smooth_weight / precision.typical_weight, 1e-30)
    return np.interp(np.log(local), _LOG_WEIGHTS, table / snr.size, left=0)
