"""The adaptive prior as the sampler sees it."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from spiremap.core.grid import hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Values
from spiremap.core.roughness import Roughness
from spiremap.priors.adaptive import inference, peaks
from spiremap.priors.adaptive.stored import Stored
from spiremap.priors.adaptive.structure import GAUSSIAN_EXCESS, LocalPowerLaw, excess_scatter
from spiremap.priors.adaptive.wiener import SLOPE
from spiremap.priors.base import Estimate, Prior, Unseen
from spiremap.priors.power_law import PowerLaw

PIXELS_PER_FWHM = 6.0  # holds a point source, and is what the network has seen most
_REFERENCE_PERCENTILE = 99.8  # of the scale, which `gamma_x` then describes
_PIVOT = 0.15  # cycles per pixel, about the band's edge: there a fixed slope meets the network's
_SAFE_PEAK = 1.02  # in beams: about what a bright point measures under the right beam
_BLUNTING = 1.18  # by which a prior that was only guessed may widen a peak
_FINE_BAND = (0.3, 1.0)  # cycles per pixel: past any beam, and an octave past the grid
_FIELDS = "mean", "fine", "shrinkage"  # as a checkpoint names them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(LocalPowerLaw):
    """``x ~ N(mean, C)``, with C a power law whose level follows the `roughness`.

    A network reads both off the data, and they are then held. On a sky as even as a Gaussian
    field it stays the power law, whose parameters are sampled.
    """

    spectrum: PowerLaw
    roughness: Roughness | None = None
    values: Values = dataclasses.field(default_factory=dict)
    narrowest_peak: float = np.nan
    modes: Array | None = None  # of the mean
    fine: Array | None = None  # these two are a `Belief`'s
    shrinkage: Array | None = None

    @property
    def mean(self) -> Array | None:
        return self.modes

    @property
    def pixels_per_fwhm(self) -> float:
        return PIXELS_PER_FWHM

    @property
    def doubts_beam(self) -> bool:
        return self.narrowest_peak < _BLUNTING * _SAFE_PEAK

    def compile_ahead(self, shape: tuple[int, int]) -> None:
        inference.compile_ahead(shape)

    def flat(self, values: Values, scale: np.ndarray) -> "Adaptive":
        held = {name: np.float64(values[name]) for name in ("gamma_x", "slope")}
        zeros = np.zeros(scale.shape)
        return Adaptive(self.spectrum, Roughness(scale), held, np.nan, zeros, zeros, zeros)

    def assess(self, modes: np.ndarray, precision: ApproximatePrecision) -> "Adaptive | None":
        if not excess_scatter(modes, precision) > GAUSSIAN_EXCESS:
            return None
        return dataclasses.replace(self, narrowest_peak=peaks.narrowest_peak(modes, precision))

    def update(self, estimate: Estimate, final: bool) -> "Adaptive":
        # No positive sky fits a beam too wide for the data, so rings would pass for structure.
        beam_share = float(np.fmin(self.narrowest_peak / _SAFE_PEAK, 1))
        modes, backprojection, precision = estimate[:3]
        belief = inference.infer(modes, backprojection, precision, final, beam_share)
        values, scale = self._levelled(belief.scale, estimate)
        fields = hartley(np.asarray(belief.mean)), belief.fine, belief.shrinkage
        return Adaptive(self.spectrum, Roughness(scale), values, self.narrowest_peak, *fields)

    def _levelled(self, scale: Array, estimate: Estimate) -> tuple[Values, np.ndarray]:
        """The network's scale as `gamma_x`, `slope` and a roughness, but for what is fixed."""
        values = {name: np.float64(estimate.values[name]) for name in ("gamma_x", "slope")}
        if "slope" in estimate.free:
            values["slope"] = np.float64(SLOPE)
        area = estimate.fourier.pixel_area
        unit_power = 1 / (area * self.precision(values, _PIVOT / area**0.5))
        variance = np.asarray(scale) ** 2 * _PIVOT**SLOPE / unit_power
        if "gamma_x" in estimate.free:
            reference = np.percentile(variance[estimate.precision.covered], _REFERENCE_PERCENTILE)
            values["gamma_x"] = 1 / reference
        return values, np.sqrt(variance * values["gamma_x"])

    def fitted(self) -> dict[str, np.ndarray]:
        found = super().fitted()
        fields = map(np.asarray, (self.modes, self.fine, self.shrinkage))
        return found and found | dict(zip(_FIELDS, fields, strict=True))

    def restored(self, fitted: Mapping[str, np.ndarray]) -> Prior:
        if not fitted:
            return self
        if "mean" not in fitted:
            return Stored.of(self.spectrum, fitted)
        values = {name: fitted[name] for name in ("gamma_x", "slope")}
        roughness, narrowest = Roughness(fitted["scale"]), float(fitted["narrowest_peak"])
        return Adaptive(self.spectrum, roughness, values, narrowest, *(fitted[f] for f in _FIELDS))

    def unseen(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen | None:
        if self.fine is None:
            return None
        low, high = _FINE_BAND

        def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
            cycles = np.hypot(fy, fx) * step_arcsec
            return (cycles > low) * (cycles < high) * step_arcsec**2 / np.pi / (high**2 - low**2)

        return Unseen(power, np.asarray(self.fine), np.asarray(self.shrinkage))
