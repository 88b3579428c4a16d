"""The main call: timelines or maps in, a deconvolved map with error bars out."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from astropy.nddata import NDData
from astropy.units import Quantity, UnitBase
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from spiremap.core.checks import positive
from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.core.parameters import Gaussian, Uniform
from spiremap.core.threads import numerics
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.images.objects import as_maps
from spiremap.imaging.posterior import warn_unless_converged
from spiremap.pipeline.from_timelines import TimelineDataset
from spiremap.pipeline.mapping import Request, dataset_of, map_whole
from spiremap.pipeline.memory import NAIVE, require_room
from spiremap.pipeline.naive import Bins
from spiremap.pipeline.output import Like, Output, Path, choose_grid
from spiremap.pipeline.settings import FRAME, MAX_DRAWS, MIN_ESS, Settings, beam_name
from spiremap.pipeline.survey import shares
from spiremap.pipeline.survey.mosaic import map_in_tiles
from spiremap.pipeline.survey.runner import Run, tiles_for, whole_unless_tiled
from spiremap.pipeline.zero_level import on_level_of
from spiremap.results import verdict
from spiremap.results.record import diagnostic
from spiremap.results.resolution import finest_beam_arcsec
from spiremap.results.result import Result
from spiremap.sample.devices import Devices

MapLike: TypeAlias = Maps | NDData | tuple[ArrayLike, WCS]

# Warn if over this share of eta's draws is below this fraction of the least that the grid serves.
_NARROW_SHARE, _TOO_NARROW = 0.1, 0.8


def make_map(
    timelines: Timelines | MapLike | Sequence[MapLike],
    *,
    beam: Path | float | Quantity | None = None,
    prior: str = Settings.prior,
    noise: str = Settings.noise,
    offsets: str = Settings.offsets,
    fit_beam: bool | Gaussian | Uniform = Settings.fit_beam,
    time_constant: float | Quantity | Gaussian | Uniform | None = Settings.time_constant,
    point_sources: bool = Settings.point_sources,
    fixed: Mapping[str, float] | None = None,
    pixel: float | Quantity | None = None,
    frame: str = FRAME,
    like: Like = None,
    unit: str | UnitBase | None = None,
    quick: bool = Settings.quick,
    min_ess: float = MIN_ESS,
    max_draws: int = MAX_DRAWS,
    keep_draws: int = 0,
    chains: int = Settings.chains,
    seed: int = Settings.seed,
    precision: str = Settings.precision,
    devices: Sequence[Any] | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    resolution: float | Quantity | str | None = Settings.resolution,
    calibrate: bool = Settings.calibrate,
    turn_beam: bool = Settings.turn_beam,
    tile: float | Quantity | None = None,
    own_legs: bool = False,
) -> Result:
    """Infer the sky, with its error bars, from the timelines or the maps of one band.

    Parameters
    ----------
    timelines : Timelines, Maps, NDData or (array, WCS)
        From `read`, `Timelines.from_arrays`, `Maps.from_array` or `simulate`; or a map as you hold
        it, or a list of maps.
    beam : "spire", "pacs", "gaussian", float or Quantity, or the path of a FITS image, optional
        SPIRE's or PACS's measured beam with its wings, the paper's, a Gaussian of this FWHM in
        arcsec, or your own. If none is given, it is the band's, unless the data state another.
    prior : "adaptive", "power-law" or "gradient"
        A positive sky, whose logarithm is a power law of a level that follows the data; a
        stationary power law; or the paper's.
    noise : "one-over-f" or "white"
        For maps, "white" takes the pixels to be independent; otherwise their correlation is found.
    offsets : "leg", "detector" or "none"
        One unknown offset per detector and leg, one per detector, or none. A map has one, or none.
    fit_beam : bool, Gaussian or Uniform
        Sample the beam's width `eta` (arcsec per metre), under 2.96e4 +- 1e4 or the prior given.
    time_constant : float or Quantity, Gaussian or Uniform, optional
        Apply a detector's lag with this time constant in seconds, or sample it under the prior
        given. In a SPIRE band the read-out filter comes with it, so leave it off for archive
        data, which are corrected for that filter's delay.
    point_sources : bool
        Find point sources and model them beside the diffuse sky.
    fixed : mapping, optional
        Parameters to hold at given values, named and in units as in `Result.chains`. With all of
        them given, the map is the supervised solution.
    pixel : float or Quantity, optional
        Output pixel in arcsec; 1.5, 2 and 3 for PSW, PMW and PLW by default, else an eighth of
        the beam.
    frame : "icrs" or "galactic"
    like : path or (WCS, shape), optional
        Make the map on this image's grid, in place of `pixel` and `frame`.
    unit : str or Unit, optional
        Of the maps: any surface brightness, Jy/beam or Jy/pixel. By default MJy/sr, but data in a
        unit that cannot become that keep their own.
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
        Go on from `checkpoint` if it exists. Raise `min_ess` to extend a finished run. The draws
        that it holds are kept.
    overwrite : bool
        Start afresh even if `checkpoint` holds an unfinished run.
    progress : bool
        Report on standard error.
    resolution : float, Quantity or "auto", optional
        Give the sky, its error and its draws through a round Gaussian of this FWHM in arcsec.
        "auto" takes the finest that faint sources have too, and at most the input's own. Jy/beam
        then means that beam.
    calibrate : bool
        Infer the instrument's flaws with the map: gains and beam shapes, and for timelines also
        pointing, bad data and shared noise. It is always off under the paper's `beam`, `prior` and
        `noise`.
    turn_beam : bool
        The `beam` image is in the array's frame; turn it by each leg's position angle.
    tile : float or Quantity, optional
        Map the field in overlapping tiles of this side in arcmin, shared between the devices. By
        default that is done only if the whole would not fit in memory.
    own_legs : bool
        Each process of a `jax.distributed` run was given only some of the legs. The field is
        mapped in tiles, and a process receives only the samples in its own.
    """
    settings = Settings(
        beam=beam_name(beam),
        prior=prior,
        noise=noise,
        offsets=offsets,
        fit_beam=fit_beam,
        time_constant=time_constant,
        point_sources=point_sources,
        fixed={} if fixed is None else fixed,
        quick=quick,
        chains=chains,
        seed=seed,
        precision=precision,
        resolution=resolution,
        calibrate=calibrate,
        turn_beam=turn_beam,
    )
    rule, mesh = settings.stopping_rule(min_ess, max_draws, keep_draws), Devices(chains, devices)
    data = timelines if isinstance(timelines, Timelines) else as_maps(timelines)
    side_arcmin = None if tile is None else positive("tile", tile, "arcmin")
    how = checkpoint or None, resume, overwrite, progress, side_arcmin, own_legs
    run = Run(data.band, settings.seed, mesh, *how)
    request = Request(settings, rule, run)
    if own_legs:
        shares.require_shares(data, mesh)
    with numerics():
        dataset = dataset_of(data, settings, mesh.line_shards)
    if own_legs:
        dataset.footprint = shares.joint_footprint(dataset.footprint)
    output = Output.of(dataset, pixel, frame, like, unit, settings.resolution_arcsec)
    tiles = tiles_for(output, dataset.telescope.fwhm_arcsec, side_arcmin)
    whole = functools.partial(map_whole, dataset, output, request)
    result = whole_unless_tiled(whole, [dataset.footprint], output, tiles, run)
    if result is None:
        sky_unit, digest = dataset.sky_unit, dataset.identity()["data"]
        if settings.resolution == "auto":  # the tiles must share one, so a quick run finds it
            trial = request._replace(
                settings=dataclasses.replace(settings, resolution=None),
                rule=rule._replace(quick=True, keep_draws=0),
                run=run._replace(checkpoint=None, resume=False),
            )
            finest = finest_beam_arcsec(map_in_tiles(data, sky_unit, output, tiles, trial))
            request = request._replace(settings=dataclasses.replace(settings, resolution=finest))
            output = output.at(finest, dataset)
        del dataset, whole  # frees memory for the tiles
        result = map_in_tiles(data, sky_unit, output, tiles, request)
        result.settings["data_digest"] = shares.joint_digest(digest) if own_legs else digest
    if isinstance(data, Timelines) and data.planck_map and offsets != "none":
        result = on_level_of(result, data.planck_map)

    warn_unless_converged(result.diagnostics, rule)
    eta = result.chains.get("eta", np.inf)
    if np.mean(eta < _TOO_NARROW * diagnostic(result, "narrowest_eta_served")) > _NARROW_SHARE:
        message = "the data allow beams narrower than the solver's grid serves"
        warnings.warn(f"{message}; give eta a tighter prior", SpiremapWarning, stacklevel=2)
    if (judged := verdict.fit(result)).grade == "poor":
        warnings.warn(str(judged), SpiremapWarning, stacklevel=2)
    return result


def naive_map(
    timelines: Timelines,
    *,
    offsets: str = Settings.offsets,
    pixel: float | Quantity | None = None,
    frame: str = FRAME,
    like: Like = None,
    beam: Path | float | Quantity | None = None,
) -> tuple[np.ndarray, WCS]:
    """The destriped average of the samples, as in the archive: an image in MJy/sr and its WCS.

    `pixel` is the archive's by default, or 0.4 of another telescope's beam. The other arguments,
    and a unit that cannot become MJy/sr, are as in `make_map`.
    """
    if not isinstance(timelines, Timelines):
        raise InputError(
            f"expected Timelines, not {type(timelines).__name__}: use spiremap.read(files), "
            "Timelines.from_arrays(...) or a simulation's .timelines"
        )
    dataset = TimelineDataset(timelines, Settings(offsets=offsets, beam=beam_name(beam)))
    wcs, shape = choose_grid(dataset, pixel, dataset.telescope.bin_arcsec, frame, like)
    require_room(NAIVE.parts(shape), Devices(2))
    noise = dataset.observation.statistics.noise
    bins = Bins.of(dataset.lines, dataset.lines.good, wcs, 1)
    return dataset.sky_per_data * dataset.binned(bins, shape, noise)[0], wcs
