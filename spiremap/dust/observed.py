"""One band as the fit sees it: its own observation, on a grid that shares the fields' period."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley, resized, smoothed
from spiremap.core.pytrees import to_host
from spiremap.data.maps import Maps
from spiremap.dust.background import Background
from spiremap.dust.bands import Input, wing_factor
from spiremap.dust.calibration import BandCalibration
from spiremap.dust.common_beam import is_whole
from spiremap.dust.model import DTYPE, NUDGE, Calibrating
from spiremap.imaging.fit import ImageOptions, fit_image, plan_for
from spiremap.observations.base import Nuisances, Plan
from spiremap.observations.maps.noise import PixelNoise
from spiremap.observations.noise import NoiseState
from spiremap.observations.timelines.noise import LineNoise
from spiremap.pipeline.mapping import prior_for
from spiremap.pipeline.survey.runner import Run
from spiremap.sample.progress import Progress

PIXELS_PER_FWHM = 3.0  # of the fields' grid, in the narrowest beam
_BAND_PIXELS_PER_FWHM = 3.4  # splines then read a point to a part in a thousand
_MARGIN_FWHM = 3.0  # of the widest
_EIGHTHS = np.array([1, 2, 3, 4, 5, 6, 8])  # of the fields' grid, on which a band may be read
_SLIGHT = 1e-6  # of the weights, so that a band with no sure place still has a level


def grid_for(inputs: Sequence[Input], step_arcsec: float) -> Grid:
    """That of the fields. Its sides are multiples of eight."""
    y, x = np.hstack([each.dataset.footprint[1:3] for each in inputs])
    margin = _MARGIN_FWHM * max(each.fwhm_arcsec for each in inputs)
    (ny, nx), _, origin = Grid.covering(y, x, 4 * step_arcsec, margin)
    return Grid((4 * ny, 4 * nx), step_arcsec, origin)


class Observed:
    """On the host. Images are on the `fields`' grid, and the likelihood on the band's `grid`."""

    def __init__(self, given: Input, fields: Grid, background: Background, run: Run) -> None:
        self.fields, self.background, coarse = fields, background, background.coarse
        needed = 8 * _BAND_PIXELS_PER_FWHM * fields.step_arcsec / given.fwhm_arcsec
        eighths = int(_EIGHTHS[np.searchsorted(_EIGHTHS[:-1], needed)])
        shape = fields.shape[0] // 8 * eighths, fields.shape[1] // 8 * eighths
        self.grid = grid = Grid(shape, fields.step_arcsec * 8 / eighths, fields.origin_arcsec)
        self.given, self.number = given, coarse.names.index(given.name)
        self.fwhm_pixels = given.fwhm_arcsec / fields.step_arcsec
        self._far_wings = given.far_wings(grid)
        filter_arcsec = given.filter_arcsec * background.filtered[self.number]
        self.filter_pixels = filter_arcsec / fields.step_arcsec  # 0 if it is not filtered

        observation = given.dataset.observation
        plan, nuisances, state = _fitted_alone(given, run)
        plan = plan._replace(grid=grid, precision=DTYPE)
        self.likelihood = observation.holding(plan, observation.likelihood(plan), nuisances)
        noise = self.likelihood.noise
        assert isinstance(noise, PixelNoise | LineNoise)
        self.noise, self.state = noise, state or noise.start()
        self.mjy_sr_per_datum = plan.unit * given.dataset.sky_per_data

        self.sample_weights = noise.weights(np.asarray(self.state.gamma))
        weight, self.transfer = observation.response(plan)({}, self.sample_weights, nuisances)
        weight = hartley(np.asarray(resized(hartley(weight), fields.shape))) * weight.size
        weight = smoothed(weight / np.prod(fields.shape), self.fwhm_pixels / 2)
        self.weight = np.maximum(weight, 0) / self.mjy_sr_per_datum**2  # of a pixel's brightness

        # Distant galaxies count as noise: so many times the band's own. All the bands see the same
        # ones, so several bands must not average them down.
        power = background.confusion[self.number] / fields.step_arcsec**2
        self.confusion = background.measured.sum() * np.maximum(power * self.weight - 1, 0)

        # The level is that of the common beam's image, where that is sure.
        sigma = coarse.fwhm_arcsec / FWHM_PER_SIGMA / fields.step_arcsec
        self.distance_arcsec = given.dataset.footprint.distance_arcsec(fields)
        covered = 1.0 * (self.distance_arcsec < given.fwhm_arcsec / 2)
        whole = is_whole(smoothed(covered, sigma)) * coarse.on(
            fields, 1.0 * coarse.whole[self.number], 1
        )
        sure = self.weight * (whole + _SLIGHT)
        sure *= (not filter_arcsec) / np.sqrt(sure.sum())  # a filtered map has no level
        images = (coarse.on(fields, each[self.number]) for each in (coarse.images, coarse.by_wings))
        self._level_sums = np.array([*(np.sum(sure * each) for each in images), sure.sum()])
        self.level_weights = smoothed(sure, sigma)

    def calibrating(self, calibration: BandCalibration) -> Calibrating:
        gain, level = np.exp(calibration.log_gains[self.number]), calibration.levels[self.number]
        return Calibrating(
            gain / self.mjy_sr_per_datum,
            wing_factor(self._far_wings, self.given.usual_wings * calibration.wings),
            self._level_sums @ [1, calibration.wings - 1, -level] / gain,
        )

    def under_dust(self, calibration: BandCalibration) -> np.ndarray:
        """The (ny, nx) background in MJy/sr, freed of the band's gain."""
        image = self.background.under(calibration.wings)[self.number]
        if calibration.draw >= 0:
            image = image + NUDGE * self.background.error(self.number, int(calibration.draw))
        gain = np.exp(calibration.log_gains[self.number])
        return self.background.coarse.on(self.fields, image, 1) / gain

    def significance(self, sky_mjy_sr: np.ndarray) -> np.ndarray:
        """An (ny, nx) sky's mean over the beam, in errors of the noise and the background."""
        sigma = self.fwhm_pixels / FWHM_PER_SIGMA
        weight = 4 * np.pi * sigma**2 * self.weight / (1 + self.confusion)
        weight /= 1 + weight * self.background.scatter[self.number] ** 2
        return smoothed(sky_mjy_sr, sigma) * np.sqrt(weight)

    def loosened(self, excess: np.ndarray) -> PixelNoise | LineNoise:
        """Its noise, with this much more variance in each sample, over its own."""
        return self.noise.loosened(np.asarray(self.state.gamma), 1 + np.maximum(excess, 0))

    def binned(self, samples: np.ndarray) -> np.ndarray:
        """Values shaped like the data, in MJy/sr on the band's grid; NaN far from any."""
        grid, good = self.grid, self.sample_weights > 0
        at = np.rint(grid.to_pixels(*self.given.dataset.sample_positions_arcsec)).astype(int)
        cells = np.ravel_multi_index(tuple(at[:, good]), grid.shape)
        total, weight = (
            np.bincount(cells, each[good], np.prod(grid.shape)).reshape(grid.shape)
            for each in (self.sample_weights * samples, self.sample_weights)
        )
        distance, nearest = ndimage.distance_transform_edt(weight == 0, return_indices=True)
        mean = self.mjy_sr_per_datum * total[tuple(nearest)] / weight[tuple(nearest)]
        return np.where(distance * grid.step_arcsec < self.given.fwhm_arcsec / 2, mean, np.nan)


def _fitted_alone(given: Input, run: Run) -> tuple[Plan, Nuisances, NoiseState | None]:
    """One map tells its own noise. Timelines, or several maps, need a sky to be compared with."""
    observation, prior = given.dataset.observation, prior_for(given.dataset, given.settings)
    if isinstance(given.data, Maps) and len(given.data.maps) == 1:
        return plan_for(observation, prior), {}, None
    rule = given.settings.stopping_rule(1, 1)
    options = ImageOptions(rule=rule, seed=run.seed, devices=run.devices)
    posterior = fit_image(observation, prior, options, Progress(given.name, run.progress))
    return posterior.plan, posterior.fit.nuisances, to_host(posterior.fit.noise)
