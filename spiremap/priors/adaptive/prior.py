"""The adaptive prior as the sampler sees it.

    x = floor + exp(u),   with u a Gaussian field of some `Texture`

About an estimate of height h = exp(u0), a change of the sky is h times that of u. So to first order
the prior is Gaussian in x, and its whitener is that of u, applied to x / h. The mean under it is a
Gauss-Newton step towards the mode, and its draws are those of Laplace's approximation there.
"""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import Fourier, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Operator, Values, module_of
from spiremap.core.roughness import Roughness
from spiremap.priors.adaptive import peaks
from spiremap.priors.adaptive.floor import first_height, next_height, polarity
from spiremap.priors.adaptive.stored import Stored
from spiremap.priors.adaptive.structure import GAUSSIAN_EXCESS, LocalPowerLaw, excess_scatter
from spiremap.priors.adaptive.texture import FIRST_SLOPE, PIVOT_CYCLES, Texture
from spiremap.priors.base import Estimate, Floor, Prior

PIXELS_PER_FWHM = 6.0  # holds a point source
_REFERENCE_PERCENTILE = 99.8  # of the scale, which `gamma_x` then describes
_SAFE_PEAK = 1.02  # in beams: about what a bright point measures under the right beam
_BLUNTING = 1.18  # by which a prior that was only guessed may widen a peak
# A mode at the pivot varies by at least so many times its noise. The data then decide the waves
# over two beams long, and so the fluxes of sources too faint to raise the strength.
_LEAST_SCALE = 0.5
_EDGE_EXPOSURE = 0.04  # of the typical: so much is left half a beam past the last sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(LocalPowerLaw):
    """Until it is fitted, and on a sky as even as a Gaussian field, it is the plain power law.

    The `roughness` is that of x: the strength of u times the height. The floor keeps its distance
    below a weighted mean of the sky, so the prior says nothing of the zero level.
    """

    height: Array | None = None  # (ny, nx): h, or -h under a ceiling
    level_weights: Array | None = None  # (ny, nx), of sum 1

    @property
    def local(self) -> Roughness | None:
        if self.roughness is None or (height := self.height) is None:
            return None
        return self.roughness._replace(height=module_of(height).abs(height))

    @property
    def pixels_per_fwhm(self) -> float:
        return PIXELS_PER_FWHM

    @property
    def doubts_beam(self) -> bool:
        return self.narrowest_peak < _BLUNTING * _SAFE_PEAK

    @property
    def beam_error(self) -> float:
        return float(np.fmax(1 - (self.narrowest_peak / _SAFE_PEAK) ** 2, 0)) / 2

    def whitener(self, values: Values, fourier: Fourier) -> Operator:
        if (height := self.height) is None:
            return super().whitener(values, fourier)
        whiten = self._of_logarithm().whitener(self.root(values, fourier))

        def relative(modes: Array) -> Array:
            image = hartley(modes)
            return whiten(hartley((image - self._level(image)) / height))

        return relative

    def lift(self, values: Values, fourier: Fourier, direction: Array) -> Array:
        if self.height is None or self.level_weights is None:
            return super().lift(values, fourier, direction)
        # The whitener's transpose removes any multiple of the weights; one leaves u no mean.
        image = hartley(direction)
        image -= jnp.mean(image)
        image -= self.level_weights * jnp.sum(self.height * image) / self._level(self.height)
        plain = LocalPowerLaw(self.spectrum, self._of_logarithm())
        return plain.lift(values, fourier, hartley(self.height * image))

    def floor(self, sky: np.ndarray) -> Floor | None:
        if self.height is None:
            return None
        return Floor(float(self._level(sky - self.height)), np.asarray(self.height))

    def flat(self, values: Values, scale: np.ndarray) -> "Adaptive":
        held = {name: np.float64(values[name]) for name in ("gamma_x", "slope")}
        ones, roughness = np.ones(scale.shape), Roughness(scale, np.zeros((2, *scale.shape)))
        return Adaptive(self.spectrum, roughness, held, np.nan, 0 * ones, ones, ones / ones.size)

    def assess(self, modes: np.ndarray, precision: ApproximatePrecision) -> "Adaptive | None":
        if not excess_scatter(modes, precision) > GAUSSIAN_EXCESS:
            return None
        return dataclasses.replace(self, narrowest_peak=peaks.narrowest_peak(modes, precision))

    def update(self, estimate: Estimate) -> "Adaptive":
        sky, precision = hartley(estimate.modes), estimate.precision
        free_slope, slope = "slope" in estimate.free, float(estimate.values["slope"])
        if (floor := self.floor(sky)) is None:
            sign = polarity(sky, precision)
            height = first_height(sign * sky, precision)
            texture = Texture.first(height, precision, FIRST_SLOPE if free_slope else slope)
        else:
            assert self.roughness is not None
            sign = np.sign(floor.height[0, 0])
            height, before = next_height(sign * sky, sign * (floor.level + floor.height), precision)
            scale = self.roughness.mean_scale() / self._root_at_pivot(self.values, estimate)
            texture = Texture(scale / before, np.asarray(self.roughness.ridge), slope)
            texture = texture.refitted(height, precision, free_slope)
        return self._linearised(sign * height, texture, estimate)

    def fitted(self) -> dict[str, np.ndarray]:
        if self.height is None:
            return {}
        own = {"height": np.asarray(self.height), "level_weights": np.asarray(self.level_weights)}
        return super().fitted() | own

    def restored(self, fitted: Mapping[str, np.ndarray]) -> Prior:
        if not fitted:
            return self
        if "height" not in fitted:
            return Stored(*self.fields_of(fitted), fitted.get("fine"), fitted.get("strength"))
        return Adaptive(*self.fields_of(fitted), fitted["height"], fitted["level_weights"])

    def _linearised(self, height: np.ndarray, texture: Texture, estimate: Estimate) -> "Adaptive":
        """The prior about this height. Its level is shared between `gamma_x` and the scale."""
        precision = estimate.precision
        values = {"gamma_x": np.float64(estimate.values["gamma_x"])}
        values["slope"] = np.float64(texture.slope)
        scale = np.hypot(texture.strength * height, _LEAST_SCALE * precision.typical_weight**-0.5)
        # Past the edge the logarithm sinks, which is no reason to think the sky smooth there.
        beyond = np.exp(-precision.relative_exposure / _EDGE_EXPOSURE)
        scale = np.hypot(scale, beyond * np.median(scale[precision.covered]))
        scale *= self._root_at_pivot(values, estimate)
        if "gamma_x" in estimate.free:
            reference = np.percentile(scale[precision.covered], _REFERENCE_PERCENTILE)
            values["gamma_x"], scale = values["gamma_x"] / reference**2, scale / reference
        roughness = Roughness(scale * Roughness(scale, texture.ridge).stiffening(), texture.ridge)
        weights, logs = precision.smooth_weight / precision.smooth_weight.sum(), np.log(abs(height))
        # The mean is where the tangent has a flat u.
        mean = hartley(height * (1 - logs + np.average(logs, weights=weights * height)))
        return Adaptive(
            self.spectrum, roughness, values, self.narrowest_peak, mean, height, weights
        )

    def _root_at_pivot(self, values: Values, estimate: Estimate) -> float:
        area = estimate.fourier.pixel_area
        pivot_per_arcsec = PIVOT_CYCLES / estimate.precision.fwhm_pixels / area**0.5
        return float(values["gamma_x"] * area * self.precision(values, pivot_per_arcsec)) ** 0.5

    def _of_logarithm(self) -> Roughness:
        local = self.local
        assert local is not None and local.height is not None
        return Roughness(local.scale / local.height, local.ridge)

    def _level(self, image: Array) -> Array:
        assert self.level_weights is not None
        return (self.level_weights * image).sum()
