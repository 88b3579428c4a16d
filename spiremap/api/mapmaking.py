"""The main call: timelines in, a deconvolved map with error bars out."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.wcs import WCS

from spiremap.core.checks import choice, count, positive
from spiremap.core.errors import SpiremapWarning
from spiremap.core.parameters import Gaussian, Uniform
from spiremap.core.pytrees import numerics
from spiremap.core.units import unit_factor
from spiremap.data.timelines import Timelines
from spiremap.observations.timelines.lines import pack
from spiremap.observations.timelines.noise import OFFSETS, offset_groups
from spiremap.observations.timelines.planning import survey
from spiremap.pipeline.naive import coadd
from spiremap.pipeline.products import Products
from spiremap.pipeline.progress import Progress
from spiremap.pipeline.rendering import outline, pixel_window
from spiremap.pipeline.resuming import Journal, identify, relaid
from spiremap.pipeline.settings import Settings, beam_name, time_constant_s
from spiremap.report import verdict
from spiremap.results.result import Result
from spiremap.sample.chains import Goal, Sampler, warn_unless_converged
from spiremap.sample.devices import Devices
from spiremap.sample.fit import Job, Like, Path, checked_timelines, choose_grid
from spiremap.sample.memory import require_room
from spiremap.spire.bands import BANDS, NOMINAL_ETA


def make_map(
    timelines: Timelines,
    *,
    beam: Path = "spire",
    prior: str = "adaptive",
    noise: str = "one-over-f",
    offsets: str = "leg",
    fit_beam: bool | Gaussian | Uniform = False,
    time_constant: Any = None,
    point_sources: bool = False,
    fixed: Mapping[str, float] | None = None,
    pixel: Any = None,
    frame: str = "icrs",
    like: Like = None,
    unit: Any = "MJy/sr",
    quick: bool = False,
    min_ess: float = 100,
    max_draws: int = 2000,
    keep_draws: int = 0,
    chains: int = 2,
    seed: int = 0,
    precision: str = "auto",
    devices: Sequence[Any] | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Result:
    """Infer the sky, with its error bars, from the timelines of one band.

    Parameters
    ----------
    timelines : Timelines
        From `read`, `Timelines.from_arrays` or `simulate`.
    beam : "spire", "gaussian" or the path of a FITS image
        The measured beam with its sidelobes, the paper's, or your own.
    prior : "adaptive", "power-law" or "gradient"
        A power law whose level varies over the sky, one whose level does not, or the paper's.
    noise : "one-over-f" or "white"
    offsets : "leg", "detector" or "none"
        One unknown offset per detector and leg, one per detector, or none.
    fit_beam : bool, Gaussian or Uniform
        Sample the beam's width `eta` (arcsec per metre), under 2.96e4 +- 1e4 or the prior given.
    time_constant : float or Quantity, Gaussian or Uniform, optional
        Apply the read-out filter and a bolometer with this time constant in seconds, or sample it
        under the prior given. Leave it off for Level-1 data, which are already corrected.
    point_sources : bool
        Find point sources and model them beside the diffuse sky.
    fixed : mapping, optional
        Parameters to hold at given values, named and in units as in `Result.chains`. With all of
        them given, the map is the supervised solution.
    pixel : float or Quantity, optional
        Output pixel in arcsec; 1.5, 2 and 3 for PSW, PMW and PLW by default.
    frame : "icrs" or "galactic"
    like : path or (WCS, shape), optional
        Make the map on this image's grid, in place of `pixel` and `frame`.
    unit : str or Unit
        Of the maps: any surface brightness, Jy/beam or Jy/pixel.
    quick : bool
        Hold the hyperparameters at their fitted values and take a few draws for the error map.
    min_ess : float
        Stop when every sampled parameter has this effective sample size and a split R-hat of 1.05
        or less.
    max_draws : int
        Per chain. If it is reached first, the result comes with a `SpiremapWarning`.
    keep_draws : int
        Posterior maps to keep, for `Result.aperture` and `Result.correlation`.
    chains, seed : int
    precision : "auto", "float32" or "float64"
        "auto" takes float64 only for very bright fields.
    devices : list of JAX devices, optional
        All of them by default. A list of rows spreads chains over the rows, and the timelines over
        the devices of each row.
    checkpoint : path, optional
        A file that is rewritten after every few sweeps.
    resume : bool
        Go on from `checkpoint` if it exists. Raise `min_ess` to extend a finished run.
    overwrite : bool
        Start afresh even if `checkpoint` holds an unfinished run.
    progress : bool
        Report on standard error.
    """
    settings = Settings(
        beam=beam_name(beam),
        prior=prior,
        noise=noise,
        offsets=offsets,
        fit_beam=fit_beam,
        time_constant=time_constant_s(time_constant),
        point_sources=bool(point_sources),
        fixed={} if fixed is None else fixed,
        quick=bool(quick),
        chains=chains,
        seed=seed,
        precision=precision,
    )
    goal = Goal(
        positive("min_ess", min_ess),
        count("max_draws", max_draws, 1),
        count("keep_draws", keep_draws, 0),
        settings.quick,
    )
    job = Job(timelines, settings, Devices(chains, devices), pixel, frame, like, keep_draws)
    to_unit = unit_factor(unit, job.wcs, job.band.beam_area_arcsec2, job.band.wavelength_um)
    journal = Journal(checkpoint, identify(timelines, settings, job.beam, job.pixel))
    saved = journal.open(resume, overwrite)
    with numerics(), Progress(job.band.name, progress) as report:
        if saved is None:
            plan, workspace, fit = job.fit(report)
        else:
            plan, (fit, run) = saved[0], relaid(*saved[1:], len(job.lines.good))
            workspace = job.workspace(plan)
        window = pixel_window(*plan.grid.frequencies, job.pixel, job.band)
        sampler = Sampler(workspace, fit, chains, seed, window)
        goal = goal._replace(quick=goal.quick or not sampler.sampled)
        run = sampler.begin() if saved is None else run
        journal.keep(plan, sampler.fit, run, sampler.finished(run, goal))
        for run in sampler.advance(run, goal):  # noqa: B020
            journal.keep(plan, sampler.fit, run, sampler.finished(run, goal))
            report.chunk(sampler, run, goal)
        result = Products(job, plan, sampler, run, goal).result(*to_unit)
    result.settings["data_digest"] = journal.identity["data"]
    result.diagnostics["seconds"] = report.seconds
    warn_unless_converged(result.diagnostics, goal)
    _warn_of_the_beam(result, plan.narrowest * NOMINAL_ETA)
    return result


def naive_map(
    timelines: Timelines,
    *,
    offsets: str = "leg",
    pixel: Any = None,
    frame: str = "icrs",
    like: Like = None,
) -> tuple[np.ndarray, WCS]:
    """The destriped average of the samples, as in the archive: an image in MJy/sr and its WCS.

    `pixel` is the archive's by default; the other arguments are as in `make_map`.
    """
    choice("offsets", offsets, OFFSETS)
    band, lines = BANDS[checked_timelines(timelines).band], pack(timelines)
    wcs, shape = choose_grid(outline(lines, band), pixel, band.archive_pixel_arcsec, frame, like)
    require_room({"output": 40.0 * shape[0] * shape[1], "chains": 0}, Devices(2).first, 1)
    noise, group = (
        survey(lines, band.fwhm_arcsec).noise_jy_beam,
        offset_groups(lines.detector, offsets),
    )
    return coadd(lines, lines.good, noise, group, band, wcs, shape, block=1)[0], wcs


def _warn_of_the_beam(result: Result, narrowest_eta: float) -> None:
    if "eta" in result.chains and np.quantile(result.chains["eta"], 0.1) < 0.8 * narrowest_eta:
        message = (
            "the data allow beams narrower than the solver's grid serves; give eta a tighter prior"
        )
    elif verdict.rings(result):
        message = f"{verdict.RINGS}; try --fit-beam --point-sources"
    else:
        return
    warnings.warn(message, SpiremapWarning, stacklevel=3)
