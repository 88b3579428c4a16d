"""Maps as an observation."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from spiremap.core.beams import Beam, FixedBeam, fwhm_arcsec, host_transfer, remembered
from spiremap.core.grid import Grid, convolve, hartley
from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import Array, Operator, Values
from spiremap.core.splines import Pointing, spline_prefilter
from spiremap.observations import planning
from spiremap.observations.base import (
    Likelihood,
    Nuisances,
    Observation,
    Plan,
    Response,
    SkyFit,
    Spectrum,
)
from spiremap.observations.ellipticity import Ellipticity, beam_falloff
from spiremap.observations.maps.calibration import (
    ELLIPTICITY,
    GAIN,
    PRIOR_SIGMAS,
    SHIFT,
    Misfit,
    refit_calibration,
)
from spiremap.observations.maps.noise import PixelNoise
from spiremap.observations.maps.pixels import Pixels
from spiremap.observations.maps.refit import Model

# A grid finer than the data need gains little, so it is given only what fits in about 3 GiB.
_MOST_REFINED_PIXELS = 700_000
_SETTLED_SIGMA = 2.0  # the largest step of the calibration, in its own errors
# A pixel whose variance is 4% more overstated than the best quarter's has half a say in gamma.
_TELLING_POWER = 16
_PARTS = ("white", "excess", "telling")  # of a `PixelVariance`, and of a `PixelNoise`


class Imager(NamedTuple):
    """For each map, ``A = P W(shift) B(beam_scale)``: beam, pixel window, and pixel centres."""

    frequencies: tuple[Array, Array]
    beams: tuple[Beam | FixedBeam, ...]
    windows: tuple[Array, ...]  # (ny, nx), with the shift and the spline's prefilter
    pointings: tuple[Pointing, ...]

    def operator(self, values: Values) -> Operator:
        """From (ny, nx) modes to (pixels,)."""
        scale = values.get("beam_scale", 1.0)
        transfers = [
            beam.transfer(*self.frequencies, scale) * window
            for beam, window in zip(self.beams, self.windows, strict=True)
        ]

        def forward(modes: Array) -> Array:
            maps = zip(self.pointings, transfers, strict=True)
            return jnp.concatenate(
                [at.read(hartley(convolve(modes, each)))[0] for at, each in maps]
            )

        return forward


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class MapObservation(Observation):
    """``y_k = g_k P_k W_k B_k x + o_k + noise`` for each map k.

    Its nuisances are each pixel's variance, and each map's gain, shift and beam.
    """

    maps: tuple[Pixels, ...]
    beam_scale: Parameter | float = 1.0
    zero_levels: bool = True
    gamma_n: float | None = None  # of a typical pixel in the maps' unit, if it is fixed
    point_sources: bool = False  # they are modelled, so the diffuse sky's level leaves them out
    calibrate: bool = True  # without it, only the shifts are fitted

    @property
    def parameters(self) -> Mapping[str, Parameter | float]:
        return {"beam_scale": self.beam_scale} if isinstance(self.beam_scale, Parameter) else {}

    @functools.cached_property
    def beam(self) -> Beam:
        """The narrowest."""
        return min(
            (each.image for each in self.maps), key=lambda i: i.fwhm_pixels * i.pixel_arcsec
        ).beam

    @functools.cached_property
    def positions_arcsec(self) -> np.ndarray:
        """(2, pixels): y and x. The padding lies on each map's last pixel."""
        return np.hstack([each.padded(each.positions_arcsec.T, "edge").T for each in self.maps])

    @property
    def slices(self) -> list[slice]:
        """Each map's good pixels in the data."""
        firsts = np.cumsum([0, *(each.length for each in self.maps)])
        return [slice(i, i + each.count) for i, each in zip(firsts, self.maps, strict=False)]

    @functools.cached_property
    def baselines(self) -> np.ndarray:
        """(maps,): what is taken out of each before any rounding."""
        means = np.array([each.baseline for each in self.maps])
        return means if self.zero_levels else np.full_like(means, means.mean())

    @property
    def unevenness(self) -> float:
        steps = max(self.maps, key=lambda each: each.count).steps()
        return steps.mean * planning.MEDIAN_SQUARE / max(steps.median, 1e-300)

    def plan(
        self, spectrum: Spectrum, beam_scale: float | None = None, pixels_per_fwhm: float = 0.0
    ) -> Plan:
        scale, narrowest = planning.beam_scales(self.beam_scale, beam_scale)
        unit = float(np.sqrt(np.median([each.typical_variance for each in self.maps])))
        # A peak is flat, so the noise of its flanks is taken for it.
        variance = [each.flat(ndimage.uniform_filter(each.variance.total, 3)) for each in self.maps]
        squares = self._signal() ** 2 / np.maximum(self._joined(variance), 1e-6 * unit**2)
        contrast = float(np.sqrt(squares.max()))
        largest = max(self.maps, key=lambda each: each.count)
        steps, noise = largest.steps(), largest.typical_variance
        square = steps.median / planning.MEDIAN_SQUARE if self.point_sources else steps.mean
        square = max(square - 2 * noise, planning.LEAST_SQUARE_STEP * noise) / unit**2
        y, x = self.positions_arcsec
        beams = np.ptp(y) * np.ptp(x) / (narrowest * fwhm_arcsec(self.beam)) ** 2
        pixels_per_fwhm = min(pixels_per_fwhm, np.sqrt(_MOST_REFINED_PIXELS / max(beams, 1)))
        return Plan(
            grid=planning.plan_grid(y, x, self.beam, narrowest, contrast, pixels_per_fwhm),
            gamma_x=planning.guess_gamma_x(
                spectrum, largest.image.beam, scale, steps.lag_arcsec, square
            ),
            unit=unit,
            precision=planning.precision_for(contrast, squares.sum()),
            narrowest=narrowest,
            contrast=contrast,
        )

    def likelihood(self, plan: Plan) -> Likelihood:
        grid, maps = plan.grid, self.maps
        beams = tuple(
            each.image.beam
            if isinstance(self.beam_scale, Parameter)
            else FixedBeam(_on_grid(each.image.beam, grid, self.beam_scale))
            for each in maps
        )
        sizes = tuple(each.length for each in maps)
        pointings = tuple(
            Pointing.at(*grid.to_pixels(*each), grid.shape)
            for each in np.split(self.positions_arcsec[:, None], np.cumsum(sizes)[:-1], axis=-1)
        )
        held = bool(self.gamma_n) or plan.inflation > 1
        neighbours, coefficients = PixelNoise.joined([each.padded_whitening for each in maps])
        noise = PixelNoise(
            **self._variances(plan, {}),
            neighbours=neighbours,
            coefficients=coefficients,
            sizes=sizes,
            free=tuple(
                each.oversampled and not (each.spectrum.correlated or held) for each in maps
            ),
            zero_levels=self.zero_levels,
        )
        imager = Imager(grid.frequencies, beams, self._windows(grid, {}), pointings)
        return Likelihood(self._signal() / plan.unit, imager, noise)

    def response(self, plan: Plan) -> Response:
        grid, sizes = plan.grid, [each.length for each in self.maps]
        y, x = self.positions_arcsec
        cells, shape = planning.weight_cells(y, x, grid, self.beam)
        gains = [
            abs(each.image.window(*grid.frequencies))
            * each.whitening.gain(each.image.cycles_per_pixel(*grid.frequencies))
            for each in self.maps
        ]

        def response(
            values: Values, weights: np.ndarray, nuisances: Nuisances
        ) -> tuple[np.ndarray, np.ndarray]:
            scale = values.get("beam_scale", self.beam_scale)
            flaws = self._flaws(grid, nuisances)
            levels = [(gain * flaw)[0, 0] ** 2 for gain, flaw in zip(gains, flaws, strict=True)]
            weights = weights * np.repeat(levels, sizes)
            totals = np.add.reduceat(weights, np.cumsum([0, *sizes[:-1]]))
            power = np.zeros(grid.shape)
            shares = totals / totals.sum()
            for each, gain, flaw, share in zip(self.maps, gains, flaws, shares, strict=True):
                beam = _on_grid(each.image.beam, grid, float(scale))
                power += share * abs(beam * gain * flaw / (gain * flaw)[0, 0]) ** 2
            phase = np.exp(1j * np.angle(beam)) if np.iscomplexobj(beam) else 1
            weight = np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
            return weight, np.sqrt(power) * phase

        return response

    def refit(
        self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances, sky: SkyFit
    ) -> Nuisances:
        noise, grid, old = likelihood.noise, plan.grid, self.calibration(nuisances)
        assert isinstance(noise, PixelNoise)
        weights = noise.weights(np.asarray(sky.noise.gamma))
        residual = np.asarray(likelihood.data) - sky.model
        scale, variances, misfits = sky.values.get("beam_scale", self.beam_scale), [], []
        parts = zip(self.maps, self.slices, self._flaws(grid, nuisances), old, strict=True)
        for each, own, flaw, found in parts:
            beam = flaw * _on_grid(each.image.beam, grid, float(scale))
            model = Model(each, grid, convolve(sky.modes, beam), found[SHIFT])
            weight = weights[own] * each.whitening.interior.sum() ** 2
            left = residual[own] - self.zero_levels * np.average(residual[own], weights=weight)
            variances.append(
                model.variance(left, plan.unit, sky.beam_error)
                if each.oversampled
                else each.variance
            )
            if len(self.maps) > 1:
                templates = model.templates(self._falloff(each, grid))
                misfits.append(Misfit(each.positions_arcsec, templates, left, weight))

        fitted = {
            part: np.concatenate([getattr(each, part).ravel() for each in variances])
            for part in _PARTS
        }
        fitted["coefficients"] = np.array([(v.delta_arcsec, v.epsilon) for v in variances])
        if misfits:
            sigmas, fwhm = self.calibrate * PRIOR_SIGMAS, fwhm_arcsec(self.beam)
            sigmas[GAIN] *= self.zero_levels  # a map whose level is trusted keeps its scale too
            sigmas[SHIFT] = PRIOR_SIGMAS[SHIFT] * fwhm
            found, errors = refit_calibration(old, misfits, sigmas, fwhm)
            step = abs(found - old) / np.where(errors > 0, errors, 1)
            fitted |= {"calibration": found, "calibration_errors": errors, "change": step.max()}
        return fitted

    def settled(self, nuisances: Nuisances) -> bool:
        return bool(nuisances.get("change", 0) < _SETTLED_SIGMA)

    def pooled(self, nuisances: Nuisances) -> Nuisances:
        excess = [np.full(a.size, e.flat(a).mean()) for e, a in self._by_map(nuisances, "excess")]
        return {**nuisances, "excess": np.concatenate(excess)}

    def holding(self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances) -> Likelihood:
        data, imager, noise = likelihood
        assert isinstance(imager, Imager) and isinstance(noise, PixelNoise)
        imager = imager._replace(windows=self._windows(plan.grid, nuisances))
        noise = dataclasses.replace(noise, **self._variances(plan, nuisances))
        return Likelihood(data, imager, noise)

    def calibration(self, nuisances: Nuisances) -> np.ndarray:
        """(maps, 5): each against the others; see `refit_calibration`."""
        return nuisances.get("calibration", np.zeros((len(self.maps), len(PRIOR_SIGMAS))))

    def ellipticities(self, nuisances: Nuisances) -> np.ndarray:
        """(maps, 2): the (plus, cross) by which each map's beam is stretched."""
        own = np.array([each.ellipticity[:2] for each in self.maps])
        return own + self.calibration(nuisances)[:, ELLIPTICITY]

    def _joined(self, by_map: Iterable[np.ndarray]) -> np.ndarray:
        """Shaped like the data, from each map's values at its good pixels."""
        return np.concatenate([e.padded(own) for e, own in zip(self.maps, by_map, strict=True)])

    def _signal(self) -> np.ndarray:
        maps = zip(self.maps, self.baselines, strict=True)
        return self._joined(each.flat(each.image.values) - level for each, level in maps)

    def _by_map(self, nuisances: Nuisances, part: str) -> Iterable[tuple[Pixels, np.ndarray]]:
        """Each map, and one of the (ny, nx) `_PARTS` of its variance.

        Blanks are stored too, so that a checkpoint does not depend on which pixels are left out.
        """
        first = 0
        for each in self.maps:
            guess = getattr(each.variance, part)
            stored = nuisances[part][first : first + guess.size] if part in nuisances else guess
            first += guess.size
            yield each, stored.reshape(guess.shape)

    def _variances(self, plan: Plan, nuisances: Nuisances) -> dict[str, Any]:
        """The `_PARTS` of a `PixelNoise`, and its `guess`."""
        white, excess, telling = (
            [each.flat(array) for each, array in self._by_map(nuisances, part)] for part in _PARTS
        )
        typical = np.array([np.median(each) for each in white])
        gamma = np.broadcast_to(self.gamma_n or 1 / typical, typical.shape)
        return {
            "guess": (plan.unit / plan.inflation) ** 2 * gamma,
            "white": self._joined(map(np.divide, white, typical)),
            "excess": self._joined(excess) / plan.unit**2,
            "telling": self._joined(
                np.minimum(each / np.quantile(each, 0.75), 1) ** _TELLING_POWER for each in telling
            ),
        }

    def _falloff(self, pixels: Pixels, grid: Grid) -> np.ndarray:
        return beam_falloff(pixels.image.beam, grid, planning.beam_scales(self.beam_scale, None)[0])

    def _flaws(self, grid: Grid, nuisances: Nuisances) -> list[np.ndarray]:
        """What each map's gain and ellipticity multiply its beam's transfer function by."""
        gains = np.exp(self.calibration(nuisances)[:, GAIN])
        parts = zip(self.maps, gains, self.ellipticities(nuisances), strict=True)
        return [g * Ellipticity(*e).factor(self._falloff(each, grid)) for each, g, e in parts]

    def _windows(self, grid: Grid, nuisances: Nuisances) -> tuple[np.ndarray, ...]:
        (fy, fx), windows = grid.frequencies, []
        shifts = self.calibration(nuisances)[:, SHIFT]
        flaws = self._flaws(grid, nuisances)
        for each, flaw, (dy, dx) in zip(self.maps, flaws, shifts, strict=True):
            window = flaw * each.image.window(fy, fx) * spline_prefilter(grid.shape)
            if len(self.maps) > 1:
                window = window * np.exp(-2j * np.pi * (dy * fy[:, None] + dx * fx))
            windows.append(window)
        return tuple(windows)


@remembered
def _on_grid(beam: Beam, grid: Grid, scale: float) -> np.ndarray:
    return host_transfer(beam, *grid.frequencies, scale)
