"""The mode of the dust's posterior, by Gauss-Newton steps, and draws about it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from spiremap.core.errors import SolverError
from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley, smoothed
from spiremap.core.parameters import Space
from spiremap.core.pytrees import Tree, cast, take, to_host
from spiremap.dust import model as jitted
from spiremap.dust import strengths
from spiremap.dust.background import Background
from spiremap.dust.calibration import DRAWS_PER_BLOCK, BandCalibration, CalibrationFit
from spiremap.dust.model import DTYPE, Band, Fields, Job, Model
from spiremap.dust.observed import Observed
from spiremap.observations.noise import factorised
from spiremap.sample.devices import Devices, Stream, key_for

ROUNDS = 10
_STEPS, _DRAW_STEPS = 30, 100  # of CG, at most; the next round mends what a step leaves
_TOLERANCE = 1.0  # in energy
_DRAW_TOLERANCE = 3e-4  # per mode: the share of a draw's variance that may be left out
_HALVINGS = 8  # of a step, before it is given up
# A first step across a bright peak would overshoot, and leave grain that is slow to go. So each
# datum starts with an error of this share of the brightness, which falls by a factor each round.
_FIRST_SHARE, _SHARE_FACTOR = 0.1, 0.4
_BEAM_ERROR = 0.01  # of the structure on a beam's scale: no beam is known better than that
_BEAM_SCALES = 6.0  # that structure is narrower than so many beams
_HELD_ROUNDS = 2  # the last ones, in which the noise stays as it is


class DustEstimate(NamedTuple):
    """All that a fit has found so far."""

    rounds: int
    fields: Fields
    scales: np.ndarray  # (2, ny, nx): see `Prior`
    excess: np.ndarray  # (bands, ny, nx): variance added to each band's noise, over its own
    last_gain: float  # by which the last step lowered the energy
    draws: np.ndarray  # (n, 2, ny, nx): each one's ln N and ln T, less the mode's
    shift_draws: np.ndarray  # (n, bands, 2), likewise


class Fitter:
    """The model of these bands, on one device."""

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
        self.background, coarse = background, background.coarse
        self.bands, self.grid, self.coarse, self.calibration = bands, grid, coarse, calibration
        self.opacity, self.seed, self.devices = opacity_cm2_g, seed, devices
        self.outline = strengths.Outline.of(bands, grid)
        widths = self.outline.fwhm_pixels
        filtered = [b for b in bands if background.filtered[b.number]]
        lost = [np.std(coarse.images[b.number][coarse.whole[b.number]]) for b in filtered]
        sizes = np.array([calibration.misfit] * (len(bands) - 2) + lost)
        filters = np.array([b.given.filter_arcsec for b in filtered]) / grid.step_arcsec
        log_t = np.median(calibration.logs[1][coarse.overlap & background.dusty])[None]
        empty = coarse.on(grid, 1.0 * background.empty, 1)
        self.prior = strengths.first_prior(grid.shape, widths, sizes, filters, empty, log_t[0])
        self.movable = (np.arange(len(bands)) != widths.argmin()).astype(DTYPE)
        # A misfit is a colour that neither N nor T can make.
        slopes = [each.given.passband.emission(log_t)[1][0] for each in bands]
        colours = linalg.null_space([np.ones(len(bands)), slopes])
        losses = np.eye(len(bands))[:, [bands.index(each) for each in filtered]]
        colours, losses = np.c_[colours, 0 * losses], np.c_[0 * colours, losses]
        self._bands = self._put(
            [
                Band(
                    b.likelihood, None, b.grid.frequencies, b.given.passband, c, l, b.level_weights
                )
                for b, c, l in zip(bands, colours, losses, strict=True)
            ]
        )
        self._excess: np.ndarray | None = None

    def start(self) -> DustEstimate:
        """The dust in the common beam. Beyond the data it fades, which makes it periodic."""
        coarse, grid, count = self.coarse, self.grid, len(self.bands)
        logs = np.array([coarse.on(grid, each) for each in self.calibration.logs])
        far = [smoothed(each, coarse.fwhm_arcsec / grid.step_arcsec) for each in logs]
        distance = np.min([each.distance_arcsec for each in self.bands], axis=0)
        inside = np.exp(-2 * (distance / coarse.fwhm_arcsec) ** 2)
        misfits = np.zeros(self.prior.misfit_root.shape)
        fields = Fields(hartley(inside * logs + (1 - inside) * far), misfits, np.zeros((count, 2)))
        return DustEstimate(
            0,
            cast(fields, DTYPE),
            np.asarray(self.prior.scales),
            np.zeros((count, *grid.shape)),
            np.inf,
            np.zeros((0, 2, *grid.shape), DTYPE),
            np.zeros((0, count, 2), DTYPE),
        )

    def advance(self, estimate: DustEstimate, draws: int) -> Iterator[DustEstimate]:
        """After each round, and then after each block of draws."""
        while estimate.rounds < ROUNDS:
            yield (estimate := self._step(self._refitted(estimate)))
        while len(estimate.draws) < draws:
            yield (estimate := self._drawn(estimate, draws))

    def residuals(self, estimate: DustEstimate) -> tuple[list[np.ndarray], np.ndarray]:
        """Each band's data less the dust's emission; and its chi-square per datum in the fit."""
        model, fields = self._model(estimate), estimate.fields
        plain = fields._replace(
            misfits=fields.misfits
            * (np.arange(len(fields.misfits)) >= len(self.bands) - 2)[:, None, None]
        )
        left, _ = to_host(jitted.checks(model, jitted.energy(model, plain)[1]))
        _, squares = to_host(jitted.checks(model, jitted.energy(model, fields)[1]))
        return left, np.array(squares) / [np.sum(each.sample_weights > 0) for each in self.bands]

    def brightness(self, estimate: DustEstimate) -> np.ndarray:
        """(bands, 3, ny, nx): the dust's, and its logarithm's derivatives by ln T and ln N."""
        log_n, log_t = hartley(np.asarray(estimate.fields.modes))
        physics = float(self.calibration.best.beta), self.opacity, np.exp(log_n)
        curves = (cast(each.given.passband, DTYPE) for each in self.bands)
        found = np.array([each.emission(log_t, *physics) for each in curves])
        found[:, 0] *= np.exp(log_n)
        return found

    def _refitted(self, estimate: DustEstimate) -> DustEstimate:
        """With the noise and the prior's strengths that suit it."""
        rounds, brightness = estimate.rounds, self.brightness(estimate)
        if (left := ROUNDS - _HELD_ROUNDS - rounds) > 0:
            share = _FIRST_SHARE * _SHARE_FACTOR**rounds * (left > 1)
            parts = zip(self.bands, brightness[:, 0].astype(float), strict=True)
            estimate = estimate._replace(excess=np.array([_excess(*p, share) for p in parts]))
        if not 0 < rounds < ROUNDS - 1:
            return estimate
        prior = self.prior._replace(scales=estimate.scales)
        outline = self.outline._replace(weights=self.outline.weights / (1 + estimate.excess))
        scales = strengths.refitted(prior, estimate.fields.modes, brightness, outline, rounds > 1)
        return estimate._replace(scales=scales)

    def _step(self, estimate: DustEstimate) -> DustEstimate:
        model, fields = self._model(estimate), estimate.fields
        before, residual = jitted.energy(model, fields)
        key = key_for(self.seed, Stream.WARM_START)
        precondition = jitted.preconditioner(key, model, fields, self.movable)
        job = Job(key, np.False_, residual, np.float64(_TOLERANCE), np.int32(_STEPS))
        step = _finite(jitted.solve([job], model, fields, residual, precondition))[0]
        for length in 0.5 ** np.arange(_HALVINGS, dtype=DTYPE):
            tried = jax.tree.map(lambda a, b, length=length: a + length * b, fields, step)
            if (gain := float(before - jitted.energy(model, tried)[0])) > 0:
                return estimate._replace(rounds=estimate.rounds + 1, fields=tried, last_gain=gain)
        return estimate._replace(rounds=estimate.rounds + 1, last_gain=0.0)

    def _drawn(self, estimate: DustEstimate, wanted: int) -> DustEstimate:
        """With another block. Each draw fits the data as if they had its own calibration."""
        model, fields, done = self._model(estimate), estimate.fields, len(estimate.draws)
        residual, key = jitted.energy(model, fields)[1], key_for(self.seed, Stream.WARM_START)
        precondition = jitted.preconditioner(key, model, fields, self.movable)
        limits = np.float64(_DRAW_TOLERANCE * fields.modes.size), np.int32(_DRAW_STEPS)

        def job(number: int) -> Job:
            other = self._calibrated(model, take(self.calibration.nudged, number))
            key = key_for(self.seed, Stream.QUICK_DRAW, number)
            return Job(key, np.True_, jitted.energy(other, fields)[1], *limits)

        def solved(numbers: np.ndarray) -> list[Fields]:
            return _finite(
                jitted.solve([*map(job, numbers)], model, fields, residual, precondition)
            )

        size = fields.modes.size + sum(each.sample_weights.size for each in self.bands)
        numbers = np.arange(done, min(done + DRAWS_PER_BLOCK, wanted))
        batches = np.array_split(numbers, -(-len(numbers) // self.devices.batch(size)))
        found = [each for batch in self.devices.map(solved, batches) for each in batch]
        return estimate._replace(
            draws=np.concatenate([estimate.draws, [hartley(each.modes) for each in found]]),
            shift_draws=np.concatenate([estimate.shift_draws, [e.shifts_arcsec for e in found]]),
        )

    def _model(self, estimate: DustEstimate) -> Model:
        prior = self._put(self.prior._replace(scales=estimate.scales))
        model = Model(tuple(self._bands), (), prior, self._put(self.opacity))
        model = self._calibrated(model, self.calibration.best)
        if estimate.excess is not self._excess:
            bare = model._replace(bands=tuple(each._replace(factors=None) for each in model.bands))
            shifts, self._excess = estimate.fields.shifts_arcsec, estimate.excess
            samples = to_host(jitted.observed(bare, [*cast(estimate.excess, DTYPE)], shifts))
            for i, (band, excess) in enumerate(zip(self.bands, samples, strict=True)):
                noise = self._put(band.loosened(excess))
                self._bands[i] = self._bands[i]._replace(
                    likelihood=self._bands[i].likelihood._replace(noise=noise),
                    factors=factorised(noise, band.state),
                )
        return model._replace(bands=tuple(self._bands))

    def _calibrated(self, model: Model, calibration: BandCalibration) -> Model:
        found = tuple(each.calibrating(calibration) for each in self.bands)
        return model._replace(calibration=self._put(found))

    def _put(self, tree: Tree) -> Tree:
        return self.devices.put(cast(tree, DTYPE, keep=Space))


def _excess(band: Observed, sky_mjy_sr: np.ndarray, share: float) -> np.ndarray:
    """An error that is coherent over a beam, as a multiple of the noise's variance there."""
    sigma = band.fwhm_pixels / FWHM_PER_SIGMA
    detail = smoothed(sky_mjy_sr, sigma) - smoothed(sky_mjy_sr, _BEAM_SCALES * sigma)
    variance = smoothed((_BEAM_ERROR * detail) ** 2 + (share * sky_mjy_sr) ** 2, sigma)
    return 2 * np.pi * sigma**2 * band.weight * np.maximum(variance, 0) + band.confusion


def _finite(solved: list[Fields]) -> list[Fields]:
    solved = to_host(solved)
    if not all(np.isfinite(each.modes).all() for each in solved):
        raise SolverError("the fit of the dust diverged; check the bands' units and beams")
    return solved
