"""From a posterior to a `Result`: maps, tables and diagnostics in the user's units."""

import functools

import numpy as np
from astropy import units as u
from astropy.table import Table

from spiremap.core.beams import fwhm_arcsec
from spiremap.core.grid import hartley, smoothed
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.core.pytrees import Array, take
from spiremap.core.threads import in_thread
from spiremap.files.cards import Scalar
from spiremap.files.result_file import column_units
from spiremap.imaging.posterior import Posterior
from spiremap.imaging.resolution import FaintPoint, restoring
from spiremap.pipeline import extra_errors
from spiremap.pipeline.dataset import SURFACE_BRIGHTNESS, Dataset
from spiremap.pipeline.output import Output
from spiremap.pipeline.rendering import POSITIVE_SIGMA_STEPS, OutputGrid
from spiremap.pipeline.settings import Settings
from spiremap.priors.adaptive.peaks import deepest_ring
from spiremap.priors.base import Floor, Power
from spiremap.priors.point_sources.detection import LISTED_SIGMA
from spiremap.results.result import Result
from spiremap.sample.devices import Stream, key_for
from spiremap.spire.bands import NOMINAL_ETA

_JY_PER_MJY_SR_ARCSEC2 = 1e6 / ARCSEC_PER_RADIAN**2
_DRAWS_AVERAGED = 30  # of the hyperparameters, for the variance beyond the grid


class Products:
    """Holds the conversions that every part of a result needs."""

    def __init__(
        self, dataset: Dataset, settings: Settings, output: Output, posterior: Posterior
    ) -> None:
        self.dataset, self.settings, self.output = dataset, settings, output
        self.posterior, self.prior, self.grid = posterior, posterior.fit.prior, posterior.plan.grid
        place = output.wcs, output.shape, dataset.footprint, self.grid, output.window
        pixels = in_thread(OutputGrid, *place)
        self.channels, self.pixels = dataset.channels(posterior), pixels.result()
        self.to_sky = posterior.plan.unit * dataset.sky_per_data  # from the sampler's unit
        self.to_flux = _JY_PER_MJY_SR_ARCSEC2 if dataset.sky_unit == SURFACE_BRIGHTNESS else 1.0
        self.faint_point = FaintPoint(posterior.precision)
        self.beam_arcsec = dataset.telescope.fwhm_arcsec
        self.residuals = None  # set only if they are added to the map
        if output.window.restores(self.grid, posterior.precision, self.beam_arcsec):
            self.residuals = restoring(
                posterior.backprojection(), posterior.precision, np.asarray(posterior.view.transfer)
            )

    def result(self) -> Result:
        posterior, per_sky = self.posterior, self.output.per_sky
        maps = in_thread(self._diffuse_and_error)
        fields, found = self.dataset.inspection(
            posterior, self.channels, self.pixels, self.settings.seed
        )
        diffuse, error = maps.result()
        image, sources = diffuse, None
        if self.settings.point_sources:
            sources = self._sources(posterior.mean.amplitudes, posterior.variance.amplitudes)
            image = diffuse + per_sky * self._points(sources)
            if not self.output.window.resolution:  # with one, they are in the draws' variance
                error = np.hypot(error, per_sky * self._points_error(sources))
            # Sources that are not significant, given their final errors, count as diffuse sky.
            listed = sources["flux"] > LISTED_SIGMA * sources["flux_error"]
            diffuse, sources = diffuse + per_sky * self._points(sources[~listed]), sources[listed]
        kept = min(posterior.rule.keep_draws, len(posterior.chains.kept_index))
        draws = np.empty((kept, *image.shape), np.float32)
        for i in range(kept):
            draws[i] = per_sky * self._draw(i)
        for name, value in fields.items():
            if isinstance(value, Table):
                self._with_units(name, value)
            elif name in ("naive", "residual"):
                value *= per_sky * self.dataset.sky_per_data
        return Result(
            band=self.dataset.band,
            wcs=self.output.wcs,
            unit=self.output.unit,
            image=image,
            error=error,
            resolution=self.pixels.smooth(self._faint_fwhm_arcsec).astype(np.float32),
            diffuse=None if sources is None else diffuse,
            sources=sources,
            chains=self._chains(),
            offsets=self.channels.offsets,
            detectors=self._with_units("detectors", self.channels.table),
            draws=draws if kept else None,
            draw_index=posterior.chains.kept_index[:kept] if kept else None,
            settings=self._record(),
            diagnostics=self._diagnostics() | found,
            **fields,
        )

    def _diffuse_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        per_sky = self.output.per_sky
        diffuse = per_sky * self._to_sky(self._mean)
        variance = self._variance + sum(each.variance for each in self._extra_errors)
        return diffuse, per_sky * self.to_sky * np.sqrt(variance)

    def _with_units(self, name: str, table: Table) -> Table:
        units = column_units(self._record())[name]
        for column in units.keys() & table.colnames:
            table[column].unit = u.Unit(units[column], parse_strict="silent")
        return table

    @functools.cached_property
    def _floor(self) -> Floor | None:
        """The prior's lower bound on the sky; None at a stated resolution, where no peak rings."""
        sky = hartley(np.asarray(self.posterior.mean.modes))
        return None if self.output.window.resolution else self.prior.floor(sky)

    @functools.cached_property
    def _mean(self) -> np.ndarray:
        """The diffuse sky on the output's pixels, in the sampler's unit."""
        modes = np.asarray(self.posterior.mean.modes)
        if self.residuals is not None:
            return self._rendered(modes) + self.pixels.smooth(self.residuals, order=3)
        if (floor := self._floor) is None:
            return self._rendered(modes)
        sign, height = np.sign(floor.height[0, 0]), hartley(modes) - floor.level
        return floor.level + sign * self.pixels.positive(sign * height, abs(floor.height) / 2)

    def _rendered(self, modes: Array) -> np.ndarray:
        return self.pixels.sky(np.asarray(modes), peaked=self.prior.local is not None)

    def _to_sky(self, image: np.ndarray) -> np.ndarray:
        return self.to_sky * image + self.channels.level * self.dataset.sky_per_data

    def _prior_power(self, chain: int, draw: int) -> Power:
        values = take(self.posterior.parameters, (chain, draw))
        return self.pixels.beyond_grid(
            lambda f: 1 / (values["gamma_x"] * self.prior.precision(values, f))
        )

    @functools.cached_property
    def _faint_fwhm_arcsec(self) -> np.ndarray:
        step, window = self.grid.step_arcsec, self.output.window
        if self.residuals is not None:
            return np.full(self.grid.shape, window.resolution)
        sigma_arcsec = window.sigma or window.excess / np.sqrt(12)
        return step * self.faint_point.fwhm(sigma_arcsec / step)

    @functools.cached_property
    def _scale(self) -> np.ndarray | float:
        """The prior's local standard deviation, on the output's pixels."""
        stationary = self.prior.local is None
        return 1.0 if stationary else self.pixels.smooth(self.posterior.precision.scale)

    @functools.cached_property
    def _variance(self) -> np.ndarray:
        """The draws' variance, plus the prior's in the modes too fine for the solver's grid."""
        chains, draws = self.posterior.parameters["gamma_x"].shape
        unresolved = [
            self.pixels.unresolved_variance(self._prior_power(i % chains, draw))
            for i, draw in enumerate(range(0, draws, 1 + draws // _DRAWS_AVERAGED))
        ]
        variance = np.asarray(self.posterior.variance.modes)
        variance = variance + np.mean(unresolved) * self.posterior.precision.scale**2
        if self._floor is not None:  # a peak's error is then as wide as the peak is drawn
            variance = smoothed(variance, POSITIVE_SIGMA_STEPS)
        return self.pixels.smooth(variance)

    @functools.cached_property
    def _extra_errors(self) -> list[extra_errors.ExtraError]:
        posterior, pixels, found = self.posterior, self.pixels, []
        if unseen := self.prior.unseen(posterior.precision, self.grid.step_arcsec):
            found.append(extra_errors.of_stored_prior(unseen, self._variance, posterior, pixels))
        if self.residuals is not None:
            found.append(extra_errors.of_restored_noise(self.residuals, posterior, pixels))
        elif self.prior.local is not None and self.output.window.resolution:
            found.append(extra_errors.of_lost_peaks(posterior, pixels))
        if self.dataset.cores:
            found.append(extra_errors.of_saturated_cores(self.dataset.cores, posterior, pixels))
        return found

    def _draw(self, i: int) -> np.ndarray:
        """Kept draw `i` of the whole sky, with the modes that the solver leaves out."""
        chains, pixels = self.posterior.chains, self.pixels
        random = np.random.default_rng(key_for(self.settings.seed, Stream.UNRESOLVED_DRAW, i))
        sky, beyond = take(chains.kept, i), self._prior_power(*chains.kept_index[i])
        detail = self._scale * pixels.unresolved_draw(beyond, random)
        if self.prior.local is not None:
            detail = pixels.without_flux(detail)
        detail += sum(each.draw(random) for each in self._extra_errors)
        departure = self._rendered(sky.modes - self.posterior.mean.modes)
        draw = self._to_sky(self._mean + departure + detail)
        if self.settings.point_sources:
            draw += self._points(self._sources(sky.amplitudes, 0 * sky.amplitudes))
        return draw

    def _sources(self, amplitudes: Array, variance: Array) -> Table:
        anchors, step = self.posterior.fit.anchors, self.grid.step_arcsec
        amplitudes = np.asarray(amplitudes[: len(anchors)])
        error = np.sqrt(variance[: len(anchors)])
        flux = amplitudes[:, :1]
        where = self.grid.to_arcsec(*(anchors + amplitudes[:, 1:] / flux).T)
        ra, dec = self.dataset.footprint.plane.deproject(*where)
        dec_error, ra_error = (step * error[:, 1:] / abs(flux)).T
        unit = self.to_sky * step**2 * self.to_flux
        columns = {"ra": ra, "dec": dec, "flux": unit * flux[:, 0]}
        columns |= {"ra_error": ra_error, "dec_error": dec_error, "flux_error": unit * error[:, 0]}
        return self._with_units("sources", Table(columns)[np.argsort(-flux[:, 0])])

    def _points(self, sources: Table) -> np.ndarray:
        """The sources as an image in the sky's unit."""
        ra, dec, flux = (np.asarray(sources[name]) for name in ("ra", "dec", "flux"))
        return self.pixels.points(ra, dec, flux / self.to_flux)

    def _points_error(self, sources: Table) -> np.ndarray:
        """The error of `_points`, from the errors of the fluxes and of the positions."""
        ra, dec, flux = (np.asarray(sources[name]) for name in ("ra", "dec", "flux"))
        spread = np.hypot(sources["ra_error"], sources["dec_error"]) / np.sqrt(2)
        errors = np.array([sources["flux_error"] / self.to_flux, spread])
        return np.sqrt(self.pixels.points_variance(ra, dec, flux / self.to_flux, errors))

    def _chains(self) -> dict[str, np.ndarray]:
        values, traces = self.posterior.parameters, self.posterior.chains.traces
        chains = {
            "gamma_x": values["gamma_x"] / self.to_sky**2,
            "gamma_n": values["gamma_n"] / self.posterior.plan.unit**2,
        }
        for name, draws in values.items():
            if name == "beam_scale":
                name, draws = "eta", NOMINAL_ETA * draws
            chains.setdefault(name, draws)
        return chains | {name: traces[name] for name in ("cg_steps", "acceptance")}

    def _record(self) -> dict[str, Scalar]:
        dataset, rule = self.dataset, self.posterior.rule
        return {
            **self.settings.record(),
            "resolution": self.output.window.resolution,
            "beam": dataset.telescope.label,
            "beam_source": dataset.telescope.source,
            "beam_area_arcsec2": self.output.beam_area_arcsec2,
            "wavelength_um": dataset.telescope.wavelength_um,
            "sky_unit": dataset.sky_unit,
            "quick": rule.quick,
            "calibrate": "gain" in self.channels.table.colnames,
            "pixel": self.output.window.pixel,
            "min_ess": rule.min_ess,
            **dataset.record(),
        }

    def _diagnostics(self) -> dict[str, Scalar]:
        posterior, step, table = self.posterior, self.grid.step_arcsec, self.channels.table
        precision = posterior.precision
        faint = self._faint_fwhm_arcsec[precision.covered]
        found: dict[str, Scalar] = {
            name.replace("beam_scale", "eta"): value
            for name, value in posterior.diagnostics().items()
        }
        if self.prior.local is not None:
            found["resolution_best_arcsec"] = float(faint.min())
        if self._extra_errors:
            found["extra_errors"] = "; ".join(each.name for each in self._extra_errors)
        if self.settings.fit_beam:
            found["narrowest_eta_served"] = NOMINAL_ETA * posterior.plan.narrowest
        if posterior.beam_scale_error is not None:
            found["error_eta"] = NOMINAL_ETA * posterior.beam_scale_error
        scale = np.mean(posterior.parameters.get("beam_scale", self.settings.beam_scale))
        depth, pixel = deepest_ring(
            np.asarray(posterior.mean.modes), np.asarray(posterior.view.transfer), precision
        )
        found |= {
            "ring_depth": depth,
            "ring_depth_at": self.dataset.footprint.place(*self.grid.to_arcsec(*np.array(pixel))),
            "beam_fwhm_arcsec": fwhm_arcsec(self.dataset.telescope.beam, float(scale)),
            "resolution_arcsec": self.output.window.resolution or float(np.median(faint)),
            "data_resolution_arcsec": self.output.window.finest(
                self.grid, precision, self.beam_arcsec
            ),
            "faint_resolution_arcsec": float(np.median(faint)),
            "band_limit_per_arcsec": precision.band_limit(precision.typical_scale) / step,
            "samples": int(table["samples"].sum()),
            "glitches": int(table["glitches"].sum()),
            "grid_step_arcsec": step,
            "precision": posterior.plan.precision,
            "noise_inflation": posterior.plan.inflation,
        }
        return found
