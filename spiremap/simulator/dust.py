"""A simulated cloud or galaxy, as maps in several bands."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.units import Quantity
from astropy.wcs import WCS
from scipy import fft, ndimage

from spiremap.core.beams import host_transfer
from spiremap.core.greybody import COLUMN_UNIT_CM2
from spiremap.core.wcs import square_wcs
from spiremap.data.bands import passband
from spiremap.data.maps import Maps, Provenance, SkyMap
from spiremap.files.truth_file import truth_hdus, write_case
from spiremap.simulator import galaxy, skies
from spiremap.simulator.presets import Preset
from spiremap.simulator.scene import Centre, field_plane, field_size_arcmin
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import far_wings_of_dust, spire_beam
from spiremap.spire.pacs import pacs_beam

# Each band's pixel in arcsec and noise in MJy/sr, about those of a survey in parallel mode.
_MAPS = {"100um": (3, 3.0), "160um": (4, 3.0), "PSW": (6, 1.0), "PMW": (10, 0.5), "PLW": (14, 0.3)}
_STEP_ARCSEC, _MARGIN_ARCSEC, _RIM_ARCSEC = 2.0, 200.0, 40.0  # the rim is not scored
_SCENE = Preset(None, 0.0, size_arcmin=12.0)
_PACS_SMEAR_SIGMA_ARCSEC = 1.0  # of a slow scan
_HAZE, _HAZE_LOG_SIGMA, _THREADS = 4.0, 0.45, 25.0  # columns in `COLUMN_UNIT_CM2`
_CORES_PER_ARCMIN2, _CORE_PEAKS, _CORE_SIGMAS_ARCSEC = 0.1, (10.0, 80.0), (4.0, 10.0)
# Dense dust is shielded and cold; a third of the cores hold a star, which heats what is near it.
_AMBIENT_K, _SHIELDING, _SHIELDING_ARCSEC, _UNEVEN_LOG_T = 18.0, 0.12, 12.0, 0.03
_HEATED_EVERY, _HEATED_K, _HEATED_ARCSEC = 3, 26.0, 12.0
_DEPTH_SPREAD = 0.08  # each line of sight has two temperatures, this far either side of the truth
_SHARED_GAIN, _OWN_GAIN, _PACS_GAIN, _PACS_SHIFT_ARCSEC, _LEVEL_MJY_SR = 0.04, 0.015, 0.05, 1.0, 0.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DustSimulation:
    """Simulated maps of a cloud or a galaxy, and what is true of them.

    Attributes
    ----------
    maps : list of Maps
        In MJy/sr, each on its own pixels. A cloud's are at 160, 250, 350 and 500 um, and SPIRE's
        state Planck's zero level. A galaxy's start at 100 um, and have their sky's level taken off.
    column, temperature : ndarray, (n, n)
        H2 molecules per cm^2, and K, before any beam. Each line of sight holds two temperatures,
        8% either side of this. A galaxy's are its own, without the cirrus and the distant galaxies.
    wcs : astropy.wcs.WCS
        Of those and of `scored`.
    scored : ndarray of bool, (n, n)
        All but the rim.
    parameters : dict
        By band: its `gain`, `zero_level_mjy_sr` and `shift_yx_arcsec`.
    """

    maps: list[Maps]
    column: np.ndarray
    temperature: np.ndarray
    wcs: WCS
    scored: np.ndarray
    parameters: dict[str, Any]

    def __repr__(self) -> str:
        return f"<DustSimulation in {', '.join(self.parameters)}>"

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write ``maps/``, ``truth.fits.gz`` and ``truth.json``."""
        true = {"column": (self.column, "cm-2"), "temperature": (self.temperature, "K")}
        maps = {f"maps/{each.band}.fits.gz": each for each in self.maps}
        truth = truth_hdus(true, self.scored, self.wcs)
        write_case(folder, None, maps, truth, self.parameters, overwrite)


def simulate_dust(
    is_galaxy: bool, size_arcmin: float | Quantity | None, centre: Centre | None, seed: int
) -> DustSimulation:
    size_arcsec, plane = 60 * field_size_arcmin(size_arcmin, _SCENE), field_plane(centre, _SCENE)
    grid = skies.PeriodicGrid.around(size_arcsec, _STEP_ARCSEC, _MARGIN_ARCSEC)
    sky_rng, rng = np.random.default_rng(seed).spawn(2)
    column, temperature = (galaxy.disc if is_galaxy else _cloud)(sky_rng, grid)
    bands = [band for band in _MAPS if is_galaxy or band != "100um"]
    behind = galaxy.backgrounds(sky_rng, grid, bands) if is_galaxy else {}
    layers = np.log(np.multiply.outer([1 - _DEPTH_SPREAD, 1 + _DEPTH_SPREAD], temperature))
    shared, maps, true = rng.normal(0, _SHARED_GAIN), [], {}
    for band in bands:
        spire, (pixel, noise) = band in BANDS, _MAPS[band]
        gain = np.exp(rng.normal(shared, _OWN_GAIN) if spire else rng.normal(0, _PACS_GAIN))
        shift = rng.normal(0, 0 if spire else _PACS_SHIFT_ARCSEC, 2)
        sky = column * np.mean(passband(band).emission(layers, column=column)[0], axis=0)
        at = grid.index(_pixel_centres_arcsec(grid, pixel) - shift[:, None, None])
        blurred = _blurred(gain * (sky + behind.get(band, 0)), grid, band)
        image = ndimage.map_coordinates(blurred, at)
        if is_galaxy:  # as surveys do, from the sky round it
            level = -np.median(image[galaxy.empty_sky(grid)[*at.round().astype(int)]])
        else:
            level = rng.normal(0, _LEVEL_MJY_SR) if spire else -np.median(image)
        made = SkyMap(
            image=image + rng.normal(level, noise, image.shape),
            wcs=square_wcs(plane, len(image), pixel),
            unit="MJy/sr",
            unit_source="the simulator",
            origin=f"simulated {band} map",
            provenance=Provenance(
                "SPIRE" if spire else "PACS", on_planck_level=spire and not is_galaxy
            ),
        )
        maps.append(Maps(band, (made,), "simulated galaxy" if is_galaxy else "simulated cloud"))
        true[band] = {"gain": gain, "zero_level_mjy_sr": level, "shift_yx_arcsec": shift.tolist()}
    inside = abs(grid.axis_arcsec[grid.field[0]]) < grid.size_arcsec / 2 - _RIM_ARCSEC
    return DustSimulation(
        maps=maps,
        column=COLUMN_UNIT_CM2 * column[grid.field],
        temperature=temperature[grid.field].copy(),
        wcs=square_wcs(plane, grid.field_pixels, grid.step_arcsec),
        scored=np.outer(inside, inside),
        parameters=true,
    )


def _cloud(rng: np.random.Generator, grid: skies.PeriodicGrid) -> tuple[np.ndarray, np.ndarray]:
    """Log-normal haze with threads and cores, and its temperature."""
    haze, uneven = (skies.power_law(rng, grid, slope) for slope in (skies.CIRRUS_SLOPE, -3.5))
    threads = skies.filaments(rng, grid)
    column = _HAZE * np.exp(_HAZE_LOG_SIGMA * haze / haze.std())
    column += _THREADS * threads / threads.max()
    heat, axis = np.zeros(grid.shape), grid.axis_arcsec
    for number in range(int(np.ceil(_CORES_PER_ARCMIN2 * (grid.size_arcsec / 60) ** 2))):
        y, x = rng.uniform(-0.4, 0.4, 2) * grid.size_arcsec
        squares = np.add.outer((axis - y) ** 2, (axis - x) ** 2)
        peak = np.exp(rng.uniform(*np.log(_CORE_PEAKS)))
        column += peak * np.exp(-squares / (2 * rng.uniform(*_CORE_SIGMAS_ARCSEC) ** 2))
        heat += (number % _HEATED_EVERY == 0) * _HEATED_K**6 / (1 + squares / _HEATED_ARCSEC**2)
    depth = ndimage.gaussian_filter(
        column / _HAZE, _SHIELDING_ARCSEC / grid.step_arcsec, mode="wrap"
    )
    ambient = _AMBIENT_K * depth**-_SHIELDING * np.exp(_UNEVEN_LOG_T * uneven / uneven.std())
    return column, (ambient**6 + heat) ** (1 / 6)  # a grain emits as T^(4 + beta)


def _pixel_centres_arcsec(grid: skies.PeriodicGrid, pixel_arcsec: float) -> np.ndarray:
    """The (y, x) of a map that fills the field, shape (2, n, n)."""
    side = int(grid.size_arcsec / pixel_arcsec)
    return (np.indices((side, side)) - (side - 1) / 2) * pixel_arcsec


def _blurred(sky: np.ndarray, grid: skies.PeriodicGrid, band: str) -> np.ndarray:
    """Through the band's beam, and averaged over its pixels."""
    pixel, (fy, fx) = _MAPS[band][0], grid.frequencies
    beam = spire_beam(BANDS[band], far_wings_of_dust(band)) if band in BANDS else pacs_beam(band)
    smear = 0 if band in BANDS else _PACS_SMEAR_SIGMA_ARCSEC
    window = (np.sinc(pixel * f) * np.exp(-2 * (np.pi * smear * f) ** 2) for f in (fy, fx))
    transfer = host_transfer(beam, fy, fx) * np.outer(*window)
    return fft.irfft2(fft.rfft2(sky) * transfer, sky.shape)
