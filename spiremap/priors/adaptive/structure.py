"""Whether a sky is rougher in some places than in others, and what priors for such skies share."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from spiremap.core.grid import hartley, smoothed
from spiremap.core.parameters import Parameter
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Values
from spiremap.core.roughness import Roughness
from spiremap.priors.adaptive import peaks
from spiremap.priors.base import Prior
from spiremap.priors.power_law import PowerLaw
from spiremap.priors.strengths import InformedModes

GAUSSIAN_EXCESS = 1.5  # Gaussian skies scatter about 1; structured ones give tens
_WINDOW_FWHM = 0.6  # holds a few informed modes


@dataclasses.dataclass(frozen=True)
class LocalPowerLaw(Prior):
    """A power law that may have a `roughness`; its parameters are then held at `values`."""

    spectrum: PowerLaw
    roughness: Roughness | None = None
    values: Values = dataclasses.field(default_factory=dict)
    narrowest_peak: float = np.nan  # in the data, over the beam
    modes: Array | None = None  # of the mean

    def precision(self, values: Values, f_per_arcsec: Array) -> Array:
        return self.spectrum.precision(values, f_per_arcsec)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.spectrum.parameters

    @property
    def local(self) -> Roughness | None:
        return self.roughness

    @property
    def mean(self) -> Array | None:
        return self.modes

    @property
    def held(self) -> Values:
        return self.values

    def fitted(self) -> dict[str, np.ndarray]:
        assert self.roughness is not None
        found = {**self.roughness._asdict(), **self.values}
        found |= {"narrowest_peak": self.narrowest_peak, "mean": self.modes}
        return {name: np.asarray(value) for name, value in found.items() if value is not None}

    def fields_of(
        self, fitted: Mapping[str, Any]
    ) -> tuple[PowerLaw, Roughness, Values, float, Any]:
        """Those of this class, from what `fitted` gave."""
        roughness = Roughness(fitted["scale"], fitted.get("ridge"))
        values = {name: fitted[name] for name in ("gamma_x", "slope")}
        narrowest_peak = float(fitted.get("narrowest_peak", np.nan))
        return self.spectrum, roughness, values, narrowest_peak, fitted.get("mean")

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
    informed = InformedModes(precision, np.ones(modes.shape), precision.root).sum()
    found, expected = (
        4 * np.pi * sigma**2 * np.maximum(smoothed(field, sigma), 1e-30)[precision.covered]
        for field in (hartley(precision.root * modes) ** 2, informed)
    )
    found *= expected.sum() / found.sum()
    return float(np.sum((found - expected) ** 2) / np.sum(2 * expected))
