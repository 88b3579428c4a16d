"""The dust of a simulated spiral galaxy, and the sky that lies before and behind it."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.data.bands import passband
from spiremap.simulator import skies

# The disc. Its edge is this share of the field's side from the centre, which leaves empty sky.
_EDGE, _SCALE_LENGTHS, _AXIS_RATIO, _ANGLE_DEG = 0.35, 5.0, 0.5, 30.0
_CENTRAL_COLUMN, _CENTRAL_K, _EDGE_K = 2.0, 25.0, 15.0  # about a nearby spiral's; 1e21 H2/cm^2
_PITCH_DEG, _ARM_LOG_CONTRAST = 20.0, 0.6
_CLUMP_SIGMA_ARCSEC, _CLUMP_LOG_SIGMA, _CLUMP_HEATING = 5.0, 0.4, 0.08  # young stars warm them

# Distant galaxies, with log-normal fluxes at 350 um and redshifted temperatures. These give about
# the confusion that Nguyen et al. (2010) measured: 5.8, 6.3 and 6.8 mJy/beam.
_SOURCES_PER_ARCMIN2, _MEDIAN_JY, _FLUX_LOG_SIGMA = 12.0, 0.003, 0.85
_SOURCE_K, _SOURCE_LOG_T_SIGMA = 10.5, 0.25
_CIRRUS_COLUMN_RMS, _CIRRUS_K = 0.003, 18.0  # 0.2 MJy/sr at 250 um, as far from the Milky Way


def disc(rng: np.random.Generator, grid: skies.PeriodicGrid) -> tuple[np.ndarray, np.ndarray]:
    """An inclined exponential disc with two arms and clumps: its column, and its temperature."""
    place = _in_the_disc(grid)
    radius = abs(place)
    winding = np.angle(place) - np.log(radius) / np.tan(np.radians(_PITCH_DEG))
    arms = np.cos(2 * winding + rng.uniform(0, 2 * np.pi)) * np.tanh(_SCALE_LENGTHS * radius) ** 2
    clumps = ndimage.gaussian_filter(
        rng.standard_normal(grid.shape), _CLUMP_SIGMA_ARCSEC / grid.step_arcsec, mode="wrap"
    )
    contrast = np.exp(_ARM_LOG_CONTRAST * arms + _CLUMP_LOG_SIGMA * clumps / clumps.std())
    taper = np.maximum(1 - radius**8, 0) ** 2
    column = _CENTRAL_COLUMN * np.exp(-_SCALE_LENGTHS * radius) * contrast * taper
    ambient = _CENTRAL_K * (_EDGE_K / _CENTRAL_K) ** np.minimum(radius, 1)
    return column, ambient * contrast**_CLUMP_HEATING


def empty_sky(grid: skies.PeriodicGrid) -> np.ndarray:
    """True beyond the disc's edge."""
    return abs(_in_the_disc(grid)) > 1


def backgrounds(
    rng: np.random.Generator, grid: skies.PeriodicGrid, bands: Iterable[str]
) -> dict[str, np.ndarray]:
    """Distant galaxies and faint cirrus in MJy/sr, by band. All bands see the same ones."""
    count = round(_SOURCES_PER_ARCMIN2 * (grid.pixels * grid.step_arcsec / 60) ** 2)
    where = rng.integers(grid.pixels**2, size=count)
    flux_jy = rng.lognormal(np.log(_MEDIAN_JY), _FLUX_LOG_SIGMA, count)
    log_t = rng.normal(np.log(_SOURCE_K), _SOURCE_LOG_T_SIGMA, count)
    mjy_sr = 1e-6 * flux_jy * (ARCSEC_PER_RADIAN / grid.step_arcsec) ** 2
    columns = mjy_sr / passband("PMW").emission(log_t)[0]
    haze = skies.cirrus(rng, grid)
    haze *= _CIRRUS_COLUMN_RMS / haze[grid.field].std()
    found = {}
    for band in bands:
        emission = passband(band).emission
        points = np.bincount(where, columns * emission(log_t)[0], haze.size).reshape(grid.shape)
        found[band] = points + haze * emission(np.log(_CIRRUS_K))[0]
    return found


def _in_the_disc(grid: skies.PeriodicGrid) -> np.ndarray:
    """Each pixel's place in the disc's plane, as a complex number of modulus 1 at the edge."""
    north, east = grid.axis_arcsec[:, None], -grid.axis_arcsec
    turned = (north + 1j * east) * np.exp(-1j * np.radians(_ANGLE_DEG))
    return (turned.real + 1j * turned.imag / _AXIS_RATIO) / (_EDGE * grid.size_arcsec)
