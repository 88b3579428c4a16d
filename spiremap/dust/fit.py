"""What the one fit asks of the dust on the host: its start, its refits, and its calibration."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley, smoothed
from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, cast, take, to_host
from spiremap.dust import strengths
from spiremap.dust.background import Background
from spiremap.dust.calibration import BandCalibration, CalibrationFit
from spiremap.dust.misfits import Misfits
from spiremap.dust.model import (
    DTYPE,
    NUDGE,
    Band,
    Bands,
    Dust,
    Fields,
    Light,
    Prior,
    preconditioner,
)
from spiremap.dust.observed import Observed
from spiremap.observations.base import Plan
from spiremap.observations.noise import BandNoises, Factors, WhiteNoise
from spiremap.sample.criterion import MAX_STEPS, Solver
from spiremap.sample.devices import Devices, Stream, key_for
from spiremap.sample.mode import evaluated
from spiremap.sample.problem import Problem
from spiremap.sample.workspace import Fit, Workspace

_DRAW_TOLERANCE = 3e-4  # per mode: the share of a draw's variance that may be left out
# A first step across a bright peak would overshoot, and leave grain that is slow to go. So each
# datum starts with an error of this share of the brightness, which falls by a factor each round.
_FIRST_SHARE, _SHARE_FACTOR = 0.1, 0.4
_BEAM_ERROR = 0.01  # of the structure on a beam's scale: no beam is known better than that
_BEAM_SCALES = 6.0  # that structure is narrower than so many beams
_HELD_ROUNDS = 2  # the last ones, in which the noise stays as it is


class Fitter(Workspace):
    """The problem of these bands, on one device.

    A fit's one nuisance is `excess`, (bands, ny, nx): the variance added to each band's noise, over
    its own.
    """

    rounds = 10

    def __init__(
        self,
        bands: Sequence[Observed],
        grid: Grid,
        background: Background,
        calibration: CalibrationFit,
        opacity_cm2_g: float,
        seed: int,
        devices: Devices,
    ) -> None:
        coarse = background.coarse
        self.bands, self.grid, self.coarse, self.calibration = bands, grid, coarse, calibration
        self.opacity, self.seed = opacity_cm2_g, seed
        self.outline = strengths.Outline.of(bands, grid)
        widths = self.outline.fwhm_pixels
        self.movable = (np.arange(len(bands)) != widths.argmin()).astype(DTYPE)
        passbands, ones = [each.given.passband for each in bands], np.ones(len(bands))
        self.prior = self._first_prior(background)
        dust = Dust(passbands, [], self.prior, calibration.best.beta, opacity_cm2_g)
        seen = [Band(b.likelihood.forward, b.grid.frequencies, b.level_weights) for b in bands]
        # The levels are one more array of data, with unit noise. `_calibrated` fills them in.
        data, of_levels = [*(b.likelihood.data for b in bands), ones], WhiteNoise(ones, ones[:1])
        states = [*(b.state for b in bands), of_levels.start()]
        noise = BandNoises([*(b.noise for b in bands), of_levels], states)
        host = Problem(data, Bands(seen, []), noise, dust, Space.of({}))
        super().__init__(Plan(grid, precision=DTYPE), host, devices)
        self.problem = self._calibrated(calibration.best)
        self._excess: np.ndarray | None = None

    def _first_prior(self, background: Background) -> Prior:
        """Set by the dust's usual temperature and contrast in the common beam."""
        bands, coarse, (log_n, log_t) = self.bands, self.coarse, self.calibration.logs
        usual = np.median(log_t[coarse.overlap & background.dusty], keepdims=True)
        emission, by_log_t, _ = np.hstack([each.given.passband.emission(usual) for each in bands])
        rms = emission * np.exp(log_n[coarse.overlap]).std()
        filters = [(i, rms[i], b.filter_pixels) for i, b in enumerate(bands) if b.filter_pixels]
        widest = self.outline.fwhm_pixels.max()
        misfits = Misfits.of(self.grid.shape, widest, by_log_t, self.calibration.misfit, filters)
        empty = coarse.on(self.grid, 1.0 * background.empty, 1)
        return strengths.first_prior(empty, usual[0], widest, misfits)

    def start(self, earlier: Fit | None = None) -> Fit:
        """The dust of an `earlier` model, or else that in the common beam.

        Beyond the data that fades, which makes it periodic.
        """
        coarse, grid, count = self.coarse, self.grid, len(self.bands)
        logs = np.array([coarse.on(grid, each) for each in self.calibration.logs])
        far = [smoothed(each, coarse.fwhm_arcsec / grid.step_arcsec) for each in logs]
        distance = np.min([each.distance_arcsec for each in self.bands], axis=0)
        inside = np.exp(-2 * (distance / coarse.fwhm_arcsec) ** 2)
        misfits = np.zeros(self.prior.misfits.root.shape)
        fields = Fields(hartley(inside * logs + (1 - inside) * far), misfits, np.zeros((count, 2)))
        fields = earlier.mean._replace(misfits=misfits) if earlier else fields
        return Fit(cast(fields, DTYPE), self.prior, {"excess": np.zeros((count, *grid.shape))})

    def brightness(self, fit: Fit) -> np.ndarray:
        """(bands, 3, ny, nx): the dust's in MJy/sr, and its log's derivatives by ln T and ln N."""
        log_n, log_t = hartley(np.asarray(fit.mean.modes))
        physics = log_t, float(self.calibration.best.beta), self.opacity, np.exp(log_n)
        found = np.array([cast(b.given.passband, DTYPE).emission(*physics) for b in self.bands])
        found[:, 0] *= np.exp(log_n)
        return found

    def refitted(self, fit: Fit) -> Fit:
        """With the noise and the prior's strengths that suit it."""
        rounds, brightness = fit.rounds, self.brightness(fit)
        if (left := self.rounds - _HELD_ROUNDS - rounds) > 0:
            share = _FIRST_SHARE * _SHARE_FACTOR**rounds * (left > 1)
            parts = zip(self.bands, brightness[:, 0].astype(float), strict=True)
            fit = fit._replace(nuisances={"excess": np.array([_excess(*p, share) for p in parts])})
        if not 0 < rounds < self.rounds - 1:
            return fit
        weights = self.outline.weights / (1 + fit.nuisances["excess"])
        outline = self.outline._replace(weights=weights)
        scales = strengths.refitted(fit.prior, fit.mean.modes, brightness, outline, rounds > 1)
        return fit._replace(prior=fit.prior._replace(scales=scales))

    def update(self, fit: Fit) -> Problem:
        problem, excess = self.problem, fit.nuisances["excess"]
        if excess is not self._excess:
            light = Light([*cast(excess, DTYPE)], fit.mean.shifts_arcsec)
            samples = to_host(_samples(problem.forward, light))
            parts = self.put([*map(Observed.loosened, self.bands, samples)])
            noise = dataclasses.replace(problem.noise, parts=[*parts, problem.noise.parts[-1]])
            problem, self._excess = problem._replace(noise=noise), excess
        dust = dataclasses.replace(problem.sky, prior=self.put(fit.prior))
        self.problem = problem._replace(sky=dust)
        return self.problem

    def solver(self, fit: Fit) -> Solver:
        key = key_for(self.seed, Stream.WARM_START)
        built = preconditioner(key, self.problem, self.factors(fit), fit.mean, self.movable)
        tolerance = np.float64(_DRAW_TOLERANCE * fit.mean.modes.size)
        return Solver(built, *self.devices.put((tolerance, np.int32(MAX_STEPS))))

    def error(self, fit: Fit, draw: int) -> list[Array]:
        """Each draw fits the data as if they had its own calibration."""
        nudged = self._residual(self._calibrated(take(self.calibration.nudged, draw)), fit)
        return jax.tree.map(lambda a, b: (a - b) / NUDGE, nudged, self._residual(self.problem, fit))

    def residuals(self, fit: Fit) -> tuple[list[np.ndarray], np.ndarray]:
        """Each band's data less the dust's emission; and its chi-square per datum in the fit."""
        problem, factors = self.update(fit), self.factors(fit)
        lost = fit.mean.misfits * fit.prior.misfits.losses.any(axis=0)[:, None, None]
        plain = fit._replace(mean=fit.mean._replace(misfits=lost))
        left, _ = to_host(_checks(problem.noise, factors, self._residual(problem, plain)))
        _, squares = to_host(_checks(problem.noise, factors, self._residual(problem, fit)))
        return left, np.array(squares) / [np.sum(each.sample_weights > 0) for each in self.bands]

    def _residual(self, problem: Problem, fit: Fit) -> list[Array]:
        return evaluated(problem, fit.theta, self.factors(fit), fit.mean)[1]

    def _calibrated(self, calibration: BandCalibration) -> Problem:
        """The problem as last updated, under this calibration."""
        problem, found = self.problem, [each.calibrating(calibration) for each in self.bands]
        beta, under = self.put((calibration.beta, [b.under_dust(calibration) for b in self.bands]))
        return problem._replace(
            data=[*problem.data[:-1], self.put(np.array([each.level for each in found]))],
            forward=problem.forward._replace(calibration=self.put(found)),
            sky=dataclasses.replace(problem.sky, beta=beta, backgrounds=under),
        )


def _excess(band: Observed, sky_mjy_sr: np.ndarray, share: float) -> np.ndarray:
    """An error that is coherent over a beam, as a multiple of the noise's variance there."""
    sigma = band.fwhm_pixels / FWHM_PER_SIGMA
    detail = smoothed(sky_mjy_sr, sigma) - smoothed(sky_mjy_sr, _BEAM_SCALES * sigma)
    # A filter along the scans also takes this share of what is as narrow as the beam.
    error = np.hypot(_BEAM_ERROR, band.fwhm_pixels / (band.filter_pixels or np.inf))
    variance = smoothed((error * detail) ** 2 + (share * sky_mjy_sr) ** 2, sigma)
    return 2 * np.pi * sigma**2 * band.weight * np.maximum(variance, 0) + band.confusion


@jit
def _samples(forward: Bands, light: Light) -> list[Array]:
    """Each band's samples of an (ny, nx) image, in that image's unit."""
    found = forward.observed(light)[:-1]
    return [each / own.gain for own, each in zip(forward.calibration, found, strict=True)]


@jit
def _checks(noise: Any, factors: Factors, residual: list[Array]) -> tuple[list[Array], list[Array]]:
    """Each band's residuals less their offsets, and their chi-square."""
    parts = [*zip(noise.parts, factors, residual, strict=True)][:-1]
    return [n.levelled(f, r) for n, f, r in parts], [n.chi_square(f, r) for n, f, r in parts]
