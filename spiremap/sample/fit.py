"""One run's data, laid out, and the search for a plan that suits them."""

import os
from typing import Any

import jax
import numpy as np
from astropy.wcs import WCS

from spiremap.core.beams import fwhm_arcsec
from spiremap.core.checks import number
from spiremap.core.errors import InputError, SolverError
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.timelines import Timelines
from spiremap.files.images.beam import load_beam
from spiremap.files.images.template import output_grid
from spiremap.observations.timelines.lines import pack
from spiremap.observations.timelines.observation import (
    BEAM_ALLOWANCE,
    Plan,
    assemble,
    internal_factors,
    make_plan,
)
from spiremap.observations.timelines.planning import survey
from spiremap.pipeline.progress import Progress
from spiremap.pipeline.rendering import check_pixel, outline
from spiremap.pipeline.settings import Settings
from spiremap.sample.devices import Devices
from spiremap.sample.memory import GIB, estimate_bytes, require_room, shortage, total_bytes
from spiremap.sample.warm_start import fit_adaptive, fit_stationary
from spiremap.sample.workspace import Fit, Workspace
from spiremap.spire.bands import BANDS, NOMINAL_ETA

Path = str | os.PathLike[str]
Like = Path | tuple[WCS, tuple[int, int]] | None

_PEAKED_SKY_PIXELS_PER_FWHM = 6.0


class Job:
    """The data of one run, laid out and looked at, with the grid of its output."""

    def __init__(
        self,
        timelines: Timelines,
        settings: Settings,
        devices: Devices,
        pixel: Any = None,
        frame: str = "icrs",
        like: Like = None,
        keep_draws: int = 0,
    ) -> None:
        self.timelines, self.settings = checked_timelines(timelines), settings
        self.devices, self.keep_draws = devices, keep_draws
        self.band = BANDS[timelines.band]
        self.beam = load_beam(settings.beam, self.band)
        self.lines = pack(timelines).padded(devices.line_shards)
        edge = outline(self.lines, self.band)
        self.wcs, self.shape = choose_grid(edge, pixel, self.band.basis_step_arcsec, frame, like)
        self.pixel = pixel_arcsec(self.wcs)
        check_pixel(self.pixel, self.lines, self.band)
        self.look = survey(self.lines, fwhm_arcsec(self.beam))

    def plan(self, narrowest: float | None = None, pixels_per_fwhm: float = 0.0) -> Plan:
        return make_plan(
            self.lines, self.beam, self.settings, self.look, narrowest, pixels_per_fwhm
        )

    def memory(self, plan: Plan) -> dict[str, float]:
        pixels = self.shape[0] * self.shape[1]
        return estimate_bytes(self.lines.good.shape, plan, self.settings, pixels, self.keep_draws)

    def workspace(self, plan: Plan) -> Workspace:
        require_room(self.memory(plan), self.devices.first, self.devices.mesh.size)
        problem, sketch = assemble(self.lines, self.band, self.beam, self.settings, plan)
        return Workspace(problem, sketch, plan.precision, self.devices)

    def fit(self, report: Progress) -> tuple[Plan, Workspace, Fit]:
        """The warm start, made again in float64 or for a narrower beam if it shows the need."""
        plan, narrowed = self.plan(), False
        while True:
            try:
                used, workspace, fit = self._fit_on(plan, report)
            except SolverError:
                if self.settings.precision != "auto" or plan.precision == "float64":
                    raise
                plan = plan._replace(precision="float64")
                continue
            scale = float(workspace.space(fit).values(fit.theta).get("eta", np.inf) / NOMINAL_ETA)
            if narrowed or scale >= 0.92 * plan.narrowest:
                return used, workspace, fit
            plan = self.plan(BEAM_ALLOWANCE * scale)._replace(precision=plan.precision)
            narrowed = True

    def finer(self, plan: Plan) -> Plan:
        """The plan for a sky with sharp peaks: a finer grid, if it needs one and there is room."""
        grid = self.plan(plan.narrowest, _PEAKED_SKY_PIXELS_PER_FWHM).grid
        finer = plan._replace(grid=grid)
        lacking = shortage(self.memory(finer), self.devices.first, self.devices.mesh.size)
        roomy = not lacking or jax.process_count() > 1  # processes must all choose alike
        return finer if roomy and 1.1 * grid.step_arcsec < plan.grid.step_arcsec else plan

    def _fit_on(self, plan: Plan, report: Progress) -> tuple[Plan, Workspace, Fit]:
        settings, workspace = self.settings, self.workspace(plan)
        gamma = self.look.noise_jy_beam**-2.0
        if "gamma_n" in settings.fixed:
            gamma = np.full_like(gamma, settings.fixed["gamma_n"])
        gamma = gamma * internal_factors(plan, self.band)["gamma_n"]
        adaptive = settings.prior == "adaptive"
        fit, structure = fit_stationary(workspace, gamma, settings.seed, report, adaptive=adaptive)
        if structure is None:
            return plan, workspace, fit
        if structure.strength > 0.5 and (finer := self.finer(plan)) is not plan:
            del workspace  # so that two are never held
            workspace = self.workspace(finer)
            plan, fit = finer, workspace.carried(fit, plan.grid, finer.grid)
        return plan, workspace, fit_adaptive(workspace, fit, structure, settings.seed, report)


def memory_needed_gib(timelines: Timelines) -> float:
    """Peak memory of a run with the default settings, on a sky with sharp peaks."""
    job = Job(timelines, Settings(), Devices(2))
    return total_bytes(job.memory(job.finer(job.plan()))) / GIB


def checked_timelines(timelines: Any) -> Timelines:
    if not isinstance(timelines, Timelines):
        raise InputError(
            f"expected Timelines, not {type(timelines).__name__}: use spiremap.read(files), "
            "Timelines.from_arrays(...) or a simulation's .timelines"
        )
    return timelines


def choose_grid(
    edge: tuple[np.ndarray, np.ndarray], pixel: Any, default_arcsec: float, frame: str, like: Like
) -> tuple[WCS, tuple[int, int]]:
    if like is not None and (pixel is not None or frame != "icrs"):
        raise InputError("like sets the grid, so it cannot go with pixel or frame")
    arcsec = default_arcsec if pixel is None else number("pixel", pixel, "arcsec", 1e-6, 1e6)
    return output_grid(*edge, pixel_arcsec=arcsec, frame=frame, like=like)
