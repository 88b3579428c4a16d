"""Simulated observations, with their truth."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.units import Quantity
from astropy.wcs import WCS

from spiremap.core.checks import choice, count, number
from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import square_wcs
from spiremap.data.bands import band_name
from spiremap.data.maps import Maps
from spiremap.data.timelines import Leg, Timelines
from spiremap.files.images.beam import load_beam
from spiremap.files.truth_file import CASE_FILES, truth_hdus, write_case
from spiremap.observations.timelines.noise import OFFSETS
from spiremap.simulator import observing, skies
from spiremap.simulator.binning import level2_map
from spiremap.simulator.dust import DustSimulation, simulate_dust
from spiremap.simulator.flaws import Flaws, Instrument, bad_data, coloured
from spiremap.simulator.presets import SETUPS, USUAL_SIZE_ARCMIN, Preset
from spiremap.simulator.scene import (
    Centre,
    Sky,
    diffuse_sky,
    field_plane,
    field_size_arcmin,
    load_scene,
)
from spiremap.simulator.sky_image import SkyImage
from spiremap.spire.bands import BANDS, NOMINAL_ETA, Band
from spiremap.spire.scan import Scan

_MARGIN_ARCSEC = 300.0  # keeps the beam's wings from wrapping round the periodic grid
_OFFSET_SIGMA_JY_BEAM = 1.0  # far above the noise, so that a map-maker cannot ignore the offsets
# A detector that only grazes the field in a leg is left out of that leg.
_FEWEST_SAMPLES = 16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """Simulated timelines and everything that is true of them.

    Attributes
    ----------
    timelines : Timelines
    maps : Maps
        The timelines binned as the archive's Level-2 map; made when first asked for.
    truth : ndarray, (n, n)
        The diffuse sky before any beam, in MJy/sr, on the band's basis step.
    wcs : astropy.wcs.WCS
        Of `truth` and `scored`.
    scored : ndarray of bool, (n, n)
        The area that both scan directions cover well.
    sources : astropy.table.Table
        Point sources: ``ra`` and ``dec`` in degrees, ``flux`` in Jy.
    noise : dict
        Each detector's white noise per sample, in Jy/beam.
    offsets : dict
        Each detector's offset in each leg, shape (legs,), in Jy/beam.
    parameters : dict
        The settings in force, as plain numbers in the units that `simulate` takes, with
        ``glitch_count`` and, where the sky has them, its ``slope`` and ``gamma_x``. With
        `flaws`, also the ``gain``, ``width`` and shifts that were drawn.
    """

    timelines: Timelines
    truth: np.ndarray
    wcs: WCS
    scored: np.ndarray
    sources: Table
    noise: dict[str, float]
    offsets: dict[str, np.ndarray]
    parameters: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Simulation of {self.parameters['sky']!r}: {self.timelines!r}>"

    @property
    def maps(self) -> Maps:
        """The Level-2 map in Jy/beam: each pixel's mean sample, with the true offsets removed."""
        return self._maps

    @functools.cached_property
    def _maps(self) -> Maps:
        return level2_map(self.timelines, self.offsets, TangentPlane(*self.parameters["centre"]))

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write ``level1/``, ``level2.fits.gz``, ``truth.fits.gz`` and ``truth.json``."""
        offsets = {name: values.tolist() for name, values in self.offsets.items()}
        record = self.parameters | {"white_noise_jy": self.noise, "offsets_jy": offsets}
        truth = truth_hdus({"diffuse": (self.truth, "MJy/sr")}, self.scored, self.wcs)
        truth.append(fits.BinTableHDU(self.sources, name="sources"))
        write_case(folder, self.timelines, {CASE_FILES[0]: self.maps}, truth, record, overwrite)


@overload
def simulate(sky: Literal["dust", "galaxy"], **options: Any) -> DustSimulation: ...  # type: ignore[overload-overlap]
@overload
def simulate(sky: Sky = ..., **options: Any) -> Simulation: ...
def simulate(  # type: ignore[misc]
    sky: Sky = "cirrus",
    *,
    setup: str | None = None,
    band: str = "PMW",
    size_arcmin: float | Quantity | None = None,
    centre: Centre | None = None,
    brightness: float | Quantity | None = None,
    beam: str | os.PathLike[str] | None = None,
    eta: float | Quantity = NOMINAL_ETA,
    time_constant: float | Quantity | None = None,
    noise: float | Quantity | None = None,
    knee: float | Quantity = 0.0,
    noise_slope: float = -1.5,
    glitches: float = 0.0,
    offsets: str | None = None,
    seed: int = 0,
    flaws: str | Mapping[str, float] | None = None,
) -> Simulation | DustSimulation:
    """Observe a sky with crossed scans. Numbers may also be astropy quantities.

    Parameters
    ----------
    sky : str, path or (array, WCS)
        "cirrus", "small", "sources", "filaments", "nebula", "bright", "prior" or "paper"; or
        an image, taken as the sky before any beam. A plain array is in MJy/sr.
        "dust" (a cloud) and "galaxy" give a `DustSimulation`, and take only `size_arcmin`,
        `centre` and `seed`.
    setup : {"archive", "paper"}, optional
        The scan, and the defaults of `beam`, `time_constant`, `noise` and `offsets`: those of
        archive Level-1 data, or of Orieux et al. (2013). "paper" is the default for that sky only.
    band : {"PSW", "PMW", "PLW"}
    size_arcmin : float, optional
        Side of the square field; samples outside it are flagged. By default 20, or 6 for
        "small", or an image's shorter side if that is less than 20.
    centre : SkyCoord or (ra, dec), optional
        ICRS degrees. For an image, the default is its middle.
    brightness : float, optional
        Scale the diffuse sky to this standard deviation over the scored area, in MJy/sr. For
        "prior" it is the value expected of a draw, and sets ``gamma_x``.
    beam : "spire", "gaussian" or path, optional
    eta : float
        Arcsec per metre. Any beam is widened by ``eta / 2.96e4``.
    time_constant : float, optional
        Of the bolometers, in seconds; the read-out filter comes with it. 0 turns both off.
    noise : float, optional
        White noise per sample of the median detector, in Jy/beam.
    knee, noise_slope : float
        The noise spectrum is white times ``1 + (f / knee) ** noise_slope``, with `knee` in Hz.
    glitches : float
        The share of samples hit by an unflagged glitch.
    offsets : {"leg", "detector", "none"}, optional
        One offset per detector and leg, one per detector, or none.
    seed : int
        Sky, noise, offsets and glitches each have their own stream: changing one keeps the rest.
    flaws : "flight" or mapping, optional
        Those of SPIRE in flight, or sizes by name: ``gain``, ``width``, ``axis_ratio``,
        ``major_axis_deg``, ``observation_shift_arcsec``, ``leg_shift_arcsec``,
        ``detector_shift_arcsec``, ``jitter_arcsec``, ``common_knee_hz``, ``colour``, ``bursts``,
        ``jumps`` and ``wanders``. Each scan direction is then an observation of its own.
    """
    if isinstance(sky, str) and sky in ("dust", "galaxy"):
        given, usual_values = locals(), simulate.__kwdefaults__ or {}
        for name in sorted(usual_values.keys() - {"size_arcmin", "centre", "seed"}):
            if given[name] not in (usual_values[name], {}):
                raise InputError(f"a field of dust takes a size, a centre and a seed, not {name}")
        return simulate_dust(sky == "galaxy", size_arcmin, centre, count("seed", seed, 0))
    array = BANDS[band_name(band)]
    if brightness is not None:
        brightness = number("brightness", brightness, "MJy/sr", 1e-12, 1e12)
    scene = load_scene(sky, array, scaled=brightness is not None)
    if setup is None:
        setup = scene.setup if isinstance(scene, Preset) else "archive"
    usual = SETUPS[choice("setup", setup, SETUPS)]
    beam = usual.beam if beam is None else beam
    time_constant = usual.time_constant_s if time_constant is None else time_constant
    noise = usual.noise_factor * array.white_noise_jy if noise is None else noise
    offsets = usual.offsets if offsets is None else offsets
    plane = field_plane(centre, scene)
    true: dict[str, Any] = {
        "sky": scene.label if isinstance(scene, SkyImage) else sky,
        "setup": setup,
        "band": array.name,
        "size_arcmin": field_size_arcmin(size_arcmin, scene),
        "centre": [plane.ra_deg, plane.dec_deg],
        "beam": str(beam),
        "eta": number("eta", eta, "arcsec/m", 1e4, 1e5),
        "time_constant": number("time_constant", time_constant, "s", 0, 1),
        "noise": number("noise", noise, "Jy/beam", 0, 1e6),
        "knee": number("knee", knee, "Hz", 0, 100),
        "noise_slope": number("noise_slope", noise_slope, "", -4, -0.1),
        "glitches": number("glitches", glitches, "", 0, 1),
        "offsets": choice("offsets", offsets, OFFSETS),
        "seed": count("seed", seed, 0),
    }
    optics, sizes = load_beam(beam, array), Flaws.of(flaws)

    grid = skies.PeriodicGrid.around(
        60 * true["size_arcmin"], array.basis_step_arcsec, _MARGIN_ARCSEC
    )
    scan = usual.scan
    if not np.isclose(true["size_arcmin"], USUAL_SIZE_ARCMIN):
        scan = scan.covering(grid.size_arcsec)
    scored = observing.well_covered(grid, scan, array)
    sky_rng, source_rng, detector_rng, leg_rng, flaw_rng = np.random.default_rng(seed).spawn(5)
    diffuse, sky_parameters = diffuse_sky(scene, brightness, grid, plane, scored, array, sky_rng)
    sources = np.empty((0, 3))
    if isinstance(scene, Preset) and scene.has_sources:
        sources = skies.point_sources(source_rng, grid, scored)
    names = array.detector_names
    instrument = Instrument.draw(sizes, len(names), scan.legs, flaw_rng)
    blurred = instrument.blur(diffuse, sources, grid, optics, true["eta"] / NOMINAL_ETA)

    sigma = true["noise"] * np.exp(usual.noise_scatter * detector_rng.standard_normal(len(names)))
    levels = detector_rng.normal(0, _OFFSET_SIGMA_JY_BEAM, (len(names), scan.legs))
    if offsets != "leg":
        levels[:] = levels[:, :1] if offsets == "detector" else 0.0
    legs, glitch_count = [], 0
    for index, rng in enumerate(leg_rng.spawn(scan.legs)):
        signal = instrument.read(blurred, grid, scan, array, index, true["time_constant"], flaw_rng)
        in_sigmas, glitched = _unit_noise(rng, signal.shape, scan.rate_hz, true, sizes)
        if knee_hz := sizes.common_knee_hz:
            common = observing.drifts(rng, (1, signal.shape[1]), scan.rate_hz, knee_hz, noise_slope)
            signal += true["noise"] * common
        signal += sigma[:, None] * in_sigmas + levels[:, index, None]
        leg, kept = _record(signal, scan, index, array, plane, grid.size_arcsec)
        legs.append(replace(leg, obs_id=1 + index // scan.legs_per_direction) if flaws else leg)
        glitch_count += int(glitched[kept].sum())

    seen = {name for leg in legs for name in leg.names}
    if flaws:
        true |= instrument.truth(list(names), seen)
    obs_ids = tuple(sorted({leg.obs_id for leg in legs if leg.obs_id}))
    return Simulation(
        timelines=Timelines(array.name, tuple(legs), target="simulated sky", obs_ids=obs_ids),
        truth=diffuse[grid.field].copy(),
        wcs=square_wcs(plane, grid.field_pixels, grid.step_arcsec),
        scored=scored,
        sources=Table(
            [*plane.deproject(sources[:, 0], sources[:, 1]), sources[:, 2]],
            names=("ra", "dec", "flux"),
            units=("deg", "deg", "Jy"),
        ),
        noise={name: float(sigma[i]) for i, name in enumerate(names) if name in seen},
        offsets={name: levels[i] for i, name in enumerate(names) if name in seen},
        parameters=true | sky_parameters | {"glitch_count": glitch_count},
    )


def _unit_noise(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    rate_hz: float,
    true: dict[str, Any],
    flaws: Flaws,
) -> tuple[np.ndarray, np.ndarray]:
    """All the noise of a leg in units of each detector's white noise, and where glitches hit."""
    white_rng, drift_rng, glitch_rng, bad_rng = rng.spawn(4)
    spikes = observing.spikes(glitch_rng, shape, true["glitches"])
    total = coloured(white_rng.standard_normal(shape), flaws.colour) + spikes
    total += bad_data(bad_rng, shape, rate_hz, flaws)
    if true["knee"]:
        total += observing.drifts(drift_rng, shape, rate_hz, true["knee"], true["noise_slope"])
    return total, spikes > 0


def _record(
    signal: np.ndarray, scan: Scan, index: int, band: Band, plane: TangentPlane, size_arcsec: float
) -> tuple[Leg, np.ndarray]:
    """A leg with the samples outside the field flagged, and which of `signal` are good in it."""
    y, x = scan.path(band, index)
    good = np.maximum(abs(y), abs(x)) < size_arcsec / 2
    rows = good.sum(axis=1) >= _FEWEST_SAMPLES
    names = tuple(name for name, kept in zip(band.detector_names, rows, strict=True) if kept)
    ra, dec = plane.deproject(y[rows], x[rows])
    origin = f"simulated leg {index + 1}"
    leg = Leg(names, scan.time_s(index), signal[rows], ra, dec, good[rows], origin)
    return replace(leg, angle_deg=scan.position_angle_deg), good & rows[:, None]
