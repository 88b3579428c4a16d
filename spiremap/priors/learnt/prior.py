"""The learnt prior as the sampler sees it."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from spiremap.core.grid import hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Values
from spiremap.priors.adaptive.prior import Adaptive
from spiremap.priors.adaptive.recipe import PEAKED_PIXELS_PER_FWHM
from spiremap.priors.adaptive.roughness import Roughness
from spiremap.priors.base import Estimate, Unseen
from spiremap.priors.learnt import inference
from spiremap.priors.learnt.wiener import SLOPE

_ROUNDS = 3  # the last sees the instrument as it was calibrated under this prior
_REFERENCE_PERCENTILE = 99.8  # of the scale, which `gamma_x` then describes
_PIVOT = 0.15  # cycles per pixel, about the band's edge: there a fixed slope meets the network's
_FINE_BAND = (0.3, 1.0)  # cycles per pixel: past any beam, and an octave past the grid


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Learnt(Adaptive):
    """``x ~ N(mean, C)``, with C a power law whose level follows the `roughness`.

    A network reads both off the data, and they are then held. Like `Adaptive`, it stays the power
    law on a sky as even as a Gaussian field.
    """

    modes: Array | None = None  # of the mean
    fine: Array | None = None  # see `Belief`

    @property
    def mean(self) -> Array | None:
        return self.modes

    @property
    def rounds(self) -> int:
        return _ROUNDS

    @property
    def pixels_per_fwhm(self) -> float:
        return PEAKED_PIXELS_PER_FWHM

    def update(self, estimate: Estimate, number: int) -> "Learnt":
        mean, scale, fine = inference.infer(*estimate.misfit())
        values, scale = self._levelled(scale, estimate)
        return dataclasses.replace(
            self,
            roughness=Roughness(scale),
            values=values,
            modes=hartley(np.asarray(mean)),
            fine=fine,
        )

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
        found.pop("ridge", None)
        return found and found | {"mean": np.asarray(self.modes), "fine": np.asarray(self.fine)}

    def restored(self, fitted: Mapping[str, np.ndarray]) -> "Learnt":
        if not fitted:
            return self
        return Learnt(**vars(super().restored(fitted)), modes=fitted["mean"], fine=fitted["fine"])

    def unseen(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen | None:
        if self.fine is None:
            return None
        low, high = _FINE_BAND

        def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
            cycles = np.hypot(fy, fx) * step_arcsec
            return (cycles > low) * (cycles < high) * step_arcsec**2 / np.pi / (high**2 - low**2)

        return Unseen(power, np.asarray(self.fine))
