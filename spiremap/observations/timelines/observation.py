"""Timelines as an observation."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from spiremap.core.beams import Beam, fwhm_arcsec, host_transfer
from spiremap.core.parameters import Parameter
from spiremap.core.precision import Stripes
from spiremap.core.pytrees import Values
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
from spiremap.observations.timelines.drift import Drift
from spiremap.observations.timelines.flaws.excess import LEAST_EPSILON, first_weight
from spiremap.observations.timelines.flaws.refit import Flaws, Inspector
from spiremap.observations.timelines.glitches import find_glitches
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.noise import LineNoise, offset_groups
from spiremap.observations.timelines.planning import Statistics, measure, plan_stride, resampler_for
from spiremap.observations.timelines.scanner import Scanner, TimeResponse

_SETTLED_CHANGE = 0.5  # chi-square per parameter: a step within the calibration's own errors
_COSINES = np.cos(np.pi / 12 * (np.arange(6) + 0.5))  # of evenly spread angles


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TimelineObservation(Observation):
    """``y = T P B x + offsets + drift + white noise``.

    Its nuisances are the unflagged glitches and, with `calibrate`, all the instrument's `Flaws`.
    """

    lines: Lines
    beam: Beam
    beam_scale: Parameter | float = 1.0
    time_response: TimeResponse | None = None
    time_constant: Parameter | float = 0.0  # seconds
    offsets: str = "leg"
    drift: Drift | None = None
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)  # in the signal's unit
    point_sources: bool = False  # they are modelled, so the diffuse sky's level leaves them out
    calibrate: bool = False

    @property
    def parameters(self) -> Mapping[str, Parameter | float]:
        width = {"beam_scale": self.beam_scale} if isinstance(self.beam_scale, Parameter) else {}
        return width | ({"time_constant": self.time_constant} if self.time_response else {})

    @functools.cached_property
    def statistics(self) -> Statistics:
        return measure(self.lines, fwhm_arcsec(self.beam))

    @functools.cached_property
    def baselines(self) -> np.ndarray:
        """The mean signal of each line's offset group, (lines,), taken out before any rounding."""
        lines, group = self.lines, offset_groups(self.lines.detector, self.offsets)
        group = np.zeros_like(lines.detector) if group is None else group
        counts = np.maximum(np.bincount(group, lines.good.sum(axis=1)), 1)
        return (np.bincount(group, lines.signal.sum(axis=1)) / counts)[group]

    @property
    def unevenness(self) -> float:
        found, noise = self.statistics, float(np.median(self.statistics.noise)) ** 2
        return (found.mean_square_step + noise) / (found.quiet_square_step + noise)

    def plan(
        self, spectrum: Spectrum, beam_scale: float | None = None, pixels_per_fwhm: float = 0.0
    ) -> Plan:
        lines, beam, found = self.lines, self.beam, self.statistics
        scale, narrowest = planning.beam_scales(self.beam_scale, beam_scale)
        unit = float(np.median(found.noise))
        square = found.quiet_square_step if self.point_sources else found.mean_square_step
        squares = np.sum(self._signal() ** 2, axis=1) @ found.noise[lines.detector] ** -2
        trusted = min(found.contrast, 1 / LEAST_EPSILON) if self.calibrate else found.contrast
        return Plan(
            grid=planning.plan_grid(
                *lines.positions_arcsec, beam, narrowest, trusted, pixels_per_fwhm
            ),
            gamma_x=planning.guess_gamma_x(
                spectrum, beam, scale, found.lag_arcsec, square / unit**2
            ),
            unit=unit,
            precision=planning.precision_for(found.contrast, squares),
            narrowest=narrowest,
            stride=plan_stride(lines, beam, narrowest, trusted),
            contrast=found.contrast,
        )

    def likelihood(self, plan: Plan) -> Likelihood:
        lines, response, longest = self.lines, self.time_response, self.time_constant
        longest = longest.high if isinstance(longest, Parameter) else longest
        memory_s = 0.0 if response is None else response.memory_s(longest)
        resampler = resampler_for(lines, self.beam, plan.narrowest, plan.stride, memory_s)[0]
        scale = None if isinstance(self.beam_scale, Parameter) else self.beam_scale
        gamma = self.statistics.noise**-2.0
        if "gamma_n" in self.fixed:
            gamma = np.full_like(gamma, self.fixed["gamma_n"])
        gamma, known = gamma / plan.inflation**2, "gamma_n" in self.fixed or plan.inflation > 1
        noise = LineNoise.build(
            lines, gamma * plan.unit**2, self.offsets, self.drift, self.fixed, known, plan.precision
        )
        if self.calibrate:
            noise = noise.weighted(first_weight(lines, gamma, fwhm_arcsec(self.beam)))
        scanner = Scanner.build(lines, plan.grid, self.beam, resampler, scale, response)
        return Likelihood(self._signal() / plan.unit, scanner, noise)

    def response(self, plan: Plan) -> Response:
        grid, lines = plan.grid, self.lines
        cells, shape = planning.weight_cells(lines.y_arcsec, lines.x_arcsec, grid, self.beam)

        def response(
            values: Values, weights: np.ndarray, nuisances: Nuisances
        ) -> tuple[np.ndarray, np.ndarray]:
            scale = values.get("beam_scale", self.beam_scale)
            weight = np.bincount(cells, weights.ravel(), shape[0] * shape[1]).reshape(shape)
            transfer = host_transfer(self.beam, *grid.frequencies, scale)
            return weight, transfer * self._elongation(plan, nuisances)

        return response

    def stripes(self, plan: Plan, values: Values) -> Stripes | None:
        if (drift := self.drift) is None:
            return None
        speed_arcsec_s = self.lines.typical_step_arcsec * np.median(self.lines.rate_hz)

        def power(cycles_per_pixel: np.ndarray) -> np.ndarray:
            """A wave's weight is the mean over the angles at which it may be scanned."""
            along_scan = np.multiply.outer(_COSINES, cycles_per_pixel)
            hz = along_scan * speed_arcsec_s / plan.grid.step_arcsec
            noise = 1 + (hz < drift.highest_hz) * np.asarray(drift.power(values, hz + 1e-9))
            return 1 / np.mean(1 / noise, axis=0) - 1

        return power

    def refit(
        self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances, sky: SkyFit
    ) -> Nuisances:
        signal = (self._signal() / plan.unit).astype(sky.model.dtype)
        if not self.calibrate:
            lines, residual = self.lines, signal - sky.model
            return {"glitches": find_glitches(residual, sky.model, lines.good, lines.detector)}
        scale = float(sky.values.get("beam_scale", self.beam_scale))
        return self._inspector.refit(Flaws.of(nuisances), signal, sky, plan.grid, scale).nuisances()

    def settled(self, nuisances: Nuisances) -> bool:
        return bool(nuisances.get("change", 0) < _SETTLED_CHANGE)

    def holding(self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances) -> Likelihood:
        data, scanner, noise = likelihood
        assert isinstance(scanner, Scanner) and isinstance(noise, LineNoise)
        weight = self.by_sample(nuisances, "weight", 1.0)
        weight *= self.lines.good & ~self.flagged(nuisances)
        if not np.array_equal(weight, noise.weight):
            noise = noise.weighted(weight)
        if (correction := self.by_sample(nuisances, "correction", 0.0)).any():
            data = data - correction
        if np.ndim(elongation := self._elongation(plan, nuisances)):
            scanner = dataclasses.replace(scanner, prefilter=scanner.prefilter * elongation)
        return Likelihood(data, scanner, noise)

    def flagged(self, nuisances: Nuisances) -> np.ndarray:
        """Mask, (lines, samples), of the glitches and the outliers."""
        glitches = self.by_sample(nuisances, "glitches", False)
        return glitches | self.by_sample(nuisances, "outliers", False)

    def by_sample(self, nuisances: Nuisances, name: str, default: float) -> np.ndarray:
        """A nuisance of (lines, samples). A checkpoint's may have other padding."""
        full = np.full(self.lines.good.shape, default)
        found = nuisances.get(name, full)
        common = tuple(map(slice, np.minimum(full.shape, found.shape)))
        full[common] = found[common]
        return full

    @functools.cached_property
    def _inspector(self) -> Inspector:
        return Inspector(self.lines, self.beam)

    def _elongation(self, plan: Plan, nuisances: Nuisances) -> np.ndarray | float:
        found = Ellipticity(*nuisances.get("ellipticity", ()))
        if not (found.plus or found.cross):
            return 1.0
        scale = planning.beam_scales(self.beam_scale, None)[0]
        return found.factor(beam_falloff(self.beam, plan.grid, scale))

    def _signal(self) -> np.ndarray:
        return self.lines.good * (self.lines.signal - self.baselines[:, None])
