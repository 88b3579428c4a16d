"""Errors that the draws cannot give, and that are added to `error` and to the kept draws.

They never change the map. A result names those that it has in the diagnostic `extra_errors`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA, hartley, smoothed
from spiremap.imaging.posterior import Posterior
from spiremap.imaging.resolution import FaintPoint
from spiremap.observations.maps.defects import Core
from spiremap.pipeline.rendering import OutputGrid
from spiremap.priors.base import Power, Unseen
from spiremap.priors.point_sources.information import information

# A saturated core's relative error is `_CORE_ERROR` where the nearest data are `_DEPTH_FWHM` from
# its middle, and grows exponentially with that depth. Simulated cores are then within two errors.
_CORE_ERROR, _DEPTH_FWHM, _GROWTH_PER_FWHM, _MOST_ERROR = 0.16, 0.8, 4.5, 3.0
_LEAST_SHOWN = 0.3  # a floor on the share of a point's peak that the map keeps, which divides
_LOST_ERRORS = 2.0  # the error is the lost part of a peak divided by this
_MISSING_MARGIN = 1.5  # the map's own peak understates a faint point's loss


class ExtraError(NamedTuple):
    """A variance and a way to draw from it, on the output's pixels, in the sampler's unit."""

    name: str
    variance: np.ndarray
    draw: Callable[[np.random.Generator], np.ndarray]


def of_saturated_cores(
    cores: Sequence[Core], posterior: Posterior, pixels: OutputGrid
) -> ExtraError:
    """The error for flux hidden by saturation. All the pixels of one core share one random factor.

    The prior takes a hole for a chance gap, and fills it smoothly. But saturation blanks the
    brightest pixels, and the farther a source lies from the rim, the less of it shows there.
    """
    grid, fwhm_pixels = pixels.grid, posterior.precision.fwhm_pixels
    number = np.full(grid.shape, -1)
    for i, core in enumerate(cores):
        number[tuple(np.rint(grid.to_pixels(*core.positions_arcsec)).astype(int))] = i
    apart, nearest = ndimage.distance_transform_edt(number < 0, return_indices=True)
    number, sky = number[tuple(nearest)], hartley(np.asarray(posterior.mean.modes))
    depth = np.array([core.depth_arcsec for core in cores]) / (fwhm_pixels * grid.step_arcsec)
    share = np.minimum(_CORE_ERROR * np.exp(_GROWTH_PER_FWHM * (depth - _DEPTH_FWHM)), _MOST_ERROR)
    height = np.maximum(smoothed(sky, fwhm_pixels / 4) - smoothed(sky, 3 * fwhm_pixels), 0)
    sigma = share[number] * height * np.exp(-((2 * apart / fwhm_pixels) ** 2))

    def times(factor: np.ndarray | float) -> np.ndarray:
        return pixels.sky(hartley(factor * sigma), peaked=True)

    return ExtraError(
        "saturated cores",
        times(1.0) ** 2,
        lambda random: times(random.normal(size=len(cores))[number]),
    )


def of_lost_peaks(posterior: Posterior, pixels: OutputGrid) -> ExtraError:
    """At a stated resolution, the part of its peak that each bump has lost if it is a point.

    No prior's own error covers that, as few bumps are points. A point's flux is read off the
    blurred sky's fourth derivative, of which a broad source has little. The share that is lost
    counts twice, as the draws cover a small loss.
    """
    precision, modes = posterior.precision, np.asarray(posterior.mean.modes)
    faint, sigma = FaintPoint(precision), pixels.window.sigma / pixels.grid.step_arcsec
    lost = 1 - faint.kept_peak(sigma)
    shown = faint.kept_peak(precision.fwhm_pixels / FWHM_PER_SIGMA, derivative=4)
    probe = precision.frequency**4 * precision.blur
    flux = np.maximum(hartley(probe * modes), 1e-30) / probe.mean()
    # A bright point is sharper than a faint one, and the map itself shows by how much.
    core = np.exp(-2 * (np.pi * sigma * precision.frequency) ** 2) * precision.frequency**2
    missing = 1 - hartley(core * modes) / core.mean() / flux
    bumps = np.clip(_MISSING_MARGIN * missing, 0, lost) * flux / np.maximum(shown, _LEAST_SHOWN)
    # A point as faint as one sigma makes no bump, and so could be hidden anywhere.
    hidden = lost * precision.near_data * information(precision) ** -0.5
    rms = lost / _LOST_ERRORS * np.hypot(bumps, hidden) / (2 * np.pi * sigma**2)
    return _random_field(
        "lost peaks", lambda fy, fx: (fy**2 + fx**2) ** 2, pixels.smooth(rms), pixels
    )


def of_stored_prior(
    unseen: Unseen, sampled_variance: np.ndarray, posterior: Posterior, pixels: OutputGrid
) -> ExtraError:
    """The allowance for fine structure that the prior of an older checkpoint holds."""
    variance = pixels.unresolved_variance(unseen.power)
    if unseen.capped:
        covered = pixels.smooth(1.0 * posterior.precision.covered) > 0.5
        variance = min(
            variance, np.mean(sampled_variance[covered if covered.any() else pixels.near])
        )
    return _random_field(
        "fine structure", unseen.power, pixels.smooth(unseen.scale) * variance**0.5, pixels
    )


def of_restored_noise(
    residuals: np.ndarray, posterior: Posterior, pixels: OutputGrid
) -> ExtraError:
    """The noise that these (ny, nx) `residuals` bring back; see `imaging.resolution.restoring`."""
    step, fwhm_pixels = pixels.grid.step_arcsec, posterior.precision.fwhm_pixels
    rms = pixels.smooth(np.sqrt(abs(smoothed(residuals**2, 2 * fwhm_pixels))))
    spectrum = FaintPoint(posterior.precision).residual_power

    def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        return spectrum(step * np.hypot(fy, fx))

    return _random_field("restored noise", power, rms, pixels, with_flux=True)


def _random_field(
    name: str, power: Power, rms: np.ndarray, pixels: OutputGrid, with_flux: bool = False
) -> ExtraError:
    """A random field of this spectrum and local `rms`, through the output's window."""
    scale = rms / max(pixels.unresolved_variance(power), 1e-300) ** 0.5

    def draw(random: np.random.Generator) -> np.ndarray:
        field = scale * pixels.unresolved_draw(power, random)
        return field if with_flux else pixels.without_flux(field)

    return ExtraError(name, rms**2, draw)
