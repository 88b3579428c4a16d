"""The adaptive prior as the sampler sees it."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from spiremap.core.parameters import Parameter
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Values
from spiremap.priors.adaptive import peaks, recipe
from spiremap.priors.adaptive.roughness import Roughness
from spiremap.priors.base import Estimate, Prior, Unseen
from spiremap.priors.power_law import PowerLaw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(Prior):
    """A power law with a `Roughness`, fitted together with `gamma_x` and `slope` and then held.

    On a sky as even as a Gaussian field it stays the power law, whose parameters are sampled.
    """

    spectrum: PowerLaw
    structure: recipe.Structure | None = None
    roughness: Roughness | None = None
    values: Values = dataclasses.field(default_factory=dict)  # gamma_x and slope, once fitted
    narrowest_peak: float = np.nan  # in the data, over the beam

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

    @property
    def rounds(self) -> int:
        return recipe.ROUNDS

    @property
    def pixels_per_fwhm(self) -> float:
        peaked = self.structure is not None and self.structure.strength > recipe.PEAKED_STRENGTH
        return recipe.PEAKED_PIXELS_PER_FWHM * peaked

    def assess(self, estimate: Estimate) -> "Adaptive | None":
        assert estimate.informed is not None
        informed, slope = estimate.informed.sum(), float(estimate.values["slope"])
        structure = recipe.Structure.of(estimate.modes, informed, estimate.precision, slope)
        if not structure.strength > 0:
            return None
        narrowest = peaks.narrowest_peak(estimate.modes, estimate.precision)
        return dataclasses.replace(self, structure=structure, narrowest_peak=narrowest)

    def update(self, estimate: Estimate, number: int) -> "Adaptive":
        assert self.structure is not None
        modes, structure, step = estimate.modes, self.structure, 0.0
        if number > 0 and estimate.informed is not None:
            energy, frequency = modes * estimate.backprojection, estimate.fourier.frequency
            step = recipe.slope_step(energy, estimate.informed, np.asarray(frequency))
            structure = structure._replace(informed=estimate.informed.sum())
        values = {name: np.float64(estimate.values[name]) for name in ("gamma_x", "slope")}
        if "slope" in estimate.free:
            values["slope"] = np.clip(values["slope"] + step, *recipe.slope_range(structure.slope))
        root = np.asarray(self.root(values, estimate.fourier))
        roughness, factor = recipe.refit_roughness(
            modes, root, structure, estimate.precision, number
        )
        if "gamma_x" in estimate.free:
            values["gamma_x"] *= factor
        return Adaptive(self.spectrum, structure, roughness, values, self.narrowest_peak)

    def fitted(self) -> dict[str, np.ndarray]:
        if self.structure is None or self.roughness is None:
            return {}
        fitted = {**self.values, **self.roughness._asdict(), "strength": self.structure.strength}
        fitted["narrowest_peak"] = self.narrowest_peak
        return {name: np.asarray(value) for name, value in fitted.items()}

    def restored(self, fitted: Mapping[str, np.ndarray]) -> "Adaptive":
        if not fitted:
            return self
        # Only the strength outlasts the warm start.
        structure = recipe.Structure(0.0, float(fitted["strength"]), 0.0, 0.0)
        values = {name: fitted[name] for name in ("gamma_x", "slope")}
        roughness = Roughness(fitted["scale"], fitted.get("ridge"))
        narrowest = float(fitted.get("narrowest_peak", np.nan))
        return Adaptive(self.spectrum, structure, roughness, values, narrowest)

    def unseen(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen | None:
        if self.structure is None:
            return None

        def density(f: float) -> float:
            return 1 / (self.values["gamma_x"] * self.precision(self.values, np.asarray(f)))

        power = recipe.unseen_power(precision, density, self.values["slope"], step_arcsec)
        return Unseen(
            power, np.full(precision.root.shape, self.structure.strength**0.5), capped=True
        )

    def diagnostics(self, modes: np.ndarray, precision: ApproximatePrecision) -> dict[str, float]:
        if self.roughness is None:
            return {}
        scale = precision.scale[precision.covered]
        return {
            "roughness_contrast": float(scale.max() / scale.min()),
            "ringing": recipe.Brightness.of(modes, precision).ringing(),
            "narrowest_peak": float(self.narrowest_peak),
        }
