"""From a finished run to a `Result`: maps, tables and diagnostics in the user's units."""

import functools
import os
from typing import Any

import numpy as np
from astropy.table import Table

from spiremap.core.beams import fwhm_arcsec
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.observations.timelines.observation import Plan, baselines, internal_factors
from spiremap.pipeline.naive import coadd
from spiremap.pipeline.rendering import Canvas, Power
from spiremap.priors.adaptive.brightness import Brightness
from spiremap.priors.adaptive.unseen import unseen_power
from spiremap.results.result import Result
from spiremap.sample.chains import Goal, Run, Sampler
from spiremap.sample.devices import key_for
from spiremap.sample.fit import Job
from spiremap.sample.posterior import (
    moments,
    residual_statistics,
    resolution,
    sampling_diagnostics,
)
from spiremap.spire.bands import NOMINAL_ETA

_JY_PER_MJY_SR_ARCSEC2 = 1e6 / ARCSEC_PER_RADIAN**2
_ZERO_LEVELS = {True: "offsets average to zero over the samples", False: "as in the timelines"}


class Products:
    """Holds the conversions that every part of a result needs."""

    def __init__(self, job: Job, plan: Plan, sampler: Sampler, run: Run, goal: Goal) -> None:
        self.job, self.plan, self.sampler, self.run, self.goal = job, plan, sampler, run, goal
        self.settings, self.band, self.fit = job.settings, job.band, sampler.fit
        self.lines = lines = job.lines
        self.canvas = Canvas(job.wcs, job.shape, lines, plan.grid, job.band)
        self.good = lines.good & ~self.fit.glitches
        self.values, self.moments = sampler.parameters(run), moments(sampler, run)
        self.sky_mjy_sr = plan.unit_jy_beam * self.band.mjy_sr_per_jy_beam
        # What was taken out of the data goes back: its mean to the sky, the rest to the offsets.
        removed, samples = baselines(lines, job.settings.offsets), self.good.sum(axis=1)
        level = np.average(removed, weights=samples)
        self.level_mjy_sr = level * self.band.mjy_sr_per_jy_beam
        self.samples = np.bincount(lines.detector, samples)
        self.removed_jy_beam = (
            np.bincount(lines.detector, samples * (removed - level)) / self.samples
        )

    def result(self, factor: float, unit: str) -> Result:
        """With its maps in `unit`, which `factor` gives from MJy/sr."""
        canvas, run, found = self.canvas, self.run, self.moments
        diffuse = self.sky_mjy_sr * self._sky(found.mean.modes) + self.level_mjy_sr
        hidden = canvas.unresolved_variance(self._hidden_power) if self._hidden_power else 0
        variance = (self._variance + hidden) * self.sky_mjy_sr**2
        image, sources = diffuse, None
        if self.settings.point_sources:
            sources = self._sources(found.mean.amplitudes, found.amplitude_variance)
            image = diffuse + self._points(sources, "flux")
            variance = variance + self._points(sources, "flux_error") ** 2

        offsets = self.plan.unit_jy_beam * run.traces["offsets"] + self.removed_jy_beam
        detectors = self._detectors(offsets)
        group = self.sampler.workspace.host.noise.group
        noise = np.asarray(detectors["noise"])
        naive, coverage = coadd(
            self.lines, self.good, noise, group, self.band, canvas.wcs, image.shape
        )
        kept = min(self.goal.keep_draws, len(run.kept_index))
        draws = np.empty((kept, *image.shape), np.float32)
        for i in range(kept):
            draws[i] = factor * self._draw(i)
        factors = internal_factors(self.plan, self.band)
        chains = {name: values / factors.get(name, 1) for name, values in self.values.items()}
        first = {name: chains[name] for name in ("gamma_x", "gamma_n")}
        return Result(
            band=self.band.name,
            wcs=canvas.wcs,
            unit=unit,
            image=factor * image,
            error=factor * np.sqrt(variance),
            coverage=coverage,
            naive=factor * naive,
            diffuse=None if sources is None else factor * diffuse,
            sources=sources,
            chains=first | chains | {name: run.traces[name] for name in ("cg_steps", "acceptance")},
            offsets=None if group is None else offsets,
            detectors=detectors,
            draws=draws if kept else None,
            draw_index=run.kept_index[:kept] if kept else None,
            settings=self._record(),
            diagnostics=self._diagnostics(),
        )

    def _sky(self, modes: np.ndarray) -> np.ndarray:
        return self.canvas.sky(modes, peaked=self.fit.adapted is not None)

    def _prior_power(self, chain: int, draw: int) -> Power:
        values = {name: values[chain, draw] for name, values in self.values.items()}
        precision = self.sampler.problem.prior.spectrum.precision
        return self.canvas.beyond_grid(lambda f: 1 / (values["gamma_x"] * precision(values, f)))

    @functools.cached_property
    def _roughness(self) -> Any:
        return 1.0 if self.fit.roughness is None else self.canvas.smooth(self.fit.roughness.size)

    @functools.cached_property
    def _variance(self) -> np.ndarray:
        """Of the diffuse sky under the prior: the draws', plus the modes' beyond the grid."""
        chains, draws = self.values["gamma_x"].shape
        unresolved = [
            self.canvas.unresolved_variance(self._prior_power(i % chains, draw))
            for i, draw in enumerate(range(0, draws, 1 + draws // 30))
        ]
        return self.canvas.smooth(self.moments.variance) + np.mean(unresolved) * self._roughness**2

    @functools.cached_property
    def _hidden_power(self) -> Power | None:
        """What the adaptive prior's errors allow for, up to the map's own mean variance."""
        adapted, landscape = self.fit.adapted, self.sampler.landscape
        if adapted is None:
            return None
        spectrum = self.sampler.problem.prior.spectrum
        power = unseen_power(landscape, adapted, spectrum, self.plan.grid.step_arcsec)
        covered = self.canvas.smooth(1.0 * landscape.covered()) > 0.5
        typical = np.mean(self._variance[covered if covered.any() else self.canvas.near])
        share = min(1, typical / max(self.canvas.unresolved_variance(power), 1e-30))
        return lambda fy, fx: adapted.strength * share * power(fy, fx)

    def _draw(self, i: int) -> np.ndarray:
        """Kept draw `i` of the whole sky in MJy/sr, with the modes that the solver leaves out."""
        run, canvas = self.run, self.canvas
        random = np.random.default_rng(key_for(self.settings.seed, 4, i))
        draw = self._sky(run.kept.modes[i])
        draw += self._roughness * canvas.unresolved_draw(
            self._prior_power(*run.kept_index[i]), random
        )
        if self._hidden_power:
            draw += canvas.unresolved_draw(self._hidden_power, random)
        draw = self.sky_mjy_sr * draw + self.level_mjy_sr
        if self.settings.point_sources:
            amplitudes = run.kept.amplitudes[i]
            draw += self._points(self._sources(amplitudes, 0 * amplitudes), "flux")
        return draw

    def _sources(self, amplitudes: np.ndarray, variance: np.ndarray) -> Table:
        anchors, grid = self.fit.anchors, self.plan.grid
        amplitudes, error = amplitudes[: len(anchors)], np.sqrt(variance[: len(anchors)])
        flux = amplitudes[:, :1]
        ra, dec = self.lines.plane.deproject(
            *grid.to_arcsec(*(anchors + amplitudes[:, 1:] / flux).T)
        )
        dec_error, ra_error = (grid.step_arcsec * error[:, 1:] / abs(flux)).T
        jy = self.sky_mjy_sr * grid.step_arcsec**2 * _JY_PER_MJY_SR_ARCSEC2
        columns = {"ra": ra, "dec": dec, "flux": jy * flux[:, 0]}
        columns |= {"ra_error": ra_error, "dec_error": dec_error, "flux_error": jy * error[:, 0]}
        units = ("deg", "deg", "Jy", "arcsec", "arcsec", "Jy")
        return Table(columns, units=units)[np.argsort(-flux[:, 0])]

    def _points(self, sources: Table, column: str) -> Any:
        """A column of the sources, in Jy, as an image in MJy/sr."""
        if not len(sources):
            return 0.0
        ra, dec, jy = (np.asarray(sources[name]) for name in ("ra", "dec", column))
        return self.canvas.points(ra, dec, jy / (self.canvas.pixel**2 * _JY_PER_MJY_SR_ARCSEC2))

    def _detectors(self, offsets: np.ndarray) -> Table:
        noise = self.plan.unit_jy_beam / np.sqrt(self.run.traces["gamma"])
        residual, correlation = residual_statistics(self.sampler, self.run)
        glitches = np.bincount(self.lines.detector, self.fit.glitches.sum(axis=1))
        mean = noise.mean(axis=(0, 1))
        # A quick run holds the noise at its fit, whose error is known all the same.
        error = mean / np.sqrt(2 * self.samples) if self.settings.quick else noise.std(axis=(0, 1))
        return Table(
            {
                "name": list(self.lines.names),
                "noise": mean,
                "noise_error": error,
                "offset": offsets.mean(axis=(0, 1)),
                "samples": self.samples.astype(int),
                "glitches": glitches.astype(int),
                "residual": residual,
                "residual_correlation": correlation,
            },
            units=dict.fromkeys(("noise", "noise_error", "offset"), "Jy/beam"),
        )

    def _record(self) -> dict[str, Any]:
        settings, timelines = self.settings, self.job.timelines
        return settings.record() | {
            "beam": os.path.basename(settings.beam),
            "quick": self.goal.quick,
            "pixel": self.job.pixel,
            "min_ess": self.goal.min_ess,
            "target": timelines.target,
            "obs_ids": " ".join(map(str, timelines.obs_ids)),
            "zero_level": _ZERO_LEVELS[settings.offsets != "none"],
        }

    def _diagnostics(self) -> dict[str, Any]:
        landscape, step = self.sampler.landscape, self.plan.grid.step_arcsec
        found = sampling_diagnostics(self.sampler, self.run, self.goal)
        typical = 1.0
        if self.fit.roughness is not None:
            covered = self.fit.roughness.size[landscape.covered()]
            typical = float(np.median(covered))
            found["resolution_best_arcsec"] = step * resolution(landscape, covered.max())[0]
            found["roughness_contrast"] = float(covered.max() / covered.min())
            found["ringing"] = Brightness.of(self.moments.mean.modes, landscape).ringing()
        fwhm, frequency = resolution(landscape, typical)
        eta = np.mean(self.values.get("eta", self.settings.eta))
        return found | {
            "beam_fwhm_arcsec": fwhm_arcsec(self.job.beam, float(eta) / NOMINAL_ETA),
            "resolution_arcsec": step * fwhm,
            "band_limit_per_arcsec": frequency / step,
            "samples": int(self.samples.sum()),
            "glitches": int(self.fit.glitches.sum()),
            "grid_step_arcsec": step,
            "precision": self.plan.precision,
        }
